"""The template through one detector's data: its SNR at every time, and how frequencies share it."""

import math
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.dsp.band import Band, fast_length, padded_ifft, phasors

_BINS = 8  # of equal expected power
DEGREES = 2 * _BINS - 3  # of freedom: amplitude, phase and time are fitted
_SAMPLES_PER_CYCLE = 16  # of the bandwidth: a sampled peak then misses at most 4% of SNR^2
_FAINT_TAIL = 0.002  # of the template's power, left out of the series


class Matched:
    def __init__(self, band: Band, strain: Complexes, weights: Reals, waveform: Complexes) -> None:
        power = weights * (waveform.real**2 + waveform.imag**2)
        total = float(power.sum()) or 1.0
        self.band = band
        # z(t) = sum(terms exp(2 pi i f t))
        self.terms: Complexes = strain * waveform.conj() * (weights / math.sqrt(total))
        self.shares = power / total  # of the template's power: (frequency,)
        self.running = np.cumsum(self.shares)

    def bins_below(self, share: float) -> int:
        """How many bins it takes to hold this share of the power."""
        return min(int(np.searchsorted(self.running, share)) + 1, self.band.count)

    @cached_property
    def bandwidth(self) -> float:
        """The standard deviation of frequency, Hz."""
        index = np.arange(self.band.count, dtype=float)
        mean = float(self.shares @ index)
        return self.band.step * math.sqrt(max(float(self.shares @ (index * index)) - mean**2, 1.0))

    @cached_property
    def _size(self) -> Reals:
        """|z(t)| over one period of the transform, from the trigger's time on."""
        count = self.bins_below(1 - _FAINT_TAIL)
        size = fast_length(max(count, math.ceil(_SAMPLES_PER_CYCLE * self.bandwidth / self.band.step)))
        return np.abs(padded_ifft(self.terms[:count] * math.sqrt(size), size))

    @property
    def rate(self) -> float:
        """Of the series, Hz."""
        return len(self._size) * self.band.step

    def between(self, start: float, end: float) -> tuple[Reals, Reals]:
        """Times that just cover these seconds from the trigger, and |z|^2 there. In noise its mean is 2."""
        index = np.arange(math.floor(start * self.rate), math.ceil(end * self.rate) + 1)
        return index / self.rate, self._size.take(index, mode="wrap").astype(float) ** 2

    def peak(self, start: float, end: float) -> tuple[float, float]:
        """The time and the height of the highest |z|^2."""
        times, values = self.between(start, end)
        return float(times[values.argmax()]), float(values.max())

    def residual(self, time: float) -> Self:
        """The same for the data less the template, at its best amplitude and phase for this time."""
        rest, turn = copy(self), phasors(self.band, time)
        rest.terms = self.terms - (self.terms @ turn) * self.shares * turn.conj()
        vars(rest).pop("_size", None)
        return rest

    def at(self, time: float) -> tuple[float, float]:
        """|z|^2, and chi-squared: how unevenly z comes from bands of equal power (Allen, gr-qc/0405045)."""
        edges = np.searchsorted(self.running, np.arange(_BINS) / _BINS, side="right")
        edges = np.array(sorted({0, *edges[1:][edges[1:] < self.band.count].tolist()}))
        shares = np.maximum(np.add.reduceat(self.shares, edges), 1e-12)
        parts = np.add.reduceat(self.terms * phasors(self.band, time), edges)
        residual = (parts - shares * parts.sum()) / np.sqrt(shares)
        # A small error in time turns each part in proportion to its frequency. That is no misfit.
        centres = np.add.reduceat(self.shares * self.band.frequencies, edges) / shares
        tilt = np.sqrt(shares) * (centres - shares @ centres)
        turned = (residual * np.exp(-1j * np.angle(parts.sum()))).imag @ tilt
        chi_squared = np.vdot(residual, residual).real - turned**2 / (tilt @ tilt + 1e-30)
        return float(abs(parts.sum()) ** 2), float(chi_squared)
