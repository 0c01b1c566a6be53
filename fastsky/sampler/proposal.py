"""Where the chains propose to go: a sky cell, an arrival time and a realisation, each drawn independently."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.records import record
from fastsky.sampler.problem import Problem
from fastsky.skymap.mesh import MIN_ORDER, Mesh

# Shares of a new proposal that guard against what a run missed.
_MEMORY = 0.15  # the last proposal
_WINGS = 0.15  # the square root of the density found


@record
class Categorical:
    """A discrete distribution, drawn from a lookup table. Every outcome has a slot, so none is ruled out."""

    lookup: Integers  # uint16: (slot,)
    probability: Reals  # exactly, after rounding to whole slots: (outcome,)
    log_weight: Reals  # float32; ln(prior / probability): (outcome,)

    @classmethod
    def of(cls, weights: Reals, log_prior: Reals, slots_each: int) -> Self:
        counts = 1 + (weights * (slots_each * len(weights) / weights.sum())).astype(np.int64)
        lookup = np.repeat(np.arange(len(counts), dtype=np.uint16), counts)
        probability = counts / len(lookup)
        return cls(lookup, probability, (log_prior - np.log(probability)).astype(np.float32))


@record
class Proposal:
    """The beliefs are normalised masses. Time is the arrival at `Problem.centre`, less the lag."""

    mesh: Mesh
    sky_belief: Reals  # (cell,)
    time_belief: Reals  # (bin,)
    realisation_belief: Reals  # (realisation,)
    first_time: float
    time_bin: float

    @classmethod
    def initial(cls, problem: Problem) -> Self:
        reach = float(np.linalg.norm(problem.centre) + np.abs(problem.lags).max())
        first, last = problem.window[0] - reach, problem.window[1] + reach
        bins = int(np.clip(2 * (last - first) / problem.timing, 256, 16384))
        mesh, count = Mesh.uniform(MIN_ORDER), len(problem.log_prior)
        return cls(
            mesh, mesh.share, np.full(bins, 1 / bins), np.full(count, 1 / count), first, (last - first) / bins
        )

    def updated(self, sky: Reals, time: Reals, realisation: Reals, cells: int, beta: float) -> Self:
        """The proposal that a run's masses suggest, on a mesh of about this many cells."""
        sky = _blend(sky, self.sky_belief, self.mesh.share)
        mesh = self.mesh.refined(sky, cells)
        width = 2 * math.ceil(0.5 / math.sqrt(beta)) + 1  # about the peak's own, in bins
        return replace(
            self,
            mesh=mesh,
            sky_belief=self.mesh.rebin(sky, mesh),
            time_belief=_blend(np.convolve(time, np.hanning(width + 2), "same"), self.time_belief),
            realisation_belief=_blend(realisation, self.realisation_belief),
        )


def _blend(found: Reals, previous: Reals, size: Reals | float = 1.0) -> Reals:
    wings = np.sqrt(found * size)
    return (1 - _MEMORY - _WINGS) * found / found.sum() + _WINGS * wings / wings.sum() + _MEMORY * previous
