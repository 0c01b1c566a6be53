"""Whether a signal is long enough for the Earth's rotation to matter. Every model holds it still."""

import math

import lal
import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.event import Template
from fastsky.core.masses import chirp_mass
from fastsky.core.notices import warn

_SPIN = 2 * math.pi / lal.DAYSID_SI  # rad/s
# Root mean squares over the sky for the LIGO and Virgo sites, for each radian that the Earth turns: the
# fractional change in the antenna response, and the change in arrival time. The tests take both from LAL.
RESPONSE_CHANGE, DELAY_CHANGE = 1.5, 0.0095  # 1, and seconds


def rotation_error(template: Template, frequencies: Reals, power: Reals) -> float:
    """The typical norm of what the rotation changes in a signal of SNR 1. `power` is |h|^2 / S there."""
    frequencies, power = frequencies[power > 0], power[power > 0]
    mass = chirp_mass(template.mass1, template.mass2) * lal.MTSUN_SI
    before_merger = 5 / 256 * mass ** (-5 / 3) * (math.pi * frequencies) ** (-8 / 3)
    change = _SPIN * before_merger * np.hypot(RESPONSE_CHANGE, 2 * math.pi * frequencies * DELAY_CHANGE)
    return math.sqrt(power @ change**2 / power.sum())


def check_rotation(template: Template, frequencies: Reals, power: Reals, snr: float) -> None:
    """Warn if the change has an SNR above 1.

    Below that no parameter can move by a standard deviation (Lindblom, Owen and Brown, arXiv:0809.3844).
    """
    if (error := snr * rotation_error(template, frequencies, power)) > 1:
        warn(
            "earth-rotation",
            "This signal is so long that the Earth turns during it, which the map leaves out. That could "
            f"move the map by up to {error:.1f} standard deviations. Raise --f-low.",
        )
