"""The prior on masses, spins and viewing angle, in coordinates that suit their posterior.

The first two coordinates of a point are what an inspiral measures best: ln of the chirp mass, and the spin
term, which is the spin-orbit coefficient of the phase at 1.5 post-Newtonian order. The others lie between 0
and 1. They do not change as the orbit turns, so the orbital phase is left to the kernel. A point with a
viewing angle also stands for its mirror image in the orbital plane, which differs only in the sign of hx.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np

from fastsky.binaries.observer import line_of_sight
from fastsky.core.arrays import Booleans, Reals
from fastsky.core.event import INTRINSIC_NAMES, TIDAL_NAMES
from fastsky.core.records import record

# ASYMMETRY is (m1 - m2) / (m1 + m2), as a share of its range. SPIN2 is the quantile of the lighter body's
# aligned spin, and the PLANEs are those of the in-plane spins given the aligned ones. COSINE and AZIMUTH
# place the observer about the total angular momentum. TWIST is the angle between the in-plane spins, in
# turns.
CHIRP, SPIN_TERM, ASYMMETRY, SPIN2, COSINE, AZIMUTH, TWIST, PLANE1, PLANE2 = range(9)
# Where tides are drawn, the quantiles of the two deformabilities follow whichever of those a prior has.
# Of `parameters`: LAL's arguments at phase 0, heavier body first. The last two come only with tides.
COLUMNS = (*INTRINSIC_NAMES, "inclination", *TIDAL_NAMES)
NEUTRON_STAR_MASS = 3.0  # solar masses, at most: the public alerts' limit
# The weight of what has not been seen: a light body that spins fast, or one below a solar mass. About a
# hundred mergers and twenty Galactic neutron-star pairs show neither.
RARE = 0.01
_FAST_FROM = (2.0, 4.0)  # solar masses: from the heaviest sure neutron stars to the lightest sure black holes
_USUAL_FROM = (0.95, 1.15)  # solar masses: the lightest known neutron star has 1.17 (arXiv:1509.08805)
Range = tuple[float, float]


def stretch(asymmetry: Any) -> Any:
    """(4 eta)^(-3/5): the post-Newtonian phase is close to linear in it, at a given chirp mass."""
    return (1 - asymmetry**2) ** -0.6


def spin_weights(asymmetry: Reals) -> Reals:
    """What the heavier and the lighter body's aligned spins are multiplied by in the spin term: (..., 2)."""
    common = 0.5 - 19 / 226 * (1 - asymmetry**2)
    return stretch(asymmetry)[..., None] * np.stack([common + asymmetry / 2, common - asymmetry / 2], axis=-1)


def masses_at(log_chirp_mass: Any, asymmetry: Reals) -> Reals:
    """The heavier and the lighter mass: (..., 2)."""
    half = np.exp(np.clip(log_chirp_mass, -10, 10)) * 4**0.6 * stretch(asymmetry) / 2
    return np.stack([half * (1 + asymmetry), half * (1 - asymmetry)], axis=-1)


