"""A binary's harmonics from LAL on chosen frequencies, and the carriers that they ride on."""

from dataclasses import replace
from typing import Any, Self

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.event import Template
from fastsky.core.masses import chirp_mass
from fastsky.core.records import record
from fastsky.dsp.band import Band
from fastsky.marginals.intrinsic.aligned_waveforms import own_waveform
from fastsky.models.modes import Layout, options_for
from fastsky.waveforms.generate import MEGAPARSEC, approximant, lal_options, quiet_lal

_SEPARABLE = ("IMRPhenomXHM", "IMRPhenomXPHM")  # these give the modes asked for, each in a share of the time
_FAINT = 1e-2  # of the inspiral's amplitude: here the ringdown is over
_CARRIER_POINTS = 8192


def harmonics(template: Template, layout: Layout, parameters: Reals, frequencies: Reals) -> Complexes:
    """h+ and hx of each order at 1 Mpc, for rows of `prior.COLUMNS`: (order, row, 2, frequency).

    The bodies are numbered as in the template. They are zero where LAL cannot make them.
    """
    orders = np.array(layout.orders)
    if template.waveform in _SEPARABLE:
        groups = ([mode for mode in layout.modes if mode.order == order] for order in orders)
        calls = [(0.0, lal_options(template, options_for(modes))) for modes in groups]
    else:  # from as many orbital phases as there are orders
        calls = [(2 * np.pi * k / len(orders), lal_options(template)) for k in range(len(orders))]
    number, sequence = approximant(template.waveform)[0], lal.CreateREAL8Sequence(len(frequencies))
    sequence.data = frequencies
    made = np.zeros((len(calls), len(parameters), 2, len(frequencies)), complex)
    with quiet_lal():
        for pairs, (phase, options) in zip(made, calls, strict=True):
            _fill(pairs, parameters, phase, (template.reference_frequency, options, number, sequence))
    made[:, ~np.isfinite(made).all(axis=(0, 2, 3))] = 0
    if template.waveform in _SEPARABLE or len(orders) == 1:
        return made
    turns = np.exp(-1j * np.outer(orders, [phase for phase, _ in calls]))
    return np.einsum("mk,k...->m...", turns / len(orders), made)


def _fill(pairs: Complexes, parameters: Reals, phase: float, common: tuple[Any, ...]) -> None:
    f_ref, *rest = common
    arguments = parameters * ([lal.MSUN_SI] * 2 + [1] * 7)
    plane = (arguments[:, [2, 5]] + 1j * arguments[:, [3, 6]]) * np.exp(-1j * phase)
    arguments[:, [2, 5]], arguments[:, [3, 6]] = plane.real, plane.imag
    for pair, (*bodies, inclination) in zip(pairs, arguments.tolist(), strict=True):
        try:
            plus, cross = lalsim.SimInspiralChooseFDWaveformSequence(
                phase, *bodies, f_ref, MEGAPARSEC, inclination, *rest
            )
            pair[0], pair[1] = plus.data.data, cross.data.data
        except RuntimeError:
            pair[:] = np.nan


@record
class Carriers:
    """Harmonic m of a template reaches f when the dominant one is at 2f/m, and has m/2 of its phase.

    Nearby binaries' harmonics divided by these are smooth. They have no zeros, as a real harmonic may.
    """

    log_frequencies: Reals  # (point,)
    correction: Reals  # the dominant mode's phase, less its leading term: (point,)
    leading: float  # the leading term at 1 Hz

    @classmethod
    def of(cls, template: Template, band: Band, orders: tuple[int, ...]) -> Self:
        """`template` has aligned spins. Past its ringdown the phase goes on in a straight line."""
        low, high = band.first * band.step, (band.first + band.count) * band.step
        frequencies = np.geomspace(2 * low / max(orders), 2 * high / min(orders), _CARRIER_POINTS)
        waveform = own_waveform(replace(template, f_ref=frequencies[0]), frequencies)
        leading = -3 / 128 * (np.pi * lal.MTSUN_SI * chirp_mass(template.mass1, template.mass2)) ** (-5 / 3)
        newtonian = leading * frequencies ** (-5 / 3)
        phase = newtonian + np.unwrap(np.angle(waveform * np.exp(-1j * newtonian)))
        size = np.abs(waveform) * frequencies ** (7 / 6)
        last = max(1, int(np.flatnonzero(size > _FAINT * size.max())[-1]))
        slope = (phase[last] - phase[last - 1]) / (frequencies[last] - frequencies[last - 1])
        phase[last:] = phase[last] + slope * (frequencies[last:] - frequencies[last])
        return cls(np.log(frequencies), phase - newtonian, leading)

    def at(self, order: int, frequencies: Reals) -> Complexes:
        dominant = 2 * frequencies / order
        correction = np.interp(np.log(dominant), self.log_frequencies, self.correction)
        return np.exp(0.5j * order * (self.leading * dominant ** (-5 / 3) + correction))
