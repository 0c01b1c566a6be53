"""What a campaign draws: binaries, the network that sees them, and the search that reports them."""

import cmath
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fastsky.core.arrays import Booleans, Reals
from fastsky.core.detectors import require_sites
from fastsky.core.errors import InputError
from fastsky.core.event import INTRINSIC_NAMES, TIDAL_NAMES, Template
from fastsky.simulation.calibration import draw_error
from fastsky.simulation.noise import DEFAULT_CURVE
from fastsky.simulation.signal import CalibrationErrors

Range = tuple[float, float]


def turned(template: Template, angle: float) -> Template:
    """The same binary, with both spins turned about the orbital axis."""
    turn = cmath.exp(1j * angle)
    first, second = turn * complex(*template.spins[0:2]), turn * complex(*template.spins[3:5])
    return replace(template, spin1x=first.real, spin1y=first.imag, spin2x=second.real, spin2y=second.imag)


@dataclass(frozen=True)
class Population:
    """Masses, spin components and tides, each uniform over its range. All else follows the prior."""

    mass1: Range
    mass2: Range
    spin1x: Range = (0.0, 0.0)
    spin1y: Range = (0.0, 0.0)
    spin1z: Range = (0.0, 0.0)
    spin2x: Range = (0.0, 0.0)
    spin2y: Range = (0.0, 0.0)
    spin2z: Range = (0.0, 0.0)
    approximant: str | None = None
    f_low: float = 20.0  # Hz
    f_high: float | None = None  # Hz
    isotropic_spin: float | None = None  # in place of the ranges: isotropic, and uniform in size up to this
    lambda1: Range = (0.0, 0.0)
    lambda2: Range = (0.0, 0.0)

    def __post_init__(self) -> None:
        if self.isotropic_spin is not None and not 0 < self.isotropic_spin < 1:
            raise InputError(f"population.isotropic_spin = {self.isotropic_spin:g} must lie between 0 and 1.")
        for name in INTRINSIC_NAMES + TIDAL_NAMES:
            low, high = getattr(self, name)
            if not low <= high:
                raise InputError(f"population.{name} = [{low:g}, {high:g}] must go from low to high.")
        # Template refuses impossible values.
        self._template({name: max(getattr(self, name), key=abs) for name in INTRINSIC_NAMES + TIDAL_NAMES})
        self._template({name: getattr(self, name)[0] for name in ("mass1", "mass2", *TIDAL_NAMES)})

    @property
    def tidal(self) -> bool:
        return any(self.lambda1 + self.lambda2)

    def _template(self, values: dict[str, float]) -> Template:
        return Template(**values, approximant=self.approximant, f_low=self.f_low, f_high=self.f_high)

    def draw(self, rng: np.random.Generator) -> Template:
        """One binary, the heavier body first, with the in-plane spins turned together by a random angle."""
        names = INTRINSIC_NAMES + TIDAL_NAMES * self.tidal
        values = {name: float(rng.uniform(*getattr(self, name))) for name in names}
        for body in "12" if self.isotropic_spin else "":
            spin = rng.standard_normal(3)
            spin *= rng.uniform(0, self.isotropic_spin or 0) / np.linalg.norm(spin)
            values |= {f"spin{body}{axis}": value for axis, value in zip("xyz", spin.tolist(), strict=True)}
        if values["mass2"] > values["mass1"]:
            values = {name.translate(str.maketrans("12", "21")): value for name, value in values.items()}
        template = self._template(values)
        return turned(template, rng.uniform(0, 2 * math.pi)) if template.precessing else template

    def holds(self, mass1: Reals, mass2: Reals) -> Booleans:
        """Which pairs of masses could have been drawn, in either order."""
        (a, b), (c, d), pairs = self.mass1, self.mass2, np.array([[mass1, mass2], [mass2, mass1]])
        inside = (pairs >= [[a], [c]]) & (pairs <= [[b], [d]])
        return (inside[0, 0] & inside[0, 1]) | (inside[1, 0] & inside[1, 1])

    def extremes(self) -> list[Template]:
        """Aligned-spin binaries that include nearly the loudest and the longest."""
        masses = itertools.product(np.linspace(*self.mass1, 4).tolist(), np.linspace(*self.mass2, 4).tolist())
        fastest = self.isotropic_spin
        spins = (
            [(-fastest, -fastest), (fastest, fastest)]
            if fastest
            else [*zip(self.spin1z, self.spin2z, strict=True)]
        )
        return [
            self._template({"mass1": first, "mass2": second, "spin1z": spin1z, "spin2z": spin2z})
            for first, second in set(masses)
            for spin1z, spin2z in spins
        ]


@dataclass(frozen=True)
class Observatories:
    """The detectors and their noise."""

    detectors: tuple[str, ...] = ("H1", "L1", "V1")
    noise_curves: dict[str, str] = field(default_factory=dict)  # by detector; the rest get DEFAULT_CURVE
    sample_rate: int = 2048  # Hz
    calibration_amplitude: float = 0.0  # standard deviation of the error, as a fraction
    calibration_phase_deg: float = 0.0

    def __post_init__(self) -> None:
        require_sites(self.detectors)
        if strays := sorted(set(self.noise_curves) - set(self.detectors)):
            raise InputError(f"noise_curves names {strays[0]!r}, which is not among the detectors.")
        if not 16 <= self.sample_rate <= 65536:
            raise InputError(f"sample_rate = {self.sample_rate} must lie between 16 and 65536 Hz.")
        if not (0 <= self.calibration_amplitude <= 0.3 and 0 <= self.calibration_phase_deg <= 45):
            raise InputError("calibration_amplitude must be 0 to 0.3, and calibration_phase_deg 0 to 45.")

    @property
    def curves(self) -> dict[str, str]:
        return {name: self.noise_curves.get(name, DEFAULT_CURVE) for name in self.detectors}

    def calibration_errors(
        self, rng: np.random.Generator, detectors: Sequence[str], template: Template
    ) -> CalibrationErrors:
        sizes = self.calibration_amplitude, self.calibration_phase_deg
        band = template.f_low, template.f_high or self.sample_rate / 2
        return {name: draw_error(rng, *sizes, *band) for name in detectors if any(sizes)}


@dataclass(frozen=True)
class Search:
    """How an event is selected, and what the localization is told about it."""

    snr_threshold: float = 12.0  # on the observed network SNR
    bank_match: float | None = None  # report the best of a bank with this minimal match; None: the truth
    psd_seconds: int | None = None  # estimate the PSD from this much other noise; None: the true PSD
    snr_ceiling: float | None = None  # louder events are passed over too

    def __post_init__(self) -> None:
        if not 8 <= self.snr_threshold < math.inf:
            raise InputError(
                f"snr_threshold = {self.snr_threshold:g} must be 8 or more: noise alone reaches less."
            )
        if self.snr_ceiling is not None and not self.snr_ceiling > self.snr_threshold:
            raise InputError(f"snr_ceiling = {self.snr_ceiling:g} must lie above snr_threshold.")
        if self.bank_match is not None and not 0.5 <= self.bank_match <= 0.995:
            raise InputError(f"bank_match = {self.bank_match:g} must lie between 0.5 and 0.995.")
        if self.psd_seconds is not None and not 16 <= self.psd_seconds <= 4096:
            raise InputError(f"psd_seconds = {self.psd_seconds} must lie between 16 and 4096.")
