"""When the template passes through each frequency, and which frequencies it is asked to cover."""

import math
import re

import lal
import lalsimulation as lalsim

from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.waveforms.generate import duration

# Data published at 4096 Hz are spoiled above here, and no binary has a useful share of its SNR there.
_DEFAULT_TOP = 1700.0  # Hz
_LAST_FREQUENCY = 0.4  # times c^3 / GM: past the ringdown of every harmonic
_TIMING = 0.12  # seconds by which a merger in a detector may miss the trigger time
_HAS_HARMONICS = re.compile("HM|XO4|XPNR|NRSur|NRHybSur")
_INSPIRAL_ONLY = re.compile("TaylorF2")  # LAL carries these on as far as it is asked to
_LAST_ORBIT = 1 / (6**1.5 * math.pi)  # times c^3 / GM


def _mass_seconds(template: Template) -> float:
    return float((template.mass1 + template.mass2) * lal.MTSUN_SI)


def last_frequency(template: Template) -> float:
    """The frequency in Hz above which the template is empty."""
    return _LAST_FREQUENCY / _mass_seconds(template)


def top_frequency(template: Template) -> float:
    """The top of the band in Hz, before the data and the spectra have their say."""
    top = template.f_high or max(min(_DEFAULT_TOP, last_frequency(template)), 2 * template.f_low)
    if not _INSPIRAL_ONLY.search(template.waveform):
        return top
    last_orbit = _LAST_ORBIT / _mass_seconds(template)
    if last_orbit < 1.05 * template.f_low:
        raise InputError(
            f"{template.waveform} ends at the last stable orbit, {last_orbit:.3g} Hz for these masses, which "
            f"leaves nothing above {template.f_low:g} Hz. Use --approximant IMRPhenomXAS."
        )
    return min(top, last_orbit)


def highest_harmonic(template: Template) -> int:
    return 4 if _HAS_HARMONICS.search(template.waveform) else 2


def seconds_left(template: Template, frequency: float) -> float:
    """The best estimate of the time from this dominant-mode frequency to the merger."""
    if frequency * _mass_seconds(template) > 0.015:  # near the last stable orbit, where the series fails
        return 0.0
    masses = template.mass1 * lal.MSUN_SI, template.mass2 * lal.MSUN_SI
    spin = lalsim.SimInspiralTaylorF2ReducedSpinComputeChi(*masses, template.spin1z, template.spin2z)
    return max(float(lalsim.SimInspiralTaylorF2ReducedSpinChirpTime(frequency, *masses, spin, 7)), 0.0)


def start_time(template: Template, frequency: float) -> float:
    """Seconds from the trigger before which the dominant mode is surely below this frequency."""
    return -duration(template, frequency) - _TIMING


def end_time(template: Template, frequency: float) -> float:
    """Seconds from the trigger after which the signal is above this frequency, or has rung down."""
    left = seconds_left(template, frequency)
    if left == 0:
        return _TIMING + 100 * _mass_seconds(template)
    blur = math.sqrt(8 * left / (3 * frequency))  # a sharp cut in frequency is spread over 1 / sqrt(df/dt)
    return _TIMING - left + min(1.5 * blur, left)


def is_early_warning(template: Template) -> bool:
    """Whether the template was cut so long before the merger that the data need not reach it."""
    return template.f_high is not None and end_time(template, template.f_high) < -0.5


def frequency_at(template: Template, time: float, *, ending: bool = False) -> float:
    """The inverse of `start_time`, or of `end_time`: infinite if the signal has merged by then."""
    law = end_time if ending else start_time
    low, high = 0.1, last_frequency(template)
    if law(template, high) <= time:
        return math.inf
    for _ in range(24):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if law(template, middle) < time else (low, middle)
    return low if ending else high
