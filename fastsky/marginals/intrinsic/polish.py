"""The best-fitting signal with harmonics or precession, and the masses and aligned spins that improve it."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import Network
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.core.notices import log
from fastsky.marginals.intrinsic.prior import MassPrior
from fastsky.marginals.intrinsic.refine import refine
from fastsky.marginals.intrinsic.scan import Alignment, scan, shortened
from fastsky.models.mode_model import ModeModel
from fastsky.models.modes import Layout, fit_basis, turned
from fastsky.models.viewing_angles import ViewingAngleDensity
from fastsky.sampler.adapt import adapt
from fastsky.sampler.draws import Draws
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import Sums
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings
from fastsky.waveforms.generate import duration, polarisations

_PASSES = 3  # each finds the source's place and orientation afresh
_SETTLED = 0.5  # a pass that adds less to ln L is the last
_STEPS, _LAST_STEPS = 25, 3  # on the shortened data, and then on the whole
_TETHER = np.array([0.0, 1.0, 0.0, 0.5])  # keeps what the data do not measure near its starting value
_WALL = 30.0  # pushes a point back inside the prior's bounds


@dataclass(frozen=True)
class Fit:
    """One signal, and how well it fits."""

    data: ConditionedData  # with the signal's template
    place: Reals  # inclination, azimuth, orbital phase, time, ra, dec, psi, ln distance
    log_likelihood: float

    @classmethod
    def best(
        cls, data: ConditionedData, model: ModeModel, density: ViewingAngleDensity, settings: Settings
    ) -> Self:
        """The best draw of a short run."""
        views, engine = model.survey_angles(density), Engine.of(settings.sampler)
        problem = Problem.of(model.coarse().target(views), settings.prior)
        job = adapt(problem, engine, 1000)[0]
        states = engine.advance(job, Sums.empty(job.proposal), 256, 32)
        draws = Draws.of(problem, states.reshape(len(states), -1))
        free_phase = len(model.layout.orders) == 1
        overlap = np.abs(draws.overlap) if free_phase else np.maximum(draws.overlap.real, 1e-9)
        phase = np.angle(draws.overlap) / 2 if free_phase else draws.orbital_phase
        azimuth = views.azimuth[draws.realisation]
        view = views.inclination[draws.realisation], azimuth, phase - azimuth
        places = np.array([*view, draws.time, draws.ra, draws.dec, draws.psi, np.log(draws.norm / overlap)])
        scores = overlap**2 / draws.norm / 2
        return cls(data, places[:, scores.argmax()], float(scores.max()))

    @property
    def signal(self) -> Complexes:
        """(detector, frequency)."""
        return _project(self.data, _seen(self.data.template, self.data, *self.place[:3]), *self.place[3:])


def refine_modes(data: ConditionedData, layout: Layout, settings: Settings) -> ConditionedData:
    """Like `refine`, but fitting the whole model. In-plane spins keep the template's values.

    The dominant mode's fit escapes a poor template but is biased, so it is only one of the starting points.
    """
    prior = MassPrior.around(data.template, settings.model)
    rng = np.random.default_rng([settings.sampler.seed, 4])
    climbs = []
    for whole in (data, refine(data, settings)):
        short = shortened(whole)
        for template in scan(short, layout, prior, rng):
            climbs.append((_climb(_located(replace(short, template=template), settings), prior), whole))
    best, whole = max(climbs, key=lambda climb: climb[0].log_likelihood)
    for _ in range(_PASSES):
        other = _climb(_located(best.data, settings), prior)
        if other.log_likelihood < best.log_likelihood + _SETTLED:
            break
        best = other
    best = _climb(replace(best, data=replace(whole, template=best.data.template)), prior, _LAST_STEPS)
    log.info("Refined with %s to SNR %.2f", layout.name, np.sqrt(2 * max(best.log_likelihood, 0)))
    return best.data


def _located(data: ConditionedData, settings: Settings) -> Fit:
    basis = fit_basis(data)
    exact = replace(settings, model=replace(settings.model, precession="harmonics"))
    model = ModeModel.of(data, basis, exact)
    return Fit.best(data, model, ViewingAngleDensity.even(basis.layout.precessing), settings)


def _climb(start: Fit, prior: MassPrior, steps_allowed: int = _STEPS) -> Fit:
    """Least squares on the whitened residual, over the masses, the aligned spins and the place together."""
    from scipy.optimize import approx_fprime, least_squares

    data, align = start.data, Alignment(start.data)
    origin, root = prior.point_of(data.template), np.sqrt(data.weights)

    @lru_cache(maxsize=8)
    def seen(point: tuple[float, ...], inclination: float, azimuth: float, turn: float) -> Complexes:
        template = prior.nearest(np.array(point))
        more, delay = align(template)
        try:
            pair = _seen(template, data, inclination, azimuth, turn + more)
        except InputError:  # beyond the approximant's reach
            return np.zeros((2, data.band.count), complex)
        return pair * np.exp(-2j * np.pi * delay * data.band.frequencies)

    def residuals(x: Reals) -> Reals:
        misfit = root * (data.strain - _project(data, seen(tuple(x[:4]), *x[4:7]), *x[7:]))
        outside = x[:4] - prior.point_of(prior.nearest(x[:4]))
        return np.concatenate([misfit.ravel().view(float), _TETHER * (x[:4] - origin), _WALL * outside])

    # The differences must stand well above the roughness of LAL's interpolated waveforms.
    cycles = 1 + data.template.f_low * duration(data.template)
    steps = np.array([3e-3 / cycles, 1e-3, 1e-3, 1e-3, 1e-4, 1e-4, 1e-4, 1e-7, 1e-5, 1e-5, 1e-5, 1e-5])
    x = np.concatenate([origin, start.place])
    x = x + steps * least_squares(
        lambda u: residuals(x + steps * u),
        np.zeros(len(x)),
        lambda u: approx_fprime(u, lambda v: residuals(x + steps * v), 1.0),
        method="lm",
        x_scale="jac",
        ftol=0.01 / data.strain.size,  # the cost is about one per bin
        max_nfev=steps_allowed,
    ).x  # fmt: skip
    template = prior.nearest(x[:4])
    x[6:8] += align(template)
    fit = Fit(replace(data, template=template), x[4:], 0.0)
    signal = fit.signal
    value = float(np.sum(data.weights * ((data.strain - signal / 2) * signal.conj()).real))
    return replace(fit, log_likelihood=value)


def _seen(
    template: Template, data: ConditionedData, inclination: float, azimuth: float, turn: float
) -> Complexes:
    return np.array(polarisations(turned(template, turn), data.band, inclination, azimuth + turn))


def _project(
    data: ConditionedData,
    pair: Complexes,
    time: float,
    ra: float,
    dec: float,
    psi: float,
    log_distance: float,
) -> Complexes:
    network, sky = Network.at(data.detectors, data.gps_ns), (np.array(ra), np.array(dec))
    antenna = network.antenna(*sky, psi) * np.exp(-log_distance)
    shift = np.exp(-2j * np.pi * np.outer(time + network.delays(*sky), data.band.frequencies))
    return (np.outer(antenna.real, pair[0]) + np.outer(antenna.imag, pair[1])) * shift
