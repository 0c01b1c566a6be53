"""The viewing angle of a precessing binary, in coordinates that the precession leaves nearly constant."""

import lal
import numpy as np

from fastsky.core.arrays import Complexes, Reals


def line_of_sight(
    cosine: Reals,
    azimuth: Reals,
    masses: Reals,
    aligned: Reals,
    plane: Complexes,
    frequencies: tuple[float, float],
) -> tuple[Reals, Reals]:
    """The inclination and azimuth in the frame of the orbit at the first frequency, in radians.

    `cosine` and `azimuth` (in turns) place the observer about the total angular momentum J at the second
    frequency. That is where the signal is heard, so the azimuth does not wind as the spins change. The
    masses, the aligned spins and the in-plane spins (x + iy) are each (binary, body).
    """
    total = masses.sum(axis=1)
    shares = masses / total[:, None]
    along, across = (shares**2 * aligned).sum(axis=1), (shares**2 * plane).sum(axis=1)
    eta = shares.prod(axis=1)
    speed = np.minimum(np.cbrt(np.pi * lal.MTSUN_SI * total * np.geomspace(*frequencies, 9)[:, None]), 0.45)
    height = eta / speed * (1 + (1.5 + eta / 6) * speed**2) + along  # of J, along L
    # Simple precession: L turns about J at J (2 + 3q/2) v^6, while v grows at 32 eta v^9 / 5.
    rate = np.hypot(height, np.abs(across)) * (2 + 1.5 * shares[:, 1] / shares[:, 0]) / (6.4 * eta * speed**3)
    turned = ((rate[1:] + rate[:-1]) / 2 * np.diff(speed, axis=0)).sum(axis=0)
    tilt, around = np.arctan2(np.abs(across), height[0]), 2 * np.pi * azimuth + turned
    sine = np.sqrt(1 - cosine**2)
    x, y = sine * np.cos(around), sine * np.sin(around)
    x, z = x * np.cos(tilt) + cosine * np.sin(tilt), cosine * np.cos(tilt) - x * np.sin(tilt)
    return np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x) + np.angle(across)
