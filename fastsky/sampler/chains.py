"""Samples the posterior until there is enough, and says whether there is."""

import math
from time import perf_counter

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.notices import warn
from fastsky.core.records import record
from fastsky.likelihood.target import Target
from fastsky.sampler.adapt import adapt, next_job
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import CHAINS, IMPOSSIBLE, LOG_WEIGHT, OFFSET, RING, TIME, KernelJob, Sums
from fastsky.sampler.problem import Problem
from fastsky.sampler.tally import Tally
from fastsky.settings.prior import PriorSettings
from fastsky.settings.sampler import SamplerSettings
from fastsky.skymap.mesh import Mesh

_ROUND_STEPS = 16384  # at most, between looks at the weights and at pending signals
_MOVES_BETWEEN_SAMPLES = 8
_ATTEMPTS = 5
_MAX_R_HAT = 1.05
_MAX_CELLS = 30_000  # about 1.3 MB of FITS, which fits in an alert even as base64


@record
class Chains:
    problem: Problem
    mesh: Mesh
    tally: Tally
    states: Reals  # float32, thinned: (FIELDS, kept, chain)
    r_hat: float
    converged: bool
    calls: int  # with those that trained the proposal
    kernel: str
    seconds: float

    @property
    def diagnostics(self) -> dict[str, float]:
        return {
            "calls": self.calls,
            "acceptance": self.tally.acceptance,
            "r_hat": self.r_hat,
            "effective_realisations": self.tally.effective_realisations,
        }


@record
class Survey:
    log_evidence: float
    realisation_weights: Reals  # each one's share of the posterior

    @property
    def log_weights(self) -> Reals:
        """Each realisation's part of the evidence."""
        return self.log_evidence + np.log(self.realisation_weights + 1e-300)


def survey(
    target: Target, prior: PriorSettings, settings: SamplerSettings, effective_samples: int = 5000
) -> Survey:
    """A short run, for models that choose their realisations by it."""
    _, tally = adapt(Problem.of(target, prior), Engine.of(settings), effective_samples)
    return Survey(tally.log_evidence, tally.realisation)


def sample(problem: Problem, settings: SamplerSettings, start: KernelJob | None = None) -> Chains:
    """`start` is as for `adapt`."""
    started, engine = perf_counter(), Engine.of(settings)
    # A step with harmonics costs four plain ones, so they get fewer: as many as keep the scatter between
    # seeds near the last release's (`make release-study`). Where their realisations peak apart, the count
    # is in terms of total variation, which asks less of each sample.
    wanted = settings.effective_samples or (
        300_000 if problem.harmonics and not problem.peaks_apart else 500_000
    )
    budget = settings.max_calls or 400 * max(wanted, 100_000)
    job, tally = adapt(problem, engine, min(max(wanted / 32, 5000), 200_000), start)
    cells, states = min(max(wanted // 48, 2000), _MAX_CELLS), None
    for attempt in range(_ATTEMPTS):
        job = next_job(job, tally, 1.0, cells)
        # However much the learning has cost, the run that makes the map gets half of the budget.
        allowed = max(budget - engine.calls, budget // 2) // CHAINS
        may_quit = attempt + 1 < _ATTEMPTS and engine.calls < budget / 4
        tally, states = _produce(job, engine, tally, wanted, allowed, settings.samples, may_quit)
        if states is not None:
            break
    assert states is not None
    r_hat = gelman_rubin(ranked(states[[RING, OFFSET, TIME]]))
    stuck = bool((states[LOG_WEIGHT] <= IMPOSSIBLE).any())
    converged = tally.effective_samples >= wanted and r_hat < _MAX_R_HAT and not stuck
    if not converged:
        warn(
            "not-converged",
            f"THE CHAINS HAVE NOT CONVERGED: {tally.effective_samples:,.0f} of {wanted:,} effective samples "
            f"and R-hat {r_hat:.3f} after {engine.calls:,} proposals. The map may be noisy or wrong. "
            "Check the data and the template, or raise sampler.max_calls.",
        )
    seconds = perf_counter() - started
    return Chains(
        problem,
        job.proposal.mesh,
        tally,
        states,
        r_hat,
        converged,
        engine.calls,
        engine.name,
        seconds,
    )


def _produce(
    job: KernelJob, engine: Engine, pilot: Tally, wanted: int, allowed: int, samples: int, may_quit: bool
) -> tuple[Tally, Reals | None]:
    """Run with the proposal held fixed, as detailed balance needs.

    A few huge weights mean that the proposal missed something. Then it is quicker to quit, with no states,
    and to start again from a proposal that has learnt from them.
    """
    rows = max(math.ceil(samples / CHAINS), 16)
    # A few huge weights in the pilot would make the run far longer than it need be.
    steps = min(
        _steps_for(wanted, pilot), math.ceil(4 * wanted / max(pilot.acceptance, 1e-6) / CHAINS), allowed
    )
    stride = max(steps // (2 * rows), math.ceil(_MOVES_BETWEEN_SAMPLES / max(pilot.acceptance, 1e-3)))
    stride = max(1, min(stride, _ROUND_STEPS, allowed // rows))
    sums, kept, taken = Sums.empty(job.proposal), [], 0
    best = pilot.acceptance  # a measure of efficiency that a few huge weights do not spoil
    steps = max(steps // 2, rows * stride)  # the pilot's proposal was the poorer one
    while True:
        steps = stride * math.ceil(min(steps, _ROUND_STEPS) / stride)
        kept.append(engine.advance(job, sums, steps, stride))
        taken += steps
        tally = Tally.of(job, sums)
        best = max(best, tally.effective_samples / tally.calls)
        if (
            may_quit
            and taken < allowed / 4
            and _steps_for(wanted, tally) - taken > 2 * wanted / best / CHAINS
        ):
            return tally, None
        short = min(math.ceil(1.01 * _steps_for(wanted, tally)), allowed) - taken
        if tally.effective_samples >= wanted:
            short = 0
        steps = max(min(short, 2 * taken), rows * stride - taken)
        if steps <= 0:
            return tally, np.concatenate(kept, axis=1)


def _steps_for(effective_samples: int, tally: Tally) -> int:
    return math.ceil(effective_samples / tally.effective_samples * tally.calls / CHAINS)


def ranked(values: Reals, levels: int = 16) -> Reals:
    """Each value (parameter, step, chain) as its quantile. Raw, one visit to a far mode rules R-hat."""
    ordered = np.sort(values.reshape(len(values), -1), axis=1)
    edges = ordered[:, np.arange(1, levels) * ordered.shape[1] // levels]
    return (values > edges.T[:, :, None, None]).sum(axis=0, dtype=np.uint8) / np.float32(levels)


def gelman_rubin(values: Reals) -> float:
    """The largest split R-hat of (parameter, step, chain): near 1 when every half chain looks the same."""
    length = values.shape[1] // 2
    halves = np.concatenate([values[:, :length], values[:, -length:]], axis=2)
    within, between = halves.var(axis=1, ddof=1).mean(axis=1), halves.mean(axis=1).var(axis=1, ddof=1)
    return float(np.sqrt((length - 1) / length + between / np.maximum(within, 1e-30)).max())
