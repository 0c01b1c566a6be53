"""Binaries' waveforms from LAL on chosen frequencies, and the carriers that they ride on."""

import math
import re
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, Self

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.binaries.prior import COLUMNS, masses_at
from fastsky.binaries.twist import Twist
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import INTRINSIC_NAMES, Template
from fastsky.core.masses import chirp_mass
from fastsky.core.records import record
from fastsky.models.modes import QUADRUPOLE, USUAL_MODES, Layout, options_for
from fastsky.waveforms.generate import (
    MEGAPARSEC,
    approximant,
    lal_options,
    lal_sequence,
    quiet_lal,
    tidal_options,
    with_sample,
)
from fastsky.waveforms.time_zero import set_by_last_frequency, with_time_zero

DOMINANT = Layout(QUADRUPOLE, precessing=False)
# These twist up IMRPhenomXAS or add harmonics to it, so it is their dominant mode.
_BUILT_ON_XAS = re.compile("IMRPhenomX(HM|P|PHM|O4a|PNR)$")
_SEPARABLE = ("IMRPhenomXHM", "IMRPhenomXPHM")  # these give the modes asked for, each in a share of the time
_FAINT = 1e-3  # of the inspiral's amplitude: here the ringdown is over
_PAIR = 1e-6  # the relative spacing of two frequencies that give a group delay


def row_of(template: Template) -> Reals:
    """The template, seen face on, as the values of `prior.COLUMNS`."""
    return np.array([*(getattr(template, name) for name in INTRINSIC_NAMES), 0.0])


def with_row(template: Template, row: Reals) -> Template:
    """The template with the masses, spins and any tides in a row of `prior.COLUMNS`."""
    return with_sample(template, dict(zip(COLUMNS, row.tolist(), strict=False)))


def heavier_first(template: Template) -> Template:
    if template.mass1 >= template.mass2:
        return template
    swap = str.maketrans("12", "21")
    return replace(template, **{name.translate(swap): value for name, value in vars(template).items()})


def with_aligned(template: Template, fit: Template) -> Template:
    """The template with a fit's masses, tides and aligned spins, as far as its in-plane spins leave room."""
    planes = math.hypot(template.spin1x, template.spin1y), math.hypot(template.spin2x, template.spin2y)
    room = [math.sqrt(1 - plane**2) * (1 - 1e-12) for plane in planes]
    spin1, spin2 = (
        min(max(spin, -most), most) for spin, most in zip((fit.spin1z, fit.spin2z), room, strict=True)
    )
    template = replace(template, lambda1=fit.lambda1, lambda2=fit.lambda2)
    return replace(template, mass1=fit.mass1, mass2=fit.mass2, spin1z=spin1, spin2z=spin2)


def aligned_rows(binaries: Reals) -> Reals:
    """Rows of (ln chirp mass, asymmetry, spin1z, spin2z) as the values of `prior.COLUMNS`."""
    rows = np.zeros((len(binaries), 9))
    rows[:, :2], rows[:, [4, 7]] = masses_at(binaries[:, 0], binaries[:, 1]), np.clip(binaries[:, 2:], -1, 1)
    return rows


@record
class SignalModel:
    """An approximant, and the harmonics that it has."""

    template: Template  # gives whatever a row of parameters lacks
    layout: Layout = DOMINANT

    def harmonics(self, parameters: Reals, frequencies: Reals) -> Complexes:
        """Each order's h+ and hx at 1 Mpc, for rows of `prior.COLUMNS`: (order, row, 2, frequency).

        The dominant mode has h+ alone. They are zero where LAL cannot make them.
        """
        twistable = self.template.waveform == "IMRPhenomXPHM" and self.layout.modes == USUAL_MODES
        if not (twistable and _twist_holds()):
            return self.from_lal(parameters, frequencies)
        with quiet_lal():
            made = _twist_for(frequencies.tobytes(), self.template.reference_frequency)(parameters)
        if (failed := ~np.isfinite(made).all(axis=(0, 2, 3))).any():
            made[:, failed] = self.from_lal(parameters[failed], frequencies)
        return made

    def from_lal(self, parameters: Reals, frequencies: Reals) -> Complexes:
        """The same, from LAL's whole waveforms."""
        template, layout, name = self.template, self.layout, self.template.waveform
        orders, separable = np.array(layout.orders), name in _SEPARABLE and not layout.dominant
        if separable:
            groups = ([mode for mode in layout.modes if mode.order == order] for order in orders)
            calls = [(0.0, lal_options(template, options_for(modes))) for modes in groups]
        else:  # from as many orbital phases as there are orders
            calls = [(2 * np.pi * k / len(orders), lal_options(template)) for k in range(len(orders))]
        name = "IMRPhenomXAS" if layout.dominant and _BUILT_ON_XAS.match(name) else name
        made = np.zeros((len(calls), len(parameters), 2 - layout.dominant, len(frequencies)), complex)
        with quiet_lal():
            for pairs, (phase, options) in zip(made, calls, strict=True):
                _fill(pairs, parameters, phase, frequencies, name, (template.reference_frequency, options))
        made[:, ~np.isfinite(made).all(axis=(0, 2, 3))] = 0
        if separable or len(orders) == 1:
            return made
        turns = np.exp(-1j * np.outer(orders, [phase for phase, _ in calls]))
        return np.einsum("mk,k...->m...", turns / len(orders), made)


@lru_cache(maxsize=1)
def _twist_for(frequencies: bytes, f_ref: float) -> Twist:
    return Twist(np.frombuffer(frequencies), f_ref)


