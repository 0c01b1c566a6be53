"""Where the first draws of masses and spins go: around the best fit, and wherever an island may lie.

The bound on a neutron star's spin can cut the posterior's ridge in two, and a quiet signal has far peaks.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.marginals.intrinsic.bounds import scouts
from fastsky.marginals.intrinsic.prior import NEUTRON_STAR_MASS, MassPrior, spin_weights, stretch
from fastsky.marginals.intrinsic.proposal import MixtureComponent, Quadratic

Expand = Callable[[Reals], Quadratic]  # ln L about a point

_LONG_RIDGE = 7.0  # the chirp mass below which a ridge can run from two black holes to a neutron star
_STOPS = np.array([0.15, 0.4, 0.55, 0.68, 0.78, 0.86, 0.93])  # along it, as shares of the greatest asymmetry
_FASTEST = 0.98  # LAL's waveforms have no slope beyond a spin of 1


def first_components(expand: Expand, prior: MassPrior, start: Reals) -> list[MixtureComponent]:
    model = expand(start)
    wide = min(0.5, (3 / max(model.snr, 1)) ** 2)
    components = [
        MixtureComponent.of(_slowed(model, prior), prior, sharp, reach, 0, prior.max_spins)
        for sharp in (wide, 0.5)
        for reach in (0.4, 0.25, 0.1)
    ]
    chirp_mass = np.exp(start[0])
    if 2**0.2 * chirp_mass < NEUTRON_STAR_MASS:
        stars = _slid(expand, prior, model, np.zeros(4), held=np.array([0, 0, 1, 1]), steps=3)
        components += [MixtureComponent.of(stars, prior, sharp, 0.4, 0) for sharp in (wide, 0.5)]
    if chirp_mass < _LONG_RIDGE and prior.max_spins[0] > prior.neutron_star_spin:
        stops = (_slowed(stop, prior) for stop in _along_ridge(expand, prior, model))
        components += [MixtureComponent.of(stop, prior, 0.5, 0.25, 0) for stop in stops]
    far = scouts(prior, start, model.snr)
    return components + [MixtureComponent.of(expand(point), prior, wide, 0.25, 0) for point in far]


def _along_ridge(expand: Expand, prior: MassPrior, model: Quadratic) -> Iterator[Quadratic]:
    """Walk both ways from the best fit, in steps that are short enough to stay on the ridge."""
    stops = _STOPS * prior.max_asymmetry
    for way in stops[stops > model.point[1]], stops[stops <= model.point[1]][::-1]:
        here = model
        for stop in way:
            here = _slid(expand, prior, here, np.array([0, stop, 0, 0]), np.array([0, 1, 0, 0]), steps=2)
            if here.snr < 0.7 * model.snr:
                break
            yield here


def _slid(
    expand: Expand, prior: MassPrior, model: Quadratic, goal: Reals, held: Reals, steps: int
) -> Quadratic:
    """Gauss-Newton steps to the best fit that has the goal's values where `held` is 1."""
    pull = held / 0.02**2
    for _ in range(steps):
        offset = model.point - goal
        offset[1] = stretch(model.point[1]) - stretch(goal[1])
        pulled = replace(model, gradient=model.gradient - pull * offset, fisher=model.fisher + np.diag(pull))
        point = MixtureComponent.of(pulled, prior, 1, 0.4, 1, max_spins=(1, 1)).centre
        # Equal spins reach the furthest in the spin term, which is all that the ridge depends on.
        weight = sum(spin_weights(point[1]))
        point[3] = np.clip(point[2] / weight, -_FASTEST, _FASTEST)
        point[2] = point[3] * weight
        model = expand(point)
    return model


def _slowed(model: Quadratic, prior: MassPrior) -> Quadratic:
    """With the lighter body's spin within its bound. The heavier one makes up for it."""
    point = model.point.copy()
    limit = prior.spin_limits(prior.heavier_first(point)[:2])[1]
    point[3] = np.clip(point[3], -limit, limit)
    return replace(model, point=point)
