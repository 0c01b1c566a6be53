"""IMRPhenomXPHM from LAL's parts, in about half of LAL's time.

LAL works out the precession angles anew for each mode, although harmonic m at f uses the angles of the
dominant one at 2f/m. Here they are asked for once, and the modes are twisted up as in Pratten et al. 2021
(arXiv:2004.06503). The dominant harmonic gets LAL's own angles, and the others interpolate between them.
"""

import ctypes
import math
from functools import cache
from typing import Any

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.libraries import address, compiled_library, fields
from fastsky.dsp.band import phasor
from fastsky.models.modes import USUAL_MODES, Mode, options_for
from fastsky.waveforms.generate import MEGAPARSEC, lal_sequence

_ABOVE = 2 ** (np.arange(1, 7) / 6)  # where the angles are asked for above the last node, as its multiples
# For about one binary in 300, LAL's usual angles fail and it turns to others. This version raises instead.
_STRICT = 222
# csrc/twist.c has the same three: the harmonics, the taps of the interpolation, and a polynomial's terms.
_ORDERS, _TAPS, _TERMS = 4, 6, 3


class _Arrays(ctypes.Structure):
    _fields_ = [
        *fields(ctypes.c_ssize_t, "modes rows nodes known"),
        *fields(ctypes.c_void_p, "orders polynomials first weights untwisted turns views twisted"),
    ]


