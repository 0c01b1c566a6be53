"""A Gaussian mixture fitted to weighted points, in coordinates that straighten their ridge.

The coordinates between 0 and 1 are mapped so that their prior is a standard normal, which a Gaussian follows
exactly wherever the data say nothing. From the other two, a polynomial in the rest is taken away.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.records import record
from fastsky.marginals.full.prior import (
    ASYMMETRY,
    AZIMUTH,
    CHIRP,
    COSINE,
    PLANE1,
    SPIN_TERM,
    TWIST,
    BinaryPrior,
)
from fastsky.marginals.intrinsic.prior import stretch
from fastsky.sampler.importance import effective_count, systematic

_FITTED = 3000  # points, at most, that a fit looks at
_PER_COMPONENT, _MOST_COMPONENTS = 90, 10  # effective points
_SHRINKAGE = 8.0  # effective points' worth of the whole cloud's covariance in each component
_ITERATIONS = 12
_POWER = 0.85  # each component follows the likelihood to this power, so that its tails are the heavier
_WINGS = ((0.1, 0.5), (0.04, 0.15))  # the share and the power of each component that spans the whole cloud


@record
class Chart:
    """A change of coordinates."""

    prior: BinaryPrior
    cuts: Reals  # where each bounded coordinate starts: an angle's is opposite its mean
    centre: Reals  # of the variables that the polynomials take: (variable,)
    scale: Reals
    ridges: tuple[Reals, Reals]  # the polynomials of the spin term and of ln chirp mass

    @classmethod
    def fit(cls, prior: BinaryPrior, points: Reals, weights: Reals) -> Self:
        cuts = np.zeros(points.shape[1])
        for angle in {AZIMUTH, TWIST} & set(range(len(cuts))):
            cuts[angle] = np.angle(-weights @ np.exp(2j * np.pi * points[:, angle])) / (2 * np.pi)
        variables = _variables(prior, points)
        centre = weights @ variables
        scale = np.sqrt(weights @ (variables - centre) ** 2) + 1e-9
        ridges = []
        for column in (SPIN_TERM, CHIRP):
            terms = _terms((variables - centre) / scale, column)
            weighted = terms.T * weights
            damping = 1e-6 * np.diag(np.arange(terms.shape[1]) > 0)
            ridges.append(np.linalg.solve(weighted @ terms + damping, weighted @ points[:, column]))
        return cls(prior, cuts[ASYMMETRY:], centre, scale, (ridges[0], ridges[1]))

    def forward(self, points: Reals) -> tuple[Reals, Reals]:
        """The new coordinates (point, dimension), and ln of the Jacobian's determinant: (point,)."""
        normal = np.interp((points[:, ASYMMETRY:] - self.cuts) % 1, *_normal_quantiles())
        thin = [points[:, column] - self._ridge(points, column) for column in (CHIRP, SPIN_TERM)]
        return np.column_stack([*thin, normal]), 0.5 * (normal**2 + math.log(2 * math.pi)).sum(axis=1)

    def backward(self, values: Reals) -> Reals:
        points = values.copy()
        points[:, ASYMMETRY:] = (np.interp(values[:, ASYMMETRY:], *_normal_quantiles()[::-1]) + self.cuts) % 1
        for column in (SPIN_TERM, CHIRP):
            points[:, column] += self._ridge(points, column)
        return points

    def _ridge(self, points: Reals, column: int) -> Reals:
        variables = (_variables(self.prior, points) - self.centre) / self.scale
        return _terms(variables, column) @ self.ridges[column == CHIRP]


def _variables(prior: BinaryPrior, points: Reals) -> Reals:
    """What the inspiral's phase depends on, with the spin term last."""
    others = [COSINE, PLANE1] if points.shape[1] > PLANE1 else [COSINE]
    return np.column_stack([stretch(prior.asymmetry(points)), points[:, others], points[:, SPIN_TERM]])


def _terms(variables: Reals, column: int) -> Reals:
    """A quadratic's terms. Beyond the cloud it goes on straight."""
    variables = variables if column == CHIRP else variables[:, :-1]
    first, second = np.triu_indices(variables.shape[1])
    near = np.clip(variables, -2.5, 2.5)
    return np.column_stack([np.ones(len(variables)), variables, near[:, first] * near[:, second]])


@cache
def _normal_quantiles() -> tuple[Reals, Reals]:
    values = np.linspace(-6, 6, 4001)
    return np.array([0.5 * math.erfc(-value / math.sqrt(2)) for value in values.tolist()]), values


