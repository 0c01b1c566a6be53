"""Where to put the angles: an even lattice at first, then more densely where the posterior lies."""

import math
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.records import record
from fastsky.sampler.importance import flattened

_GOLDEN = (math.sqrt(5) - 1) / 2
_ROWS = 512  # cells in inclination, and in azimuth where that matters
_DEFENSIVE = 0.1  # the share of the angles that follow the prior, whatever a survey found


@record
class ViewingAngles:
    """Directions from which the binary is seen: a quadrature of the sphere. Every array is (angle,)."""

    inclination: Reals
    azimuth: Reals  # with aligned spins it is degenerate with the orbital phase, and is 0
    log_prior: Reals  # each viewing angle's share of the sphere


@record
class ViewingAngleDensity:
    """A density on the sphere that is constant in cells of inclination and azimuth."""

    mass: Reals  # (inclination, azimuth), summing to 1; a single column with aligned spins

    @classmethod
    def even(cls, precessing: bool) -> Self:
        columns = _ROWS if precessing else 1
        return cls(np.repeat(_row_areas()[:, None] / columns, columns, axis=1))

    def lattice(self, count: int, offset: float = 0.5) -> ViewingAngles:
        """A Fibonacci lattice, stretched to follow the density. It is far more even than random draws.

        Each offset between 0 and 1 gives another lattice.
        """
        columns = self.mass.shape[1]
        index = np.arange(count)
        row_mass = self.mass.sum(axis=1)
        row, down = _invert(row_mass[None], (index + offset) / count)
        column, along = _invert(self.mass[row] / row_mass[row, None], (index * _GOLDEN + offset - 0.5) % 1)
        height = np.cos(np.pi * row / _ROWS) - 2 * down * _row_areas()[row]
        return ViewingAngles(
            inclination=np.arccos(np.clip(height, -1, 1)),
            azimuth=2 * np.pi * (column + along) / columns if columns > 1 else np.zeros(count),
            log_prior=np.log(_row_areas()[row] / (columns * count * self.mass[row, column])),
        )

    def following(self, angles: ViewingAngles, weights: Reals) -> Self:
        """A smooth and defensive estimate of the posterior, from each viewing angle's share of it."""
        columns = self.mass.shape[1]
        share = np.exp(angles.log_prior)
        # Each viewing angle speaks for the region up to its neighbours.
        width = np.sqrt(4 * np.pi * share)
        if columns == 1:
            width = np.minimum(width, 4 * share / np.sin(angles.inclination))
        width = np.maximum(width, np.pi / _ROWS)[:, None]
        inclination = np.pi * (np.arange(_ROWS) + 0.5) / _ROWS
        azimuth = 2 * np.pi * (np.arange(columns) + 0.5) / columns
        down = np.exp(-0.5 * ((inclination - angles.inclination[:, None]) / width) ** 2) * _row_areas()
        sharpness = (np.sin(angles.inclination)[:, None] / width) ** 2 if columns > 1 else 0
        along = np.exp(sharpness * (np.cos(azimuth - angles.azimuth[:, None]) - 1))
        # Half of the angles follow a flattened posterior: the map's tails need them, and a narrow mode
        # may have fallen between the last ones.
        blend = (weights / weights.sum() + flattened(weights, len(share) / 16, share, power=0.5)) / 2
        blend /= down.sum(axis=1) * along.sum(axis=1)
        mass = (down.T * blend) @ along
        return type(self)((1 - _DEFENSIVE) * mass + _DEFENSIVE * self.even(columns > 1).mass)


def _row_areas() -> Reals:
    """Each row's share of the sphere."""
    return -np.diff(np.cos(np.linspace(0, np.pi, _ROWS + 1))) / 2


def _invert(mass: Reals, quantiles: Reals) -> tuple[np.ndarray, Reals]:
    """The cell that holds each quantile of mass (1 or quantile, cell), and how far into it that lies."""
    mass = np.broadcast_to(mass, (len(quantiles), mass.shape[1]))
    above = np.cumsum(mass, axis=1)
    cell = (above[:, :-1] <= quantiles[:, None]).sum(axis=1)
    rows = np.arange(len(quantiles))
    return cell, 1 - (above[rows, cell] - quantiles) / mass[rows, cell]
