"""IMRPhenomXPHM from LAL's parts, in about half of LAL's time.

LAL works out the precession angles anew for each mode, although harmonic m at f uses the angles of the
dominant one at 2f/m. Here they are asked for once, and the modes are twisted up as in Pratten et al. 2021
(arXiv:2004.06503). The dominant harmonic gets LAL's own angles, and the others interpolate between them.
"""

import math
from typing import Any

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.dsp.band import phasor
from fastsky.models.modes import USUAL_MODES, Mode, options_for
from fastsky.waveforms.generate import MEGAPARSEC, lal_sequence

_ABOVE = 2 ** (np.arange(1, 7) / 6)  # where the angles are asked for above the last node, as its multiples
# For about one binary in 300, LAL's usual angles fail and it turns to others. This version raises instead.
_STRICT = 222
_TAPS = 6  # of the interpolation


class Twist:
    """What can be prepared for one set of frequencies."""

    def __init__(self, frequencies: Reals, f_ref: float) -> None:
        octave = np.count_nonzero(frequencies < 2 * frequencies[0])  # the one below turns faster
        below = frequencies[0] * 0.5 ** np.linspace(1, 0, 3 * octave // 2 + 1, endpoint=False)
        known = np.concatenate([below, frequencies, frequencies[-1] * _ABOVE])
        self.f_ref, self.nodes, self.known = f_ref, lal_sequence(frequencies), lal_sequence(known)
        # Where each harmonic finds its angles among the known ones: order 2, and then orders 1, 3 and 4.
        self.dominant = slice(len(below), len(below) + len(frequencies))
        self.to_others = _lagrange(np.log(known), np.log([2 * frequencies / m for m in (1, 3, 4)]).ravel())
        self.calls = [(mode.degree, -mode.order, _untwisted(mode)) for mode in USUAL_MODES]
        self.options = lal.CreateDict()
        lalsim.SimInspiralWaveformParamsInsertPhenomXPrecVersion(self.options, _STRICT)

    def __call__(self, parameters: Reals) -> Complexes:
        """Orders 1 to 4 for rows of `prior.COLUMNS`, as in `SignalModel.harmonics`. NaN where LAL fails."""
        modes, (alpha, gamma, cosine), views = self._parts(parameters)
        smooth = np.array([-(alpha + gamma), alpha - gamma, np.arccos(np.clip(cosine, -1, 1))]) / 2
        tilt, turn = phasor(views[:, :1] / 2), phasor(2 * views[:, 1:])
        circular = np.zeros((2, 4, *modes.shape[1:]), np.complex64)
        others = (np.concatenate(smooth) @ self.to_others).reshape(3, len(parameters), -1)
        angles = smooth[..., self.dominant], *np.split(others, 3, axis=2)
        for order, (first, second, half) in zip((2, 1, 3, 4), angles, strict=True):
            # Cayley-Klein parameters: from the orbit's frame to that of J, and on to the line of sight.
            a = phasor(first) * np.cos(half, dtype=np.float32)
            b = phasor(second) * np.sin(half, dtype=np.float32)
            a, b = tilt.real * a + tilt.imag * b, tilt.real * b - tilt.imag * a
            for mode, own in zip(USUAL_MODES, modes, strict=True):
                if mode.order == order:
                    factor = turn * math.sqrt((2 * mode.degree + 1) / (16 * math.pi))
                    right, left = (_wigner(mode.degree, m, a, b) for m in (-order, order))
                    circular[0, order - 1] += own * (right * factor)
                    circular[1, order - 1] += own * (left * (factor * (-1) ** mode.degree)).conj()
        return np.stack([circular[0] + circular[1], 1j * (circular[0] - circular[1])], axis=2)

    def _parts(self, parameters: Reals) -> tuple[Complexes, Reals, Reals]:
        """The modes in the orbit's frame (mode, row, frequency); alpha, gamma and cos beta (3, row, known);
        and theta_JN with the polarisation's turn (row, 2).
        """
        count, f_ref = len(parameters), self.f_ref
        modes = np.zeros((len(USUAL_MODES), count, self.nodes.length), np.complex64)
        angles, views = np.zeros((3, count, self.known.length)), np.zeros((count, 2))
        arguments = parameters[:, :9] * ([lal.MSUN_SI] * 2 + [1] * 7)
        for row, (*bodies, inclination) in enumerate(arguments.tolist()):
            try:
                for own, (degree, order, options) in zip(modes, self.calls, strict=True):
                    own[row] = lalsim.SimIMRPhenomXPHMFrequencySequenceOneMode(
                        self.nodes, degree, order, *bodies, MEGAPARSEC, inclination, 0.0, f_ref, options
                    )[0].data.data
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


def _untwisted(mode: Mode) -> Any:
    options = options_for([mode])
    lalsim.SimInspiralWaveformParamsInsertPhenomXPHMPrecModes(options, 1)
    return options


def _lagrange(known: Reals, wanted: Reals) -> Reals:
    """The matrix that interpolates from the nearest few points: (known, wanted)."""
    first = np.clip(np.searchsorted(known, wanted) - _TAPS // 2, 0, len(known) - _TAPS)
    index, same = first + np.arange(_TAPS)[:, None], np.eye(_TAPS, dtype=bool)[..., None]
    near, matrix = known[index], np.zeros((len(known), len(wanted)))
    weights = np.where(same, 1, (wanted - near) / (near[:, None] - near + same)).prod(axis=1)
    np.put_along_axis(matrix, index, weights, axis=0)
    return matrix


def _wigner(degree: int, order: int, a: Complexes, b: Complexes) -> Complexes:
    """Wigner's D(degree; 2, order) of the rotation with Cayley-Klein parameters a and b."""
    norm = math.sqrt(math.comb(2 * degree, degree + order) / math.comb(2 * degree, degree + 2))
    least, most = max(0, order - 2), min(degree + order, degree - 2)
    terms = [
        (-1) ** (k + order) * norm * math.comb(degree + order, k) * math.comb(degree - order, 2 - order + k)
        for k in range(least, most + 1)
    ]
    total: Any = terms[0]
    if most > least:
        near = a.real**2 + a.imag**2
        total = sum(term * near ** (most - least - k) * (1 - near) ** k for k, term in enumerate(terms))
    for base, power in ((a, order + 2), (b, order - 2)):
        factor = base if power >= 0 else base.conj()
        for _ in range(abs(power)):
            total = total * factor
    return total
