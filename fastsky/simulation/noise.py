"""Gaussian noise from LAL's noise curves."""

from functools import cache

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import Spectrum
from fastsky.waveforms.generate import quiet_lal

DEFAULT_CURVE = "aLIGOZeroDetHighPower"
_STEP = 0.125  # Hz
_FLOOR = 9.0  # Hz: most of LAL's curves start here, so the spectrum is held level below


@cache
def noise_curve(name: str, rate: float) -> Spectrum:
    """LAL's SimNoisePSD<name>, up to the Nyquist frequency of this sample rate."""
    count = int(rate / 2 / _STEP) + 1
    # LAL leaves the last bin empty, so ask for one more.
    series = lal.CreateREAL8FrequencySeries(name, 0, 0, _STEP, lal.DimensionlessUnit, count + 1)
    formula = getattr(lalsim, f"SimNoisePSD{name}Ptr", None)
    try:
        with quiet_lal():
            if formula is None:
                getattr(lalsim, f"SimNoisePSD{name}")(series, _FLOOR)
            else:
                lalsim.SimNoisePSD(series, _FLOOR, formula)
    except (AttributeError, TypeError, RuntimeError):
        raise InputError(
            f"LALSimulation has no noise curve {name!r}. Give what follows SimNoisePSD in a function's name, "
            f"such as {DEFAULT_CURVE} or AdVDesignSensitivityP1200087."
        ) from None
    frequencies = np.arange(1, count) * _STEP
    values = series.data.data[1:count]
    known = np.isfinite(values) & (values > 0)
    return Spectrum(frequencies, np.interp(frequencies, frequencies[known], values[known]), name)


def spectrum_at(spectrum: Spectrum, frequencies: Reals) -> Reals:
    """The PSD at these frequencies, held level beyond its ends."""
    known = np.isfinite(spectrum.values) & (spectrum.values > 0)
    return np.exp(np.interp(frequencies, spectrum.frequencies[known], np.log(spectrum.values[known])))


def gaussian_noise(spectrum: Spectrum, count: int, rate: float, rng: np.random.Generator) -> Reals:
    """Stationary noise with this one-sided PSD: (count,)."""
    scale = np.sqrt(spectrum_at(spectrum, np.fft.rfftfreq(count, 1 / rate)) * rate * count / 4)
    return np.fft.irfft(scale * rng.standard_normal(2 * len(scale)).view(complex), count)


def estimate_spectrum(samples: Reals, rate: float, seconds: float = 4.0) -> Spectrum:
    """Welch's median estimate from half-overlapping segments of this length, as searches make it."""
    from scipy.signal import welch

    frequencies, values = welch(samples, rate, nperseg=round(seconds * rate), average="median", detrend=False)
    return Spectrum(frequencies[1:-1], values[1:-1], "Welch estimate")
