"""The table of a batch: a row for each trigger, and for each earlier map that is still in the folder."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fastsky.batch.states import Stage
from fastsky.files.atomic import write_file
from fastsky.jobs.ledger import DONE, Ledger, Record

FORMAT_VERSION = 1
TABLE, _PAGE = "table.csv", ".html"
COLUMNS = (
    *("name", "status", "map", "id", "gps_time", "detectors", "network_snr", "area50_deg2", "area90_deg2"),
    *("ra_deg", "dec_deg", "distance_mpc", "distance_std_mpc", "log_bsn", "log_bci", "effective_samples"),
    *("converged", "seconds", "warnings", "error", "format_version", "warning_codes"),
    *("first_map", "first_latency", "latency"),
    *("HasNS", "HasRemnant", "HasMassGap", "HasSSM", "mass1_source", "mass2_source", "chirp_mass_source"),
    *("full_map", "full_latency", "glitches"),
)


def write_table(failures: Iterable[Record], ledger: Ledger) -> None:
    """The rows of maps come from the ledger, under a lock, so whichever run writes last misses none."""
    with ledger.holding("/table") as scratch:
        found = {record.key: _row(record) for record in failures if record.status != DONE}
        for record in (records := list(ledger.records())):
            file = record.result.get("map") if record.status == DONE else None
            if file and (ledger.output / file).is_file():
                failure = found.get(record.key, {}).get("error")  # is told, though the earlier map stands
                found[record.key] = _row(record) | {"error": failure or record.error}
        rows = {key: row for key, row in found.items() if "/" not in key}
        for key in sorted(found.keys() - rows.keys()):
            (name, stage), other = key.split("/"), found[key]
            label = "first look" if stage == Stage.FIRST else stage
            if "map" in other:
                row = rows.setdefault(name, {"name": name, "status": label, "gps_time": other["gps_time"]})
                row |= {f"{stage}_map": other["map"], f"{stage}_latency": other.get("latency")}
            if other["error"] and rows.get(name, {}).get("status") == DONE:
                rows[name]["error"] = f"{rows[name]['error']} {label.capitalize()}: {other['error']}".lstrip()
        ordered, text = [rows[name] for name in sorted(rows, key=_natural)], io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([COLUMNS, *map(_cells, ordered)])
        write_file(ledger.output / TABLE, text.getvalue().encode(errors="backslashreplace"), scratch)
        if any(record.key + _PAGE in record.outputs for record in records):
            _write_index(ordered, ledger.output, scratch)


def _write_index(rows: list[dict[str, Any]], output: Path, scratch: Path) -> None:
    from fastsky.observing.page.index import index_page

    for row in rows:
        row["report"] = page if (output / (page := row["name"] + _PAGE)).is_file() else None
    name = "index.html" if all(row["name"].lower() != "index" for row in rows) else "_index.html"
    write_file(output / name, index_page(rows, output.resolve().name), scratch)


def _row(record: Record) -> dict[str, Any]:
    return {"name": record.key, "status": record.status, "error": record.error, **record.result}


def _cells(row: dict[str, Any]) -> list[str]:
    return [_cell({**row, "format_version": FORMAT_VERSION}.get(column)) for column in COLUMNS]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.7g}"
    if isinstance(value, list):
        value = " | ".join(value)
    text = "" if value is None else " ".join(str(value).splitlines())
    # A spreadsheet would run such a cell as a formula.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _natural(name: str) -> list[Any]:
    """Puts coinc-9 before coinc-10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", name))]
