"""Whether the draws suffice, judged by the weights of the very run that makes the map."""

from typing import Self

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.detectors import unit_vectors
from fastsky.core.records import record
from fastsky.sampler.chains import Chains
from fastsky.sampler.importance import effective_count
from fastsky.sampler.job import LONGITUDE, OFFSET, REALISATION, RING
from fastsky.skymap import healpix

_CUTS = 4  # the sky is halved this often, into 16 patches of equal probability
# Two halves differ by about twice the error of the whole, so these hold that to 0.03 in total variation and
# to 0.15 in ln evidence.
_SKY, _EVIDENCE = 0.06, 0.3
_HEAVIEST = 8.0  # times the weight that each of the wanted draws would have: one above that may be a new peak


@record
class Convergence:
    weights: Reals  # of each draw
    sky: float  # total variation between the halves, less what the chains' own samples add
    evidence: float  # the difference between the halves' ln evidences

    @classmethod
    def of(cls, chains: Chains, draws: Integers, count: int) -> Self:
        """`draws` is each realisation's draw, of `count`. Pairs of draws go to each half in turn.

        They go in pairs because the curves of neighbouring draws mirror each other.
        """
        weights = np.bincount(draws, chains.tally.realisation, count).astype(float)
        states = chains.states.reshape(len(chains.states), -1).astype(float)
        odd = draws[states[REALISATION].astype(int)] // 2 % 2
        patches = _patches(*healpix.direction(states[RING], states[OFFSET], states[LONGITUDE]))
        found = np.bincount(2 * patches + odd, minlength=2 << _CUTS).reshape(-1, 2) + 1e-9
        square = (np.abs(np.diff(found / found.sum(axis=0))).sum() / 2) ** 2
        noise = 2 * 2**_CUTS / (np.pi * len(odd))  # the same square, for halves of one distribution
        evidence = np.ptp(np.log(np.bincount(np.arange(count) // 2 % 2, weights) + 1e-300))
        return cls(weights, float(np.sqrt(max(square - noise, 0))), float(evidence))

    @property
    def effective(self) -> float:
        return effective_count(self.weights)

    def shortfall(self, wanted: float) -> str:
        """What is lacking, or nothing. Where few draws are wanted, their halves may differ by more."""
        room = max(1.0, (400 / wanted) ** 0.5)
        if self.effective < wanted:
            return f"{self.effective:,.0f} of {wanted:,.0f} count"
        if self.weights.max() > _HEAVIEST / min(wanted, 800):
            return f"one holds {self.weights.max():.1%} of the posterior"
        if self.sky > _SKY * room or self.evidence > _EVIDENCE * room:
            return f"two halves differ by {self.sky:.2f} on the sky and by {self.evidence:.2f} in ln evidence"
        return ""


def _patches(ra: Reals, dec: Reals) -> Integers:
    """A label for each sample, from halving them again and again across the widest coordinate."""
    points = np.ascontiguousarray(unit_vectors(ra, dec).T)
    order = np.arange(len(ra) >> _CUTS << _CUTS)[None]
    for _ in range(_CUTS):
        own = points.take(order, axis=1)  # indexing would put the coordinates last in memory
        widest = own[own.var(axis=2).argmax(axis=0), np.arange(len(order))]
        order = np.take_along_axis(order, widest.argpartition(order.shape[1] // 2), 1).reshape(
            2 * len(order), -1
        )
    labels = np.zeros(len(ra), int)
    labels[order] = np.arange(len(order))[:, None]
    return labels
