"""The tries at psi and the orbital phase where a realisation has harmonics. See twin_orientation.py."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.sampler.threefry import halves
from fastsky.sampler.twin_orientation import Tries, abs2, turned_by

# Tries spread evenly in psi, and tries near its best. Both are odd, because the m = 2 harmonic repeats after
# a quarter turn of psi.
_EVEN, _AIMED = 5, 9
_GOLDEN_TURN = (3 - 5**0.5) / 2


def _unit(z: np.ndarray) -> Complexes:
    return z / np.abs(z)


def _half_angle(z: Complexes) -> Complexes:
    size = np.abs(z) + 1e-9
    return np.where(z.real > 0, size + z, 1j * (size - z))


@dataclass(frozen=True)
class Harmonics:
    """The network's sums at one sky position and time."""

    overlap: Complexes  # (d|h) as terms in cos and sin 2 psi: (2, proposal, harmonic)
    norm: Complexes  # (h|h) as terms in 1, cos and sin 4 psi: (3, proposal, lag)
    beta: float

    @classmethod
    def of(cls, antenna: Complexes, series: Complexes, norms: Complexes, beta: float) -> Self:
        """`series` is (proposal, detector, basis) and `norms` is (proposal, detector, lag, 4)."""
        f, square = antenna[..., None], antenna[..., None] ** 2
        plus, cross = series[..., ::2], series[..., 1::2]
        mean, difference, mixed = (norms[..., k] for k in range(3))
        overlap = [f.real * plus + f.imag * cross, f.imag * plus - f.real * cross]
        norm = [
            abs2(f) * mean,
            square.real * difference + square.imag * mixed,
            square.imag * difference - square.real * mixed,
        ]
        return cls(np.sum(overlap, axis=2), np.sum(norm, axis=2), beta)

    @property
    def main(self) -> Complexes:
        """The m = 2 harmonic's overlap: (2, proposal)."""
        return self.overlap[..., int(self.overlap.shape[2] > 1)]

    def at(self, psi: Complexes, shift: Complexes, spin: Complexes | float = 1.0) -> Tries:
        """The tries at exp(2i psi), with an orbital phase near the m = 2 harmonic's best, turned by `shift`.

        Squeezing the uniform `spin` gives Cauchy peaks at that phase and half a turn from it.
        """
        turn, twice, count = psi[..., None], psi[..., None] ** 2, self.overlap.shape[2]
        overlaps = turn.real * self.overlap[0] + turn.imag * self.overlap[1]
        lags = self.norm[0] + twice.real * self.norm[1] + twice.imag * self.norm[2]
        norm = np.maximum(lags[..., 0].real, 1e-6 * self.norm[0, :, 0].real + 1e-18)
        main = overlaps[..., int(count > 1)]
        if count == 1:
            return Tries(np.abs(main) / np.sqrt(norm), norm, np.ones(norm.shape), psi, np.ones_like(psi))
        width = 1 / np.sqrt(1 + 1.5 * self.beta * abs2(main) / norm)
        aside = np.real(spin) + 1j * width * np.imag(spin)
        phase = _unit(_half_angle(main) * shift * aside)
        powers = phase[..., None] ** np.arange(1, count + 1)
        overlap = (powers.conj() * overlaps).real.sum(axis=-1)
        norm = np.maximum(norm + (powers[..., :-1] * lags[..., 1:]).real.sum(axis=-1), 1e-3 * norm)
        return Tries(overlap / np.sqrt(norm), norm, abs2(aside) / width, psi, phase)


@dataclass(frozen=True)
class Aim:
    """Every array is (proposal,)."""

    psi: Complexes  # exp(2i psi)
    shift: Complexes  # the turn from the m = 2 harmonic's best phase
    width: Reals  # of 2 psi
    power: Reals  # the m = 2 harmonic's best SNR^2

    @classmethod
    def at_main(cls, sums: Harmonics) -> Self:
        """The m = 2 harmonic's SNR^2 is a ratio of quadratic forms in psi, so its peak solves a quadratic."""
        level = sums.norm[0, :, 0].real + 1e-18
        a, b = sums.main / np.sqrt(level)
        tilt = (sums.norm[1, :, 0].real + 1j * sums.norm[2, :, 0].real) / level
        mean, heard = (abs2(a) + abs2(b)) / 2, (abs2(a) - abs2(b)) / 2 + 1j * (a * b.conj()).real
        ridge = 1.00001 + 2 / (sums.beta * mean + 4)  # keeps the aim off a psi at which nothing is heard
        first, second = ridge**2 - abs2(tilt), mean * ridge - (heard * tilt.conj()).real
        best = (second + np.sqrt(np.maximum(second**2 - first * (mean**2 - abs2(heard)), 0))) / first
        psi = _unit(_half_angle(towards := heard - best * tilt))
        bend = np.abs(towards) / (ridge + (tilt.conj() * psi**2).real)
        return cls(psi, np.ones_like(psi), 1 / np.sqrt(1 + sums.beta * bend), best)

    def at_all(self, sums: Harmonics) -> Self:
        """Take the best of the four peaks that the m = 2 harmonic cannot tell apart, and climb it."""
        signs = np.array([[1, -1, 1, -1], [1, 1, -1, -1]])
        chosen = signs[:, sums.at(signs[0, :, None] * self.psi, signs[1, :, None] + 0j).snr.argmax(axis=0)]
        aim = replace(self, psi=chosen[0] * self.psi, shift=chosen[1] + 0j)
        for in_psi in (False, True) * 2:
            step = np.minimum(4 * aim.width if in_psi else 3 / np.sqrt(sums.beta * aim.power + 1), 0.2)
            moved = (aim._turned(sums, in_psi, side * step) for side in (-1, 0, 1))
            low, middle, high = ((snr := sums.at(each.psi, each.shift).snr) * np.abs(snr) for each in moved)
            bend = np.maximum(2 * middle - low - high, np.abs(high - low) / 8 + 1e-3)
            aim = aim._turned(sums, in_psi, step * (high - low) / (2 * bend))
        return aim

    def _turned(self, sums: Harmonics, in_psi: bool, angle: Reals) -> Self:
        turn = np.exp(1j * np.arctan(angle))
        if not in_psi:
            return replace(self, shift=self.shift * turn)
        # The phase rests on a square root, which must keep its sign.
        before, after = (
            _half_angle(psi.real * sums.main[0] + psi.imag * sums.main[1])
            for psi in (self.psi, self.psi * turn)
        )
        return replace(
            self, psi=self.psi * turn, shift=np.where((before * after.conj()).real < 0, -1, 1) * self.shift
        )


def try_harmonics(
    antenna: Complexes,
    series: Complexes,
    norms: Complexes,
    beta: float,
    loud: bool,
    words: tuple[Integers, Integers],
) -> Tries:
    sums = Harmonics.of(antenna, series, norms, beta)
    aim = Aim.at_main(sums)
    if loud and sums.overlap.shape[2] > 1:
        aim = aim.at_all(sums)
    places = np.append(np.arange(_EVEN) / _EVEN, np.arange(_AIMED) / _AIMED)[:, None]
    off = turned_by(halves(words[0])[0] + places)
    off[_EVEN:] = _unit(off[_EVEN:].real + 1j * aim.width * off[_EVEN:].imag)
    spin = turned_by(halves(words[1])[0] + np.arange(len(places))[:, None] * _GOLDEN_TURN)
    tries = sums.at(aim.psi * off, aim.shift, spin)
    return replace(
        tries,
        density=tries.density * (_EVEN + _AIMED * aim.width / ((aim.width * off.real) ** 2 + off.imag**2)),
    )
