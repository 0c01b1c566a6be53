"""Whether the data, whitened by their PSD, look like unit noise."""

import math

import numpy as np

from fastsky.conditioning.stream import Scan
from fastsky.errors import InputError
from fastsky.notices import warn

_OVERALL = 1.4  # the factor in power, beyond chance, that real noise drifts by without harm to the map
_IN_ONE_OCTAVE = 2.0
_FATAL = 3.0
_CHANCE = 3.5  # standard deviations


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


def report_noise(name: str, scan: Scan, strain: str, psd: str | None, strict: bool) -> None:
    """Name the PSD as the cause if the scan is not of unit noise. A PSD of None is our own estimate."""
    if looks_like_unit_noise(scan):
        return
    level, factor = _snr_variance(scan)
    worst = _worst_octave(scan)[0]
    if psd is None:
        warn(
            f"{name}'s noise is not steady: around the trigger it is {scan.levels[worst]:.3g} times the "
            f"estimated PSD near {scan.centres[worst]:.0f} Hz. The map may be wrong. "
            "Try a shorter psd_duration, or give a PSD with --psd."
        )
        return
    subject = f"{name}'s PSD ({psd}) does not fit its strain ({strain})"
    relevant = scan.levels[scan.shares > 0.02]
    same_shape = relevant.max() < 3 * relevant.min()
    if level < 0.1 and not (same_shape and len(relevant) > 2):
        warn(
            f"{name}'s strain ({strain}) holds almost none of the noise in its PSD ({psd}). "
            "That is right for a noise-free injection; otherwise the PSD is wrong, and so is the map."
        )
        return
    if same_shape and factor >= _OVERALL:
        finding = f"the PSD is {max(level, 1 / level):.3g} times too {'low' if level > 1 else 'high'}"
    else:
        finding = (
            f"the noise is {scan.levels[worst]:.3g} times the PSD near {scan.centres[worst]:.0f} Hz, and the "
            f"SNR series has variance {level:.3g}, not 1"
        )
    advice = "Use the PSD made from this same release of the data, or give none and it will be estimated"
    if strict and factor > _FATAL:
        raise InputError(f"{subject}: {finding}. {advice}.")
    warn(f"{subject}: {finding}. The map may be wrong. {advice}.")
