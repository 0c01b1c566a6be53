"""Chebyshev expansions in frequency, panel by panel.

A smooth curve is known by its values at each panel's Chebyshev nodes, so a sum over the band's many bins
becomes a sum over a few nodes. One series over the whole band would let a ringdown, or the fast phase of a
faint merger, spoil the expansion everywhere; with panels an error stays where it arises.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fastsky.core.arrays import Booleans, Complexes, Reals
from fastsky.dsp import chebyshev
from fastsky.dsp.band import Band
from fastsky.dsp.timegrid import TimeGrid
from fastsky.dsp.zoom import Zoom

TERMS = 16  # in each panel
MOST_NODES = 640  # splitting stops here
_RATIO = 1.6  # of a panel's top frequency to its bottom one, before any is split
_FEWEST = 3  # panels, even in an early warning's narrow band
_PIECE = 8192  # bins handled at once
_TO_SERIES = chebyshev.coefficients(np.eye(TERMS))  # (node, term)


@dataclass(frozen=True)
class Panels:
    band: Band
    edges: Reals  # (panel + 1,), Hz

    @classmethod
    def over(cls, band: Band, ratio: float = _RATIO) -> Self:
        low, high = band.first * band.step, (band.first + band.count) * band.step
        count = max(math.ceil(math.log(high / low, ratio)), _FEWEST)
        return cls(band, np.geomspace(low, high, count + 1))

    @cached_property
    def frequencies(self) -> Reals:
        """The nodes, rising: (node,), Hz."""
        widths = np.diff(self.edges)[:, None]
        return (self.edges[:-1, None] + widths * (chebyshev.nodes(TERMS) + 1) / 2).ravel()

    def split(self, which: Booleans) -> Self:
        """The same panels, with these halved: (panel,)."""
        middles = np.sqrt(self.edges[1:] * self.edges[:-1])[which]
        return type(self)(self.band, np.sort(np.concatenate([self.edges, middles])))

    def compress(self, values: np.ndarray) -> np.ndarray:
        """Weights at the nodes that sum a smooth curve as these do on the bins: (..., bin) to (..., node)."""
        total = np.zeros((*values.shape[:-1], len(self.frequencies)), np.result_type(values, float))
        for nodes, bins, cardinal in self._pieces():
            total[..., nodes] += values[..., bins] @ cardinal.T
        return total

    def correlate(self, values: Complexes, grid: TimeGrid) -> Complexes:
        """`compress` of values x exp(2 pi i f t), for every time: (..., bin) to (..., node, time)."""
        total = np.zeros((*values.shape[:-1], len(self.frequencies), grid.count), np.complex64)
        for nodes, bins, cardinal in self._pieces():
            piece = Band(self.band.step, self.band.first + bins.start, bins.stop - bins.start)
            total[..., nodes, :] += Zoom(piece, grid)(values[..., None, bins] * cardinal)
        return total

    def truncation(self, curves: Complexes) -> Reals:
        """The squared error of the expansion, judged by its last terms: (..., node) to (..., panel)."""
        last = curves.reshape(*curves.shape[:-1], -1, TERMS) @ _TO_SERIES[:, -2:]
        return (last.real**2 + last.imag**2).sum(axis=-1)

    def _pieces(self) -> Iterator[tuple[slice, slice, Reals]]:
        """Runs of bins within one panel, with the curve that is 1 at each node and 0 at the others."""
        bounds = np.clip(np.ceil(self.edges / self.band.step - 1e-6) - self.band.first, 0, self.band.count)
        for panel, (low, high) in enumerate(zip(self.edges[:-1], self.edges[1:], strict=True)):
            end = int(bounds[panel + 1])
            for start in range(int(bounds[panel]), end, _PIECE):
                bins = slice(start, min(start + _PIECE, end))
                frequencies = (self.band.first + np.arange(bins.start, bins.stop)) * self.band.step
                terms = chebyshev.polynomials(chebyshev.to_unit(frequencies, low, high), TERMS)
                yield slice(panel * TERMS, (panel + 1) * TERMS), bins, _TO_SERIES @ terms


def phasor(angle: Reals) -> Complexes:
    """exp(i angle) in single precision, which is several times faster."""
    reduced = (angle - 2 * np.pi * np.rint(angle / (2 * np.pi))).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(reduced), np.sin(reduced)
    return result
