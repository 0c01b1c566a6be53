"""What a kernel is given and what it fills in. csrc/job.h is the same in C."""

from collections.abc import Callable
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.records import record
from fastsky.sampler.importance import normalised
from fastsky.sampler.problem import Problem
from fastsky.sampler.proposal import Categorical, Proposal
from fastsky.skymap import healpix

CHAINS = 256  # fixed, so that a seed gives the same sums on any number of threads

# A chain's state. The orientation is the two complex circular amplitudes for the dominant mode,
# and otherwise exp(2i psi) and exp(i g).
LOG_WEIGHT, RING, OFFSET, LONGITUDE, TIME, REALISATION, ORIENTATION = range(7)
FIELDS = ORIENTATION + 4
# Sums over the proposals in a sky cell. The last two are weighted.
COUNT, WEIGHT, WEIGHT_SQUARED, DISTANCE, DISTANCE_SQUARED, SUMS = range(6)
IMPOSSIBLE = -1e30  # as a log weight
# Where realisations may peak apart, this share of each proposal follows the prior, which keeps the weight of
# a far peak small. It changes only the efficiency.
_BY_PRIOR = 0.15
_BY_EARLIER_RUNS = 0.6  # and this share follows their rough weights, which a short pilot cannot match
# From this SNR on, it pays to aim the tries at the peak of all the harmonics. That too only saves time.
_LOUD = 50.0


@record
class KernelJob:
    """A fixed proposal for the posterior with its likelihood raised to the power `beta`."""

    problem: Problem
    proposal: Proposal
    beta: float  # the inverse temperature
    log_scale: float  # taken off every log weight, so that float32 can exponentiate it
    sky: Categorical
    time: Categorical
    realisation: Categorical
    cells: Reals  # float32; each cell's `healpix.corners`, then its log weight, then padding: (cell, 8)

    @property
    def loud(self) -> bool:
        return self.beta * self.problem.snr**2 > _LOUD**2

    @classmethod
    def of(cls, problem: Problem, proposal: Proposal, beta: float, log_scale: float) -> Self:
        mesh, bins = proposal.mesh, len(proposal.time_belief)
        spare = _BY_PRIOR * problem.peaks_apart
        sky = Categorical.of(
            (1 - spare) * proposal.sky_belief + spare * mesh.share, np.log(mesh.share), slots_each=8
        )
        cells = np.zeros((len(mesh), 8), np.float32)
        for column, values in enumerate((*healpix.corners(mesh.order, mesh.index), sky.log_weight)):
            cells[:, column] = values
        bin_share = proposal.time_bin / (problem.window[1] - problem.window[0])
        time = Categorical.of(
            (1 - spare) * proposal.time_belief + spare / bins, np.log(bin_share), slots_each=16
        )
        # Realisations are often drawn near the likelihood's peak, so their prior weights are tempered too.
        log_prior = beta * (problem.log_prior - problem.log_prior.max())
        belief, target = proposal.realisation_belief, problem.target
        if target.rough_log_likelihood is not None:
            known = normalised(beta * (target.log_prior + target.rough_log_likelihood))
            belief = (1 - _BY_EARLIER_RUNS) * belief + _BY_EARLIER_RUNS * known
        belief = (1 - spare) * belief + spare * normalised(log_prior)
        realisation = Categorical.of(belief, log_prior, slots_each=16)
        return cls(problem, proposal, beta, log_scale, sky, time, realisation, cells)


@record
class Steps:
    """A run of steps. A chain's random numbers depend only on the seed, its number and the step's."""

    seed: int
    first: int
    count: int
    stride: int  # the state is kept after each this many


@record
class Sums:
    """The chains' states, and running totals over all that they have proposed."""

    state: Reals  # float32: (FIELDS, CHAINS)
    accepted: Reals  # float32; the number of moves: (CHAINS,)
    peak: Reals  # float32; the largest log weight: (CHAINS,)
    totals: Reals  # the memory of the next three, end to end
    sky: Reals  # (cell, SUMS)
    time: Reals  # weight: (bin,)
    realisation: Reals  # weight: (realisation,)

    @classmethod
    def empty(cls, proposal: Proposal) -> Self:
        state = np.zeros((FIELDS, CHAINS), np.float32)
        state[LOG_WEIGHT] = IMPOSSIBLE
        first_bin = len(proposal.mesh) * SUMS
        first_realisation = first_bin + len(proposal.time_belief)
        # Untouched pages from np.zeros would fault twice in the kernel, stalling every thread.
        totals = np.full(first_realisation + len(proposal.realisation_belief), 0.0)
        return cls(
            state=state,
            accepted=np.zeros(CHAINS, np.float32),
            peak=state[LOG_WEIGHT].copy(),
            totals=totals,
            sky=totals[:first_bin].reshape(-1, SUMS),
            time=totals[first_bin:first_realisation],
            realisation=totals[first_realisation:],
        )


# Advances every chain, adds to the sums, and writes the kept states: (FIELDS, steps / stride, CHAINS).
Kernel = Callable[[KernelJob, Steps, Sums, Reals], None]
