"""The paper's form of precession: Chebyshev polynomials times a waveform that does not precess.

The 2l + 1 functions of a precessing mode are one carrier, the mode as seen from the frame that follows the
orbital plane, times factors that change only as that plane turns. Those are expanded in T_k(phi_z(f)).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import lal
import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.core.records import record
from fastsky.dsp import chebyshev
from fastsky.dsp.timegrid import TimeGrid, cubic_weights
from fastsky.likelihood.overlaps import Overlaps, correlate, gram
from fastsky.models.modes import Basis

MAX_TERMS = 1024
_NODES = 4 * MAX_TERMS
_CHUNK = 32  # polynomials held at once, at every frequency


def precession_angle(template: Template, frequencies: Reals) -> Reals:
    """phi_z, the angle through which L has turned about J at these rising dominant-mode frequencies.

    This is simple precession at leading order. The expansion needs only a smooth variable along which
    the cycles are evenly spaced, so the approximant's own angle would serve no better.
    """
    total = template.mass1 + template.mass2
    shares = np.array([template.mass1, template.mass2]) / total
    spin = shares**2 @ np.reshape(template.spins, (2, 3))
    eta = shares.prod()
    speed = np.cbrt(np.pi * total * lal.MTSUN_SI * frequencies)
    momentum = np.hypot(eta / speed + spin[2], np.hypot(spin[0], spin[1]))
    # The precession rate J (2 + 3q/2) v^6 over the inspiral rate 32 eta v^9 / 5.
    rate = momentum * (2 + 1.5 * shares.min() / shares.max()) * 5 / (32 * eta * speed**3)
    return np.concatenate([[0], np.cumsum((rate[1:] + rate[:-1]) / 2 * np.diff(speed))])


@record
class ModeExpansion:
    """One mode's functions as sum_k coefficients[n, k] T_k(x(f)) carrier(f)."""

    carrier: Complexes  # (frequency,), zero where the mode has ended
    x: Reals  # the precession angle or ln f, scaled to [-1, 1]: (frequency,)
    coefficients: Complexes  # (2l + 1, term)

    @classmethod
    def of(cls, functions: Complexes, variable: Reals) -> Self:
        """Expand functions (2l + 1, frequency) in a rising variable (frequency,), to MAX_TERMS terms."""
        amplitude = np.linalg.norm(functions, axis=0)
        live = np.flatnonzero(amplitude > 1e-9 * amplitude.max())
        carrier = np.zeros(len(variable), complex)
        if len(live) < 4:
            return cls(carrier, np.zeros(len(variable)), np.zeros((len(functions), MAX_TERMS), complex))
        span = slice(live[0], live[-1] + 1)
        unit = functions[:, span] / np.maximum(amplitude[span], np.finfo(float).tiny)
        # The carrier takes all the phase that the functions gain together, which leaves the least rotation.
        steps = np.angle((unit[:, :-1].conj() * unit[:, 1:]).sum(axis=0))
        phase = np.exp(1j * np.concatenate([[0], np.cumsum(steps)]))
        carrier[span] = amplitude[span] * phase
        x = np.clip(chebyshev.to_unit(variable, variable[live[0]], variable[live[-1]]), -1, 1)
        bins = np.arange(len(phase), dtype=float)
        at_nodes = _resample(unit / phase, np.interp(chebyshev.nodes(_NODES), x[span], bins))
        return cls(carrier, x, chebyshev.coefficients(at_nodes)[:, :MAX_TERMS])

    def cut(self, terms: int) -> Self:
        return type(self)(self.carrier, self.x, self.coefficients[:, :terms])

    def chunks(self) -> Iterator[tuple[Complexes, Reals]]:
        """Successive groups of terms: coefficients (2l + 1, term) and polynomials (term, frequency)."""
        before, current = self.x, np.ones_like(self.x)  # T_-1 = T_1 starts the recurrence
        for first in range(0, self.coefficients.shape[1], _CHUNK):
            part = self.coefficients[:, first : first + _CHUNK]
            polynomials = np.empty((part.shape[1], len(self.x)))
            for row in polynomials:
                row[:] = current
                before, current = current, 2 * self.x * current - before
            yield part, polynomials

    def functions(self) -> Complexes:
        """What the series sums to: (2l + 1, frequency)."""
        return self.carrier * sum(part @ polynomials for part, polynomials in self.chunks())


