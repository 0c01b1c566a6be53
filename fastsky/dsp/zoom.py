"""The Fourier transform on a short stretch of time."""

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.dsp.band import Band, fast_length
from fastsky.dsp.timegrid import TimeGrid


class Zoom:
    """sum_f x(f) exp(2 pi i f t) on a short time grid, by chirp-z transforms of blocks of the band.

    A zero-padded FFT would compute the whole segment at this step, and nearly all of it would be discarded.
    """

    def __init__(self, band: Band, grid: TimeGrid) -> None:
        self.size = fast_length(min(band.count + grid.count - 1, 8 * grid.count))
        self.block = self.size - grid.count + 1
        lags = np.arange(max(self.block, grid.count))
        chirp = _turns(0.5 * band.step * grid.step * lags * lags)
        self.before = chirp[: self.block] * _turns(band.step * grid.start * lags[: self.block])
        self.kernel = np.fft.fft(np.concatenate([chirp[: grid.count], chirp[self.block - 1 : 0 : -1]]).conj())
        starts = (band.first + np.arange(0, band.count, self.block)) * band.step
        self.after = chirp[: grid.count] * _turns(np.outer(starts, grid.times))  # (block, time)

    def __call__(self, spectra: Complexes) -> Complexes:
        """(..., frequency) to (..., time)."""
        count = self.after.shape[1]
        total = np.zeros((*spectra.shape[:-1], count), complex)
        for index, after in enumerate(self.after):
            part = spectra[..., index * self.block : (index + 1) * self.block]
            transform = np.fft.fft(part * self.before[: part.shape[-1]], self.size)
            transform *= self.kernel
            total += np.fft.ifft(transform, out=transform)[..., :count] * after
        return total


def _turns(cycles: Reals) -> Complexes:
    return np.exp(2j * np.pi * (cycles - np.rint(cycles)))
