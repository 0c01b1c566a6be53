"""Galaxies in the order in which to observe them, each with its probability of being the host."""

import csv
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.files.atomic import atomic_path
from fastsky.files.paths import PathLike
from fastsky.observing.galaxies.positions import Galaxies
from fastsky.observing.galaxies.tables import BLOCK, Cells
from fastsky.observing.regions import Regions
from fastsky.observing.volumes import Volumes

_COLUMNS = (
    *("rank", "credible_level", "searched_area_deg2", "volume_credible_level"),
    *("probability", "cumulative_probability", "density_mpc3"),
)
_FORMULA = re.compile(r"[=@]|[+-](?!(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$)")  # but not a signed number
_FORMULA_STARTS = frozenset("=@+-")


class Ranking:
    """The host is one of the table's galaxies, with a probability that goes as weight times dP/dV.

    dP/dV is the posterior over a prior that is uniform in volume, so it is the likelihood at the galaxy.
    Where the map or the whole table lacks distances, the density on the sky takes its place.
    """

    def __init__(self, galaxies: Galaxies, regions: Regions, volumes: Volumes | None) -> None:
        self.galaxies, self._regions = galaxies, regions
        count = len(galaxies.ra)
        self._cells = np.empty(count, np.int32)
        self._log_density, self._volume_levels = np.full((2, count), np.nan)
        errors = np.broadcast_to(0.0 if galaxies.distance_error is None else galaxies.distance_error, count)
        for part in (slice(start, start + BLOCK) for start in range(0, count, BLOCK)):
            cells = self._cells[part] = regions.find(galaxies.ra[part], galaxies.dec[part])
            if volumes:
                self._volume_levels[part] = volumes.level(cells, galaxies.distance[part])
                self._log_density[part] = volumes.log_density(cells, galaxies.distance[part], errors[part])

        with np.errstate(divide="ignore"):
            log_weight = 0.0 if galaxies.weight is None else np.log(galaxies.weight)
            on_sky = np.log(regions.skymap.probdensity)[self._cells] + log_weight
        score = on_sky if np.isnan(self._log_density).all() else self._log_density + log_weight
        self.order = np.lexsort((-on_sky, -score))  # NaN sorts last
        best = score[self.order[0]]
        self._probabilities = np.exp(score - best) if best > -np.inf else np.full(count, np.nan)
        self._probabilities /= np.nansum(self._probabilities)

    def cut(self, level: float) -> None:
        """Keep the galaxies inside this credible volume, or area where there is no distance. Shares stay."""
        levels = np.where(
            np.isnan(self._volume_levels), self._regions.levels[self._cells], self._volume_levels
        )
        self.order = self.order[levels[self.order] <= level]

    @property
    def probability(self) -> float:
        """Of all the galaxies that are kept."""
        return float(np.nansum(self._probabilities[self.order]))

    def _blocks(self) -> Iterator[tuple[Integers, dict[str, Any]]]:
        """The table's rows in order, a block at a time, with the values of our columns."""
        before = 0.0
        for start in range(0, len(self.order), BLOCK):
            rows = self.order[start : start + BLOCK]
            cells, shares = self._cells[rows], self._probabilities[rows]
            running = np.minimum(before + np.cumsum(shares), 1)
            before = running[-1]
            values = (
                *(start + 1 + np.arange(len(rows)), self._regions.levels[cells]),
                *(self._regions.searched_areas[cells], self._volume_levels[rows]),
                *(shares, running, np.exp(self._log_density[rows])),
            )
            yield rows, dict(zip(_COLUMNS, values, strict=True))

    def entries(self) -> Iterator[dict[str, Any]]:
        """One for each galaxy, likeliest first. What is unknown is None."""
        galaxies = self.galaxies
        for rows, values in self._blocks():
            place = {"ra_deg": np.degrees(galaxies.ra[rows]), "dec_deg": np.degrees(galaxies.dec[rows])}
            arrays = {
                "rank": values["rank"],
                "row": rows + 1,
                **place,
                "distance_mpc": galaxies.distance[rows],
            }
            columns = {"name": galaxies.names(rows)} | {
                name: np.where(np.isnan(array), np.array(None), array).tolist()
                for name, array in (arrays | values).items()
            }
            yield from (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))

    def json_lines(self) -> Iterator[str]:
        """The entries as the inside of a JSON list."""
        for number, entry in enumerate(self.entries(), start=1):
            yield f"    {json.dumps(entry)}{',' * (number < len(self.order))}\n"

    def write(self, path: PathLike) -> None:
        """The table with our columns: CSV, or tab-separated if the name ends in .tsv."""
        table, roles = self.galaxies.table, self.galaxies.roles
        # A table that was ranked before gets fresh columns, not a second set.
        again = set(_COLUMNS[:4]) <= set(table.header)
        kept = [place for place, name in enumerate(table.header) if not (again and name in _COLUMNS)]
        header = [table.header[place] + " (given)" * (table.header[place] in _COLUMNS) for place in kept]
        coordinates, names = (roles["ra"][0], roles["dec"][0]), roles.get("name", (None,))[0]
        with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            separator = "\t" if Path(path).suffix.lower() == ".tsv" else ","
            writer = csv.writer(file, delimiter=separator, lineterminator="\n")
            writer.writerow([*_as_text(header, numbers=False), *_COLUMNS])
            for rows, values in self._blocks():
                given = table.columns(rows)
                columns = [
                    given[place] if place in coordinates else _as_text(given[place], numbers=place != names)
                    for place in kept
                ]
                writer.writerows(zip(*columns, *map(_formatted, values.values()), strict=True))


def _as_text(cells: Cells, numbers: bool) -> Cells:
    """An apostrophe keeps a spreadsheet from working out a cell such as +08-11-011 as a formula."""
    return [
        f"'{cell}" if cell[:1] in _FORMULA_STARTS and (not numbers or _FORMULA.match(cell)) else cell
        for cell in cells
    ]


def _formatted(values: Reals) -> Cells:
    """Far down a long table most values repeat, so each is formatted once."""
    distinct, places = np.unique(values, return_inverse=True)
    texts = np.array(["" if math.isnan(value) else f"{value:.9g}" for value in distinct.tolist()], object)
    return list(texts[places])
