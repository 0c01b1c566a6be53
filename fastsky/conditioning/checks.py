"""Whether the data, whitened by their PSD, look like unit noise."""

import math

import numpy as np

from fastsky.conditioning.stream import Scan
from fastsky.core.errors import InputError
from fastsky.core.notices import warn

_OVERALL = 1.4  # the factor in power, beyond chance, that real noise drifts by without harm to the map
_IN_ONE_OCTAVE = 2.0
_FATAL = 3.0
_CHANCE = 3.5  # standard deviations
_UNFITTED = 0.05  # of a signal's squared SNR: what its template may leave spread over one filter


def _snr_variance(scan: Scan) -> tuple[float, float]:
    """The variance of the SNR series, which should be 1, and the factor by which it is surely off."""
    level = max(float(scan.shares @ scan.levels), 1e-300)
    error = math.sqrt(float(np.sum((scan.shares * scan.errors) ** 2)))
    return level, math.exp(abs(math.log(level)) - _CHANCE * error)


def _worst_octave(scan: Scan) -> tuple[int, float]:
    """The filter furthest from unit noise, among those that bear on the SNR, and by what factor at least."""
    off = np.abs(np.log(np.maximum(scan.levels, 1e-300))) - _CHANCE * scan.errors
    off[scan.shares * np.maximum(scan.levels, 1) < 0.02] = 0
    return int(off.argmax()), math.exp(off.max())


def looks_like_unit_noise(scan: Scan) -> bool:
    return _snr_variance(scan)[1] < _OVERALL and _worst_octave(scan)[1] < _IN_ONE_OCTAVE


def _one_factor(scan: Scan) -> bool:
    """Whether the noise has the shape of the PSD, whatever its scale."""
    relevant = scan.levels[scan.shares > 0.02]
    return bool(relevant.max() < 3 * relevant.min())


def _noise_free(scan: Scan) -> bool:
    if _one_factor(scan) and len(scan.levels) > 2 and scan.levels[-1] > 0.1 * scan.levels[0]:
        return False
    normal = np.count_nonzero(np.abs(scan.levels - 1) < 0.3)
    return bool(_snr_variance(scan)[0] < 0.1 or (scan.levels[-1] < 0.01 and normal < 2))


def _raised_by_signal(scan: Scan, snr: float) -> bool:
    """Whether what a template leaves of a very loud signal accounts for the excess."""
    room = _UNFITTED * snr**2 * scan.errors**2
    return bool(0.7 < scan.levels.min() < _OVERALL and (scan.levels < _OVERALL + room).all())


def report_noise(name: str, scan: Scan, snr: float, strain: str, psd: str | None, strict: bool) -> None:
    """Name the PSD as the cause if this scan, of data less a fit of this SNR, is not of unit noise.

    `strain` and `psd` name the files. A PSD of None is our own estimate.
    """
    if looks_like_unit_noise(scan) or _raised_by_signal(scan, snr):
        return
    level, factor = _snr_variance(scan)
    worst = _worst_octave(scan)[0]
    if psd is None:
        warn(
            "unsteady-noise",
            f"{name}'s noise is not steady: around the trigger it is {scan.levels[worst]:.3g} times the "
            f"estimated PSD near {scan.centres[worst]:.0f} Hz. The map may be wrong. "
            "Try a shorter psd_duration, or give a PSD with --psd.",
        )
        return
    if _noise_free(scan):
        warn(
            "no-noise",
            f"{name}'s strain ({strain}) holds almost none of the noise in its PSD ({psd}). "
            "That is right for a noise-free injection; otherwise the PSD is wrong, and so is the map.",
        )
        return
    if _one_factor(scan) and factor >= _OVERALL:
        finding = f"the PSD is {max(level, 1 / level):.3g} times too {'low' if level > 1 else 'high'}"
    else:
        finding = (
            f"the noise is {scan.levels[worst]:.3g} times the PSD near {scan.centres[worst]:.0f} Hz, and the "
            f"SNR series has variance {level:.3g}, not 1"
        )
    subject = f"{name}'s PSD ({psd}) does not fit its strain ({strain})"
    advice = "Use the PSD made from this same release of the data, or give none and it will be estimated"
    advice += "; if the strain was scaled or filtered, give it as it was"
    if strict and factor > _FATAL:
        raise InputError(f"{subject}: {finding}. {advice}.")
    warn("psd-mismatch", f"{subject}: {finding}. The map may be wrong. {advice}.")
