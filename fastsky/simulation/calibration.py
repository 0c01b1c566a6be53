"""Random calibration errors: a Gaussian process in ln f for the amplitude, and another for the phase."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from fastsky.core.arrays import Complexes, Reals

_CROSSINGS = 3.0  # mean number of zero crossings in the band
_NODES = np.linspace(-0.1, 1.1, 241)  # ln f, from 0 at the bottom of the band to 1 at the top


@cache
def _factor() -> Reals:
    """A square root of the squared-exponential covariance, whose scale follows from Rice's formula."""
    scale = 1 / (math.pi * _CROSSINGS)
    variances, shapes = np.linalg.eigh(np.exp(-0.5 * (np.subtract.outer(_NODES, _NODES) / scale) ** 2))
    # The symmetric root does not depend on the signs that the solver gives its eigenvectors.
    return (shapes * np.sqrt(np.where(variances > 1e-9, variances, 0))) @ shapes.T


def draw_error(
    rng: np.random.Generator, amplitude: float, degrees: float, f_low: float, f_high: float
) -> Callable[[Reals], Complexes]:
    """One detector's (1 + dA) exp(i dphi), with these standard deviations."""
    gain, phase = rng.standard_normal((2, len(_NODES))) @ _factor()
    factors = (1 + amplitude * gain) * np.exp(1j * math.radians(degrees) * phase)
    return lambda frequencies: np.interp(
        np.log(frequencies / f_low) / math.log(f_high / f_low), _NODES, factors
    )
