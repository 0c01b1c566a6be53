"""The dominant mode at any masses and aligned spins, on any frequencies, and the carrier it rides on."""

import re
from typing import Self

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.core.records import record
from fastsky.dsp.band import Band
from fastsky.marginals.intrinsic.prior import values_of
from fastsky.waveforms.generate import MEGAPARSEC, approximant, lal_options, quiet_lal

# These twist up IMRPhenomXAS or add harmonics to it, so it is their dominant mode.
_BUILT_ON_XAS = re.compile("IMRPhenomX(HM|P|PHM|O4a|PNR)$")
_FAINT = 1e-3  # of the inspiral's amplitude: here the ringdown is over


def waveforms(template: Template, parameters: Reals, frequencies: Reals) -> Complexes:
    """h0 at 1 Mpc for each row of NAMES: (row, frequency). It is zero where LAL cannot make it."""
    name = "IMRPhenomXAS" if _BUILT_ON_XAS.match(template.waveform) else template.waveform
    number, options = approximant(name)[0], lal_options(template)
    sequence = lal.CreateREAL8Sequence(len(frequencies))
    sequence.data = frequencies
    made = np.zeros((len(parameters), len(frequencies)), complex)
    with quiet_lal():
        for row, (mass1, mass2, spin1, spin2) in zip(made, parameters.tolist(), strict=True):
            try:
                plus, _ = lalsim.SimInspiralChooseFDWaveformSequence(
                    0.0, mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, 0.0, 0.0, spin1, 0.0, 0.0, spin2,
                    template.reference_frequency, MEGAPARSEC, 0.0, options, number, sequence,
                )  # fmt: skip
            except RuntimeError:
                continue
            row[:] = plus.data.data
    made[~np.isfinite(made).all(axis=1)] = 0
    return made


def own_waveform(template: Template, frequencies: Reals) -> Complexes:
    """The template's dominant mode: (frequency,)."""
    made = waveforms(template, values_of(template)[None], frequencies)[0]
    if not made.any():
        raise InputError(
            f"LAL cannot evaluate {template.waveform} on chosen frequencies, which --refine and "
            "--marginalize intrinsic need. Try --approximant IMRPhenomXAS."
        )
    return made


@record
class Carrier:
    """A template's phase, carried on in a straight line past its ringdown, where lighter binaries reach.

    Nearby waveforms divided by it are smooth. Dividing by the template itself would fail where it fades.
    """

    template: Template
    waveform: Complexes  # the template on the band: (frequency,)
    band: Band
    last: int  # the bin from which the phase is carried on

    @classmethod
    def of(cls, template: Template, band: Band) -> Self:
        waveform = own_waveform(template, band.frequencies)
        size = np.abs(waveform) * band.frequencies ** (7 / 6)
        return cls(template, waveform, band, max(1, int(np.flatnonzero(size > _FAINT * size.max())[-1])))

    def on_band(self) -> Complexes:
        return self._continued(self.waveform, self.band.frequencies)

    def at(self, frequencies: Reals) -> Complexes:
        return self._continued(own_waveform(self.template, frequencies), frequencies)

    def _continued(self, waveform: Complexes, frequencies: Reals) -> Complexes:
        beyond = frequencies / self.band.step - (self.band.first + self.last)
        turn = np.angle(self.waveform[self.last] * self.waveform[self.last - 1].conj())
        values = waveform.copy()
        # A waveform that fills the band is simply followed, up to the last node.
        past = (beyond > 0) & (self.last < self.band.count - 1)
        values[past] = self.waveform[self.last] * np.exp(1j * turn * beyond[past])
        return values / (np.abs(values) + 1e-300)