@record
class Expansion:
    """A precessing basis in Chebyshev form."""

    modes: tuple[ModeExpansion, ...]

    @classmethod
    def of(cls, basis: Basis, frequencies: Reals, logarithmic: bool = False) -> Self:
        """The series of every mode, in the precession angle or in ln f, to MAX_TERMS terms."""
        modes = []
        for mode, functions in zip(basis.layout.modes, _by_mode(basis), strict=True):
            # Harmonic m reaches a frequency when the dominant one is at 2/m of it.
            dominant = frequencies * 2 / mode.order
            variable = np.log(dominant) if logarithmic else precession_angle(basis.template, dominant)
            modes.append(ModeExpansion.of(functions, variable))
        return cls(tuple(modes))

    @classmethod
    def within(cls, basis: Basis, data: ConditionedData, tolerance: float, logarithmic: bool = False) -> Self:
        """The shortest series whose noise-weighted error is within this share of the signal's norm."""
        weights = data.weights.sum(axis=0)
        exact, full = _by_mode(basis), cls.of(basis, data.band.frequencies, logarithmic)
        # LAL's interpolated angles are a little rough, and most so in the loudest mode: it gets most room.
        norms = np.sqrt([_power(functions, weights) for functions in exact])
        allowed = tolerance**2 * (norms @ norms) * norms / norms.sum()
        parts = zip(full.modes, exact, allowed, strict=True)
        return cls(tuple(_shortened(mode, functions, weights, error) for mode, functions, error in parts))

    @property
    def terms(self) -> list[int]:
        return [mode.coefficients.shape[1] for mode in self.modes]

    @cached_property
    def functions(self) -> Complexes:
        """The basis as the series give it: (basis, frequency)."""
        return np.concatenate([mode.functions() for mode in self.modes])

    def overlaps(self, data: ConditionedData, grid: TimeGrid) -> Overlaps:
        """The paper's C_k(t), one for each polynomial, summed into the overlaps of the basis's functions."""
        series = [
            sum(part.conj() @ correlate(data, rows * mode.carrier, grid) for part, rows in mode.chunks())
            for mode in self.modes
        ]
        # Modes have different angles, so their cross terms come from the summed series and not from H_k.
        norms = gram(data, self.functions)
        return Overlaps(data.gps_ns, data.detectors, np.concatenate(series, axis=1), norms, grid)


def _by_mode(basis: Basis) -> list[Complexes]:
    return np.split(basis.functions, np.cumsum([2 * mode.degree + 1 for mode in basis.layout.modes])[:-1])


def _power(functions: Complexes, weights: Reals) -> float:
    return float(np.sum(np.abs(functions) ** 2 @ weights))


def _shortened(mode: ModeExpansion, exact: Complexes, weights: Reals, allowed: float) -> ModeExpansion:
    """Guess the length from the coefficients, then lengthen it until the measured error is allowed."""
    left_out = np.cumsum((np.abs(mode.coefficients[:, ::-1]) ** 2).sum(axis=0)) / 2
    terms = max(1, int(np.count_nonzero(left_out * _power(mode.carrier, weights) > allowed)))
    while _power(mode.cut(terms).functions() - exact, weights) > allowed:
        if terms >= MAX_TERMS:
            raise InputError(
                f"{MAX_TERMS} Chebyshev terms do not follow this template's precession to within "
                'precession_tolerance. Raise it, or set precession = "harmonics", which is exact.'
            )
        terms = min(MAX_TERMS, terms + 1 + terms // 4)
    return mode.cut(terms)


def _resample(values: Complexes, positions: Reals) -> Complexes:
    """Values (..., bin) between the bins, by cubic interpolation that reaches to both ends."""
    first = np.clip(positions.astype(int) - 1, 0, values.shape[-1] - 4)
    weights = cubic_weights(positions - first - 1)
    return np.sum([weight * values[..., first + tap] for tap, weight in enumerate(weights)], axis=0)