@record
class Mixture:
    chart: Chart
    shares: Reals  # (component,)
    means: Reals  # (component, dimension)
    covariances: Reals  # (component, dimension, dimension)

    @classmethod
    def fit(
        cls,
        prior: BinaryPrior,
        points: Reals,
        weights: Reals,
        rng: np.random.Generator,
        components: int = _MOST_COMPONENTS,
    ) -> Self:
        """By expectation maximisation, with as many components as the weights can support."""
        effective = effective_count(weights)
        index, copies = np.unique(systematic(weights / weights.sum(), _FITTED, rng), return_counts=True)
        points, weights = points[index], copies / _FITTED
        chart = Chart.fit(prior, points, weights)
        values = chart.forward(points)[0]
        mean, whole = weights @ values, np.cov(values.T, aweights=weights, bias=True)
        whole += 1e-6 * np.diag(np.diag(whole)) + 1e-18 * np.eye(len(mean))
        count = int(np.clip(effective // _PER_COMPONENT, 1, components))
        shares, means = np.full(count, 1 / count), values[rng.choice(len(values), count, p=weights)]
        covariances = np.tile(whole, (count, 1, 1))
        for _ in range(_ITERATIONS):
            parts = _log_parts(values, shares, means, covariances)
            parts = np.exp(parts - parts.max(axis=0))
            parts *= weights / parts.sum(axis=0)
            shares = parts.sum(axis=1) + 1e-12
            means = parts @ values / shares[:, None]
            offsets = values - means[:, None]
            scatter = effective * (offsets.swapaxes(1, 2) * parts[:, None]) @ offsets
            covariances = (scatter + _SHRINKAGE * whole) / (effective * shares + _SHRINKAGE)[:, None, None]
        wings, powers = np.transpose(_WINGS)
        return cls(
            chart,
            np.append(shares / shares.sum() * (1 - wings.sum()), wings),
            np.vstack([means, np.tile(mean, (len(wings), 1))]),
            np.concatenate([_widened(covariances, _POWER), [_widened(whole, power) for power in powers]]),
        )

    def widened(self, power: float) -> Self:
        return replace(self, covariances=_widened(self.covariances, power))

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        """Points (point, dimension), some of which may lie outside the prior."""
        part = rng.choice(len(self.shares), count, p=self.shares)
        unit = rng.standard_normal((count, self.means.shape[1], 1))
        return self.chart.backward(
            self.means[part] + (np.linalg.cholesky(self.covariances)[part] @ unit)[..., 0]
        )

    def within_prior(self, count: int, rng: np.random.Generator) -> tuple[Reals, int]:
        """This many points within the prior, and how many draws that took. The others cost no waveform."""
        points = np.empty((0, self.means.shape[1]))
        for more in (1.3, 3, 10, 100):
            points = np.vstack([points, self.draw(math.ceil(more * count) + 8, rng)])
            inside = np.flatnonzero(np.isfinite(self.chart.prior.log_density(points)))
            if len(inside) > count:  # stopping just short of the next success keeps their share unbiased
                return points[inside[:count]], int(inside[count])
        raise InputError("Hardly any masses and spins lie within the bounds under [model]. Widen them.")

    def log_density(self, points: Reals) -> Reals:
        values, log_jacobian = self.chart.forward(points)
        parts = _log_parts(values, self.shares, self.means, self.covariances)
        top = parts.max(axis=0)
        return top + np.log(np.exp(parts - top).sum(axis=0)) + log_jacobian


def _log_parts(values: Reals, shares: Reals, means: Reals, covariances: Reals) -> Reals:
    """ln of each component's part of the density: (component, point)."""
    roots = np.linalg.cholesky(covariances)
    unit = (values - means[:, None]) @ np.linalg.inv(roots).swapaxes(1, 2)
    log_volumes = np.log(np.diagonal(roots, axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(axis=1)
    return (np.log(shares) - log_volumes)[:, None] - 0.5 * np.einsum("kpd,kpd->kp", unit, unit)


def _widened(covariance: Reals, power: float) -> Reals:
    """With the likelihood raised to this power: only what the data measure grows."""
    prior = np.diag(np.arange(covariance.shape[-1]) >= ASYMMETRY)
    return np.linalg.inv(power * np.linalg.inv(covariance) + (1 - power) * prior)