class Twist:
    """What can be prepared for one set of frequencies."""

    def __init__(self, frequencies: Reals, f_ref: float) -> None:
        octave = np.count_nonzero(frequencies < 2 * frequencies[0])  # the one below turns faster
        below = frequencies[0] * 0.5 ** np.linspace(1, 0, 3 * octave // 2 + 1, endpoint=False)
        known = np.concatenate([below, frequencies, frequencies[-1] * _ABOVE])
        self.f_ref, self.nodes, self.known = f_ref, lal_sequence(frequencies), lal_sequence(known)
        wanted = np.outer(2 / np.arange(1, _ORDERS + 1), frequencies)
        self.first, self.weights = _lagrange(np.log(known), np.log(wanted))
        self.options = lal.CreateDict()
        lalsim.SimInspiralWaveformParamsInsertPhenomXPrecVersion(self.options, _STRICT)

    def __call__(self, parameters: Reals) -> Complexes:
        """Orders 1 to 4 for rows of `prior.COLUMNS`, as in `SignalModel.harmonics`. NaN where LAL fails."""
        untwisted, (alpha, gamma, cosine), views = self._parts(parameters)
        # What the rotations take, in turns: half of each angle, but twice the polarisation's.
        turns = np.array([-(alpha + gamma), alpha - gamma, np.arccos(np.clip(cosine, -1, 1))]) / (4 * np.pi)
        views = views * [1 / (4 * np.pi), 1 / np.pi]
        if not (library := compiled_library("fastsky.binaries._twist")):
            return self._twisted(untwisted, turns, views)
        twisted = np.empty((_ORDERS, len(parameters), 2, self.nodes.length), np.complex64)
        arrays = *_wigner_table(), self.first, self.weights, untwisted, turns, views, twisted
        packed = _Arrays(*untwisted.shape, self.known.length, *map(address, arrays))
        library.fastsky_twist(ctypes.byref(packed))
        return twisted

    def _twisted(self, untwisted: Complexes, turns: Reals, views: Reals) -> Complexes:
        """The twin of csrc/twist.c."""
        tilt, turn = phasor(2 * np.pi * views.T[..., None])
        orders, polynomials = _wigner_table()
        twisted = []
        for order, (first, weights) in enumerate(zip(self.first, self.weights, strict=True), start=1):
            angles = phasor(
                2 * np.pi * (turns[..., first[:, None] + np.arange(_TAPS)] * weights).sum(axis=-1)
            )
            # Cayley-Klein parameters: from the orbit's frame to that of J, and on to the line of sight.
            a, b = angles[0] * angles[2].real, angles[1] * angles[2].imag
            a, b = tilt.real * a + tilt.imag * b, tilt.real * b - tilt.imag * a
            near, own = a.real**2 + a.imag**2, orders == order
            powers = np.array([near**k for k in range(_TERMS)])
            right, left = np.einsum("mhk,krn,mrn->hrn", polynomials[own], powers, untwisted[own])
            right = right * turn * _raised(a, 2 - order) * _raised(b, -2 - order)
            left = left * (turn * _raised(a, 2 + order) * _raised(b, order - 2)).conj()
            twisted.append(np.stack([right + left, 1j * (right - left)], axis=1))
        return np.array(twisted)

    def _parts(self, parameters: Reals) -> tuple[Complexes, Reals, Reals]:
        """The modes in the orbit's frame (mode, row, frequency); alpha, gamma and cos beta (3, row, known);
        and theta_JN with the polarisation's turn (row, 2).

        Each of LAL's functions gets all the rows in turn, which keeps its code in the processor's cache. The
        modes come first, since LAL's angles are slightly off until a process has made a waveform.
        """
        count, f_ref = len(parameters), self.f_ref
        modes = np.zeros((len(USUAL_MODES), count, self.nodes.length), np.complex64)
        angles, views = np.zeros((3, count, self.known.length)), np.zeros((count, 2))
        binaries = (parameters[:, :9] * ([lal.MSUN_SI] * 2 + [1] * 7)).tolist()
        for own, mode in zip(modes, USUAL_MODES, strict=True):
            which, options = (self.nodes, mode.degree, -mode.order), _untwisted(mode)
            for row, (*bodies, inclination) in enumerate(binaries):
                try:
                    own[row] = lalsim.SimIMRPhenomXPHMFrequencySequenceOneMode(
                        *which, *bodies, MEGAPARSEC, inclination, 0.0, f_ref, options
                    )[0].data.data
                except RuntimeError:
                    own[row] = np.nan
        for row, (*bodies, inclination) in enumerate(binaries):
            try:
                found = lalsim.SimIMRPhenomXPMSAAngles(
                    self.known, *bodies, inclination, f_ref, 2, self.options
                )
                angles[:, row] = [each.data for each in found[:3]]
                *_, theta, _, _, zeta = lalsim.SimIMRPhenomXPCalculateModelParametersFromSourceFrame(
                    *bodies[:2], f_ref, 0.0, inclination, *bodies[2:], self.options
                )
                views[row] = theta, zeta
            except RuntimeError:
                modes[:, row] = np.nan
        return modes, angles, views


@cache
def _untwisted(mode: Mode) -> Any:
    options = options_for([mode])
    lalsim.SimInspiralWaveformParamsInsertPhenomXPHMPrecModes(options, 1)
    return options


def _lagrange(known: Reals, wanted: Reals) -> tuple[Integers, Reals]:
    """For each wanted point, the first of the nearest few known ones, and their weights: (..., tap)."""
    first = np.clip(np.searchsorted(known, wanted) - _TAPS // 2, 0, len(known) - _TAPS).astype(np.int64)
    near, same = known[first[..., None] + np.arange(_TAPS)][..., None], np.eye(_TAPS, dtype=bool)
    factors = (wanted[..., None, None] - near) / (near.swapaxes(-1, -2) - near + same)
    return first, np.ascontiguousarray(np.where(same, 1, factors).prod(axis=-2))


@cache
def _wigner_table() -> tuple[Integers, Reals]:
    """Each mode's order, and its polynomials for the right and the left hand: (mode, hand, term)."""
    polynomials = [
        math.sqrt((2 * degree + 1) / (16 * math.pi))
        * np.array([_wigner(degree, -order), (-1) ** degree * _wigner(degree, order)])
        for degree, order in USUAL_MODES
    ]
    return np.array([mode.order for mode in USUAL_MODES], np.int64), np.array(polynomials, np.float32)


def _wigner(degree: int, order: int) -> Reals:
    """Wigner's D(degree; 2, order) is a^(order + 2) b^(order - 2) times this polynomial in |a|^2.

    a and b are the rotation's Cayley-Klein parameters, and a negative power stands for the conjugate's.
    """
    norm = math.sqrt(math.comb(2 * degree, degree + order) / math.comb(2 * degree, degree + 2))
    least, most, terms = max(0, order - 2), min(degree + order, degree - 2), np.zeros(_TERMS)
    for k in range(least, most + 1):
        size = (-1) ** (k + order) * math.comb(degree + order, k) * math.comb(degree - order, 2 - order + k)
        for j in range(k - least + 1):  # it multiplies |a|^(2 most - 2k) (1 - |a|^2)^(k - least)
            terms[most - k + j] += norm * size * (-1) ** j * math.comb(k - least, j)
    return terms


def _raised(values: Complexes, power: int) -> Complexes:
    return (values if power >= 0 else values.conj()) ** abs(power)