@cache
def _twist_holds() -> bool:
    """Whether this LAL still makes IMRPhenomXPHM from those parts, by default."""
    row, frequencies = np.array([[30, 10, 0.5, 0.2, 0.3, -0.4, 0.1, -0.2, 1.0]]), np.geomspace(20, 500, 64)
    model = SignalModel(Template(1, 1, approximant="IMRPhenomXPHM"), Layout(USUAL_MODES, precessing=True))
    whole = model.from_lal(row, frequencies)
    return bool(np.abs(Twist(frequencies, 20.0)(row) - whole).max() < 1e-3 * np.abs(whole).max())


def _fill(
    pairs: Complexes,
    parameters: Reals,
    phase: float,
    frequencies: Reals,
    name: str,
    common: tuple[float, Any],
) -> None:
    (f_ref, options), number, count = common, approximant(name)[0], len(frequencies)
    sequence, each_its_own = lal_sequence(with_time_zero(name, frequencies, 1.0)), set_by_last_frequency(name)
    arguments = parameters[:, :9] * ([lal.MSUN_SI] * 2 + [1] * 7)
    plane = (arguments[:, [2, 5]] + 1j * arguments[:, [3, 6]]) * np.exp(-1j * phase)
    arguments[:, [2, 5]], arguments[:, [3, 6]] = plane.real, plane.imag
    for pair, (*bodies, inclination), tides in zip(
        pairs, arguments.tolist(), parameters[:, 9:].tolist(), strict=True
    ):
        if tides:  # LAL writes what follows from them into its dictionary, so each binary gets a new one
            options = tidal_options(name, tides[0], tides[1])
        if each_its_own:
            sequence.data = with_time_zero(name, frequencies, (bodies[0] + bodies[1]) / lal.MSUN_SI)
        try:
            both = lalsim.SimInspiralChooseFDWaveformSequence(
                phase, *bodies, f_ref, MEGAPARSEC, inclination, options, number, sequence
            )
        except RuntimeError:
            pair[:] = np.nan
            continue
        for row, series in zip(pair, both, strict=False):
            row[:] = series.data.data[:count]


@record
class Chirp:
    """One binary's dominant mode as an amplitude and an unwrapped phase, to be read at any frequency.

    Past the ringdown the phase goes on in a straight line, so that it can carry lighter binaries too.
    """

    log_frequencies: Reals  # (point,)
    amplitudes: Reals  # at 1 Mpc, times f^(7/6): (point,)
    corrections: Reals  # the phase, less its leading term: (point,)
    leading: float  # that term at 1 Hz

    @classmethod
    def each(
        cls, template: Template, parameters: Reals, low: float, high: float, points: int
    ) -> dict[int, Self]:
        """By row of `prior.COLUMNS` with aligned spins, those that LAL can make between two frequencies."""
        logs = np.linspace(np.log(low), np.log(high), points)
        pairs = np.exp(logs[:, None] + [0, _PAIR])
        made = SignalModel(replace(template, f_ref=low)).harmonics(parameters, pairs.ravel())[0, :, 0]
        frequencies, chirps = pairs[:, 0], {}
        for index, (row, waveform) in enumerate(zip(parameters, made.reshape(-1, points, 2), strict=True)):
            size = np.abs(waveform[:, 1]) * frequencies ** (7 / 6)
            if np.count_nonzero(size) < 3:
                continue
            leading = -3 / 128 * (np.pi * lal.MTSUN_SI * chirp_mass(row[0], row[1])) ** (-5 / 3)
            newtonian = leading * pairs ** (-5 / 3)
            rest = waveform * np.exp(-1j * newtonian)
            # The slopes tell how many whole turns lie between one frequency and the next.
            slopes = np.angle(rest[:, 1] * rest[:, 0].conj()) * ((logs[1] - logs[0]) / _PAIR)
            expected = np.append(0, np.cumsum(slopes[1:] + slopes[:-1]) / 2)
            phase = newtonian[:, 0] + expected + np.unwrap(np.angle(rest[:, 0]) - expected)
            last = max(1, int(np.flatnonzero(size > _FAINT * size.max())[-1]))
            slope = (phase[last] - phase[last - 1]) / (frequencies[last] - frequencies[last - 1])
            phase[last:] = phase[last] + slope * (frequencies[last:] - frequencies[last])
            chirps[index] = cls(logs, size, phase - newtonian[:, 0], float(leading))
        return chirps

    @classmethod
    def of(cls, template: Template, low: float, high: float) -> Self:
        """The template's, so finely that a binary's harmonics divided by its carriers are smooth."""
        if chirps := cls.each(template, row_of(template)[None], low, high, 4096):
            return chirps[0]
        raise InputError(
            f"LAL cannot evaluate {template.waveform} on chosen frequencies, which --refine and "
            "--marginalize intrinsic need. Try --approximant IMRPhenomXAS."
        )

    def amplitude(self, log_frequencies: Reals) -> Reals:
        return np.interp(log_frequencies, self.log_frequencies, self.amplitudes) * np.exp(
            -7 / 6 * log_frequencies
        )

    def phase(self, log_frequencies: Reals, order: int = 2) -> Reals:
        """Harmonic m reaches f when the dominant one is at 2f/m, and has m/2 of its phase."""
        logs = log_frequencies + np.log(2 / order)
        correction = np.interp(logs, self.log_frequencies, self.corrections)
        return order / 2 * (self.leading * np.exp(-5 / 3 * logs) + correction)
