"""A Gaussian component of the proposal for masses and spins, bent to follow the posterior's ridge."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.records import record
from fastsky.marginals.intrinsic.prior import MassPrior, stretch
from fastsky.marginals.intrinsic.relative_binning import Heterodyne

_OTHERS = [0, 2, 3]  # the coordinates besides the asymmetry
_TRIES = 16  # draws for each one wanted: those outside the prior cost no waveform


@record
class Quadratic:
    """ln L near a point, in the prior's coordinates but with the stretch for the asymmetry."""

    point: Reals  # (4,), with the asymmetry itself
    gradient: Reals  # (4,)
    fisher: Reals  # (4, 4)
    snr: float

    @classmethod
    def at(cls, point: Reals, heterodyne: Heterodyne, loose: np.ndarray | None = None) -> Self:
        """`loose` holds further derivatives of ln h (k, node), of standard normal unknowns to sum over."""
        point, slopes, power, residual = heterodyne.derivatives(point)
        if loose is not None:
            slopes = np.concatenate([slopes, loose])
        gradient, fisher = (slopes.conj() @ residual).real, ((slopes * power) @ slopes.conj().T).real
        coupling = fisher[:4, 4:] @ np.linalg.inv(fisher[4:, 4:] + np.eye(len(fisher) - 4))
        return cls(
            point,
            gradient[:4] - coupling @ gradient[4:],
            fisher[:4, :4] - coupling @ fisher[4:, :4],
            math.sqrt(power.sum()),
        )


@record
class MixtureComponent:
    """The asymmetry is a normal folded at equal masses; the others are normal about a line in the stretch."""

    centre: Reals  # (4,)
    width: float  # of the asymmetry
    slope: Reals  # of the others with the stretch: (3,)
    root: Reals  # of their precision, lower triangular: (3, 3)

    @classmethod
    def of(
        cls,
        model: Quadratic,
        prior: MassPrior,
        sharpness: float,
        reach: float,
        climb: float,
        max_spins: tuple[float, float] | None = None,
    ) -> Self:
        """The likelihood to the power `sharpness`, times a window that spans about `reach` of the prior.

        The centre moves by `climb` of the way from the model's point to the peak of that product. The window
        in spin suits `max_spins`, which by default are the prior's at that point.
        """
        asymmetry = float(model.point[1])
        level = stretch(asymmetry)
        span = reach * prior.max_asymmetry * (1 - asymmetry**2)
        spins = reach * 2 * np.array(max_spins or prior.spin_limits(prior.heavier_first(model.point)[:2]))
        window = np.array([reach, stretch(min(asymmetry + span, 0.995)) - level, spins[0] * level, spins[1]])
        precision = sharpness * model.fisher + np.diag(np.maximum(window, 1e-9) ** -2.0)
        units = np.sqrt(np.diag(precision))
        covariance = np.linalg.inv(precision / np.outer(units, units)) / np.outer(units, units)
        step = climb * sharpness * covariance @ model.gradient
        slope = covariance[_OTHERS, 1] / covariance[1, 1]
        new_level = np.clip(level + step[1], 1, stretch(prior.max_asymmetry))
        centre = model.point + step
        centre[_OTHERS] += slope * (new_level - level - step[1])
        low, centre[1], high = _asymmetry(new_level + math.sqrt(covariance[1, 1]) * np.array([-1, 0, 1]))
        width = max(high - centre[1], min(centre[1] - low, span))
        return cls(centre, float(width), slope, np.linalg.cholesky(precision[np.ix_(_OTHERS, _OTHERS)]))

    def towards(self, point: Reals, fraction: float) -> Self:
        """The same component, this fraction of the way along the ridge from its centre to a point."""
        level = (1 - fraction) * stretch(self.centre[1]) + fraction * stretch(point[1])
        centre = (1 - fraction) * self.centre + fraction * point
        centre[1] = _asymmetry(level)
        return replace(self, centre=centre)

    def draw(self, count: int, prior: MassPrior, rng: np.random.Generator) -> tuple[Reals, int]:
        """Up to this many points within the prior (point, 4), and how many draws that took."""
        unit = rng.standard_normal((_TRIES * count, 4))
        points = np.empty_like(unit)
        points[:, 1] = np.minimum(np.abs(self.centre[1] + self.width * unit[:, 1]), 0.9999)
        points[:, _OTHERS] = self._ridge(points[:, 1]) + unit[:, _OTHERS] @ np.linalg.inv(self.root)
        inside = np.flatnonzero(prior.holds(points))
        # Stopping just short of the next success keeps the share of successes unbiased.
        return points[inside[:count]], int(inside[count]) if len(inside) > count else len(unit)

    def log_density(self, points: Reals) -> Reals:
        unit = (points[:, _OTHERS] - self._ridge(points[:, 1])) @ self.root
        near, far = (-0.5 * ((points[:, 1] + side * self.centre[1]) / self.width) ** 2 for side in (-1, 1))
        scale = np.log(np.diag(self.root)).sum() - math.log(self.width * (2 * math.pi) ** 2)
        return scale + np.logaddexp(near, far) - 0.5 * (unit**2).sum(axis=1)

    def _ridge(self, asymmetry: Reals) -> Reals:
        return self.centre[_OTHERS] + np.outer(stretch(asymmetry) - stretch(self.centre[1]), self.slope)


def _asymmetry(level: Reals) -> Reals:
    """The inverse of `stretch`."""
    return np.sqrt(1 - np.maximum(level, 1) ** (-5 / 3))
