"""Smooth random curves: a Gaussian process in ln f, and Gaussian draws of its coefficients."""

import math
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.records import record
from fastsky.dsp.band import Band

_KNOTS = 64
_LEAST_VARIANCE = 1e-5  # a mode that carries less of the variance is left out


@record
class GaussianProcess:
    """Unit variance and a squared-exponential kernel, as modes whose coefficients are standard normal."""

    knots: Reals  # ln f: (knot,)
    rate: float  # one over the correlation length in ln f
    loadings: Reals  # (mode, knot)

    @classmethod
    def over(cls, band: Band, crossings: float) -> Self:
        """The process that crosses zero this many times in the band, on average (Rice's formula)."""
        low, high = np.log(np.array([band.first, band.first + band.count]) * band.step)
        knots, rate = np.linspace(low, high, _KNOTS), math.pi * crossings / (high - low)
        variances, vectors = np.linalg.eigh(_kernel(knots, knots, rate))
        keep = variances > _LEAST_VARIANCE * _KNOTS
        vectors = vectors * np.sign(vectors[0])  # so that a seed means the same on every machine
        return cls(knots, rate, (vectors[:, keep] / np.sqrt(variances[keep])).T)

    @property
    def size(self) -> int:
        return len(self.loadings)

    def modes(self, frequencies: Reals) -> Reals:
        """(mode, frequency)."""
        return self.loadings @ _kernel(self.knots, np.log(frequencies), self.rate)


def _kernel(first: Reals, second: Reals, rate: float) -> Reals:
    return np.exp(-0.5 * (rate * (first[:, None] - second)) ** 2)


def draw_coefficients(mean: Reals, precision: Reals, rng: np.random.Generator) -> tuple[Reals, Reals]:
    """Gaussian draws about each mean (draw, detector, k), and ln of their standard normal prior over that.

    `precision` is (detector, k, k). Draws come in opposite pairs, which cancels their first-order noise.
    """
    half = rng.standard_normal(((len(mean) + 1) // 2, *mean.shape[1:]))
    unit = np.stack([half, -half], axis=1).reshape(-1, *mean.shape[1:])[: len(mean)]
    root = np.linalg.cholesky(precision)
    drawn = mean + (unit.swapaxes(0, 1) @ np.linalg.inv(root)).swapaxes(0, 1)
    log_volume = -np.log(np.diagonal(root, axis1=1, axis2=2)).sum()
    return drawn, log_volume + 0.5 * (unit**2 - drawn**2).sum(axis=(1, 2))
