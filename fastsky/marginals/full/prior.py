"""The prior on masses, spins and viewing angle, in coordinates that suit their posterior.

The first two coordinates of a point are what an inspiral measures best: ln of the chirp mass, and the spin
term of `intrinsic.prior`. The others lie between 0 and 1. They do not change as the orbit turns, so the
orbital phase is left to the kernel. A point also stands for its mirror image in the orbital plane, whose
waveform differs only in the sign of hx.
"""

from functools import cache, cached_property

import lal
import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.event import INTRINSIC_NAMES, MASS_RANGE
from fastsky.core.masses import chirp_mass
from fastsky.core.records import record
from fastsky.marginals.intrinsic.prior import NEUTRON_STAR_MASS, spin_weights, stretch

# ASYMMETRY is a share of its bound. SPIN2 is the quantile of the lighter body's aligned spin, and the PLANEs
# those of the in-plane spins given the aligned ones. COSINE and AZIMUTH place the observer about the total
# angular momentum, and TWIST is the angle between the in-plane spins. Angles are in turns.
CHIRP, SPIN_TERM, ASYMMETRY, SPIN2, COSINE, AZIMUTH, TWIST, PLANE1, PLANE2 = range(9)
COLUMNS = (*INTRINSIC_NAMES, "inclination")  # of `parameters`: LAL's arguments at phase 0, heavier body first


