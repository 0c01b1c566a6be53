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

_RIDGE = 1e-9  # frequencies outside the band have no weight, so the equations alone do not fix the filling
_FLOOR = 1e-6  # the same for a causal filter, which rings longer the deeper its stop band is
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
    *inner, last = holes
    if last[1] < max(
        (end for _, end in stream.segment.hard_edges if end > stream.segment.end), default=np.inf
    ):
        return _fill(stream, spectrum, holes)
    spectrum = _continue(stream, spectrum, last)
    for _ in range(_SWEEPS - 1 if inner else 0):
        spectrum = _continue(stream, _fill(stream, spectrum, inner), last)
    return spectrum


def _sampling(stream: Stream) -> tuple[slice, int, float]:
    """The band's bins in a real transform that holds it, that transform's length, and its rate in Hz."""
    band = stream.band
    size = 2 * fast_length(int(1.05 * (band.first + band.count)))
    return slice(band.first, band.first + band.count), size, size * band.step


def _continue(stream: Stream, spectrum: Complexes, hole: Hole) -> Complexes:
    """Fill a hole that no data follow, in a few transforms.

    Under a causal whitening filter, the best continuation is the one whose whitened samples are zero.
    That filter is the minimum-phase root of the weights, which folding their cepstrum gives.
    """
    bins, size, rate = _sampling(stream)
    weights = np.zeros(size // 2 + 1)
    weights[bins] = stream.weights
    cepstrum = np.fft.irfft(np.log(weights + _FLOOR * weights.mean()) / 2)
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    causal = np.exp(np.fft.rfft(cepstrum)[bins])
    padded = np.zeros(size // 2 + 1, complex)
    padded[bins] = spectrum * causal * (stream.weights > 0)
    white = np.fft.irfft(padded)
    white[np.arange(np.floor(hole[0] * rate), np.ceil(hole[1] * rate) + 1).astype(int) % size] = 0
    return np.fft.rfft(white)[bins] / causal


def _fill(stream: Stream, spectrum: Complexes, holes: Sequence[Hole]) -> Complexes:
    bins, size, rate = _sampling(stream)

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
            filling[place % size] = _solve_toeplitz(kernel[: len(place)], target)
    return spectrum - np.fft.rfft(filling)[bins]


def _solve_toeplitz(column: Reals, target: Reals) -> Reals:
    """Levinson's recursion for a symmetric, positive definite matrix. SciPy's takes longer to import."""
    count = len(column)
    backwards = column[::-1].copy()
    predictor, solution = np.zeros((2, count))
    predictor[0], error = 1.0, column[0]
    solution[0] = target[0] / error
    for order in range(1, count):
        row = backwards[count - 1 - order : count - 1]
        reflection = -(row @ predictor[:order]) / error
        predictor[: order + 1] += reflection * predictor[order::-1]
        error *= 1 - reflection * reflection
        solution[: order + 1] += (target[order] - row @ solution[:order]) / error * predictor[order::-1]
    return solution
