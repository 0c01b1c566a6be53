"""A Gaussian mixture fitted to weighted points, in coordinates that straighten their ridge.

The coordinates between 0 and 1 are mapped so that their prior is a standard normal, which a Gaussian follows
exactly wherever the data say nothing. From the other two, a polynomial in the rest is taken away. A share of
the draws comes from all over the prior, so that nothing is ruled out.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from fastsky.binaries.prior import (
    ASYMMETRY,
    AZIMUTH,
    CHIRP,
    COSINE,
    PLANE1,
    SPIN_TERM,
    TWIST,
    BinaryPrior,
    stretch,
)
from fastsky.core.arrays import Integers, Reals
from fastsky.core.records import record
from fastsky.sampler.importance import effective_count, normalised, systematic, tempered

# These decide only how many draws count, and not what they converge to.
_FITTED = 300  # points for each dimension, at most, that a fit looks at
_PER_COMPONENT, _MOST_COMPONENTS = 10, 10  # effective points for each dimension
_SHRINKAGE = 8.0  # effective points' worth of the components' mean covariance in each one
_ITERATIONS = 10
_POWER = 0.75  # each component follows the likelihood to this power, so that its tails are the heavier
_WINGS = ((0.1, 0.5), (0.03, 0.15))  # the share and the power of each component that spans the whole cloud
_FAR_WING = (1.5, 0.05)  # one more, to explore for peaks that the search ranked too low
_LEAST_BROAD = 0.02
_HEAVY, _MOST_HEAVY = 0.008, 6  # a point with this share of the weight gets its own component
FIT_TO = 16  # effective points for each dimension, to which the weights are tempered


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
        for angle in {AZIMUTH, TWIST} & set(range(prior.without_tides)):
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
        normal = np.interp(_wrapped(points[:, ASYMMETRY:] - self.cuts), *_normal_quantiles())
        thin = [points[:, column] - self._ridge(points, column) for column in (CHIRP, SPIN_TERM)]
        return np.column_stack([*thin, normal]), 0.5 * (normal**2 + math.log(2 * math.pi)).sum(axis=1)

    def backward(self, values: Reals) -> Reals:
        points = values.copy()
        quantiles = np.interp(values[:, ASYMMETRY:], *_normal_quantiles()[::-1])
        points[:, ASYMMETRY:] = _wrapped(quantiles + self.cuts)
        for column in (SPIN_TERM, CHIRP):
            points[:, column] += self._ridge(points, column)
        return points

    def _ridge(self, points: Reals, column: int) -> Reals:
        variables = (_variables(self.prior, points) - self.centre) / self.scale
        return _terms(variables, column) @ self.ridges[column == CHIRP]


def _wrapped(turns: Reals) -> Reals:
    return turns - np.floor(turns)  # many times faster than % 1


def _variables(prior: BinaryPrior, points: Reals) -> Reals:
    """What the inspiral's phase depends on, with the spin term last."""
    others = [column for column in (COSINE, PLANE1) if column < prior.without_tides]
    others += [-2, -1] * bool(prior.tides)
    return np.column_stack([stretch(prior.asymmetry_at(points)), points[:, others], points[:, SPIN_TERM]])


def _terms(variables: Reals, column: int) -> Reals:
    """A quadratic's terms. Beyond the cloud it goes on straight."""
    variables = variables if column == CHIRP else variables[:, :-1]
    near = np.clip(variables, -3, 3)
    products = [near[:, k:] * near[:, k : k + 1] for k in range(near.shape[1])]
    return np.column_stack([np.ones(len(variables)), variables, *products])


@cache
def _normal_quantiles() -> tuple[Reals, Reals]:
    values = np.linspace(-6, 6, 2001)
    return np.array([0.5 * math.erfc(-value / math.sqrt(2)) for value in values.tolist()]), values


