"""A cubic spline for series that are made in the frequency domain.

Its kernel is O-MOMS (Blu, Thevenaz and Unser 2001, IEEE Trans. Image Process. 10, 1069). It has four taps, as
Lagrange's cubic has, and is as accurate on a grid over twice as coarse. The price is that the grid holds the
spline's coefficients, and not the series' values. In the frequency domain they are only a factor apart.

A series has only positive frequencies. With a carrier from their middle taken out, it turns more slowly, and
the grid can be coarser by half as much again, or more.
"""

import numpy as np

from fastsky.core.arrays import Reals

# The weights of the points at -1, 0, 1 and 2, as polynomials in a position between 0 and 1: (tap, power).
SPLINE = np.array([[8, -22, 21, -7], [26, 3, -42, 21], [8, 18, 21, -21], [0, 1, 0, 7]]) / 42
_STEPS = np.geomspace(2e-3, 1e-5, 90)  # seconds: those that `spline_grid` tries


def sharpening(cycles: Reals) -> Reals:
    """The factor from a series to its coefficients, at these cycles in each step."""
    return 1 / _response(np.minimum(np.abs(cycles), 0.5))


def spline_grid(frequencies: Reals, power: Reals, snr: float, tolerance: float) -> tuple[float, float]:
    """The step in seconds at which the spline moves ln L by the tolerance at most, and its carrier in Hz.

    `power` is each frequency's part of SNR^2, in any unit, for each signal to be served: (signal, frequency).
    The error is that of the signal at this network SNR, with that of a loud noise peak.
    """
    shares, snr = power / (power.sum(axis=1, keepdims=True) + 1e-300), max(snr, 10.0)

    def moved(error: Reals) -> Reals:
        return snr * (snr * (shares @ error) + 4 * np.sqrt(shares @ error**2)).max(axis=0)

    carriers = np.geomspace(frequencies[0], frequencies[-1], 48)
    carrier = carriers[moved(np.square(np.square(frequencies[:, None] - carriers))).argmin()]
    too_long = moved(_error(np.outer(np.abs(frequencies - carrier), _STEPS)))[:-1] > tolerance
    return float(_STEPS[np.count_nonzero(too_long)]), float(carrier)


def _error(cycles: Reals) -> Reals:
    """The most by which the spline misses a wave of unit size: the sum of its aliases."""
    nearest = np.array([_response(cycles - 1), _response(cycles + 1)])
    # All the responses add up to that of the taps at a grid point, and those further out have one sign.
    further = SPLINE[1, 0] + 2 * SPLINE[0, 0] * np.cos(2 * np.pi * cycles) - _response(cycles) - sum(nearest)
    return np.where(cycles < 0.5, (np.abs(nearest).sum(axis=0) + np.abs(further)) * sharpening(cycles), 1.0)


def _response(cycles: Reals) -> Reals:
    return np.square(np.square(np.sinc(cycles))) * (1 - (2 * np.pi * cycles) ** 2 / 42)
