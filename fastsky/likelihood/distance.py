"""The distance prior, and the likelihood with distance and phase integrated out.

A signal of amplitude R (its norm at unit distance) at distance r has optimal SNR x = R / r. If the data
match its shape with SNR rho, the likelihood is exp(rho x - x^2 / 2), and its mean over phase has I0(rho x)
in place of exp(rho x). Only rho and R remain after the integral over r, so one table serves every call.
"""

import math
from functools import cache
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.records import record
from fastsky.settings.prior import PriorSettings

_HUBBLE_DISTANCE = 299792.458 / 67.74  # Mpc; Planck 2015, as in BAYESTAR
_MATTER = 0.3089
_AMPLITUDE_DECADES = 3  # below the largest amplitude; the posterior falls as its cube
_SIGMAS = 8.0  # of x around rho, beyond which the likelihood is dropped
_SPANS = 48  # of a distance's conditional: a third of its standard deviation each, for a loud signal
_BLOCK = 32  # columns of the table that are worked out at once


@record
class DistancePrior:
    """Distances here are in units of `unit` Mpc, the default limit, which keeps float32 in range."""

    unit: float
    nearest: float
    farthest: float
    power: float
    cosmology: bool

    @classmethod
    def of(cls, settings: PriorSettings, horizon: float) -> Self:
        unit = horizon / 4
        farthest = settings.max_distance or unit
        if settings.min_distance >= farthest:
            raise InputError(
                f"min_distance = {settings.min_distance:g} Mpc lies beyond the {farthest:.0f} Mpc to which "
                "the detectors see this template. Lower it, or give --max-distance too."
            )
        nearest = settings.min_distance / unit
        return cls(unit, nearest, farthest / unit, settings.distance_power, settings.cosmology)

    def density(self, distance: Reals) -> Reals:
        """Per unit ln r, not normalised."""
        density = (distance / self.farthest) ** (self.power + 1)
        if self.cosmology:
            density = density * np.exp(np.interp(np.log(distance * self.unit), *_comoving_share()))
        return density

    def total(self) -> float:
        """The integral of `density` over the prior's range."""
        low = math.log(self.nearest or self.farthest * 1e-8)
        edges = np.linspace(low, math.log(self.farthest), 4001)
        inside = self.density(np.exp((edges[1:] + edges[:-1]) / 2)).sum() * (edges[1] - edges[0])
        return float(inside + (0 if self.nearest else self.density(np.exp(edges[0])) / (self.power + 1)))


@cache
def _comoving_share() -> tuple[Reals, Reals]:
    """ln of luminosity distance in Mpc, and ln of comoving volume per Euclidean volume there."""
    stretch = 1 + np.append(0, np.geomspace(1e-5, 100, 2000))  # 1 + z
    rate = np.sqrt(_MATTER * stretch**3 + 1 - _MATTER)
    comoving = np.cumsum(np.diff(stretch) * (1 / rate[1:] + 1 / rate[:-1]) / 2)
    stretch, rate = stretch[1:], rate[1:]
    return np.log(_HUBBLE_DISTANCE * stretch * comoving), -np.log(stretch**2 * (stretch + comoving * rate))


@cache
def _bessel_table() -> Reals:
    """ln(I0(y) exp(-y) sqrt(1 + 2 pi y)), which is small and smooth, at even steps of 1 / (1 + y)."""
    y = 1 / np.linspace(0, 1, 401)[1:] - 1
    return np.append(0, np.log(np.i0(y) * np.exp(-y) * np.sqrt(1 + 2 * np.pi * y))).astype(np.float32)


def _log_bessel(y: Reals) -> Reals:
    """ln(I0(y) exp(-y)), in single precision."""
    table, y = _bessel_table(), y.astype(np.float32, copy=False)
    place = (len(table) - 1) / (1 + y)
    below = np.floor(place)
    index = below.astype(np.intp)
    smooth = table.take(index) + np.diff(table, append=table[-1]).take(index) * (place - below)
    return smooth - 0.5 * np.log(1 + 2 * math.pi * y)


