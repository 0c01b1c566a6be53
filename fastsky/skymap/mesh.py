"""A partition of the sky into HEALPix cells of mixed order."""

from functools import cached_property
from typing import Self

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.records import record

MIN_ORDER = 3
MAX_ORDER = 11  # alert pipelines flatten a map at its finest order, which takes 1.6 GB at 11
_QUARTERS = np.arange(5)
_EVENNESS = 0.4  # cells have equal mass x area^this: 0 would leave the wings coarse


@record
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
        return np.diff(self.edges) / self.edges[-1]

    def rebin(self, mass: Reals, other: "Mesh") -> Reals:
        """The masses in another mesh's cells, taking the density as constant within ours."""
        return np.diff(np.interp(other.edges, self.edges, np.append(0, np.cumsum(mass))))

    def refined(self, mass: Reals, cells: int) -> Self:
        """A new mesh of roughly this many cells, fine where the mass is."""
        exponent = 1 / (1 + _EVENNESS)
        # What each cell deserves of the new ones adds up along the curve, so sums are differences.
        deserved = np.append(0, np.cumsum((mass / self.share) ** exponent * self.share))
        deserved *= cells / deserved[-1]
        edges, starts, orders = self.edges.astype(float), [], []
        order, bounds = MIN_ORDER, Mesh.uniform(MIN_ORDER).edges[None]  # a row for each run of cells
        while len(bounds):
            reached = np.interp(bounds, edges, deserved)
            # Leaves then deserve 0.55 to 2.2, and 1 on average.
            split = reached[:, 1:] - reached[:, :-1] > (2.2 if order < MAX_ORDER else np.inf)
            starts.append(bounds[:, :-1][~split])
            orders.append(order)
            order += 1
            bounds = bounds[:, :-1][split][:, None] + _QUARTERS * 4 ** max(MAX_ORDER - order, 0)
        start = np.concatenate(starts)
        along = np.argsort(start, kind="stable")
        order_of = np.repeat(orders, [len(some) for some in starts])
        return type(self)(order_of[along], np.append(start[along], self.edges[-1]))
