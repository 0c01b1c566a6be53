"""Credible regions in three dimensions, and the distribution of distance."""

from functools import cached_property

import numpy as np
from ligo.skymap import distance

from fastsky.core.arrays import Integers, Reals
from fastsky.skymap.skymap import SkyMap

_MOST_CELLS = 20_000
_THRESHOLDS = 256
_DEPTH = 20.0  # e-folds of density below the peak, beyond which nothing is left to hold


class Volumes:
    """Densities are per cubic Mpc of Euclidean volume in luminosity distance, as ligo.skymap counts them."""

    def __init__(self, skymap: SkyMap) -> None:
        self._skymap = skymap
        self._cells, self._probabilities = _representative_cells(skymap)
        self._layers = tuple(
            layer[self._cells] for layer in (skymap.distmu, skymap.distsigma, skymap.distnorm)
        )

    def log_density(self, cells: Integers, distances: Reals, errors: Reals | float = 0.0) -> Reals:
        """ln dP/dV at a distance in Mpc in each of the map's rows; -inf where the map has no distance.

        dP/dV is a Gaussian in distance, so its mean over a Gaussian error adds the variances.
        """
        sky = self._skymap
        sigma = np.hypot(sky.distsigma[cells], errors)
        with np.errstate(divide="ignore"):
            scale = np.log(sky.probdensity[cells]) + np.log(sky.distnorm[cells] / sigma)
        return scale - ((distances - sky.distmu[cells]) / sigma) ** 2 / 2 - np.log(2 * np.pi) / 2

    def level(self, cells: Integers, distances: Reals) -> Reals:
        """The probability in the volume that is denser than each place."""
        thresholds, held, _ = self._table
        return np.interp(-self.log_density(cells, distances), -thresholds, held, right=1)

    def sizes(self, levels: Reals) -> Reals:
        """The smallest volumes that hold these shares, in cubic Mpc; NaN if too few cells have a distance."""
        return np.interp(levels, *self._table[1:], right=np.nan)

    @cached_property
    def _table(self) -> tuple[Reals, Reals, Reals]:
        """For falling thresholds of `log_density`: each, and the probability and the volume above it."""
        mu, sigma, norm = self._layers
        crests = self.log_density(self._cells, mu)  # of each Gaussian, even if that lies below distance 0
        peaks = self.log_density(self._cells, np.maximum(mu, 0))
        solid_angles = self._probabilities / self._skymap.probdensity[self._cells]
        # A few odd cells can peak far above the rest, so the depth is counted from a typical one.
        depth = peaks.max() - np.average(peaks, weights=self._probabilities) + _DEPTH
        thresholds = peaks.max() - depth * np.linspace(0, 1, _THRESHOLDS) ** 2
        held, volumes = np.empty((2, _THRESHOLDS))
        for row, threshold in enumerate(thresholds):
            # Along each line of sight the density is above the threshold on one interval.
            on = peaks > threshold
            reach = sigma[on] * np.sqrt(2 * (crests[on] - threshold))
            ends = np.maximum([mu[on] - reach, mu[on] + reach], 0)
            near, far = distance.conditional_cdf(ends, mu[on], sigma[on], norm[on])
            held[row] = self._probabilities[on] @ (far - near)
            volumes[row] = solid_angles[on] @ (ends[1] ** 3 - ends[0] ** 3) / 3
        return thresholds, np.minimum(held, 1), volumes

    def distance_curve(self) -> tuple[Reals, Reals, Reals]:
        """Distances that span the posterior, its probability per Mpc there, and the probability below each.

        Take quantiles from this. ligo.skymap's `marginal_ppf` misses some by a third, without a word.
        """
        mean, std = distance.parameters_to_marginal_moments(self._shares, *self._layers[:2])
        distances = np.linspace(max(mean - 8 * std, 0), mean + 10 * std, 400)
        density = distance.marginal_pdf(distances, self._shares, *self._layers)
        below = np.cumsum(density) - (density + density[0]) / 2
        return distances, density, below / below[-1]

    @property
    def _shares(self) -> Reals:
        return self._probabilities / self._probabilities.sum()


def _representative_cells(skymap: SkyMap) -> tuple[Integers, Reals]:
    """Rows that have a distance, and their probabilities.

    Of a flat map's millions, an even sample by probability stands for the rest.
    """
    probabilities = skymap.probdensity * skymap.cell_areas
    cells = np.flatnonzero((skymap.distnorm > 0) & (probabilities > 1e-15))
    if len(cells) == 1:  # ligo.skymap aborts on arrays of one element
        return cells.repeat(2), probabilities[cells].repeat(2) / 2
    if len(cells) <= _MOST_CELLS:
        return cells, probabilities[cells]
    cells = cells[np.argsort(-skymap.probdensity[cells])]
    held = np.cumsum(probabilities[cells])
    share = held[-1] / _MOST_CELLS
    picks, counts = np.unique(
        np.searchsorted(held, (np.arange(_MOST_CELLS) + 0.5) * share), return_counts=True
    )
    return cells[picks], counts * share
