"""Learns the proposal from the data, by cooling from a posterior so broad that no mode can hide."""

from dataclasses import replace

from fastsky.notices import log
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import CHAINS, Job, Sums
from fastsky.sampler.problem import Problem
from fastsky.sampler.proposal import Proposal
from fastsky.sampler.tally import Tally

_FIRST_SNR = 4.5  # the first heat makes the signal look this loud
_COOLING = 2.5  # the factor between heats
_FIRST_STEPS = 256
_MOST_STEPS = 8192
_TRIES = 6  # runs at one heat, at most
_SAMPLES_TO_COOL = 2000  # effective samples that justify the next heat
_SAMPLES_PER_CELL = 4  # of a pilot mesh


def adapt(problem: Problem, engine: Engine, effective_samples: float) -> tuple[Job, Tally]:
    """Cool to the posterior itself, and go on until one run there has this many effective samples."""
    heat = min(1.0, _FIRST_SNR**2 / max(problem.snr**2, 1))
    job = Job.of(problem, Proposal.initial(problem), heat, heat * problem.snr**2 / 2)
    steps, tries = _FIRST_STEPS, 0
    while True:
        job, tally = _run_in_range(job, engine, steps)
        log.debug("heat %.3g: %.0f effective of %d calls", heat, tally.effective_samples, tally.calls)
        tries += 1
        wanted = effective_samples if heat == 1 else _SAMPLES_TO_COOL
        if tally.effective_samples >= wanted or tries == _TRIES:
            if heat == 1:
                return job, tally
            heat, tries = min(1.0, heat * _COOLING), 0
        elif tries > 1 or heat == 1:
            steps = min(2 * steps, _MOST_STEPS)
        cells = max(1000, min(steps * CHAINS // 32, tally.effective_samples / _SAMPLES_PER_CELL))
        job = next_job(job, tally, heat, min(int(cells), 16_000))


def next_job(job: Job, tally: Tally, heat: float, cells: int) -> Job:
    proposal = job.proposal.updated(tally.sky, tally.time, tally.realisation, cells, job.heat)
    return Job.of(job.problem, proposal, heat, job.log_scale + (heat - job.heat) * job.problem.snr**2 / 2)


def _run_in_range(job: Job, engine: Engine, steps: int) -> tuple[Job, Tally]:
    """One run, repeated with another scale if its weights fell outside the range of float32."""
    for _ in range(8):
        sums = Sums.empty(job.proposal)
        engine.advance(job, sums, steps, steps)
        peak = float(sums.peak.max())
        rescaled = replace(job, log_scale=job.log_scale + peak)
        if abs(peak) < 35:
            tally = Tally.of(job, sums)
            return rescaled, tally
        job = rescaled
    raise FloatingPointError("the likelihood is not finite")
