"""The prior on masses and aligned spins, and coordinates in which their posterior is nearly straight.

A point is (ln chirp mass, asymmetry, spin term, spin of the lighter body). The asymmetry is
(m1 - m2) / (m1 + m2). The spin term is the spin-orbit coefficient of the phase at 1.5 post-Newtonian order,
which with the chirp mass is what an inspiral measures best.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fastsky.core.arrays import Booleans, Reals
from fastsky.core.event import MASS_RANGE, Template
from fastsky.core.records import record
from fastsky.settings.model import ModelSettings

NAMES = ("mass1", "mass2", "spin1z", "spin2z")
_ROOM = 0.75  # the lighter body may always fall to this fraction of the template's
NEUTRON_STAR_MASS = 3.0  # solar masses, at most
_FAST_SPIN = 0.4  # of the fastest pulsar
_FIRST_FACTOR = 2.0  # in chirp mass, on either side of the template's


def values_of(template: Template) -> Reals:
    """The template's values of NAMES."""
    return np.array([getattr(template, name) for name in NAMES])


def stretch(asymmetry: Any) -> Any:
    """(4 eta)^(-3/5): the post-Newtonian phase is close to linear in it, at a given chirp mass."""
    return (1 - asymmetry**2) ** -0.6


def _heavier_first(template: Template) -> list[int]:
    """Swaps the template's numbering of the bodies with heavier-first, either way."""
    return [0, 1, 2, 3] if template.mass1 >= template.mass2 else [1, 0, 3, 2]


def spin_weights(asymmetry: Reals) -> tuple[Reals, Reals]:
    """What the heavier and the lighter body's spins are multiplied by in the spin term."""
    common = 0.5 - 19 / 226 * (1 - asymmetry**2)
    return stretch(asymmetry) * (common + asymmetry / 2), stretch(asymmetry) * (common - asymmetry / 2)


def _chirp_mass(template: Template) -> float:
    return float((template.mass1 * template.mass2) ** 0.6 / (template.mass1 + template.mass2) ** 0.2)


def _least_ratio(chirp_mass: float, lightest: float, settings: ModelSettings) -> float:
    """The mass ratio at which the lighter body has this mass, or the user's least."""
    ratio = 0.0
    for _ in range(20):
        ratio = (lightest / chirp_mass) ** 2.5 / math.sqrt(1 + ratio)
    return max(ratio, settings.min_mass_ratio)


