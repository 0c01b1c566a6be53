"""Where and how finely C(t) is tabulated."""

import math
from typing import Self

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import EARTH_LIGHT_TIME
from fastsky.core.records import record

TOLERANCE = 0.01  # of ln L, from interpolation
REALISATION_TOLERANCE = 0.03  # looser, where every realisation holds its own series
PEAK_OFFSET = 0.05  # seconds: searches time the peak, which lies up to 39 ms from an approximant's time zero
_CUBIC_ERROR = 3 / 128  # times step^4 times the fourth derivative, at worst
LAGRANGE = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6  # (tap, power)


@record
class TimeGrid:
    """The times start + k * step, in seconds from the trigger, that serve a prior window on t_a."""

    start: float
    step: float
    count: int
    window: tuple[float, float] = (0.0, 0.0)  # unused where the grid serves no prior
    carrier: float = 0.0  # Hz. A series on this grid is divided by exp(2 pi i carrier (t - start))

    @classmethod
    def covering(cls, window: tuple[float, float], step: float) -> Self:
        """A grid that holds every detector's arrival time for geocentre times in the window."""
        first = math.floor((window[0] - EARTH_LIGHT_TIME) / step) - 2
        last = math.ceil((window[1] + EARTH_LIGHT_TIME) / step) + 2
        return cls(first * step, step, last - first + 1, window)

    @property
    def times(self) -> Reals:
        return self.start + self.step * np.arange(self.count)


@record
class SignalSpectrum:
    """Moments of angular frequency, weighted by the whitened signal's power, in the worst detector."""

    bandwidth: float  # the standard deviation, rad/s
    fourth: float
    eighth: float

    @classmethod
    def of(cls, frequencies: Reals, power: Reals) -> Self:
        """`power` is |h|^2 / S in any unit: (detector, frequency)."""
        omega = 2 * np.pi * frequencies
        square = omega * omega
        fourth = square * square
        moments = np.array([power @ x for x in (omega, square, fourth, fourth * fourth)]) / power.sum(axis=1)
        variance = max(float((moments[1] - moments[0] ** 2).max()), 1.0)
        return cls(math.sqrt(variance), float(moments[2].max()), float(moments[3].max()))

    def step(self, snr: float, tolerance: float = TOLERANCE) -> float:
        """The step at which cubic interpolation of z(t) moves ln L by the tolerance, at this network SNR."""
        snr = max(snr, 10.0)
        derivative = snr * self.fourth + 4 * math.sqrt(self.eighth)  # the signal's, and a loud noise peak's
        return min((tolerance / (_CUBIC_ERROR * snr * derivative)) ** 0.25, 1e-3)

    def half_window(self, requested: float) -> float:
        """The prior's half width, raised for a narrow-band signal to hold the whole of its wide peak."""
        return max(requested, EARTH_LIGHT_TIME + 1 / self.bandwidth)

    def search_window(self, requested: float) -> tuple[float, float]:
        """The geocentre times in which to look for a peak that the prior window would cut."""
        reach = self.half_window(requested) + max(PEAK_OFFSET, 3 / self.bandwidth)
        return -reach, reach


def fit_window(snr_series: Complexes, grid: TimeGrid, half_width: float) -> tuple[tuple[float, float], float]:
    """The prior window on t_a, widened within the grid's to hold a clear peak, and the network SNR in it.

    `snr_series` is z(t) on the grid: (detector, time). The SNR is incoherent, so it bounds the coherent one.
    """
    size = math.ceil(1e-3 / grid.step)
    edges = np.arange(0, grid.count, size)
    power = np.maximum.reduceat(np.abs(snr_series) ** 2, edges, axis=1)
    reach = math.ceil(EARTH_LIGHT_TIME / (size * grid.step)) + 1
    padded = np.pad(power, ((0, 0), (reach, reach)))
    network = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1).max(axis=2).sum(axis=0)
    times = grid.times[edges]
    low, high = -half_width, half_width
    if network.max() > 30 + 10 * len(power):  # noise alone gives about 10 in each detector
        plausible = times[network > network.max() - 16]
        low = min(low, max(grid.window[0], plausible[0]))
        high = max(high, min(grid.window[1], plausible[-1]))
    return (float(low), float(high)), math.sqrt(network[(times >= low) & (times <= high)].max())


def cubic_weights(fraction: Reals, cubic: Reals = LAGRANGE) -> Reals:
    """The weights of the samples at -1, 0, 1 and 2 for a point between 0 and 1: (4, ...)."""
    return np.array([((d * fraction + c) * fraction + b) * fraction + a for a, b, c, d in cubic.tolist()])


def stencil(
    start: float, step: float, count: int, times: Reals, cubic: Reals = LAGRANGE
) -> tuple[np.ndarray, Reals]:
    """For each time, the first of the four samples around it, and their weights (4, ...)."""
    position = np.clip((times - start) / step, 1, count - 2)
    index = np.minimum(position.astype(int), count - 3)
    return index - 1, cubic_weights(position - index, cubic)


def interpolate(series: Complexes, grid: TimeGrid, times: Reals) -> Complexes:
    """The series (..., time) at these times: (..., *times.shape). Beyond the grid it stays at its end."""
    first, weights = stencil(grid.start, grid.step, grid.count, times)
    total = weights[0] * series.take(first, axis=-1)
    for tap in (1, 2, 3):
        total += weights[tap] * series[..., tap:].take(first, axis=-1)
    return total
