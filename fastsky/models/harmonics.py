"""Overlaps of the data with a basis of modes, cross terms included."""

from collections.abc import Callable

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes
from fastsky.dsp.timegrid import REALISATION_TOLERANCE, SignalSpectrum, TimeGrid
from fastsky.likelihood.overlaps import Overlaps, on_fitted_grid, precompute, require_power
from fastsky.models.modes import Basis, Layout, probes

_USUAL_SNR = 15.0  # below the dominant mode's, as a finer grid costs memory in every realisation
_PROBES = 48


def mode_overlaps(
    data: ConditionedData,
    basis: Basis,
    time_window: float,
    overlaps_on: Callable[[TimeGrid], Overlaps] | None = None,
) -> Overlaps:
    """The basis's overlaps, on a grid that fits the peak and follows the SNR in every view."""
    return on_fitted_grid(
        overlaps_on or (lambda grid: precompute(data, basis.functions, grid)),
        lambda overlaps: np.abs(probe_snr(overlaps, basis.layout)).max(axis=1),
        _spectrum(data, basis),
        time_window,
        REALISATION_TOLERANCE,
        _USUAL_SNR,
    )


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
    require_power(data.detectors, power.sum(axis=2).min(axis=1))
    return SignalSpectrum.of(data.band.frequencies, power.reshape(-1, data.band.count))
