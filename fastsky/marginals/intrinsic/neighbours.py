"""Masses and aligned spins around a template with harmonics or precession.

Each mode, and the precession, changes in its own way with the masses, so no single ratio of waveforms holds.
Every point therefore gets a basis of its own from LAL. The dominant mode only suggests where to look.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.errors import InputError
from fastsky.core.notices import log, warn
from fastsky.dsp.timegrid import REALISATION_TOLERANCE
from fastsky.likelihood import direct
from fastsky.likelihood.overlaps import matched_filter, precompute
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import CurvePriors
from fastsky.marginals.intrinsic.aligned_waveforms import own_waveform
from fastsky.marginals.intrinsic.fit import MassFit
from fastsky.marginals.intrinsic.importance_sampling import MassDraws
from fastsky.marginals.intrinsic.polish import Fit
from fastsky.marginals.intrinsic.prior import NAMES, MassPrior
from fastsky.marginals.intrinsic.scan import Alignment, shortened
from fastsky.models.best_fit import best_fit
from fastsky.models.mode_model import ModeModel, Variants
from fastsky.models.modes import fit_functions
from fastsky.models.viewing_angles import ViewingAngleDensity, ViewingAngles
from fastsky.sampler.chains import survey
from fastsky.sampler.importance import effective_count, flattened, normalised, systematic
from fastsky.settings import Settings
from fastsky.waveforms.generate import aligned

_POOLS = 3
_QUIETER = 0.75  # the surrogate's signal is fainter than the real one, so that its posterior is the wider
# The whole model has side peaks where the surrogate sees next to nothing. So this share of the draws follows
# the surrogate's likelihood to a low power.
_WINGS, _WING_POWER = 0.5, 1 / 3
_BATCH, _VIEWS_EACH = 32, 24
_LEAST_BATCHES, _MOST_BATCHES = 3, 24
_ENOUGH, _TOO_FEW = 128, 16  # effective points


@dataclass(frozen=True)
class Neighbours:
    """Points in the mass prior's coordinates, and the model's basis at each."""

    data: ConditionedData
    model: ModeModel
    prior: MassPrior
    points: Reals  # (point, 4)
    log_prior: Reals  # each point's share of the prior: (point,)

    def take(self, index: Integers, log_prior: Reals) -> Self:
        return replace(self, points=self.points[index], log_prior=log_prior)

    def variants(self, datasets: Iterator[ConditionedData] | None = None) -> Variants:
        """The overlaps at each point, with the data as they are or with the next of `datasets`."""
        align, data = Alignment(self.data), self.data
        templates = [self.prior.template_at(point) for point in self.points]
        delays = np.array([align(template)[1] for template in templates])

        def overlaps() -> Iterator[tuple[Complexes, Complexes]]:
            for index, template in enumerate(templates):
                fresh = index == 0 or template != templates[index - 1]
                if fresh:
                    try:
                        functions = fit_functions(template, data.band, self.model.layout)
                    except InputError:  # no waveform there, and so no weight
                        functions = np.zeros((len(self.model.layout.terms), data.band.count), complex)
                    functions *= np.exp(-2j * np.pi * delays[index] * data.band.frequencies)
                if fresh or datasets:
                    found = precompute(next(datasets) if datasets else data, functions, self.model.grid)
                yield found.series.swapaxes(1, 2), found.gram

        parameters = {name: np.array([getattr(one, name) for one in templates]) for name in NAMES}
        return Variants(overlaps(), self.log_prior, time_shift=delays, parameters=parameters)


def explore(
    fit: Fit, model: ModeModel, density: ViewingAngleDensity, settings: Settings, count: int
) -> tuple[Neighbours, ViewingAngleDensity, float]:
    """`count` points of nearly equal posterior weight, the density of views, and the effective points.

    Batches are chosen from the surrogate's candidates, ever closer to the weights that short runs find.
    """
    rng = np.random.default_rng([settings.sampler.seed, 3])
    pool, guessed = _candidates(fit, model, settings, rng)
    rough = replace(pool, data=shortened(pool.data), model=model.coarse())
    wings = normalised((1 - _WING_POWER) * pool.log_prior + _WING_POWER * np.log(guessed + 1e-300))
    chance, expected = guessed, np.zeros(len(guessed))
    tried, log_likelihood, surveys = np.empty(0, int), np.empty(0), []
    for batch in range(_MOST_BATCHES):
        index, views = systematic(chance, _BATCH, rng), density.lattice(_BATCH * _VIEWS_EACH)
        coarse = rough.take(index, np.zeros(_BATCH))
        found = survey(coarse.model.target(views, coarse.variants()), settings.prior, settings.sampler)
        shares = found.realisation_weights.reshape(_VIEWS_EACH, _BATCH) + 1e-30
        log_likelihood = np.append(log_likelihood, found.log_evidence + np.log(shares.sum(axis=0)))
        tried, expected = np.append(tried, index), expected + _BATCH * chance
        log_prior = pool.log_prior[tried] - np.log(expected[tried])
        weights = normalised(log_prior + log_likelihood)
        effective = effective_count(np.bincount(tried, weights).astype(float))
        surveys.append((views, shares / shares.sum(axis=0)))
        flat = flattened(weights, _TOO_FEW)
        density = _pooled(density, surveys, flat)
        if batch + 1 >= _LEAST_BATCHES and effective >= _ENOUGH:
            break
        chance = (1 - _WINGS) * _aimed(pool.points, guessed, tried, flat) + _WINGS * wings
    log.info("Masses and spins: %d of %d points carry weight", effective, len(tried))
    if effective < _TOO_FEW:
        warn(
            "few-draws",
            f"Only {effective:.0f} draws of masses and spins carry weight: the map may be too narrow.",
        )
    # The weights are noisy, so the choice leans towards the light ones, and the prior shares undo that.
    chance = normalised(0.75 * (log_prior + log_likelihood))
    order = np.argsort(tried, kind="stable")
    keep = order[systematic(chance[order], count, rng)]
    return pool.take(tried[keep], log_prior[keep] - np.log(count * chance[keep])), density, effective


def _candidates(
    fit: Fit, model: ModeModel, settings: Settings, rng: np.random.Generator
) -> tuple[Neighbours, Reals]:
    """Thousands of points, with their posterior shares had the signal been the dominant mode alone."""
    data = fit.data
    plain = replace(aligned(data.template), approximant=None)
    place = dict(zip(("time", "ra", "dec", "psi"), fit.place[3:7], strict=True))
    signal = direct.signal(
        replace(data, template=plain), place | {"inclination": 0, "phase": 0, "distance": 1}
    )
    loudness = max(_QUIETER * np.sqrt(2 * fit.log_likelihood), 5.0)
    signal *= loudness / np.sqrt(np.sum(data.weights * np.abs(signal) ** 2))
    # In-plane spins narrow the prior on the aligned ones, so the stand-in keeps them.
    stand_in = replace(data, template=replace(data.template, approximant="IMRPhenomXP"), strain=signal)
    waveform = own_waveform(plain, data.band.frequencies)
    overlaps = matched_filter(stand_in, waveform, settings.prior.time_window, REALISATION_TOLERANCE)
    fixed = CurveFit.around(signal, stand_in, CurvePriors(), settings.prior.rescale_loglikelihood)
    found = MassFit.explore(best_fit(overlaps, rng), fixed, settings, rng)
    prior = MassPrior.around(data.template, settings.model)
    pools = [found.draws, *(MassDraws.explore(found.surrogate, prior.centre, rng) for _ in range(_POOLS - 1))]
    log_prior = np.concatenate([pool.log_prior for pool in pools]) - np.log(_POOLS)
    shares = normalised(log_prior + np.concatenate([pool.log_likelihood for pool in pools]))
    return Neighbours(data, model, prior, np.vstack([pool.points for pool in pools]), log_prior), shares


def _aimed(points: Reals, guessed: Reals, tried: Integers, weights: Reals) -> Reals:
    """The surrogate's shares, tilted so that they take on the mean and the spread of the weighted points."""

    def log_density(some: Reals, weights: Reals, widen: float) -> Reals:
        offsets = points - weights @ some
        spread = widen * np.cov(some.T, aweights=weights) + 1e-18 * np.eye(4)
        return -5 * np.log1p((offsets * np.linalg.solve(spread, offsets.T).T).sum(axis=1) / 6)  # Student's t

    tilt = log_density(points[tried], weights, 1.2) - log_density(points, guessed, 1.0)
    return normalised(np.log(guessed + 1e-300) + tilt)


def _pooled(
    density: ViewingAngleDensity, surveys: list[tuple[ViewingAngles, Reals]], weights: Reals
) -> ViewingAngleDensity:
    """The density of views from every batch so far, given each point's weight."""
    parts = np.split(weights, len(surveys))
    masses = [
        part.sum() * density.following(views, (shares * part).ravel()).mass
        for (views, shares), part in zip(surveys, parts, strict=True)
        if part.sum() > 1e-3
    ]
    return ViewingAngleDensity(np.sum(masses, axis=0) / np.sum(masses))