@record
class BinaryPrior:
    """Uniform in the component masses, and seen from anywhere.

    With `in_plane` None the spins are isotropic and uniform in size. Otherwise the aligned spins are
    uniform, and the in-plane ones keep their sizes and the angle between them.
    """

    chirp_mass: tuple[float, float]  # solar masses
    max_asymmetry: float
    max_spin: float
    max_neutron_star_spin: float
    in_plane: tuple[complex, complex] | None  # x + iy, the heavier body's first
    f_ref: float  # Hz
    f_typical: float  # Hz. AZIMUTH holds here, where the signal is, so that it does not wind with the spins

    @property
    def dimensions(self) -> int:
        return 9 if self.in_plane is None else 6 if any(self.in_plane) else 5

    def log_density(self, points: Reals) -> Reals:
        """Per unit volume of the coordinates, and -inf outside the bounds: (point,)."""
        masses, limits, spins = self._aligned(points)
        size = np.abs(spins[:, 0]) / limits[:, 0]
        inside = (points[:, CHIRP] > np.log(self.chirp_mass[0])) & (size < 1)
        inside &= points[:, CHIRP] < np.log(self.chirp_mass[1])
        inside &= (masses[:, 1] >= MASS_RANGE[0]) & (masses[:, 0] <= MASS_RANGE[1])
        spin = -np.log(np.clip(size, 1e-12, 1 - 1e-12)) if self.in_plane is None else 1.0
        slope = spin_weights(self.asymmetry(points))[0]
        density = masses.sum(axis=1) ** 2 / self._mass_volume * spin / (2 * limits[:, 0] * slope)
        return np.where(inside, np.log(density), -np.inf)

    def parameters(self, points: Reals) -> Reals:
        """Points within the bounds as the values of COLUMNS: (point, 9)."""
        masses, limits, aligned = self._aligned(points)
        if self.in_plane is None:
            # Given the aligned spin, the size is uniform in its logarithm.
            share = points[:, [PLANE1, PLANE2]]
            size = np.abs(aligned) ** (1 - share) * limits**share
            plane = np.sqrt(np.maximum(size**2 - aligned**2, 0)) + 0j
            plane[:, 1] *= np.exp(2j * np.pi * points[:, TWIST])
        else:
            plane = np.tile(np.array(self.in_plane, complex), (len(points), 1))
        inclination, azimuth = self._observer(points, masses, aligned, plane)
        plane *= (1j * np.exp(-1j * azimuth))[:, None]  # at phase 0, LAL's observer is towards +y
        spins = np.stack([plane.real, plane.imag, aligned], axis=-1).reshape(-1, 6) * (1 - 1e-12)
        return np.column_stack([masses, spins, inclination])

    def points_at(self, values: Reals, rng: np.random.Generator) -> Reals:
        """Points with these masses and aligned spins (point, 4), heavier first; the rest from the prior."""
        (mass1, mass2, spin1, spin2), points = values.T, rng.random((len(values), self.dimensions))
        asymmetry = (mass1 - mass2) / (mass1 + mass2)
        weight1, weight2 = spin_weights(asymmetry)
        points[:, CHIRP] = np.log(chirp_mass(mass1, mass2))
        points[:, SPIN_TERM] = weight1 * spin1 + weight2 * spin2
        points[:, ASYMMETRY] = asymmetry / self.max_asymmetry
        points[:, SPIN2] = np.interp(spin2 / self._limits(values[:, :2])[:, 1], *self._quantiles)
        return points

    def log_spin_density(self, values: Reals) -> Reals:
        """Of the aligned spins in values (point, 4), over a uniform density: (point,)."""
        size = np.clip(np.abs(values[:, 2:]) / self._limits(values[:, :2]), 1e-3, 0.999)
        return np.log(-np.log(size)).sum(axis=1) * (self.in_plane is None)

    def aligned_points(self, points: Reals) -> Reals:
        """In the coordinates of `intrinsic.prior`: (point, 4)."""
        spin2 = self._aligned(points)[2][:, 1]
        return np.column_stack([points[:, CHIRP], self.asymmetry(points), points[:, SPIN_TERM], spin2])

    def asymmetry(self, points: Reals) -> Reals:
        return self.max_asymmetry * points[:, ASYMMETRY]

    def _aligned(self, points: Reals) -> tuple[Reals, Reals, Reals]:
        """The masses, the bounds on the aligned spins, and those spins: each (point, body)."""
        asymmetry = self.asymmetry(points)
        half = np.exp(np.clip(points[:, CHIRP], -10, 10)) * 4**0.6 * stretch(asymmetry) / 2
        masses = np.column_stack([half * (1 + asymmetry), half * (1 - asymmetry)])
        limits, (weight1, weight2) = self._limits(masses), spin_weights(asymmetry)
        spin2 = limits[:, 1] * np.interp(points[:, SPIN2], *self._quantiles[::-1])
        return masses, limits, np.column_stack([(points[:, SPIN_TERM] - weight2 * spin2) / weight1, spin2])

    def _limits(self, masses: Reals) -> Reals:
        limits = np.where(masses < NEUTRON_STAR_MASS, self.max_neutron_star_spin, self.max_spin)
        return np.sqrt(np.maximum(limits**2 - np.abs(self.in_plane or 0) ** 2, 1e-6))

    @property
    def _quantiles(self) -> tuple[Reals, Reals]:
        """An aligned spin over its bound, and the prior's share below that."""
        return _isotropic_quantiles() if self.in_plane is None else (np.array([-1.0, 1]), np.array([0.0, 1]))

    @cached_property
    def _mass_volume(self) -> float:
        """The integral of the squared total mass over CHIRP and ASYMMETRY."""
        asymmetry = (np.arange(2000) + 0.5) / 2000 * self.max_asymmetry
        low, high = self.chirp_mass
        return (high**2 - low**2) / 2 * float(np.mean(4**1.2 * stretch(asymmetry) ** 2))

    def _observer(
        self, points: Reals, masses: Reals, aligned: Reals, plane: np.ndarray
    ) -> tuple[Reals, Reals]:
        """The line of sight's inclination and azimuth in the frame of the orbit, at f_ref."""
        cosine = points[:, COSINE]
        if self.dimensions == 5:
            return np.arccos(cosine), np.zeros(len(points))
        total = masses.sum(axis=1)
        shares = masses / total[:, None]
        along, across = (shares**2 * aligned).sum(axis=1), (shares**2 * plane).sum(axis=1)
        eta, frequencies = shares.prod(axis=1), np.geomspace(self.f_ref, self.f_typical, 9)[:, None]
        speed = np.minimum(np.cbrt(np.pi * lal.MTSUN_SI * total * frequencies), 0.45)
        height = eta / speed * (1 + (1.5 + eta / 6) * speed**2) + along  # of J, along L
        # Simple precession: L turns about J at J (2 + 3q/2) v^6, while v grows at 32 eta v^9 / 5.
        rate = (
            np.hypot(height, np.abs(across))
            * (2 + 1.5 * shares[:, 1] / shares[:, 0])
            / (6.4 * eta * speed**3)
        )
        turned = ((rate[1:] + rate[:-1]) / 2 * np.diff(speed, axis=0)).sum(axis=0)
        tilt, around = np.arctan2(np.abs(across), height[0]), 2 * np.pi * points[:, AZIMUTH] + turned
        sine = np.sqrt(1 - cosine**2)
        x, y = sine * np.cos(around), sine * np.sin(around)
        x, z = x * np.cos(tilt) + cosine * np.sin(tilt), cosine * np.cos(tilt) - x * np.sin(tilt)
        return np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x) + np.angle(across)


def mirrored(parameters: Reals) -> Reals:
    """The mirror images of the values of COLUMNS: (..., 9)."""
    return parameters * [1, 1, -1, -1, 1, -1, -1, 1, -1] + np.pi * np.eye(9)[-1]


@cache
def _isotropic_quantiles() -> tuple[Reals, Reals]:
    """One component x of an isotropic spin of uniform size has the density -ln|x| / 2."""
    size = np.linspace(0, 1, 2001)[1:] ** 2
    half = size * (1 - np.log(size)) / 2
    return np.concatenate([-size[::-1], size]), np.concatenate([0.5 - half[::-1], 0.5 + half])
