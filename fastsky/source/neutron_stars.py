"""How heavy a neutron star can be, and whether a black hole tears it apart."""

import lal
import numpy as np

from fastsky.core.arrays import Booleans, Reals

# From LALSimulation, which takes a tenth of a second to solve for each: the greatest mass, and the radii
# in km at masses that fall from there to _LIGHTEST, by the squares of even steps.
_STARS = {
    "APR4_EPP": (2.159, (10.17, 10.41, 10.64, 10.85, 11.03, 11.18, 11.28, 11.33, 11.35, 11.37, 11.67)),
    "ENG": (2.253, (10.48, 10.81, 11.12, 11.44, 11.75, 11.97, 12.09, 12.12, 12.08, 11.99, 12.07)),
    "HQC18": (2.045, (10.39, 10.7, 10.96, 11.16, 11.29, 11.39, 11.46, 11.53, 11.61, 11.79, 12.44)),
    "MPA1": (2.469, (11.36, 11.69, 11.98, 12.22, 12.39, 12.5, 12.55, 12.53, 12.44, 12.3, 12.36)),
    "SKI6": (2.190, (10.76, 11.16, 11.52, 11.82, 12.08, 12.28, 12.42, 12.49, 12.48, 12.41, 12.4)),
    "SLY": (2.054, (10.02, 10.4, 10.75, 11.05, 11.31, 11.54, 11.71, 11.84, 11.94, 12.03, 12.37)),
    "SLY9": (2.156, (10.63, 11.03, 11.39, 11.71, 11.98, 12.2, 12.37, 12.48, 12.54, 12.59, 12.84)),
    "WFF2": (2.201, (9.83, 10.13, 10.39, 10.63, 10.84, 11.0, 11.11, 11.17, 11.18, 11.17, 11.37)),
}
_LIGHTEST = 0.5  # solar masses


def max_mass(equation_of_state: str) -> float:
    """In solar masses, without spin."""
    return _STARS[equation_of_state][0]


def compactness(mass: Reals, equation_of_state: str) -> Reals:
    """GM / Rc^2, for masses in solar masses."""
    heaviest, radii = _STARS[equation_of_state]
    steps = np.sqrt(np.maximum(heaviest - mass, 0) / (heaviest - _LIGHTEST))
    return mass * lal.MRSUN_SI / (1e3 * np.interp(steps, np.linspace(0, 1, len(radii)), radii))


def last_stable_orbit(spin: Reals) -> Reals:
    """Its radius around a Kerr black hole, in units of GM / c^2 (Bardeen, Press and Teukolsky 1972)."""
    first = 1 + np.cbrt(1 - spin**2) * (np.cbrt(1 + spin) + np.cbrt(1 - spin))
    second = np.sqrt(3 * spin**2 + first**2)
    return 3 + second - np.sign(spin) * np.sqrt(np.maximum(3 - first, 0) * (3 + first + 2 * second))


def disrupted(symmetric_ratio: Reals, orbit: Reals, star: Reals) -> Booleans:
    """Whether matter stays outside the black hole, by equation 4 of arXiv:1807.00011.

    `orbit` is the hole's last stable one, and `star` is the star's compactness.
    """
    tide = 0.406 * (1 - 2 * star) / np.cbrt(symmetric_ratio)
    return tide - 0.139 * orbit * star / symmetric_ratio + 0.255 > 0
