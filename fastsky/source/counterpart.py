"""The posterior at a candidate's position, and the odds that the candidate is the source.

The kernel runs as for the map, but with every cell of the sky shrunk to that one point. Its evidence over
the map's is the Bayes factor for the candidate, against a position that has nothing to do with the source.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.event import Template
from fastsky.likelihood.target import Target
from fastsky.sampler.adapt import adapt
from fastsky.sampler.draws import posterior_samples
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import CHAINS, Job, Steps, Sums
from fastsky.sampler.problem import Problem
from fastsky.sampler.tally import Tally
from fastsky.settings import Settings
from fastsky.source.parameters import interval, source_parameters

_EFFECTIVE_SAMPLES = 50_000
_ROWS = 16  # samples from each chain
_MOVES, _MOST_STEPS = 8, 1000  # between them
_SHELL = 0.002  # a given distance is a shell of this relative half width


def weigh(target: Target, log_evidence: float, template: Template, settings: Settings) -> dict[str, Any]:
    """The summary's entry for the counterpart in the settings. `log_evidence` is the whole sky's."""
    ra, dec, *known = settings.source.counterpart
    engine = _pinned(Engine.of(settings.sampler), math.radians(ra), math.radians(dec))
    tally, samples = _sample(Problem.of(target, settings.prior), engine)
    mean, square = tally.distance @ tally.sky
    distance = {"mean": mean, "std": math.sqrt(max(square - mean**2, 0)), **interval(samples["distance"])}
    log_odds_sky = tally.log_evidence - log_evidence
    if known:
        near, far = known[0] * (1 - _SHELL), known[0] * (1 + _SHELL)
        shell = replace(settings.prior, min_distance=near, max_distance=far)
        tally, samples = _sample(Problem.of(target, shell), engine)
    log_odds = tally.log_evidence - log_evidence
    return {
        "ra_deg": ra % 360,
        "dec_deg": dec,
        "given_distance_mpc": known[0] if known else None,
        "distance_mpc": distance,
        "viewing_angle_deg": interval(source_parameters(samples, template)["viewing_angle_deg"]),
        "odds": math.exp(log_odds),
        "log_odds": log_odds,
        "log_odds_sky": log_odds_sky,
        "effective_samples": tally.effective_samples,
        "effective_realisations": tally.effective_realisations,
    }


def _pinned(engine: Engine, ra: float, dec: float) -> Engine:
    """An engine that sends every proposal to this point, given as for `healpix.direction`."""
    height = math.sin(dec)
    polar = math.sqrt(3 * (1 - abs(height)))
    ring = 2 - 1.5 * height if polar >= 1 else 2 - math.copysign(2 - polar, height)
    corner = np.array([ring, 0, ra % (2 * math.pi) * 4 / math.pi, 0])

    def kernel(job: Job, steps: Steps, sums: Sums, kept: Reals) -> None:
        cells = job.cells.copy()
        cells[:, :4] = corner
        engine.kernel(replace(job, cells=cells), steps, sums, kept)

    return replace(engine, kernel=kernel)


def _sample(problem: Problem, engine: Engine) -> tuple[Tally, dict[str, Reals]]:
    job, pilot = adapt(problem, engine, _EFFECTIVE_SAMPLES)
    stride = math.ceil(_MOVES / max(pilot.acceptance, _MOVES / _MOST_STEPS))
    sums = Sums.empty(job.proposal)
    stride = max(stride, pilot.calls // (_ROWS * CHAINS))
    states = engine.advance(job, sums, _ROWS * stride, stride)
    return Tally.of(job, sums), posterior_samples(problem, states, _ROWS * CHAINS, engine.seed)
