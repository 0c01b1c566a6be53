"""Several tries at the binary's orientation for each sky position and time. The twin of csrc/orientation.h.

Once the detectors' series are interpolated, another orientation costs only a few multiplications. The sum of
the tries' weights is an unbiased estimate of the likelihood integrated over orientation, and the chain keeps
one try, picked by weight. `beta` is the inverse temperature.

"Orientation proposals" in docs/reference/method.md derives the densities.
"""

from dataclasses import dataclass

import numpy as np

from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.sampler.threefry import halves

_QUIET_NORM = 0.25


@dataclass(frozen=True)
class Tries:
    """Each array is (try, proposal), or (proposal,) once one is picked."""

    snr: Reals  # (d|h) / sqrt(h|h), at the best phase where that is free
    norm: Reals  # (h|h) at unit distance
    density: Reals  # of all the tries together, over the prior's
    first: Complexes  # the two numbers that the chain keeps as its orientation
    second: Complexes


def abs2(z: Complexes) -> Reals:
    return z.real**2 + z.imag**2


def turned_by(turns: Reals) -> Complexes:
    return np.exp(2j * np.pi * turns)


def pick(tries: Tries, beta: float, uniform: Reals) -> tuple[Tries, Reals]:
    """Pick by a rough marginal likelihood. Also the log weight, but for the distance table's term."""
    log_reach = 1.5 * np.log(tries.norm + _QUIET_NORM)  # the volume within which the signal would be heard
    fit = 0.5 * beta * np.maximum(tries.snr, 0) ** 2
    top = fit.max(axis=0)
    held = np.cumsum(np.exp(fit - top + log_reach) / tries.density, axis=0)
    at = (uniform * held[-1] > held[:-1]).sum(axis=0), np.arange(len(top))
    chosen = Tries(*(values[at] for values in vars(tries).values()))
    return chosen, top + np.log(held[-1]) - beta * log_reach[at]


def try_dominant(
    antenna: Complexes, series: Complexes, sigma2: Reals, beta: float, words: tuple[Integers, Integers]
) -> Tries:
    """Two tries near face-on, two near face-off and two near the best fit. Inputs are (proposal, detector).

    With p = (1 + cos i) / 2 = 1 - m, the response is conj(F) right + F left, where F is the antenna pattern
    at psi = 0, right = p^2 exp(2i psi) and left = m^2 exp(-2i psi). The likelihood is Gaussian in these two.
    """
    diagonal = (sigma2 * abs2(antenna)).sum(axis=1) + 1e-18
    coupling = (sigma2 * antenna**2).sum(axis=1) / diagonal
    heard_right, heard_left = (antenna * series).sum(axis=1), (antenna.conj() * series).sum(axis=1)
    size = abs2(heard_right) + abs2(heard_left) + 1e-18
    heard_right, heard_left, power = heard_right / size**0.5, heard_left / size**0.5, size / diagonal

    # The ridge keeps the fit finite where the network hears one polarisation only.
    loudness = beta * power + 4
    ridge = 1.00001 + 2 / loudness
    best_right = ridge * heard_right - coupling * heard_left
    best_left = ridge * heard_left - coupling.conj() * heard_right
    fit = (heard_right.conj() * best_right + heard_left.conj() * best_left).real + 1e-9
    determinant = ridge**2 - abs2(coupling)
    spread = 4 * determinant**2 / (loudness * fit + determinant)

    (height, turn), (radius, aside) = map(halves, words)
    rights, lefts = [], []
    for sign in (1, -1):  # the second three mirror the first, which cancels some of their noise
        p = (0.5 + sign * (height - 0.5)) ** (1 / 8)
        large, small = p**2 + 0j, sign * turned_by(turn) * (1 - p) ** 2
        # A step with density (1 + |step|^2 / spread)^-3, in the direction that the data do not hear.
        step = sign * turned_by(aside) * np.sqrt(spread * ((0.5 + sign * (radius - 0.5)) ** -0.5 - 1))
        right, left = best_right - step * heard_left.conj(), best_left + step * heard_right.conj()
        scale = ((abs2(right) + 1e-30) ** 0.25 + (abs2(left) + 1e-30) ** 0.25) ** 2
        rights += [large, small, right / scale]
        lefts += [small, large, left / scale]
    right, left = np.array(rights), np.array(lefts)
    p, m = np.sqrt(np.abs(right)), np.sqrt(np.abs(left))

    overlap = abs2(right.conj() * heard_right + left.conj() * heard_left) + 1e-12
    norm = np.maximum(abs2(right) + abs2(left) + 2 * (right.conj() * left * coupling).real, 1e-7)
    miss = abs2(best_right * left - best_left * right)
    near_fit = 8 * (fit * spread) ** 2 * overlap * (p * m / (overlap * spread + miss + 1e-24)) ** 3
    near_poles = 8 * (p**7 + m**7)
    return Tries(np.sqrt(power * overlap / norm), diagonal * norm, 2 * (near_poles + near_fit), right, left)
