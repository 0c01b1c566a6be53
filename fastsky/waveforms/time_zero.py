"""Keeping a waveform's time zero at its merger, whatever band is asked for.

Some of LAL's models put time zero at the last frequency asked for, if that is below their merger. A band that
ends at 100 Hz then moves two neutron stars by 2 s. The cure is to ask as far as LAL itself would.
"""

import re

import lal
import numpy as np

from fastsky.core.arrays import Reals

# One more frequency is enough for these.
_SET_BY_LAST_FREQUENCY = re.compile("IMRPhenomX.*Tidal|IMRPhenomNSBH")
# These differentiate a spline through the frequencies asked for, so they need all of them up to the ringdown.
_SET_BY_SPLINE = re.compile("IMRPhenomC|SEOBNRv[12]_ROM(?!.*_HI)|ROM_NRTidal|Lackey")
_END = 0.2  # times c^3 / GM: where LAL ends IMRPhenomNSBH by default, and past every tidal model's merger


def set_by_last_frequency(name: str) -> bool:
    return bool(_SET_BY_LAST_FREQUENCY.search(name))


def needs_whole_band(name: str) -> bool:
    return bool(_SET_BY_SPLINE.search(name))


def with_time_zero(name: str, frequencies: Reals, total_mass: float) -> Reals:
    """What to ask of `SimInspiralChooseFDWaveformSequence`, for the waveform of the full band at these.

    They are the same frequencies, followed by one more if the approximant `name` needs it. Keep the first
    `len(frequencies)` values of LAL's answer. `total_mass` is in solar masses, in the detector frame.
    """
    if not set_by_last_frequency(name):
        return frequencies
    end = _END / (total_mass * lal.MTSUN_SI)
    # IMRPhenomNSBH's time zero moves even past the merger. The others are empty above their last frequency.
    return np.append(frequencies, end if "NSBH" in name else max(end, frequencies[-1] + 1))
