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
from fastsky.core.notices import warn
from fastsky.likelihood.target import Target
from fastsky.sampler.adapt import adapt
from fastsky.sampler.draws import posterior_samples
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import CHAINS, KernelJob, Steps, Sums
from fastsky.sampler.problem import Problem
from fastsky.sampler.tally import Tally
from fastsky.settings import Settings
from fastsky.settings.source import Place
from fastsky.skymap import healpix
from fastsky.skymap.skymap import SkyMap
from fastsky.source.parameters import interval, source_parameters

_EFFECTIVE_SAMPLES = 50_000
_SUMMARY_SAMPLES = 16 * CHAINS
_MOVES, _MOST_STEPS = 8, 1000  # between the samples of a chain
_SHELL = 0.002  # a given distance is a shell of this relative half width
_FEW_DRAWS = 100  # the ends of a 90% interval from this many are uncertain by a fifth of a standard deviation


def weigh(
    place: Place, target: Target, skymap: SkyMap, log_evidence: float, template: Template, settings: Settings
) -> dict[str, Any]:
    """The summary's entry for one candidate. The map and `log_evidence` are the whole sky's."""
    ra, dec, *known = place
    tally, samples = _sample(place[:2], target, settings, _SUMMARY_SAMPLES)
    mean, square = tally.distance @ tally.sky
    distance = {"mean": mean, "std": math.sqrt(max(square - mean**2, 0)), **interval(samples["distance"])}
    log_odds_sky = tally.log_evidence - log_evidence
    if known:
        tally, samples = _sample(place, target, settings, _SUMMARY_SAMPLES)
    log_odds = tally.log_evidence - log_evidence
    return {
        "ra_deg": ra % 360,
        "dec_deg": dec,
        "given_distance_mpc": known[0] if known else None,
        "credible_level": credible_level(skymap, ra, dec),
        "distance_mpc": distance,
        "viewing_angle_deg": interval(source_parameters(samples, template)["viewing_angle_deg"]),
        "odds": math.exp(log_odds),
        "log_odds": log_odds,
        "odds_sky": math.exp(log_odds_sky),
        "log_odds_sky": log_odds_sky,
        "effective_samples": tally.effective_samples,
        "effective_realisations": tally.effective_realisations,
    }


def samples_at(place: Place, target: Target, settings: Settings) -> dict[str, Reals]:
    """The samples table of a source that lies at the candidate."""
    tally, samples = _sample(place, target, settings, settings.sampler.samples)
    if target.count > _FEW_DRAWS > tally.effective_realisations:
        warn(
            "few-draws-at-counterpart",
            f"Only {tally.effective_realisations:.0f} draws of whatever is integrated over count at "
            "the candidate, so its samples are rough. Raise model.realisations and model.effective_draws.",
        )
    return samples


def credible_level(skymap: SkyMap, ra: float, dec: float) -> float:
    """The probability in the smallest credible region that holds this position, given in degrees."""
    ring, longitude = _ring_and_longitude(ra, dec)
    south, offset, middle, side = healpix.corners(*healpix.split_uniq(skymap.uniq))
    east = ((longitude - middle + 4) % 8 - 4) * min(ring, 4 - ring, 1)
    # In these coordinates a cell is a diamond, whose diagonals reach `side` from its centre.
    cell = np.argmin((np.abs(south - side - ring) + np.abs(east - offset)) / side)
    denser = skymap.probdensity > skymap.probdensity[cell]
    denser[cell] = True
    return min(float(skymap.probdensity[denser] @ skymap.cell_areas[denser]), 1.0)


def _ring_and_longitude(ra: float, dec: float) -> tuple[float, float]:
    """From degrees, the coordinates that `healpix.direction` takes."""
    height = math.sin(math.radians(dec))
    polar = math.sqrt(3 * (1 - abs(height)))
    return 2 - 1.5 * height if polar >= 1 else 2 - math.copysign(2 - polar, height), ra % 360 / 45


def _pinned(engine: Engine, ra: float, dec: float) -> Engine:
    """An engine that sends every proposal to this position, given in degrees."""
    ring, longitude = _ring_and_longitude(ra, dec)
    corner = np.array([ring, 0, longitude, 0])

    def kernel(job: KernelJob, steps: Steps, sums: Sums, kept: Reals) -> None:
        cells = job.cells.copy()
        cells[:, :4] = corner
        engine.kernel(replace(job, cells=cells), steps, sums, kept)

    return replace(engine, kernel=kernel)


def _sample(place: Place, target: Target, settings: Settings, count: int) -> tuple[Tally, dict[str, Reals]]:
    prior, engine = settings.prior, _pinned(Engine.of(settings.sampler), *place[:2])
    if len(place) > 2:
        prior = replace(prior, min_distance=place[2] * (1 - _SHELL), max_distance=place[2] * (1 + _SHELL))
    problem, rows = Problem.of(target, prior), -(-count // CHAINS)
    job, pilot = adapt(problem, engine, _EFFECTIVE_SAMPLES)
    stride = math.ceil(_MOVES / max(pilot.acceptance, _MOVES / _MOST_STEPS))
    sums = Sums.empty(job.proposal)
    stride = max(stride, pilot.calls // (rows * CHAINS))
    states = engine.advance(job, sums, rows * stride, stride)
    return Tally.of(job, sums), posterior_samples(problem, states, count, engine.seed)
