"""From a batch of draws to their overlaps and likelihoods, on every core."""

import math
from dataclasses import replace

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.forks import for_each, shared_array
from fastsky.core.records import record
from fastsky.core.runtime import allowed_threads
from fastsky.likelihood.target import Target
from fastsky.marginals.curves.realisations import Curves
from fastsky.marginals.full.relative_binning import SummaryData
from fastsky.sampler.adapt import adapt, run_in_range
from fastsky.sampler.engine import Engine
from fastsky.sampler.importance import flattened, normalised
from fastsky.sampler.job import CHAINS, Job
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings

_CHUNK = 25  # draws in one piece of work
_MEMORY = 150_000_000  # bytes of series in one batch
_CALLS = 100  # of the kernel for each realisation, in each of two runs
_CELLS = 3000  # of the sky proposal


@record
class Batch:
    """Each draw and its mirror image. The series and Gram matrices last only until the next batch."""

    series: Complexes  # as a Target's: (2 draw, detector, time, basis)
    gram: Complexes
    delays: Reals  # (draw,)
    errors: Reals  # the variance of ln L's error from the expansion: (draw,)


class Waveforms:
    """Makes batches, in memory that forked processes can fill."""

    def __init__(self, summary: SummaryData, settings: Settings) -> None:
        self.summary, self._processes = summary, settings.sampler.threads or allowed_threads()
        orders, detectors, _, times = summary.series.shape
        self.most = max(200, min(_MEMORY // (32 * orders * detectors * times), 4000))  # draws in a batch
        self._series = shared_array((2 * self.most, detectors, times, 2 * orders), np.complex64)
        self._gram = shared_array((2 * self.most, detectors, 2 * orders, 2 * orders), np.complex64)

    def batch(self, parameters: Reals, curves: Curves) -> Batch:
        count = len(parameters)
        batch = Batch(self._series[: 2 * count], self._gram[: 2 * count], *shared_array((2, count)))
        sign = np.resize(np.array([1, -1], np.float32), self._gram.shape[-1])

        def work(piece: int) -> None:
            rows = slice(piece * _CHUNK, (piece + 1) * _CHUNK)
            series, gram, batch.delays[rows], batch.errors[rows] = self.summary.overlaps(
                parameters[rows], curves.take(rows)
            )
            batch.series[::2][rows], batch.gram[::2][rows] = series, gram
            batch.series[1::2][rows], batch.gram[1::2][rows] = series * sign, gram * np.outer(sign, sign)

        for_each(work, math.ceil(count / _CHUNK), self._processes)
        return batch


class Weigher:
    """Short runs of the kernel, which carry their proposal for sky and time from batch to batch.

    The weights only steer the draws and choose which to keep. The map comes from a run of its own.
    """

    def __init__(self, settings: Settings) -> None:
        # Its own random numbers, so that the map's run does not meet the same luck again.
        self._engine = Engine.of(replace(settings.sampler, seed=settings.sampler.seed ^ 0x5BD1E995))
        self._prior = settings.prior
        self._job: Job | None = None

    def forget(self) -> None:
        """Learn the proposal afresh, as a better fit may lie elsewhere in the sky."""
        self._job = None

    def __call__(self, target: Target) -> Reals:
        """ln of each realisation's likelihood, integrated over all that the kernel samples."""
        problem, count = Problem.of(target, self._prior), len(target.series)
        last = self._job or adapt(problem, self._engine, 500)[0]
        problem = replace(problem, centre=last.problem.centre, timing=last.problem.timing)
        proposal, belief = last.proposal, np.full(count, 1 / count)
        log_scale = last.log_scale
        log_total, calls = np.full(count, -np.inf), np.zeros(count)
        for _ in range(2):
            job = Job.of(problem, replace(proposal, realisation_belief=belief), 1.0, log_scale)
            job, tally = run_in_range(job, self._engine, math.ceil(_CALLS * count / CHAINS))
            own = job.realisation.probability
            log_total = np.logaddexp(log_total, tally.log_evidence + np.log(own * tally.realisation + 1e-300))
            calls += own
            log_weights, log_scale = log_total - np.log(calls), job.log_scale
            belief = flattened(normalised(log_weights) + 1e-300, count / 4)
            proposal = job.proposal.updated(tally.sky, tally.time, tally.realisation, _CELLS, 1.0)
        self._job = replace(job, proposal=proposal)
        return log_weights - target.log_prior
