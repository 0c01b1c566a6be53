"""Overlaps of the data with a basis of modes, cross terms included."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastsky.arrays import Complexes
from fastsky.conditioning.data import ConditionedData
from fastsky.errors import InputError
from fastsky.likelihood.overlaps import Overlaps, precompute
from fastsky.likelihood.timegrid import SignalSpectrum, TimeGrid, fit_window
from fastsky.models.modes import Basis, Layout, probes

# Of ln L, from interpolation in the worst view. It is looser than the dominant mode's, since every
# realisation holds its own series.
TOLERANCE = 0.03
_USUAL_SNR = 15.0  # the first grid serves up to here
_PROBES = 48


def mode_overlaps(
    data: ConditionedData,
    basis: Basis,
    time_window: float,
    overlaps_on: Callable[[TimeGrid], Overlaps] | None = None,
) -> Overlaps:
    """The basis's overlaps, on a grid that fits the peak and follows the SNR in every view."""
    overlaps_on = overlaps_on or (lambda grid: precompute(data, basis.functions, grid))
    spectrum = _spectrum(data, basis)
    search = TimeGrid.covering(spectrum.search_window(time_window), spectrum.step(_USUAL_SNR, TOLERANCE))
    wide = overlaps_on(search)
    loudest = np.abs(probe_snr(wide, basis.layout)).max(axis=1)
    window, snr = fit_window(loudest, search, spectrum.half_window(time_window))
    if snr > _USUAL_SNR:
        return overlaps_on(TimeGrid.covering(window, spectrum.step(snr, TOLERANCE)))
    grid = TimeGrid.covering(window, search.step)
    first = round((grid.start - search.start) / grid.step)
    return replace(wide, series=wide.series[..., first : first + grid.count], grid=grid)


def probe_snr(overlaps: Overlaps, layout: Layout) -> Complexes:
    """z(t) of the plus polarisation in a scatter of orientations: (detector, orientation, time)."""
    plus = layout.coefficients(*probes(_PROBES))[:, 0]
    norm = np.sqrt(((plus.conj() @ overlaps.gram) * plus).sum(axis=-1).real)
    return plus.conj() @ overlaps.series / norm[..., None]


def horizon(overlaps: Overlaps, layout: Layout) -> float:
    """The largest norm of the face-on plus polarisation in any detector, Mpc."""
    plus = layout.coefficients(np.zeros(()), 0.0)[0]
    return float(np.sqrt((plus.conj() @ overlaps.gram @ plus).real.max()))


def _spectrum(data: ConditionedData, basis: Basis) -> SignalSpectrum:
    """The worst case over inclination: higher harmonics are loudest, and so fastest, when seen edge on."""
    seen = basis.layout.coefficients(np.linspace(0, np.pi, 5), 0.0) @ basis.functions
    power = data.weights[:, None] * (seen.real**2 + seen.imag**2).sum(axis=1)
    for name, total in zip(data.detectors, power.sum(axis=2).min(axis=1), strict=True):
        if not total > 0:
            raise InputError(f"The template has no power in {name}'s band. Check its masses and --f-low.")
    return SignalSpectrum.of(data.band.frequencies, power.reshape(-1, data.band.count))
