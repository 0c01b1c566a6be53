"""Each draw's likelihood, with all that the kernel samples integrated out."""

import math
from dataclasses import replace

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.likelihood.target import Target
from fastsky.sampler.adapt import adapt, carried, run_in_range
from fastsky.sampler.engine import Engine
from fastsky.sampler.importance import effective_count, tempered
from fastsky.sampler.job import CHAINS, KernelJob
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings

_CALLS = 60  # of the kernel for each realisation, in the first run
_SAMPLES = 8  # effective samples for each realisation that counts, so that its weight is good to a third
_MOST_RUNS = 6
_CELLS = 2000  # of the sky proposal


def weigh(
    target: Target, last: KernelJob | None, settings: Settings, seed: int
) -> tuple[Reals, KernelJob | None]:
    """ln L of each realisation from short runs of the kernel, and a proposal for sky and time to pass on.

    `last` is the proposal that an earlier batch left. The weights only steer the draws and choose which to
    keep. The map comes from a run of its own, with other random numbers.
    """
    if not any(row.any() for row in target.series):  # none of them has a waveform
        return np.zeros(target.count), last
    engine = Engine.of(replace(settings.sampler, seed=seed))
    problem, count = Problem.of(target, settings.prior, last.problem.table if last else None), target.count
    job = carried(last or adapt(problem, engine, 500)[0], problem)
    log_total, calls, samples = np.full(count, -np.inf), np.zeros(count), 0.0
    for run in range(_MOST_RUNS):
        job, tally = run_in_range(job, engine, math.ceil(_CALLS * 2 ** max(run - 1, 0) * count / CHAINS))
        own = job.realisation.probability * tally.calls
        log_total = np.logaddexp(log_total, tally.log_evidence + np.log(own * tally.realisation + 1e-300))
        calls, samples = calls + own, samples + tally.effective_samples
        log_weights = log_total - np.log(calls)
        belief = tempered(log_weights, count / 5)
        proposal = job.proposal.updated(tally.sky, tally.time, tally.realisation, _CELLS, 1.0)
        job = KernelJob.of(job.problem, replace(proposal, realisation_belief=belief), 1.0, job.log_scale)
        if samples > _SAMPLES * max(effective_count(belief), count / 5):
            break
    return log_weights - target.log_prior, job
