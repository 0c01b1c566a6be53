"""Band-limited interpolation of a short SNR series."""

import numpy as np

from fastsky.core.arrays import Complexes, Reals

PASSBAND = 0.4  # of the sample rate, on each side of the carrier
_REACH = 14  # samples on each side
_SHARPNESS = 9.0  # of the window exp(beta (sqrt(1 - x^2) - 1)), which is nearly Kaiser's and far cheaper


def resample(series: Complexes, start: float, step: float, carrier: float, times: Reals) -> Complexes:
    """The series at these times, and 0 beyond its ends. Its power must lie in the passband of `carrier` Hz.

    A Fourier transform would join the two ends and ring. A short windowed sinc does not, once the carrier is
    taken out and the series is continued past each end with its value and slope unbroken.
    """
    position = (times - start) / step
    inside = (position > -1e-6) & (position < len(series) - 1 + 1e-6)
    position = np.clip(position[inside], 0, len(series) - 1)
    turn = 2j * np.pi * carrier * step
    slow = np.pad(series * np.exp(-turn * np.arange(len(series))), _REACH, "reflect", reflect_type="odd")
    taps = position.astype(int)[:, None] + np.arange(1 - _REACH, _REACH + 1)
    distance = position[:, None] - taps
    kernel = np.sinc(distance) * np.exp(_SHARPNESS * (np.sqrt(1 - (distance / _REACH) ** 2) - 1))
    result = np.zeros(len(times), complex)
    result[inside] = (kernel * slow[taps + _REACH]).sum(axis=1) * np.exp(turn * position)
    return result