@record
class Mixture:
    chart: Chart
    shares: Reals  # they sum to less than 1, and the rest is the prior's broad draws: (component,)
    means: Reals  # (component, dimension)
    covariances: Reals  # (component, dimension, dimension)

    @classmethod
    def fit(
        cls,
        prior: BinaryPrior,
        points: Reals,
        log_weights: Reals,
        rng: np.random.Generator,
        broad: float = 0.0,
        explore: bool = False,
    ) -> Self:
        """By expectation maximisation, with as many components as the weights can support.

        While a few points hold most of the weight, it is fitted to tempered weights, and each of those points
        gets a component of its own: it may be all that has been seen of another peak.
        """
        dimensions, untempered = points.shape[1], normalised(log_weights)
        heavy = np.argsort(-untempered)[:_MOST_HEAVY]
        heavy = heavy[untempered[heavy] > _HEAVY]
        lone, lone_shares = points[heavy], np.minimum(2 * untempered[heavy], 0.25 / max(len(heavy), 2))
        weights = tempered(log_weights, min(FIT_TO * dimensions, len(points) / 4))
        effective = effective_count(weights)
        chosen = systematic(weights / weights.sum(), _FITTED * dimensions, rng)
        index, copies = np.unique(chosen, return_counts=True)
        points, weights = points[index], copies / len(chosen)
        chart = Chart.fit(prior, points, weights)
        values = chart.forward(points)[0]
        mean, whole = weights @ values, np.cov(values.T, aweights=weights, bias=True)
        whole += 1e-6 * np.diag(np.diag(whole)) + 1e-18 * np.eye(dimensions)
        shares, means, covariances, usual = _clustered(values - mean, weights, effective, whole, rng)
        wings, powers = np.transpose((*_WINGS, *[_FAR_WING] * explore))
        scale = (1 - max(broad, _LEAST_BROAD)) / (1 + wings.sum() + lone_shares.sum())
        spanning = [_widened(whole, power) for power in powers]
        return cls(
            chart,
            np.concatenate([shares / shares.sum(), wings, lone_shares]) * scale,
            np.vstack([mean + means, np.tile(mean, (len(wings), 1)), chart.forward(lone)[0]]),
            np.array([*_widened(covariances, _POWER), *spanning, *[usual / 2] * len(lone)]),
        )

    def sharpened(self, power: float) -> Self:
        """As if the likelihood were raised to this power: only what the data measure shrinks."""
        shares = self.shares / self.shares.sum()
        offsets = self.means - (mean := shares @ self.means)
        root = np.linalg.cholesky(np.tensordot(shares, self.covariances, 1) + (offsets.T * shares) @ offsets)
        unmeasured, axes = np.linalg.eigh(root[ASYMMETRY:].T @ root[ASYMMETRY:])
        factors = (1 + (power - 1) * np.maximum(1 - unmeasured, 0)) ** -0.5
        shrink = root @ (axes * factors) @ axes.T @ np.linalg.inv(root)
        return replace(
            self, means=mean + offsets @ shrink.T, covariances=shrink @ self.covariances @ shrink.T
        )

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        """Points (point, dimension), some of which may lie outside the prior."""
        part = np.searchsorted(np.cumsum(self.shares), rng.random(count))
        broad, part = part == len(self.shares), part % len(self.shares)
        unit = rng.standard_normal((count, self.means.shape[1], 1))
        points = self.chart.backward(
            self.means[part] + (np.linalg.cholesky(self.covariances)[part] @ unit)[..., 0]
        )
        points[broad] = self.chart.prior.broad_draws(int(broad.sum()), rng)
        return points

    def within_prior(self, count: int, rng: np.random.Generator) -> tuple[Reals, int]:
        """This many points within the prior, and how many draws that took. The others cost no waveform."""
        points, inside = np.empty((0, self.means.shape[1])), np.empty(0, int)
        while len(inside) <= count:  # stopping just short of the next success keeps their share unbiased
            points = np.vstack([points, self.draw(len(points) + math.ceil(1.4 * count) + 8, rng)])
            inside = np.flatnonzero(np.isfinite(self.chart.prior.log_density(points)))
        return points[inside[:count]], int(inside[count])

    def log_density(self, points: Reals, log_broad: Reals) -> Reals:
        """`log_broad` is the prior's `log_broad_density` at the points."""
        values, log_jacobian = self.chart.forward(points)
        centre = np.average(self.means, axis=0, weights=self.shares)
        parts = _log_parts(_products(values - centre), self.shares, self.means - centre, self.covariances)
        top = parts.max(axis=0)
        fitted = top + np.log(np.exp(parts - top).sum(axis=0)) + log_jacobian
        return np.logaddexp(fitted, math.log(1 - self.shares.sum()) + log_broad)


def _clustered(
    values: Reals, weights: Reals, effective: float, whole: Reals, rng: np.random.Generator
) -> tuple[Reals, Reals, Reals, Reals]:
    """The components' shares, means and covariances, and their mean covariance. `whole` is the cloud's."""
    count = int(np.clip(effective // (_PER_COMPONENT * len(whole)) + 1, 2, _MOST_COMPONENTS))
    shares, means = np.full(count, 1 / count), values[rng.choice(len(values), count, p=weights)]
    covariances, products = np.tile(whole, (count, 1, 1)), _products(values)
    (rows, columns), moments = _pairs(len(whole)), np.empty((count, *[len(whole) + 1] * 2))
    for _ in range(_ITERATIONS):
        parts = _log_parts(products, shares, means, covariances)
        parts = np.exp(parts - parts.max(axis=0))
        parts *= weights / parts.sum(axis=0)
        moments[:, rows, columns] = moments[:, columns, rows] = parts @ products.T
        shares = moments[:, 0, 0] + 1e-12
        means = moments[:, 0, 1:] / shares[:, None]
        scatter = moments[:, 1:, 1:] - moments[:, 1:, :1] * means[:, None]
        usual, support = scatter.sum(axis=0) + 1e-3 * whole, effective * shares + _SHRINKAGE
        covariances = (effective * scatter + _SHRINKAGE * usual) / support[:, None, None]
    return shares, means, covariances, usual


@cache
def _pairs(dimensions: int) -> tuple[Integers, ...]:
    """The first and the second member of each pair among 1 and the coordinates."""
    return np.triu_indices(dimensions + 1)


def _products(values: Reals) -> Reals:
    """Of each of `_pairs`: (pair, point).

    Every component's exponent and all of its moments are sums of these, so each takes one matrix product.
    Those sums cancel, so the values must be centred on the cloud.
    """
    factors = np.vstack([np.ones(len(values)), *values.T])
    return np.concatenate([factor * factors[k:] for k, factor in enumerate(factors)])


def _log_parts(products: Reals, shares: Reals, means: Reals, covariances: Reals) -> Reals:
    """ln of each component's part of the density: (component, point)."""
    roots = np.linalg.cholesky(covariances)
    inverse = np.linalg.inv(roots)
    to_unit = np.concatenate([-inverse @ means[..., None], inverse], axis=2)
    rows, columns = _pairs(means.shape[1])
    exponents = (to_unit.swapaxes(1, 2) @ to_unit)[:, rows, columns] * np.where(rows == columns, -0.5, -1)
    log_volumes = np.log(np.diagonal(roots, axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(axis=1)
    exponents[:, 0] += np.log(shares) - log_volumes
    return exponents @ products


def _widened(covariance: Reals, power: float) -> Reals:
    """With the likelihood raised to this power: only what the data measure grows."""
    prior = np.diag(np.arange(covariance.shape[-1]) >= ASYMMETRY)
    return np.linalg.inv(power * np.linalg.inv(covariance) + (1 - power) * prior)
