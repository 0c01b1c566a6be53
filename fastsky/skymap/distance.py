"""The map's distance layers: p(r) = norm r^2 Normal(r; mu, sigma), matched to a mean and a deviation."""

from functools import cache

import numpy as np

from fastsky.core.arrays import Reals

_LEAST_RATIO = np.sqrt(3) + 0.01  # of mean to deviation: the form cannot be any broader


@cache
def _shapes() -> tuple[Reals, Reals, Reals, Reals]:
    """For sigma = 1 and rising mu: mean / deviation, mu, the deviation, and ln(norm) less its steep part."""
    mu = np.sinh(np.linspace(-3.9, 9.0, 500))
    low = np.maximum(mu - 7, 0)
    span = np.where(mu < 0, mu + np.sqrt(mu * mu + 60), mu + 8 - low)
    r = low[:, None] + span[:, None] * (np.arange(64) + 0.5) / 64
    mass = r * r * np.exp(0.5 * (np.minimum(mu, 0)[:, None] ** 2 - (r - mu[:, None]) ** 2))
    total = mass.sum(axis=1)
    mean = (mass * r).sum(axis=1) / total
    deviation = np.sqrt((mass * (r - mean[:, None]) ** 2).sum(axis=1) / total)
    return mean / deviation, mu, deviation, -np.log(total * span / 64 / np.sqrt(2 * np.pi))


def fit_ansatz(mean: Reals, deviation: Reals) -> tuple[Reals, Reals, Reals]:
    """DISTMU, DISTSIGMA and DISTNORM, with the conventional (inf, 1, 0) where no fit exists."""
    ratios, mus, deviations, log_norms = _shapes()
    ratio = np.minimum(mean / np.maximum(deviation, 1e-300), ratios[-1])
    fitted = ratio >= _LEAST_RATIO
    ratio = np.where(fitted, ratio, 2.0)
    mu = np.interp(ratio, ratios, mus)
    sigma = np.where(fitted, mean / ratio / np.interp(ratio, ratios, deviations), 1.0)
    norm = np.exp(np.interp(mu, mus, log_norms) + 0.5 * np.minimum(mu, 0) ** 2) / sigma**2
    return np.where(fitted, mu * sigma, np.inf), sigma, np.where(fitted, norm, 0.0)
