"""A campaign's table of events, its tests of uniformity and of coverage, and the verdict."""

import csv
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fastsky.files.atomic import atomic_path
from fastsky.jobs.ledger import DONE, Record
from fastsky.validation.campaign import Campaign

FORMAT_VERSION = 1
SIGNIFICANCE = 0.01  # the chance that reliable maps fail any test of a run
COLUMNS = {"sky": "searched_prob", "distance": "searched_prob_dist", "volume": "searched_prob_vol"}
_HEADINGS = "campaign,analysis,events,p(sky),p(dist),p(vol),in 50%,in 90%,in 99%,area90,searched"
# Ranks among the samples. Where an analysis has them, that of distance takes the place of the map's.
PARAMETERS = {
    name: f"rank_{name}"
    for name in ("distance", "chirp_mass", "mass_ratio", "chi_eff", "inclination", "lambda_tilde")
}
# A Kolmogorov-Smirnov test is nearly blind to the tails, which is where a telescope loses a source.
COVERAGES = {"90%": 0.9, "99%": 0.99}

Row = Mapping[str, Any]


@dataclass(frozen=True)
class Line:
    """How one analysis of one campaign did."""

    campaign: str
    analysis: str
    control: bool
    events: int  # with a map
    missing: int  # failed, or not run
    unconverged: int
    warned: int
    p_values: Mapping[str, float]  # by the keys of COLUMNS, and of PARAMETERS where those are tested
    inside50: float  # the share of sources inside the 50% sky region
    inside90: float
    median_area90: float  # deg^2
    median_searched_area: float
    inside99: float = math.nan
    # Two-sided, by the keys of COVERAGES.
    coverage_p_values: Mapping[str, float] = field(default_factory=dict)


def column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows])


def tested(rows: Sequence[Row]) -> dict[str, str]:
    """The column behind each P-P line of one analysis. Tides have one only if every run sampled them."""
    return COLUMNS | {key: name for key, name in PARAMETERS.items() if all(name in row for row in rows)}


def summarize(campaign: str, analysis: str, rows: Sequence[Row], planned: int, control: bool = False) -> Line:
    from scipy.stats import binomtest, kstest

    if not rows:
        unknown = dict.fromkeys(COLUMNS, math.nan)
        return Line(
            campaign, analysis, control, 0, planned, 0, 0, unknown, math.nan, math.nan, math.nan, math.nan
        )
    sky = column(rows, "searched_prob")
    return Line(
        campaign,
        analysis,
        control,
        events=len(rows),
        missing=planned - len(rows),
        unconverged=sum(not row["converged"] for row in rows),
        warned=sum(bool(row["warnings"]) for row in rows),
        p_values={
            key: float(kstest(column(rows, name), "uniform").pvalue) for key, name in tested(rows).items()
        },
        inside50=float(np.mean(sky <= 0.5)),
        inside90=float(np.mean(sky <= 0.9)),
        median_area90=float(np.median(column(rows, "area90"))),
        median_searched_area=float(np.median(column(rows, "searched_area"))),
        inside99=float(np.mean(sky <= 0.99)),
        coverage_p_values={
            key: float(binomtest(int((sky <= level).sum()), len(sky), level).pvalue)
            for key, level in COVERAGES.items()
        },
    )


def write_report(campaign: Campaign, records: Iterable[Record | None], folder: Path) -> list[Line]:
    """Write NAME.csv, NAME.json and NAME.png from the records of the campaign's jobs."""
    from fastsky.validation.plots import plot_campaign

    results = [record.result for record in records if record and record.status == DONE]
    results.sort(key=lambda row: row["event"])
    rows = {name: [row for row in results if row["analysis"] == name] for name in campaign.analyses}
    lines = [
        summarize(campaign.name, name, found, campaign.count(name), campaign.analyses[name].control)
        for name, found in rows.items()
    ]
    if not results:
        return lines
    drawn = [line for line in lines if line.events]
    with (
        atomic_path(folder / f"{campaign.name}.csv") as path,
        path.open("w", encoding="utf-8", newline="") as file,
    ):
        table = csv.DictWriter(file, list({name: None for row in results for name in row}))
        table.writeheader()
        table.writerows(row for found in rows.values() for row in found)
    with atomic_path(folder / f"{campaign.name}.json") as path:
        summary = {"format_version": FORMAT_VERSION, "seed": campaign.seed, "analyses": [*map(asdict, drawn)]}
        path.write_text(json.dumps(summary, indent=2) + "\n")
    with atomic_path(folder / f"{campaign.name}.png") as path:
        plot_campaign(campaign.name, rows, drawn, path)
    return lines


def threshold(lines: Sequence[Line]) -> float:
    """The p-value below which one test fails: Bonferroni's share of the significance."""
    return SIGNIFICANCE / max(
        2, sum(len(_judged(line)) + len(line.coverage_p_values) for line in lines if not line.control)
    )


def _judged(line: Line) -> list[str]:
    return [key for key in line.p_values if key != "volume"]


def problems(line: Line, limit: float) -> list[str]:
    found = [f"{key} bends" for key in _judged(line) if line.p_values[key] < limit]
    found += [f"{key} coverage is off" for key, p_value in line.coverage_p_values.items() if p_value < limit]
    return found + [f"{line.missing} missing"] * bool(line.missing)


def passed(lines: Sequence[Line]) -> bool:
    """Controls may bend, but no analysis may lose events: the lost ones could be the hard ones."""
    limit = threshold(lines)
    return not any(line.missing if line.control else problems(line, limit) for line in lines)


def format_table(lines: Sequence[Line]) -> str:
    limit = threshold(lines)
    rows = [[*_HEADINGS.split(","), ""]]
    for line in lines:
        verdict = ", ".join(problems(line, limit)) or "straight"
        rows.append([
            line.campaign, line.analysis, str(line.events), *(f"{line.p_values[key]:.2g}" for key in COLUMNS),
            f"{line.inside50:.1%}", f"{line.inside90:.1%}", f"{line.inside99:.1%}",
            f"{line.median_area90:.0f}", f"{line.median_searched_area:.0f}",
            verdict + " (control)" * line.control,
        ])  # fmt: skip
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    for line in lines:
        if more := [f"p({key}) {p:.2g}" for key, p in line.p_values.items() if key not in COLUMNS]:
            table.append(f"{line.campaign} {line.analysis}: {', '.join(more)}")
    note = f"Areas are medians in deg2. A test fails at p < {limit:.2g} ({SIGNIFICANCE:.0%} for all)."
    return "\n".join([*table, note, "Passed." if passed(lines) else "FAILED."])
