"""Chebyshev expansions in frequency, panel by panel.

A smooth curve is known by its values at each panel's Chebyshev nodes, so a sum over the band's many bins
becomes a sum over a few nodes. One series over the whole band would let a ringdown, or the fast phase of a
faint merger, spoil the expansion everywhere; with panels an error stays where it arises.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from fastsky.core.arrays import Booleans, Complexes, Reals
from fastsky.core.records import record
from fastsky.dsp import chebyshev
from fastsky.dsp.band import Band, phasor
from fastsky.dsp.timegrid import TimeGrid

TERMS = 16  # in each panel
MOST_NODES = 640  # splitting stops here
_RATIO = 1.6  # of a panel's top frequency to its bottom one, before any is split
_FEWEST = 3  # panels, even in an early warning's narrow band
_MOST_BINS = 256  # in a block
_SWING = 5.0  # radians by which exp(2 pi i f t) may turn across half a block: 16 more terms follow it to 1e-8
_TO_SERIES = chebyshev.coefficients(np.eye(TERMS))  # (node, term)


@record
class _Blocks:
    """One panel's bins in equal blocks. A few points in each stand for its bins, in any smooth sum."""

    nodes: slice
    bins: slice
    starts: Reals  # (block,), Hz
    offsets: Reals  # of the points within a block: (point,), Hz
    spread: Reals  # each bin's part in each point: (bin of a block, point)
    cardinal: Reals  # the curve that is 1 at each node and 0 at the others: (node, block x point)

    def moments(self, values: np.ndarray) -> np.ndarray:
        """(..., bin of the band) to (..., block x point)."""
        padded = np.zeros(
            (*values.shape[:-1], len(self.starts) * len(self.spread)), np.result_type(values, float)
        )
        padded[..., : self.bins.stop - self.bins.start] = values[..., self.bins]
        return (padded.reshape(-1, len(self.spread)) @ self.spread).reshape(*values.shape[:-1], -1)


@record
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
        for blocks in self._plain_blocks:
            total[..., blocks.nodes] = blocks.moments(values) @ blocks.cardinal.T
        return total

    def correlate(self, values: Complexes, grid: TimeGrid) -> Complexes:
        """`compress` of values x exp(2 pi i f t), on the grid: (..., bin) to (..., node, time)."""
        total = np.zeros((*values.shape[:-1], len(self.frequencies), grid.count), np.complex64)
        turns = 2 * np.pi * grid.times
        carrier = grid.carrier * (turns - turns[0])
        for blocks in self._blocks(2 * _SWING / np.abs(turns).max(), 2 * TERMS):
            waves = phasor(np.outer(blocks.starts, turns) - carrier)[:, None]
            waves = waves * phasor(np.outer(blocks.offsets, turns))
            rows = (blocks.moments(values)[..., None, :] * blocks.cardinal).astype(np.complex64)
            found = rows.reshape(-1, rows.shape[-1]) @ waves.reshape(-1, grid.count)
            total[..., blocks.nodes, :] = found.reshape(*rows.shape[:-1], -1)
        return total

    def truncation(self, curves: Complexes) -> Reals:
        """The squared error of the expansion, judged by its last terms: (..., node) to (..., panel)."""
        last = curves.reshape(-1, TERMS) @ _TO_SERIES[:, -2:].astype(curves.dtype)
        squares = last.real**2 + last.imag**2
        return (squares[:, 0] + squares[:, 1]).reshape(*curves.shape[:-1], -1)

    @cached_property
    def _plain_blocks(self) -> list[_Blocks]:
        return list(self._blocks(_MOST_BINS * self.band.step, TERMS))

    def _blocks(self, width: float, points: int) -> Iterator[_Blocks]:
        """Each panel that holds any bins, in blocks of at most this many Hz and this many points."""
        band = self.band
        bounds = np.clip(np.ceil(self.edges / band.step - 1e-6) - band.first, 0, band.count).astype(int)
        for panel in np.flatnonzero(np.diff(bounds)).tolist():
            first, end = bounds[panel : panel + 2].tolist()
            count = math.ceil((end - first) / max(1, int(width / band.step)))
            size = math.ceil((end - first) / count)
            places, spread = _stand_ins(size, points)
            starts = (band.first + np.arange(first, end, size)) * band.step
            inside = chebyshev.to_unit(
                np.add.outer(starts, places * band.step), *self.edges[panel : panel + 2]
            )
            cardinal = _TO_SERIES @ chebyshev.polynomials(inside.ravel(), TERMS)
            nodes = slice(panel * TERMS, (panel + 1) * TERMS)
            yield _Blocks(nodes, slice(first, end), starts, places * band.step, spread, cardinal)


@lru_cache(maxsize=128)
def _stand_ins(size: int, points: int) -> tuple[Reals, Reals]:
    """The places of at most this many points within a block of bins, and `_Blocks.spread`."""
    if size <= points:
        return np.arange(size, dtype=float), np.eye(size)
    unit = chebyshev.polynomials(np.linspace(-1, 1, size), points)
    return (size - 1) * (chebyshev.nodes(points) + 1) / 2, (chebyshev.coefficients(np.eye(points)) @ unit).T


def without_extrinsic(slopes: Complexes, frequencies: Reals, power: Reals) -> Complexes:
    """Derivatives of ln h (k, node), less what a change of amplitude, phase or time can mimic."""
    share = (power + 1e-300) / (power + 1e-300).sum()
    offset = frequencies - share @ frequencies
    centred = slopes - (slopes @ share)[:, None]
    return centred - 1j * np.outer(centred.imag @ (share * offset) / (share @ offset**2), offset)
