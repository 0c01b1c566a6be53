"""Chebyshev series on [-1, 1], with coefficients by FFT."""

import numpy as np

from fastsky.core.arrays import Reals


def nodes(count: int) -> Reals:
    """The zeros of T_count, rising: (node,)."""
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)


def to_unit(values: Reals, low: float, high: float) -> Reals:
    """Map [low, high] linearly onto [-1, 1]."""
    return (2 * values - (low + high)) / (high - low)


def coefficients(values: np.ndarray) -> np.ndarray:
    """The series through values at `nodes`, real or complex as they are: (..., node) to (..., term)."""
    count = values.shape[-1]
    mirrored = np.fft.fft(np.concatenate([values[..., ::-1], values], axis=-1))[..., :count]
    series = mirrored * (np.exp(-0.5j * np.pi * np.arange(count) / count) / count)
    series[..., 0] /= 2
    return series if np.iscomplexobj(values) else series.real


def polynomials(x: Reals, count: int) -> Reals:
    """T_k(x) for k below count: (term, *x.shape)."""
    table = np.ones((count, *x.shape))
    table[1:2] = x
    twice = 2 * x
    for k in range(2, count):
        np.multiply(twice, table[k - 1], out=table[k])
        table[k] -= table[k - 2]
    return table
