"""An even grid of frequencies, and quick ways from it to time."""

import math
from functools import lru_cache

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.records import record


@record
class Band:
    """The frequencies (first + k) * step, for k below count."""

    step: float  # Hz
    first: int
    count: int

    @property
    def frequencies(self) -> Reals:
        return np.arange(self.first, self.first + self.count) * self.step


@lru_cache(maxsize=256)
def fast_length(least: int) -> int:
    """The smallest length of at least this many points that is a power of two times 1, 3, 5, 9 or 15."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15))


def common_band(seconds: float, f_low: float, f_high: float) -> Band:
    """The grid of a transform at least this long: whole seconds, so whole samples at any whole rate."""
    period = fast_length(math.ceil(seconds))
    first = math.ceil(f_low * period - 1e-6)
    return Band(1 / period, first, math.floor(f_high * period + 1e-6) - first + 1)


def padded_ifft(spectra: Complexes, size: int) -> Complexes:
    """The unitary inverse FFT of (..., frequency), padded to this size, in single precision.

    NumPy takes several rows at a time only if it need not pad them itself. With any other norm it would leave
    single precision.
    """
    series = np.zeros((*spectra.shape[:-1], size), np.complex64)
    series[..., : spectra.shape[-1]] = spectra
    return np.fft.ifft(series, norm="ortho", out=series)


def phasor(angle: Reals) -> Complexes:
    """exp(i angle) in single precision, which is several times faster."""
    reduced = (angle - 2 * np.pi * np.rint(angle / (2 * np.pi))).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(reduced), np.sin(reduced)
    return result


def phasors(band: Band, time: float) -> Complexes:
    """exp(2 pi i f time) on the band, as an outer product, which needs few exponentials: (frequency,)."""
    width = math.isqrt(band.count) + 1
    steps = np.arange(width)
    turn = 2j * np.pi * band.step * time
    return np.outer(np.exp(turn * (band.first + width * steps)), np.exp(turn * steps)).ravel()[: band.count]
