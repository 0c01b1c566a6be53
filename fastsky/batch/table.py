"""The table of a batch: a row for each trigger, and for each earlier map that is still in the folder."""

import csv
import re
from collections.abc import Iterable
from typing import Any

from fastsky.batch.states import Stage
from fastsky.files.atomic import atomic_path
from fastsky.jobs.ledger import DONE, Ledger, Record

FORMAT_VERSION = 1
TABLE = "table.csv"
COLUMNS = (
    *("name", "status", "map", "id", "gps_time", "detectors", "network_snr", "area50_deg2", "area90_deg2"),
    *("ra_deg", "dec_deg", "distance_mpc", "distance_std_mpc", "log_bsn", "log_bci", "effective_samples"),
    *("converged", "seconds", "warnings", "error", "format_version", "warning_codes"),
    *("first_map", "first_latency", "latency"),
    *("HasNS", "HasRemnant", "HasMassGap", "HasSSM", "mass1_source", "mass2_source", "chirp_mass_source"),
    *("full_map", "full_latency"),
)


def write_table(failures: Iterable[Record], ledger: Ledger) -> None:
    """The rows of maps come from the ledger, under a lock, so whichever run writes last misses none."""
    with ledger.holding("/table") as scratch:
        found = {record.key: _row(record) for record in failures if record.status != DONE}
        for record in ledger.records():
            if (
                record.status == DONE
                and "map" in record.result
                and (ledger.output / record.result["map"]).is_file()
            ):
                # A failure that left the earlier map standing is still told.
                found[record.key] = _row(record) | {
                    "error": found.get(record.key, {}).get("error") or record.error
                }
        rows = {key: row for key, row in found.items() if "/" not in key}
        for key in sorted(found.keys() - rows.keys()):
            (name, stage), other = key.split("/"), found[key]
            label = "first look" if stage == Stage.FIRST else stage
            if "map" in other:
                row = rows.setdefault(name, {"name": name, "status": label, "gps_time": other["gps_time"]})
                row |= {f"{stage}_map": other["map"], f"{stage}_latency": other.get("latency")}
            if other["error"] and rows.get(name, {}).get("status") == DONE:
                rows[name]["error"] = f"{rows[name]['error']} {label.capitalize()}: {other['error']}".lstrip()
        with (
            atomic_path(ledger.output / TABLE, scratch) as draft,
            draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
        ):
            table = csv.writer(file, lineterminator="\n")
            table.writerow(COLUMNS)
            table.writerows(_cells(rows[name]) for name in sorted(rows, key=_natural))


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