@record
class MassPrior:
    """Uniform in the component masses, and at any masses uniform in the aligned spins."""

    template: Template
    chirp_mass: tuple[float, float]  # solar masses
    max_asymmetry: float
    max_spins: tuple[float, float]  # the heavier body's, and the lighter one's
    neutron_star_spin: float = 1.0  # a further bound, on a body lighter than NEUTRON_STAR_MASS

    @classmethod
    def around(cls, template: Template, settings: ModelSettings) -> Self:
        """Loose bounds that hold the template, for fitting."""
        masses, spins = (template.mass1, template.mass2), (template.spins[:3], template.spins[3:])
        limits = []
        for mass, (x, y, z) in sorted(zip(masses, spins, strict=True), key=lambda body: -body[0]):
            fast = settings.max_neutron_star_spin or _FAST_SPIN
            limit = fast if mass < NEUTRON_STAR_MASS else settings.max_spin
            limits.append(max(math.sqrt(max(limit**2 - x * x - y * y, 0.0)), abs(z), 1e-9))
        chirp_mass = _chirp_mass(template)
        ratio = _least_ratio(chirp_mass, min(settings.min_mass, _ROOM * min(masses)), settings)
        ratio = min(ratio, min(masses) / max(masses))
        factor = settings.chirp_mass_factor or _FIRST_FACTOR
        bounds = chirp_mass / factor, chirp_mass * factor
        return cls(template, bounds, (1 - ratio) / (1 + ratio), (limits[0], limits[1]))

    @classmethod
    def of_sources(cls, template: Template, settings: ModelSettings) -> Self:
        """The prior for the posterior. It takes nothing from the template but its chirp mass.

        A light binary's fit slides far along a ridge of mass ratio and spin, and the prior must not follow.
        """
        chirp_mass = _chirp_mass(template)
        equal = 2**0.2 * chirp_mass
        ratio = _least_ratio(chirp_mass, min(settings.min_mass, _ROOM * equal), settings)
        largest = 1.1 * chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6, 1.1 * equal  # with some to spare
        slow = settings.neutron_star_spin
        first, second = (slow if mass < NEUTRON_STAR_MASS else settings.max_spin for mass in largest)
        bounds = cls.around(template, settings).chirp_mass
        return cls(template, bounds, (1 - ratio) / (1 + ratio), (first, second), slow)

    @property
    def min_mass_ratio(self) -> float:
        return (1 - self.max_asymmetry) / (1 + self.max_asymmetry)

    def spin_limits(self, masses: Reals) -> Reals:
        """The bounds on the spins of bodies with these masses, heavier first: (..., 2)."""
        return np.minimum(np.where(masses < NEUTRON_STAR_MASS, self.neutron_star_spin, 1), self.max_spins)

    @property
    def centre(self) -> Reals:
        return self.point_of(self.template)

    @staticmethod
    def point_of(template: Template) -> Reals:
        mass1, mass2, spin1, spin2 = values_of(template)[_heavier_first(template)]
        asymmetry = (mass1 - mass2) / (mass1 + mass2)
        weight1, weight2 = spin_weights(asymmetry)
        log_chirp_mass = 0.6 * math.log(mass1 * mass2) - 0.2 * math.log(mass1 + mass2)
        return np.array([log_chirp_mass, asymmetry, weight1 * spin1 + weight2 * spin2, spin2])

    @staticmethod
    def heavier_first(points: Reals) -> Reals:
        """Points (..., 4) as the values of NAMES: (..., 4)."""
        asymmetry, spin2 = points[..., 1], points[..., 3]
        half = np.exp(points[..., 0]) * 4**0.6 * stretch(asymmetry) / 2
        weight1, weight2 = spin_weights(asymmetry)
        spin1 = (points[..., 2] - weight2 * spin2) / weight1
        return np.stack([half * (1 + asymmetry), half * (1 - asymmetry), spin1, spin2], axis=-1)

    def parameters(self, points: Reals) -> Reals:
        """The same, with the bodies numbered as in the template."""
        return self.heavier_first(points)[..., _heavier_first(self.template)]

    def template_at(self, point: Reals) -> Template:
        values = self.parameters(point)
        values[2:] = np.clip(values[2:], -1, 1)  # rounding, at an extremal spin
        return replace(self.template, **dict(zip(NAMES, values.tolist(), strict=True)))

    def nearest(self, point: Reals) -> Template:
        """The template at a point, or at a nearby one within the bounds."""
        point = point.copy()
        point[0] = np.clip(point[0], *np.log(self.chirp_mass))
        point[1] = np.clip(point[1], 0, self.max_asymmetry)
        values = self.parameters(point)
        limits = np.array(self.max_spins)[_heavier_first(self.template)[:2]]
        values[:2] = np.clip(values[:2], *MASS_RANGE)
        values[2:] = np.clip(values[2:], -limits, limits) * (1 - 1e-12)  # rounding, at a maximal spin
        return replace(self.template, **dict(zip(NAMES, values.tolist(), strict=True)))

    def holds(self, points: Reals) -> Booleans:
        """Which of the points (point, 4) lie within the bounds."""
        low, high = np.log(self.chirp_mass)
        inside = (points[:, 0] >= low) & (points[:, 0] <= high)
        inside &= (points[:, 1] >= 0) & (points[:, 1] <= self.max_asymmetry)
        values = self.heavier_first(points[inside])
        possible = (values[:, 1] >= MASS_RANGE[0]) & (values[:, 0] <= MASS_RANGE[1])
        inside[inside] = possible & (np.abs(values[:, 2:]) <= self.spin_limits(values[:, :2])).all(axis=1)
        return inside

    def log_density(self, points: Reals) -> Reals:
        """Per unit volume of the coordinates, for points (point, 4) within the bounds."""
        masses = self.heavier_first(points)[:, :2]
        narrower = (self.max_spins / self.spin_limits(masses)).prod(axis=1)
        return np.log(narrower * masses.sum(axis=1) ** 2 / 2 / spin_weights(points[:, 1])[0] / self.volume)

    @cached_property
    def volume(self) -> float:
        """Of the bounds, in masses and spins."""
        asymmetry = (np.arange(2000) + 0.5) / 2000 * self.max_asymmetry
        width = float(np.mean(4**1.2 * stretch(asymmetry) ** 2)) * self.max_asymmetry
        low, high = self.chirp_mass
        return (high**2 - low**2) * width * math.prod(self.max_spins)
