"""The index of a batch's folder: a line for each trigger, with its verdict."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

from fastsky.core.advice import Verdict, advice, gravest_first, verdict
from fastsky.io.products.summary import rounded
from fastsky.observing.page.render import render

_COUNTED = {
    "good": "without a warning",
    "caution": "usable with care",
    "bad": "not to be trusted",
    "none": "without a final map",
}


def index_page(rows: Iterable[Mapping[str, Any]], title: str) -> bytes:
    """`rows` are those of the batch's table. Where a trigger has a page, "report" is that file's name."""
    entries = [_entry(row) for row in rows]
    counts = Counter(entry["level"] for entry in entries)
    tally = ", ".join(f"{counts[level]:,} {words}" for level, words in _COUNTED.items() if counts[level])
    return render("index.html", title=title, tally=tally or "No trigger yet", entries=entries)


def _entry(row: Mapping[str, Any]) -> dict[str, Any]:
    codes = str(row.get("warning_codes") or "").split()
    if row.get("converged") is False and "not-converged" not in codes:  # the first release kept no codes
        codes.append("not-converged")
    elif row.get("warnings") and not codes:
        codes.append("other")
    found: Verdict | tuple[str, str] = verdict(codes)
    if not row.get("map"):
        found = "none", str(row.get("status") or "no map").capitalize()
    links = {"page": row.get("report"), "map": row.get("map") or row.get("first_map")}
    return {
        "name": row.get("name", ""),
        "level": found[0],
        "verdict": found[1],
        "warnings": [(code, advice(code).means) for code in gravest_first(codes)],
        "error": row.get("error") or "",
        "figures": {
            "GPS time": row.get("gps_time") or "",
            "Detectors": row.get("detectors") or "",
            "SNR": _number(row.get("network_snr")),
            "90% area": _number(row.get("area90_deg2"), " deg²"),
            "Distance": _number(row.get("distance_mpc"), " Mpc"),
        },
        # Quoted and relative, so that no name can pass for an address.
        **{kind: name and "./" + quote(os.fsencode(name)) for kind, name in links.items()},
    }


def _number(value: Any, unit: str = "") -> str:
    return rounded(value) + unit if isinstance(value, int | float) and math.isfinite(value) else ""
