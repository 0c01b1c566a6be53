"""The draws worth keeping: all their series together would fill the memory."""

import math

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.team import shared_array
from fastsky.sampler.importance import thin
from fastsky.sampler.problem import MAX_OUTCOMES

_LEAST = 512  # draws
_MEMORY = 150_000_000  # bytes of series


class Pool:
    """Slots that forked processes can fill. Those in use come first, and the newest members last."""

    def __init__(self, wanted: int, shape: tuple[int, int, int], images: int) -> None:
        """`shape` is (detector, time, basis). Each draw is `images` of the kernel's realisations."""
        self.capacity = max(
            min(_MEMORY // (8 * math.prod(shape)), wanted, MAX_OUTCOMES // (2 * images)), _LEAST
        )
        self.spare = self.capacity // 2  # slots for newcomers, beyond the capacity
        slots, (detectors, _, basis) = self.capacity + self.spare + 1, shape
        self.series = shared_array((slots, *shape), np.complex64)
        self.gram = shared_array((slots, detectors, basis, basis), np.complex64)
        self.members = np.empty(0, int)  # the draw in each slot
        self.log_chance = np.empty(0)  # with which each has been kept so far

    def admit(self, newcomers: Integers, log_weights: Reals, rng: np.random.Generator) -> int:
        """Give slots to at most `spare` draws, and return the first. `log_weights` are everyone's."""
        self._keep(np.flatnonzero(~np.isin(self.members, newcomers)))
        if len(self.members) + len(newcomers) > len(self.series):
            keep, more = thin(log_weights[self.members] - self.log_chance, self.capacity, rng)
            self.log_chance[keep] += more
            self._keep(keep)
        first = len(self.members)
        self.members = np.append(self.members, newcomers)
        self.log_chance = np.append(self.log_chance, np.zeros(len(newcomers)))
        return first

    def _keep(self, slots: Integers) -> None:
        """Few series move: survivors beyond the new end take the slots that fell free."""
        source = np.arange(len(slots))
        free = np.setdiff1d(source, slots, assume_unique=True)
        source[free] = slots[slots >= len(slots)]
        for slot, origin in zip(free.tolist(), source[free].tolist(), strict=True):
            self.series[slot], self.gram[slot] = self.series[origin], self.gram[origin]
        self.members, self.log_chance = self.members[source], self.log_chance[source]
