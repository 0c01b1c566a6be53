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
_FLOOR = 1e-4  # of the mean weight: with a deeper stop band, the preconditioner would ring
_SETTLED = 8, 3.0  # conjugate gradients stop when this many steps lower (d|d) by less than this
_MOST_STEPS = 150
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
        for hole, place in zip(holes, places, strict=True):
            target = overwhitened[place % size]
            for other in places:
                if other is not place:
                    lags = np.arange(place[0] - other[-1], place[-1] - other[0] + 1)
                    target -= np.convolve(kernel[lags % size], filling[other % size], "valid")
            column, found = kernel[: len(place)], None
            if hole[1] > stream.segment.end and any(hole[1] == edge[1] for edge in stream.segment.hard_edges):
                found = _descend(
                    column, target, _predictor(stream.weights, bins, size)[: len(place)], size / 2
                )
            filling[place % size] = _solve_toeplitz(column, target) if found is None else found
    return spectrum - np.fft.rfft(filling)[bins]


def _predictor(weights: Reals, bins: slice, size: int) -> Reals:
    """The causal filter that colours white noise as the weights imply, from their folded cepstrum."""
    padded = np.full(size // 2 + 1, _FLOOR * weights.mean())
    padded[bins] += weights
    cepstrum = np.fft.irfft(-np.log(padded) / 2)
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))


def _descend(column: Reals, target: Reals, predictor: Reals, scale: float) -> Reals | None:
    """Conjugate gradients, for the long hole at the end of the data. None if they do not settle.

    The predictor inverts the matrix of a hole without end (Wiener-Hopf), so few steps are needed.
    `scale` turns the quadratic form into (d|d).
    """
    count = len(column)
    size = fast_length(2 * count)

    def convolved(values: Reals, spectrum: Complexes) -> Reals:
        return np.fft.irfft(spectrum * np.fft.rfft(values, size), size)[:count]

    matrix = np.fft.rfft(np.concatenate([column, np.zeros(size - 2 * count + 1), column[:0:-1]]))
    causal = np.fft.rfft(predictor, size)
    solution, direction, residual = np.zeros(count), np.zeros(count), target.copy()
    gains, previous = [], 1.0
    for _ in range(_MOST_STEPS):
        guess = convolved(convolved(residual, causal.conj()), causal)
        norm = float(residual @ guess)
        direction = guess + norm / previous * direction
        image = convolved(direction, matrix)
        if not (norm > 0 and (curvature := float(direction @ image)) > 0):
            return None
        solution += norm / curvature * direction
        residual -= norm / curvature * image
        gains.append(scale * norm * norm / curvature)
        previous = norm
        if len(gains) >= 2 * _SETTLED[0] and sum(gains[-_SETTLED[0] :]) < _SETTLED[1]:
            return solution
    return None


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
