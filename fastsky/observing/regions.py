"""Credible regions on the sky, and their separate modes."""

from dataclasses import dataclass

import healpy
import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.skymap import healpix
from fastsky.skymap.skymap import SQUARE_DEGREES, SkyMap

_FINEST = 29  # HEALPix's last order


@dataclass(frozen=True)
class SkyMode:
    """One connected part of a credible region."""

    cells: Integers  # rows of the map, densest first
    probability: float
    area: float  # square degrees
    ra: float  # of the densest cell, radians
    dec: float


class Regions:
    """A map's cells ranked by density. Positions are RA and Dec in radians."""

    def __init__(self, skymap: SkyMap) -> None:
        self.skymap = skymap
        self._order, self._index = healpix.split_uniq(skymap.uniq)
        self.areas = SQUARE_DEGREES * healpix.cell_area(self._order)  # (cell,)
        self.probabilities = skymap.probdensity * self.areas / SQUARE_DEGREES
        self._rank = np.argsort(-skymap.probdensity, kind="stable")
        # What a search from the densest cell down has covered once it has done each cell.
        self.levels, self.searched_areas = np.empty((2, len(skymap.uniq)))
        self.levels[self._rank] = np.minimum(np.cumsum(self.probabilities[self._rank]), 1)
        self.searched_areas[self._rank] = np.cumsum(self.areas[self._rank])
        starts = self._index << 2 * (_FINEST - self._order)
        self._by_start = np.argsort(starts)
        self._starts = starts[self._by_start]

    def cells(self, level: float) -> Integers:
        """The fewest rows that hold this share of the probability, densest first."""
        return self._rank[: np.searchsorted(self.levels[self._rank], level) + 1]

    def find(self, ra: Reals, dec: Reals) -> Integers:
        """The row that holds each position."""
        return self._row(healpy.ang2pix(2**_FINEST, np.pi / 2 - dec, ra, nest=True))

    def centres(self, cells: Integers) -> tuple[Reals, Reals]:
        return healpix.centres(self._order[cells], self._index[cells])

    def shared_cells(self, other: "Regions") -> tuple[Integers, Integers, Integers]:
        """Everywhere the finer of two maps' cells: their UNIQ, rising, and the row of each map there."""
        starts = np.union1d(self._starts, other._starts)
        own, theirs = self._row(starts), other._row(starts)
        order = np.maximum(self._order[own], other._order[theirs])
        rising = np.argsort(uniq := healpix.join_uniq(order, starts >> 2 * (_FINEST - order)))
        return uniq[rising], own[rising], theirs[rising]

    def modes(self, level: float) -> list[SkyMode]:
        """The connected parts of a credible region, likeliest first. Cells that touch at a corner connect."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        cells = self.cells(level)
        place = np.full(len(self.levels), -1)
        place[cells] = np.arange(len(cells))
        one, other = self._touching(cells)
        one, other = place[one[place[other] >= 0]], place[other[place[other] >= 0]]
        graph = coo_array((np.ones(len(one), bool), (one, other)), shape=(len(cells), len(cells)))
        labels = connected_components(graph, directed=False)[1]
        parts = np.split(cells[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])
        peaks = zip(*self.centres(np.array([part[0] for part in parts])), strict=True)
        modes = [
            SkyMode(part, float(self.probabilities[part].sum()), float(self.areas[part].sum()), ra, dec)
            for part, (ra, dec) in zip(parts, peaks, strict=True)
        ]
        return sorted(modes, key=lambda mode: -mode.probability)

    def _row(self, finest_index: Integers) -> Integers:
        return self._by_start[np.searchsorted(self._starts, finest_index, side="right") - 1]

    def _touching(self, cells: Integers) -> tuple[Integers, Integers]:
        """Pairs of rows that touch. Each pair is found from its smaller cell."""
        pairs = []
        for order in np.unique(self._order[cells]).tolist():
            own = cells[self._order[cells] == order]
            around = healpy.get_all_neighbours(2**order, self._index[own], nest=True)  # (8, cell); -1 if none
            rows = self._row(np.maximum(around, 0) << 2 * (_FINEST - order))
            keep = (around >= 0) & (self._order[rows] <= order)
            pairs.append(np.stack([np.broadcast_to(own, rows.shape)[keep], rows[keep]]))
        one, other = np.hstack(pairs)
        return one, other
