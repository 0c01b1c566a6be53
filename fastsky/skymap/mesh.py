"""A partition of the sky into HEALPix cells of mixed order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fastsky.arrays import Integers, Reals
from fastsky.skymap import healpix

MIN_ORDER = 3
MAX_ORDER = 11  # alert pipelines flatten a map at its finest order, which takes 1.6 GB at 11
_EVENNESS = 0.4  # cells have equal mass x area^this: 0 would leave the wings coarse


@dataclass(frozen=True)
class Mesh:
    """The cells in order along the NESTED curve, so that any cell of any order is a run of them."""

    order: Integers  # (cell,)
    edges: Integers  # where each starts along the curve, in cells of MAX_ORDER, then the end: (cell + 1,)

    @classmethod
    def uniform(cls, order: int) -> Self:
        count = 12 * 4**order
        return cls(np.full(count, order), np.arange(count + 1) * 4 ** (MAX_ORDER - order))

    def __len__(self) -> int:
        return len(self.order)

    @property
    def index(self) -> Integers:
        return self.edges[:-1] >> 2 * (MAX_ORDER - self.order)

    @cached_property
    def share(self) -> Reals:
        """Each cell's share of the sky."""
        return healpix.cell_area(self.order) / (4 * np.pi)

    def rebin(self, mass: Reals, other: "Mesh") -> Reals:
        """The masses in another mesh's cells, taking the density as constant within ours."""
        return np.diff(np.interp(other.edges, self.edges, np.append(0, np.cumsum(mass))))

    def refined(self, mass: Reals, cells: int) -> Self:
        """A new mesh of roughly this many cells, fine where the mass is."""
        exponent = 1 / (1 + _EVENNESS)
        # What each cell deserves of the new ones adds up along the curve, so sums are differences.
        deserved = np.append(0, np.cumsum((mass / self.share) ** exponent * self.share))
        deserved *= cells / deserved[-1]
        starts, orders = [], []
        active = Mesh.uniform(MIN_ORDER).edges[:-1]
        for order in range(MIN_ORDER, MAX_ORDER + 1):
            size = 4 ** (MAX_ORDER - order)
            due = np.interp(active + size, self.edges, deserved) - np.interp(active, self.edges, deserved)
            split = (due > 2.2) & (order < MAX_ORDER)  # leaves then deserve 0.55 to 2.2, and 1 on average
            starts.append(active[~split])
            orders.append(np.full(len(starts[-1]), order))
            active = (active[split, None] + np.arange(4) * (size // 4)).ravel()
        start = np.concatenate(starts)
        along = np.argsort(start, kind="stable")
        return type(self)(np.concatenate(orders)[along], np.append(start[along], self.edges[-1]))
