"""The inner products between the data and a basis, after which no frequency array is needed."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from fastsky.arrays import Complexes, Reals
from fastsky.conditioning.data import Band, ConditionedData
from fastsky.errors import InputError
from fastsky.likelihood.timegrid import TOLERANCE, SignalSpectrum, TimeGrid, fit_window
from fastsky.records import record

_CHUNK = 1 << 17  # complex numbers handled at once


@record
class Overlaps:
    """Everything that the likelihood needs to know about the data, for signals sum_k c_dk e_k(f)."""

    gps_ns: int
    detectors: tuple[str, ...]
    series: Complexes  # C_dk(t) = sum(weights d conj(e_k) exp(2 pi i f t)): (detector, basis, time)
    gram: Complexes  # sum(weights conj(e_j) e_k): (detector, j, k), at 1 Mpc
    grid: TimeGrid

    @property
    def sigma(self) -> Reals:
        """The norm of the first basis function, Mpc: (detector,)."""
        return np.sqrt(self.gram[:, 0, 0].real)

    @property
    def snr_series(self) -> Complexes:
        """z(t) of the first basis function: (detector, time)."""
        return self.series[:, 0] / self.sigma[:, None]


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


def fast_length(least: int) -> int:
    """The smallest length of at least this many points that is a power of two times 1, 3, 5, 9 or 15."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15))


def _turns(cycles: Reals) -> Complexes:
    return np.exp(2j * np.pi * (cycles - np.rint(cycles)))


def correlate(data: ConditionedData, basis: Complexes, grid: TimeGrid) -> Complexes:
    """C_dk(t) for a basis (basis, frequency) or (detector, basis, frequency): (detector, basis, time)."""
    zoom = Zoom(data.band, grid)
    weighted = (data.strain * data.weights)[:, None]
    rows = max(1, _CHUNK // weighted.size)
    chunks = (basis[..., first : first + rows, :] for first in range(0, basis.shape[-2], rows))
    return np.concatenate([zoom(weighted * chunk.conj()) for chunk in chunks], axis=1)


def gram(data: ConditionedData, basis: Complexes) -> Complexes:
    """The Gram matrices of a basis shaped as for `correlate`: (detector, basis, basis)."""
    size = basis.shape[-2]
    total = np.zeros((len(data.detectors), size, size), complex)
    width = max(256, _CHUNK // size)
    for first in range(0, data.band.count, width):
        part = basis[..., first : first + width]
        total += (part.conj() * data.weights[:, None, first : first + width]) @ part.swapaxes(-1, -2)
    return total


def precompute(data: ConditionedData, basis: Complexes, grid: TimeGrid) -> Overlaps:
    return Overlaps(data.gps_ns, data.detectors, correlate(data, basis, grid), gram(data, basis), grid)


def require_power(detectors: Iterable[str], powers: Iterable[float]) -> None:
    for name, power in zip(detectors, powers, strict=True):
        if not power > 0:
            raise InputError(f"The template has no power in {name}'s band. Check its masses and --f-low.")


def matched_filter(
    data: ConditionedData, waveform: Complexes, time_window: float, tolerance: float = TOLERANCE
) -> Overlaps:
    """Overlaps with one waveform (frequency,), on a grid that fits its peak and follows its SNR."""
    power = data.weights * (waveform.real**2 + waveform.imag**2)
    require_power(data.detectors, power.sum(axis=1))
    return on_fitted_grid(
        lambda grid: precompute(data, waveform[None], grid),
        lambda overlaps: overlaps.snr_series,
        SignalSpectrum.of(data.band.frequencies, power),
        time_window,
        tolerance,
    )


def on_fitted_grid(
    overlaps_on: Callable[[TimeGrid], Overlaps],
    snr_of: Callable[[Overlaps], Complexes],
    spectrum: SignalSpectrum,
    time_window: float,
    tolerance: float,
    usual_snr: float = 20.0,
) -> Overlaps:
    """Look for the peak on a wide grid, then keep the times that it calls for.

    `snr_of` gives z(t): (detector, time). The wide grid is fine enough for the usual SNR, so that only a
    louder signal needs a second one.
    """
    search = TimeGrid.covering(spectrum.search_window(time_window), spectrum.step(usual_snr, tolerance))
    wide = overlaps_on(search)
    window, snr = fit_window(snr_of(wide), search, spectrum.half_window(time_window))
    if snr > usual_snr:
        return overlaps_on(TimeGrid.covering(window, spectrum.step(snr, tolerance)))
    grid = TimeGrid.covering(window, search.step)
    first = round((grid.start - search.start) / grid.step)
    return replace(wide, series=wide.series[..., first : first + grid.count], grid=grid)
