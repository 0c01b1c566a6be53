"""Removing stretches of data so that nothing in them reaches the likelihood.

Zeroing a stretch would let loud lines and low-frequency noise leak across the band. Inpainting fills it
with whatever makes (d|d) least, which is the same as marginalising over its samples.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastsky.conditioning.segment import Hole
from fastsky.conditioning.stream import Stream
from fastsky.core.arrays import Complexes, Reals
from fastsky.dsp.band import fast_length
from fastsky.dsp.toeplitz import solve_toeplitz

_RIDGE = 1e-9  # frequencies outside the band have no weight, so the equations alone do not fix the filling
_SWEEPS = 3  # holes are filled in turn, and feel each other only through the tails of the whitening filter


def merged(holes: Sequence[Hole], within: float = 0.1) -> tuple[Hole, ...]:
    """The holes in order, with those that come within these seconds of each other joined."""
    joined: list[Hole] = []
    for start, end in sorted(holes):
        if joined and start <= joined[-1][1] + within:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return tuple(joined)


def with_holes(raw: Stream, holes: Sequence[Hole] = ()) -> Stream:
    """The stream with these holes and its own hard edges inpainted."""
    holes = merged([*holes, *raw.segment.hard_edges])
    return replace(raw, strain=inpaint(raw, raw.strain, holes), holes=holes) if holes else raw


def inpaint(stream: Stream, spectrum: Complexes, holes: Sequence[Hole]) -> Complexes:
    """The spectrum (frequency,) less its projection on every signal that lives within the holes."""
    band = stream.band
    bins = slice(band.first, band.first + band.count)
    size = 2 * fast_length(int(1.05 * bins.stop))
    rate = size * band.step

    def to_time(values: Complexes | Reals) -> Reals:
        padded = np.zeros(size // 2 + 1, complex)
        padded[bins] = values
        return np.fft.irfft(padded)

    kernel = to_time(stream.weights)
    kernel[0] *= 1 + _RIDGE
    overwhitened = to_time(stream.weights * spectrum)
    places = [np.arange(np.floor(start * rate), np.ceil(end * rate) + 1).astype(int) for start, end in holes]
    filling = np.zeros(size)
    for _ in range(_SWEEPS if len(places) > 1 else 1):
        for place in places:
            target = overwhitened[place % size]
            for other in places:
                if other is not place:
                    lags = np.arange(place[0] - other[-1], place[-1] - other[0] + 1)
                    target -= np.convolve(kernel[lags % size], filling[other % size], "valid")
            filling[place % size] = solve_toeplitz(kernel[: len(place)], target)
    return spectrum - np.fft.rfft(filling)[bins]
