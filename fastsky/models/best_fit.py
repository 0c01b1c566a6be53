"""The coherent maximum-likelihood signal for one waveform, over sky, time, orientation and distance."""

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import Network
from fastsky.core.records import record
from fastsky.dsp.band import Band, phasor
from fastsky.dsp.timegrid import interpolate
from fastsky.likelihood.overlaps import Overlaps

_SKY_POINTS = 3000
_PEAKS = 4  # the loudest peaks of any detector, from which the search starts
_SURVIVORS, _CHILDREN, _GENERATIONS = 12, 24, 7


@record
class BestFit:
    amplitudes: Complexes  # of the waveform at 1 Mpc: (detector,)
    arrivals: Reals  # (detector,), seconds from the trigger
    time: float  # at the geocentre
    snr: float

    def response(self, band: Band) -> Complexes:
        """What turns the waveform into the signal: (detector, frequency)."""
        return self.amplitudes[:, None] * phasor(-2 * np.pi * np.outer(self.arrivals, band.frequencies))


def best_fit(overlaps: Overlaps, rng: np.random.Generator) -> BestFit:
    """Scan the sky from the loudest peaks, then close in on the best places."""
    network, grid = Network.at(overlaps.detectors, overlaps.gps_ns), overlaps.grid
    snr_series, sigma = overlaps.snr_series, overlaps.sigma

    def geometry(towards: Reals) -> tuple[Reals, Complexes]:
        ra, dec = np.arctan2(towards[:, 1], towards[:, 0]), np.arcsin(np.clip(towards[:, 2], -1, 1))
        return network.delays(ra, dec), _axes(network.antenna(ra, dec) * sigma / sigma.max())

    def evaluate(delays: Reals, axes: Complexes, anchor: np.ndarray, time: Reals) -> tuple[np.ndarray, ...]:
        """SNR^2, the fitted z in each detector, and the arrivals, given the time in the anchor detector."""
        centre = time - delays[np.arange(len(time)), anchor]
        arrivals = centre[:, None] + delays
        z = np.stack([interpolate(one, grid, t) for one, t in zip(snr_series, arrivals.T, strict=True)], 1)
        plus, cross = (np.einsum("pd,pd->p", axis, z) for axis in (axes.real, axes.imag))
        fitted = axes.real * plus[:, None] + axes.imag * cross[:, None]
        allowed = (centre >= grid.window[0]) & (centre <= grid.window[1])
        return (np.abs(plus) ** 2 + np.abs(cross) ** 2) * allowed, fitted, np.column_stack([arrivals, centre])

    size = np.abs(snr_series)
    peaks = np.where((size[:, 1:-1] >= size[:, :-2]) & (size[:, 1:-1] >= size[:, 2:]), size[:, 1:-1], 0)
    loudest = np.repeat(np.argsort(-peaks.ravel(), kind="stable")[:_PEAKS], _SKY_POINTS)
    anchor, index = np.divmod(loudest, peaks.shape[1])
    spiral, time = _spiral(_SKY_POINTS), grid.times[index + 1]
    delays, axes = geometry(spiral)
    place = np.tile(np.arange(_SKY_POINTS), _PEAKS)
    towards, delays, axes = spiral[place], delays[place], axes[place]
    for generation in range(_GENERATIONS):
        best = np.argsort(-evaluate(delays, axes, anchor, time)[0], kind="stable")[:_SURVIVORS]
        best = np.repeat(best, _CHILDREN)
        steps = rng.standard_normal((len(best), 4)) * 0.6**generation
        steps[::_CHILDREN] = 0
        towards, anchor = towards[best] + 0.03 * steps[:, :3], anchor[best]
        towards /= np.linalg.norm(towards, axis=1, keepdims=True)
        time = time[best] + 0.5 * grid.step * steps[:, 3]
        delays, axes = geometry(towards)
    power, fitted, times = evaluate(delays, axes, anchor, time)
    top = power.argmax()
    return BestFit(fitted[top] / sigma, times[top, :-1], float(times[top, -1]), float(np.sqrt(power[top])))


def _axes(antenna: Complexes) -> Complexes:
    """From F+ + i Fx (point, detector): real and imaginary parts that are orthonormal, and span the same."""
    # In the frame where the sum of squares is real, the two polarisations are orthogonal.
    antenna = antenna * np.exp(-0.5j * np.angle((antenna**2).sum(axis=1, keepdims=True)))
    plus, cross = (
        axis / np.sqrt((axis**2).sum(axis=1, keepdims=True) + 1e-12) for axis in (antenna.real, antenna.imag)
    )
    return plus + 1j * cross


def _spiral(count: int) -> Reals:
    """Evenly spread directions: (count, 3)."""
    height, angle = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - 5**0.5) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
