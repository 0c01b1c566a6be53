"""What an observer asks of a map: how large, where, and which galaxies first."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from fastsky.core.advice import warning_lines, warning_records
from fastsky.files.text import printable
from fastsky.io.products.summary import json_text, rounded
from fastsky.observing.galaxies import Galaxies
from fastsky.observing.galaxies.ranking import Ranking
from fastsky.observing.maps import MapFile
from fastsky.observing.regions import Regions
from fastsky.observing.volumes import Volumes

FORMAT_VERSION = 1
SMALLEST_MODE = 0.005  # of the whole probability; smaller parts are mostly the ragged edge of a larger one
PRINTED_GALAXIES = 10


class Overview:
    def __init__(self, source: MapFile) -> None:
        self._source = source
        self.regions = Regions(source.skymap)
        self._volumes = Volumes(source.skymap) if np.isfinite(source.skymap.distmean) else None

    def figures(self, percents: Sequence[float]) -> dict[str, Any]:
        """Areas and volumes at each level, and the modes of the largest."""
        skymap, top = self._source.skymap, max(percents)
        ra, dec = np.degrees(skymap.peak())
        modes = self.regions.modes(top / 100)
        overview: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "id": self._source.name,
            "detectors": self._source.detectors,
            **warning_records(self._source.warning_codes),
            "peak": {"ra_deg": ra, "dec_deg": dec},
            "area_deg2": {f"{percent:g}": skymap.area(percent / 100) for percent in percents},
            "volume_mpc3": None,
            "distance_mpc": None,
            "mode_level": top,
            "modes": [
                {
                    "probability": mode.probability,
                    "area_deg2": mode.area,
                    "ra_deg": np.degrees(mode.ra),
                    "dec_deg": np.degrees(mode.dec),
                }
                for mode in modes[:1] + [mode for mode in modes[1:] if mode.probability >= SMALLEST_MODE]
            ],
        }
        if self._volumes:
            sizes = self._volumes.sizes(np.divide(percents, 100))
            overview["volume_mpc3"] = dict(zip(overview["area_deg2"], sizes, strict=True))
            overview["distance_mpc"] = {"mean": skymap.distmean, "std": skymap.diststd}
        return overview

    def ranked(self, galaxies: Galaxies) -> Ranking:
        return Ranking(galaxies, self.regions, self._volumes)


def overview_lines(title: str, report: dict[str, Any], rankings: Mapping[str, Ranking]) -> list[str]:
    """For a terminal: the `figures`, and the rankings of "coordinates" and "galaxies" if there are any."""
    lines = [f"Event     {printable(title)}"] * bool(title) + warning_lines(report["warning_codes"])
    if report["detectors"]:
        lines.append(f"Detectors {printable(', '.join(report['detectors']))}")
    lines.append("Peak      RA {ra_deg:.2f} deg, Dec {dec_deg:+.2f} deg".format(**report["peak"]))
    if distance := report["distance_mpc"]:
        lines.append(f"Distance  {rounded(distance['mean'])} +/- {rounded(distance['std'])} Mpc")
    volumes = report["volume_mpc3"] or {}
    lines += _table(
        ["Level", "Area/deg2", "Volume/Mpc3"],
        [
            [f"{level}%", rounded(area), _cell(volumes.get(level, np.nan), ".3g")]
            for level, area in report["area_deg2"].items()
        ],
    )
    lines += _table(
        [f"Mode of {report['mode_level']:g}%", "Probability", "Area/deg2", "RA/deg", "Dec/deg"],
        [
            [str(number), f"{mode['probability']:.1%}", rounded(mode["area_deg2"]), *_position(mode, 2)]
            for number, mode in enumerate(report["modes"], start=1)
        ],
    )
    for key, heading in (("coordinates", "Coordinate"), ("galaxies", "Galaxy")):
        if ranking := rankings.get(key):
            lines += _ranking_lines(ranking, heading, is_table=key == "galaxies")
    return lines


def _ranking_lines(ranking: Ranking, heading: str, is_table: bool) -> list[str]:
    """Typed coordinates are not each other's rivals, so they get no share."""
    shown = list(islice(ranking.entries(), PRINTED_GALAXIES if is_table else None))
    columns = [heading, "Rank", "RA/deg", "Dec/deg", "Mpc", "Sky level", "Area/deg2", "Volume level"]
    rows = [_place_row(place) + [_cell(place["probability"], ".2%")] * is_table for place in shown]
    lines = _table(columns + ["Probability"] * is_table, rows)
    kept, given = len(ranking.order), len(ranking.galaxies.ra)
    if len(shown) < kept:
        lines.append(f"and {kept - len(shown):,} more; --ranked FILE.csv writes them all")
    if kept < given:
        lines.append(
            f"--within keeps {kept:,} of {given:,}, with {ranking.probability:.1%} of the probability"
        )
    return lines


def overview_json(report: dict[str, Any], rankings: Mapping[str, Ranking]) -> Iterator[str]:
    """The same as JSON, in pieces, since a million galaxies would not fit in memory as one text."""
    yield json_text(report).rstrip().removesuffix("\n}")
    for key, ranking in rankings.items():
        yield f',\n  "{key}": [\n'
        yield from ranking.json_lines()
        yield "  ]"
    yield "\n}\n"


def _place_row(place: dict[str, Any]) -> list[str]:
    return [
        printable(place["name"]),
        str(place["rank"]),
        *_position(place, 4),
        _cell(place["distance_mpc"], ".1f"),
        f"{place['credible_level']:.1%}",
        rounded(place["searched_area_deg2"]),
        _cell(place["volume_credible_level"], ".1%"),
    ]


def _position(entry: dict[str, Any], decimals: int) -> list[str]:
    return [f"{entry['ra_deg']:.{decimals}f}", f"{entry['dec_deg']:+.{decimals}f}"]


def _cell(value: float | None, form: str) -> str:
    return format(value, form) if value is not None and np.isfinite(value) else "-"


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    return [""] + [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in [header, *rows]
    ]