@record
class BinaryPrior:
    """Uniform in the component masses within the bounds, and seen from anywhere.

    Each spin is slow or fast, and uniform up to that kind's limit. With `in_plane` None the spins are
    isotropic and it is their size that is uniform. Otherwise it is the aligned spins, and the in-plane ones
    keep their sizes and the angle between them.
    """

    chirp_mass: Range  # solar masses, as are the next two
    mass1: Range
    mass2: Range
    asymmetry: Range
    spin_limits: Range  # of a slow spin, and of a fast one
    rare_spin: float = RARE  # the chance that a light body spins fast. 0 is a hard bound at NEUTRON_STAR_MASS
    rare_mass: float = RARE  # the weight of a body below a solar mass
    in_plane: tuple[complex, complex] | None = (0j, 0j)  # x + iy, the heavier body's first
    # Where the viewing angle is drawn: f_ref, and the frequency at which the signal is heard best, in Hz.
    view: Range | None = None
    tides: tuple[Range, Range] | None = None  # each deformability is uniform, and 0 for a black hole

    @property
    def dimensions(self) -> int:
        return self.without_tides + 2 * bool(self.tides)

    @property
    def without_tides(self) -> int:
        """How many of the coordinates are masses, spins and angles."""
        if self.view is None:
            return 4
        return 9 if self.in_plane is None else 6 if any(self.in_plane) else 5

    @property
    def varied(self) -> list[str]:
        """Those of COLUMNS that the draws set."""
        flat = self.without_tides <= AZIMUTH
        names = *COLUMNS[: 8 + bool(self.view)], *TIDAL_NAMES * bool(self.tides)
        return [name for name in names if not (flat and name[-1] in "xy")]

    @property
    def mass_ratio(self) -> Range:
        least, most = ((1 - asymmetry) / (1 + asymmetry) for asymmetry in self.asymmetry[::-1])
        return least, most

    @property
    def description(self) -> dict[str, Any]:
        """For the summary."""
        heaviest = masses_at(np.log(self.chirp_mass[1]), np.array(self.asymmetry[::-1])).diagonal()
        return {
            "chirp_mass": list(self.chirp_mass),
            "min_mass_ratio": self.mass_ratio[0],
            "mass_ratio": list(self.mass_ratio),
            "mass1": list(self.mass1),
            "mass2": list(self.mass2),
            "max_spins": np.where(self.fast_shares(heaviest) > 0, *self.spin_limits[::-1]).tolist(),
            "max_neutron_star_spin": self.spin_limits[0],
            "rare": {"fast_spin": self.rare_spin, "sub_solar": self.rare_mass},
            "spins": "isotropic" if self.in_plane is None else "aligned",
            **dict(zip(TIDAL_NAMES, map(list, self.tides or ()), strict=False)),
        }

    def log_density(self, points: Reals) -> Reals:
        """Per unit volume of the coordinates, and -inf outside the bounds: (point,)."""
        asymmetry = self.asymmetry_at(points)
        density = self.mass_density(points[:, CHIRP], asymmetry) / self.mass_volume
        return self._log_within_bounds(points, density)

    def log_broad_density(self, points: Reals) -> Reals:
        """The same for `broad_draws`."""
        low, high = self.chirp_range(self.asymmetry_at(points))
        return self._log_within_bounds(points, 1 / np.maximum(high - low, 1e-12))

    def broad_draws(self, count: int, rng: np.random.Generator) -> Reals:
        """Points from all over the prior, but uniform in CHIRP and ASYMMETRY: (point, dimension)."""
        points = rng.random((count, self.dimensions))
        asymmetry = self.asymmetry_at(points)
        low, high = self.chirp_range(asymmetry)
        points[:, CHIRP] = low + (high - low) * points[:, CHIRP]
        shares = self.fast_shares(masses_at(points[:, CHIRP], asymmetry))
        spins = self._spins_at(points[:, [SPIN_TERM, SPIN2]], shares)[0]
        points[:, SPIN_TERM] = (spin_weights(asymmetry) * spins).sum(axis=1)
        return points

    def parameters(self, points: Reals) -> Reals:
        """Points within the bounds as the values of COLUMNS: (point, column)."""
        masses, shares, aligned, slow2 = self._aligned(points)
        plane = np.tile(np.array(self.in_plane or (0, 0), complex), (len(points), 1))
        if self.in_plane is None:
            # Given the aligned spin and its kind, the size is uniform in its logarithm.
            parts = self._spin1_parts(aligned[:, 0], shares[:, 0])
            chance, quantile = parts[0] / np.maximum(parts.sum(axis=0), 1e-300), points[:, PLANE1]
            slow1, quantile = _split(quantile, chance)
            limits = np.where(np.column_stack([slow1, slow2]), *self.limits)
            share = np.column_stack([quantile, points[:, PLANE2]])
            size = np.abs(aligned) ** (1 - share) * limits**share
            plane += np.sqrt(np.maximum(size**2 - aligned**2, 0))
            plane[:, 1] *= np.exp(2j * np.pi * points[:, TWIST])
        inclination = np.arccos(points[:, COSINE]) if self.view else np.zeros(len(points))
        if self.view and self.without_tides > AZIMUTH:
            inclination, azimuth = line_of_sight(
                points[:, COSINE], points[:, AZIMUTH], masses, aligned, plane, self.view
            )
            plane *= (1j * np.exp(-1j * azimuth))[:, None]  # at phase 0, LAL's observer is towards +y
        spins = np.stack([plane.real, plane.imag, aligned], axis=-1).reshape(-1, 6) * (1 - 1e-12)
        tides = [self.deformabilities(points) * (masses < NEUTRON_STAR_MASS)] if self.tides else []
        return np.column_stack([masses, spins, inclination, *tides])

    def deformabilities(self, points: Reals) -> Reals:
        """Those that the bodies have if they are neutron stars: (point, body)."""
        assert self.tides
        low, high = np.transpose(self.tides)
        return low + (high - low) * points[:, -2:]

    def points_at(self, binaries: Reals, slow2: Booleans, rng: np.random.Generator) -> Reals:
        """Points for rows of (ln chirp mass, asymmetry, spin1z, spin2z). The rest is drawn from the prior."""
        points = rng.random((len(binaries), self.dimensions))
        asymmetry = binaries[:, 1]
        spin2 = binaries[:, 3]
        fast = self.fast_shares(masses_at(binaries[:, 0], asymmetry))[:, 1]
        size = np.interp(np.abs(spin2) / np.where(slow2, *self.limits[:, 1]), *self._sizes)
        side = np.where(slow2, size * (1 - fast), 1 - fast + size * fast)
        points[:, CHIRP] = binaries[:, 0]
        points[:, SPIN_TERM] = (spin_weights(asymmetry) * binaries[:, 2:]).sum(axis=1)
        points[:, ASYMMETRY] = (asymmetry - self.asymmetry[0]) / np.ptp(self.asymmetry)
        points[:, SPIN2] = np.clip((1 + np.sign(spin2) * side) / 2, 1e-6, 1 - 1e-6)
        return points

    def nearest(self, binaries: Reals) -> Reals:
        """Rows as for `points_at`, each moved to within the bounds."""
        asymmetry = np.clip(binaries[:, 1], *self.asymmetry)
        log_chirp_mass = np.clip(binaries[:, 0], *self.chirp_range(asymmetry))
        limits = self.spin_bounds(masses_at(log_chirp_mass, asymmetry))
        return np.column_stack([log_chirp_mass, asymmetry, np.clip(binaries[:, 2:], -limits, limits)])

    def log_typical(self, binaries: Reals) -> Reals:
        """For rows as for `points_at`: ln of the masses' density, and of the chance of spins so fast."""
        fast = self.fast_shares(masses_at(binaries[:, 0], binaries[:, 1]))
        chance = np.where(np.abs(binaries[:, 2:]) > 2 * self.limits[0], fast + 1e-30, 1).prod(axis=1)
        return np.log(self.mass_density(binaries[:, 0], binaries[:, 1]) * chance)

    def asymmetry_at(self, points: Reals) -> Reals:
        return self.asymmetry[0] + (self.asymmetry[1] - self.asymmetry[0]) * points[:, ASYMMETRY]

    def chirp_range(self, asymmetry: Reals) -> tuple[Reals, Reals]:
        """The bounds on ln chirp mass at each asymmetry. Where none is allowed, the first is the greater."""
        unit = masses_at(0.0, asymmetry)
        low = np.maximum((np.array([self.mass1[0], self.mass2[0]]) / unit).max(axis=-1), self.chirp_mass[0])
        high = np.minimum((np.array([self.mass1[1], self.mass2[1]]) / unit).min(axis=-1), self.chirp_mass[1])
        return np.log(low), np.log(high)

    def mass_density(self, log_chirp_mass: Reals, asymmetry: Reals) -> Reals:
        """Per unit of CHIRP and ASYMMETRY, but for the bounds and the factor `mass_volume`."""
        masses = masses_at(log_chirp_mass, asymmetry)
        return masses.sum(axis=-1) ** 2 * _rise(masses[..., 1], _USUAL_FROM, self.rare_mass)

    @cached_property
    def mass_volume(self) -> float:
        asymmetry = np.interp((np.arange(400) + 0.5) / 400, (0, 1), self.asymmetry)
        low, high = self.chirp_range(asymmetry)
        width = np.maximum(high - low, 0)
        inside = low + width * (np.arange(24)[:, None] + 0.5) / 24
        return float((self.mass_density(inside, asymmetry) * width).mean())

    @property
    def mass_extent(self) -> float:
        """The same per unit of the asymmetry itself, so that priors with other bounds can be compared."""
        return self.mass_volume * float(np.ptp(self.asymmetry))

    def fast_shares(self, masses: Reals) -> Reals:
        """The chance that each body's spin is of the fast kind: (..., 2)."""
        if not self.rare_spin:
            return (masses >= NEUTRON_STAR_MASS).astype(float)
        return np.maximum(_rise(masses, _FAST_FROM, self.rare_spin), self._plane >= self.spin_limits[0])

    def spin_bounds(self, masses: Reals) -> Reals:
        """The most that each body's aligned spin may be: (..., 2)."""
        return np.where(self.fast_shares(masses) > 0, self.limits[1], self.limits[0])

    @cached_property
    def limits(self) -> Reals:
        """On the aligned spins: (slow or fast, body)."""
        return np.sqrt(np.maximum(np.array(self.spin_limits)[:, None] ** 2 - self._plane**2, 1e-8))

    @property
    def _plane(self) -> Reals:
        return np.abs(self.in_plane or (0, 0))

    @property
    def _sizes(self) -> tuple[Reals, Reals]:
        """The size of an aligned spin over its limit, and the prior's share below that."""
        return _isotropic_sizes() if self.in_plane is None else (np.array([0.0, 1]), np.array([0.0, 1]))

    def _spins_at(self, quantiles: Reals, shares: Reals) -> tuple[Reals, Booleans]:
        """Both aligned spins (point, 2), and which are slow. The slow kind has the middle quantiles."""
        slow, size = _split(np.abs(2 * quantiles - 1), 1 - shares)
        of_limit = np.interp(size, *self._sizes[::-1])
        return np.sign(quantiles - 0.5) * np.where(slow, *self.limits) * of_limit, slow

    def _aligned(self, points: Reals) -> tuple[Reals, Reals, Reals, Booleans]:
        """The masses, `fast_shares` and the aligned spins, each (point, body); and whether body 2 is slow."""
        asymmetry = self.asymmetry_at(points)
        masses, weights = masses_at(points[:, CHIRP], asymmetry), spin_weights(asymmetry)
        shares = self.fast_shares(masses)
        spins, slow = self._spins_at(points[:, [SPIN2, SPIN2]], shares)
        spins[:, 0] = (points[:, SPIN_TERM] - weights[:, 1] * spins[:, 1]) / weights[:, 0]
        return masses, shares, spins, slow[:, 1]

    def _spin1_parts(self, spin: Reals, fast: Reals) -> Reals:
        """Each kind's part of the density of the heavier body's aligned spin: (slow or fast, point)."""
        size = np.abs(spin) / self.limits[:, :1]
        shape = -np.log(np.clip(size, 1e-12, 1)) if self.in_plane is None else size < 1
        return np.array([1 - fast, fast]) * shape / (2 * self.limits[:, :1])

    def _log_within_bounds(self, points: Reals, mass_density: Reals) -> Reals:
        (_, shares, spins, _), asymmetry = self._aligned(points), self.asymmetry_at(points)
        spin = self._spin1_parts(spins[:, 0], shares[:, 0]).sum(axis=0) / spin_weights(asymmetry)[:, 0]
        low, high = self.chirp_range(asymmetry)
        inside = (points[:, CHIRP] > low) & (points[:, CHIRP] < high) & (spin > 0)
        return np.log(mass_density * spin, where=inside, out=np.full(len(points), -np.inf))


def mirrored(parameters: Reals) -> Reals:
    """The mirror images of the values of COLUMNS: (..., column)."""
    images = parameters.copy()
    images[..., [2, 3, 5, 6, 8]] *= -1
    images[..., 8] += np.pi
    return images


def _rise(values: Reals, span: Range, least: float) -> Reals:
    """A smooth step from `least` to 1 across the span."""
    along = np.clip((values - span[0]) / (span[1] - span[0]), 0, 1)
    return least + (1 - least) * along * along * (3 - 2 * along)


def _split(quantile: Reals, share: Reals) -> tuple[Booleans, Reals]:
    """Whether a uniform number falls in the first part, of this share; and how far along its part it lies."""
    first = quantile < share
    along, width = np.where(first, quantile, quantile - share), np.where(first, share, 1 - share)
    return first, along / np.maximum(width, 1e-300)


@cache
def _isotropic_sizes() -> tuple[Reals, Reals]:
    """One component x of an isotropic spin of uniform size has the density -ln|x| / 2."""
    size = np.linspace(0, 1, 2001)[1:] ** 2
    return np.append(0, size), np.append(0, size * (1 - np.log(size)))