def _log_profile(snr: Reals, optimal: Reals, free_phase: bool) -> Reals:
    """ln L - max(rho, 0)^2 / 2 at optimal SNR x, averaged over the phase if that is free."""
    return -0.5 * (optimal - snr) ** 2 + (
        _log_bessel(snr * optimal) if free_phase else 0.5 * np.minimum(snr, 0) ** 2
    )


@record
class DistanceTable:
    """On a grid of rho and ln R: ln of the marginal likelihood less max(rho, 0)^2 / 2, ln E[r], and
    E[r^2] / E[r]^2. In these forms they are nearly linear. A fourth value is padding for the kernel.
    """

    values: Reals  # float32: (rho, ln R, 4)
    snr_axis: tuple[float, float]  # the first node, and nodes per unit
    amplitude_axis: tuple[float, float]

    @classmethod
    def build(cls, prior: DistancePrior, max_snr: float, max_amplitude: float, free_phase: bool) -> Self:
        # A limit on distance is an edge at x = rho, whose width in ln R is 1 / rho.
        edge = max_snr if prior.nearest else min(max_snr, max_amplitude / prior.farthest)
        column_step = float(np.clip(0.3 / edge, 0.004, 0.04))
        thinning = math.ceil(column_step * max(50, max_snr / (0.3 if prior.nearest else 0.8)))
        step = column_step / thinning
        columns = math.ceil(_AMPLITUDE_DECADES * math.log(10) / column_step) + 1
        first = math.log(max_amplitude) - (columns - 1) * column_step
        lowest = 0.0 if free_phase else -4.0
        snr = np.linspace(lowest, max_snr, min(math.ceil((max_snr - lowest) / 0.2), 160) + 1)

        # With x, R and r on one logarithmic grid the integral is a convolution.
        smallest = first - math.log(prior.farthest)
        count = max(2, math.ceil((math.log(max_snr + _SIGMAS) - smallest) / step))
        optimal = np.exp(smallest + step * np.arange(count))
        profile = np.exp(np.maximum(_log_profile(snr[:, None], optimal, free_phase), -600))
        total, mean, square = _convolved(profile, _prior_masses(prior, step, count), thinning, columns)

        values = np.zeros((len(snr), columns, 4), np.float32)
        total = np.maximum(total, 1e-290)
        values[..., 0] = np.log(total)
        mean = np.where(mean > 1e-290, mean / total, prior.farthest)
        values[..., 1] = np.log(mean)
        values[..., 2] = np.maximum(square / total / mean**2, 1)
        return cls(values, (lowest, 1 / (snr[1] - snr[0])), (first, 1 / column_step))

    def covers(self, snr: float, amplitude: float) -> bool:
        rows, columns = self.values.shape[:2]
        row = (snr - self.snr_axis[0]) * self.snr_axis[1]
        column = (math.log(amplitude) - self.amplitude_axis[0]) * self.amplitude_axis[1]
        return row <= rows - 1 + 1e-9 and column <= columns - 1 + 1e-9

    def __call__(self, snr: Reals, log_amplitude: Reals) -> Reals:
        """By bilinear interpolation, the first quantity, E[r] and E[r^2]: (3, ...)."""
        rows, columns = self.values.shape[:2]
        y = np.clip((snr - self.snr_axis[0]) * self.snr_axis[1], 0, rows - 1.001)
        x = np.clip((log_amplitude - self.amplitude_axis[0]) * self.amplitude_axis[1], 0, columns - 1.001)
        row, column = y.astype(int), x.astype(int)
        y, x = (y - row)[..., None], (x - column)[..., None]
        nodes, index = self.values.reshape(-1, 4), row * columns + column
        left, right = ((1 - y) * nodes[index + k] + y * nodes[index + columns + k] for k in (0, 1))
        integral, log_mean, ratio, _ = np.moveaxis(left + x * (right - left), -1, 0)
        return np.array([integral, np.exp(log_mean), ratio * np.exp(2 * log_mean)])


