"""A cubic spline for series that are made in the frequency domain.

Its kernel is O-MOMS (Blu, Thevenaz and Unser 2001, IEEE Trans. Image Process. 10, 1069). It has four taps, as
Lagrange's cubic has, and is as accurate on a grid over twice as coarse. The price is that the grid holds the
spline's coefficients, and not the series' values. In the frequency domain they are only a factor apart.
"""

import numpy as np

from fastsky.core.arrays import Reals

# The weights of the points at -1, 0, 1 and 2, as polynomials in a position between 0 and 1: (tap, power).
SPLINE = np.array([[8, -22, 21, -7], [26, 3, -42, 21], [8, 18, 21, -21], [0, 1, 0, 7]]) / 42
_STEPS = np.geomspace(2e-3, 1e-5, 90)  # seconds: those that `spline_step` tries


def sharpening(cycles: Reals) -> Reals:
    """The factor from a series to its coefficients, at these cycles in each step."""
    return 1 / _response(np.minimum(cycles, 0.5))


def spline_step(frequencies: Reals, power: Reals, snr: float, tolerance: float) -> float:
    """The step in seconds at which the spline moves ln L by the tolerance at most, at this network SNR.

    `power` is |h|^2 / S in any unit: (detector, frequency).
    The error is that of the signal, with that of a loud noise peak.
    """
    starts = np.arange(0, len(frequencies), len(frequencies) // 100 + 1)
    shares = np.add.reduceat(power, starts, axis=1) / power.sum(axis=1, keepdims=True)
    cycles, snr = np.outer(frequencies[np.append(starts[1:], 0) - 1], _STEPS), max(snr, 10.0)
    aliases = sum(np.abs(_response(cycles + whole)) for whole in (-2, -1, 1, 2)) * sharpening(cycles)
    error = np.where(cycles < 0.5, aliases, 1.0)
    moved = snr * (snr * (shares @ error) + 4 * np.sqrt(shares @ error**2)).max(axis=0)
    return float(_STEPS[np.count_nonzero(moved[:-1] > tolerance)])


def _response(cycles: Reals) -> Reals:
    return np.square(np.square(np.sinc(cycles))) * (1 - (2 * np.pi * cycles) ** 2 / 42)
