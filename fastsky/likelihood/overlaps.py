"""The inner products between the data and a basis, after which no frequency array is needed."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.records import record
from fastsky.dsp.timegrid import TOLERANCE, SignalSpectrum, TimeGrid, fit_window
from fastsky.dsp.zoom import Zoom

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
