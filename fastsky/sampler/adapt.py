"""Learns the proposal by annealing from a posterior so broad that no mode can hide.

`beta` is the inverse temperature: the power to which the likelihood is raised.
"""

from dataclasses import replace

import numpy as np

from fastsky.core.notices import log
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import CHAINS, KernelJob, Sums
from fastsky.sampler.problem import Problem
from fastsky.sampler.proposal import Proposal
from fastsky.sampler.tally import Tally

_FIRST_SNR = 4.5  # the first temperature makes the signal look this loud
_COOLING = 2.5  # the factor between temperatures
_FIRST_STEPS = 256
_MOST_STEPS = 8192
_TRIES = 6  # runs at one temperature, at most
_SAMPLES_TO_COOL = 2000  # effective samples that justify the next temperature
_SAMPLES_PER_CELL = 4  # of a pilot mesh


def adapt(
    problem: Problem, engine: Engine, effective_samples: float, start: KernelJob | None = None
) -> tuple[KernelJob, Tally]:
    """Cool to the posterior itself, and go on until one run there has this many effective samples.

    `start` is a job that has been cooled already, on other realisations of the same signal.
    """
    beta = 1.0 if start else min(1.0, _FIRST_SNR**2 / max(problem.snr**2, 1))
    job = (
        carried(start, problem)
        if start
        else KernelJob.of(problem, Proposal.initial(problem), beta, beta * problem.snr**2 / 2)
    )
    # One detector's posterior has no narrow ring or spot on the sky for a short run to miss.
    steps, tries = _FIRST_STEPS // (4 if len(problem.target.detectors) == 1 else 1), 0
    while True:
        job, tally = run_in_range(job, engine, steps)
        log.debug(
            "inverse temperature %.3g: %.0f effective of %d calls", beta, tally.effective_samples, tally.calls
        )
        tries += 1
        wanted = effective_samples if beta == 1 else _SAMPLES_TO_COOL
        if tally.effective_samples >= wanted or tries == _TRIES:
            if beta == 1:
                return job, tally
            beta, tries = min(1.0, beta * _COOLING), 0
        elif tries > 1 or beta == 1:
            steps = min(2 * steps, _MOST_STEPS)
        cells = max(1000, min(steps * CHAINS // 32, tally.effective_samples / _SAMPLES_PER_CELL))
        job = next_job(job, tally, beta, min(int(cells), 16_000))


def carried(job: KernelJob, problem: Problem) -> KernelJob:
    """The job's proposal for sky and time, on other realisations. All of those are equally likely."""
    count = problem.target.count
    log_scale = job.log_scale + job.problem.log_prior.max() - problem.log_prior.max()
    problem = replace(problem, centre=job.problem.centre, timing=job.problem.timing)
    return KernelJob.of(
        problem, replace(job.proposal, realisation_belief=np.full(count, 1 / count)), 1.0, log_scale
    )


def next_job(job: KernelJob, tally: Tally, beta: float, cells: int) -> KernelJob:
    proposal = job.proposal.updated(tally.sky, tally.time, tally.realisation, cells, job.beta)
    log_scale = job.log_scale + (beta - job.beta) * job.problem.snr**2 / 2
    return KernelJob.of(job.problem, proposal, beta, log_scale)


def run_in_range(job: KernelJob, engine: Engine, steps: int) -> tuple[KernelJob, Tally]:
    """One run, repeated with another scale if its weights fell outside the range of float32.

    It is repeated with the same random numbers, since others could miss a loud signal's peak by far more or
    less.
    """
    first = engine.steps_taken
    for _ in range(8):
        engine.steps_taken = first
        sums = Sums.empty(job.proposal)
        engine.advance(job, sums, steps, steps)
        peak = float(sums.peak.max())
        rescaled = replace(job, log_scale=job.log_scale + peak)
        if abs(peak) < 35:
            tally = Tally.of(job, sums)
            return rescaled, tally
        job = rescaled
    raise FloatingPointError("the likelihood is not finite")
