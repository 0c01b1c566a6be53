"""The realisations worth keeping: all the draws' series together would fill the memory."""

import numpy as np

from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.sampler.importance import thin

_MOST = 4096  # realisations
_LEAST = 1024
_MEMORY = 300_000_000  # bytes of series


class Pool:
    """Realisation 2k is draw k, and 2k + 1 its mirror image. Those kept fill the first `size` slots."""

    def __init__(self, detectors: int, times: int, basis: int) -> None:
        self.capacity = int(np.clip(_MEMORY // (8 * detectors * times * basis), _LEAST, _MOST))
        self._series = np.empty((self.capacity + 1, detectors, times, basis), np.complex64)
        self._gram = np.empty((self.capacity + 1, detectors, basis, basis), complex)
        self.members = np.empty(0, int)  # the realisation in each slot
        self.log_chance = np.empty(0)  # with which each has been kept so far

    @property
    def series(self) -> Complexes:
        return self._series[: len(self.members)]

    @property
    def gram(self) -> Complexes:
        return self._gram[: len(self.members)]

    def add(self, series: Complexes, gram: Complexes, log_weights: Reals, rng: np.random.Generator) -> None:
        """Offer the newest realisations. `log_weights` are those of all so far, and these come last."""
        held, first = len(self.members), len(log_weights) - len(series)
        members = np.append(self.members, np.arange(first, len(log_weights)))
        log_chance = np.append(self.log_chance, np.zeros(len(series)))
        keep: Integers = np.arange(len(members))
        if len(members) > self.capacity:
            keep, more = thin(log_weights[members] - log_chance, self.capacity, rng)
            log_chance[keep] += more
        # Few series move: newcomers, and survivors beyond the new end, take the slots that fell free.
        source = np.arange(len(keep))
        free = np.setdiff1d(source, keep[keep < held], assume_unique=True)
        source[free] = keep[keep >= min(held, len(keep))]
        for slot, origin in zip(free.tolist(), source[free].tolist(), strict=True):
            if origin < held:
                self.put(slot, self._series[origin], self._gram[origin])
            else:
                self.put(slot, series[origin - held], gram[origin - held])
        self.members, self.log_chance = members[source], log_chance[source]

    def put(self, slots: Integers | int, series: Complexes, gram: Complexes) -> None:
        self._series[slots], self._gram[slots] = series, gram