def _convolved(profile: Reals, masses: Reals, thinning: int, columns: int) -> Reals:
    """The sums of profile[row, thinning * column + node] masses[k, node]: (k, row, column).

    They are matrix products, and one matrix serves every block of columns.
    """
    count = masses.shape[1]
    padded = np.pad(masses, ((0, 0), (thinning * (_BLOCK - 1), 0)))
    shifted = np.lib.stride_tricks.sliding_window_view(padded, count, axis=1)[:, ::-thinning]
    matrix, starts = np.concatenate(shifted).T, range(0, thinning * columns, thinning * _BLOCK)
    blocks = [profile[:, start:] @ matrix[: max(count - start, 0)] for start in starts]
    sums = np.concatenate([block.reshape(-1, len(masses), _BLOCK) for block in blocks], axis=2)
    return sums.swapaxes(0, 1)[..., :columns]


def _prior_masses(prior: DistancePrior, step: float, count: int) -> Reals:
    """The prior's share, times 1, r and r^2, at r = farthest * exp(-step * node): (3, node)."""
    span = (count - 1) * step
    if prior.nearest:
        span = min(span, math.log(prior.farthest / prior.nearest))
    points = 8 * math.ceil(span / step)
    depth = (np.arange(points) + 0.5) * (span / points)
    distance = prior.farthest * np.exp(-depth)
    mass = prior.density(distance) * (span / points / prior.total())
    node, beyond = np.divmod(depth / step, 1)
    nodes = np.concatenate([node, node + 1]).astype(int)
    shares = np.stack([1 - beyond, beyond]) * mass
    return np.array([np.bincount(nodes, (shares * distance**k).ravel(), count) for k in range(3)])


def draw_distances(
    prior: DistancePrior, snr: Reals, amplitude: Reals, free_phase: bool, uniform: Reals
) -> Reals:
    """One distance from the conditional of each (rho, R), by inverting its distribution at `uniform`."""
    least, most = amplitude / prior.farthest, amplitude / (prior.nearest or 1e-30)
    likeliest = np.clip(snr, least, most)
    low = np.log(np.maximum(least, likeliest - _SIGMAS))
    span = np.log(np.minimum(most, likeliest + _SIGMAS)) - low
    # In single precision and without np.interp, since the source's properties wait for ten thousand of these.
    rho, start, step = (values.astype(np.float32) for values in (snr, low, span / _SPANS))
    log_optimal = start + step * np.arange(_SPANS + 1, dtype=np.float32)[:, None]  # (node, draw)
    log_density = _log_profile(rho, np.exp(log_optimal), free_phase) - (prior.power + 1) * log_optimal
    if prior.cosmology:
        log_density += np.interp(np.log(amplitude * prior.unit) - log_optimal, *_comoving_share())
    log_density = np.maximum(log_density - log_density.max(axis=0), -60)
    # Between two nodes the density is taken as an exponential, which can be integrated and inverted.
    density, rise = np.exp(log_density), np.diff(log_density, axis=0)
    # The first form is good to 1e-5 where the second would lose its digits.
    mass = np.where(
        np.abs(rise) < 0.01, (density[1:] + density[:-1]) / 2, np.diff(density, axis=0) / (rise + 1e-30)
    )
    held = np.cumsum(mass, axis=0)
    level = uniform * held[-1]
    at = (held >= level).argmax(axis=0), np.arange(len(snr))
    share = np.clip(1 - (held[at] - level) / mass[at], 0, 1 - 1e-12)
    slope = np.where(np.abs(rise[at]) < 1e-4, 1e-4, rise[at].astype(float))
    return amplitude * np.exp(-low - span * (at[0] + np.log1p(share * np.expm1(slope)) / slope) / _SPANS)
