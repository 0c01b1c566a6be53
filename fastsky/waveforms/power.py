"""|h0|^2 from any approximant, as BAYESTAR takes it. With SNR series, a template sets nothing else."""

import math

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.dsp.band import Band
from fastsky.waveforms.generate import MEGAPARSEC, lal_options, look_up, polarisations, quiet_lal


def circular_power(template: Template, band: Band) -> Reals:
    """Of the circular polarisation seen face on, at 1 Mpc: (frequency,).

    A post-Newtonian order in the approximant's name holds for the amplitude too, unless it says "restricted".
    """
    name, options = template.waveform, lal_options(template)
    number, order = look_up(name)
    lalsim.SimInspiralWaveformParamsInsertPNAmplitudeOrder(
        options, 0 if "restricted" in name.lower() else order
    )
    if lalsim.SimInspiralImplementedFDApproximants(number):
        plus, cross = polarisations(template, band, options=options)
        return np.abs(plus + 1j * cross) ** 2 / 4
    nyquist = 2.0 ** math.ceil(math.log2(2 * max(band.frequencies[-1], 1024)))
    try:
        with quiet_lal():
            first, second = lalsim.SimInspiralFD(
                template.mass1 * lal.MSUN_SI, template.mass2 * lal.MSUN_SI, *template.spins,
                MEGAPARSEC, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, template.f_low, nyquist, 0.0, options, number,
            )  # fmt: skip
    except RuntimeError:
        raise InputError(
            f"{name} gives no waveform for masses {template.mass1:g} and {template.mass2:g} with these spins "
            f"above {template.f_low:g} Hz. Lower --f-low, or try --approximant IMRPhenomXAS."
        ) from None
    power = np.abs(first.data.data + 1j * second.data.data) ** 2 / 4
    return np.interp(band.frequencies, first.deltaF * np.arange(len(power)), power)
