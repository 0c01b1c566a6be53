"""Which physics goes into the signal model, and its priors."""

import math
from collections.abc import Mapping
from dataclasses import field

from fastsky.core.errors import InputError
from fastsky.core.records import frozen

MARGINALS = ("calibration", "psd", "intrinsic", "tides")
PRECESSION_FORMS = ("harmonics", "chebyshev", "chebyshev-log")
CONVENTIONS = ("data", "template")


@frozen
class ModelSettings:
    refine: bool = False  # fit masses and aligned spins before localizing
    marginalize: tuple[str, ...] = ()  # any of MARGINALS; a calibration envelope implies "calibration"
    realisations: int = 2048  # joint draws of whatever is marginalised

    # Standard deviations of the calibration error in a detector that has no envelope.
    calibration_amplitude: float = 0.04  # a fraction
    calibration_phase_deg: float = 4.0
    calibration_crossings: float = 3.0  # mean number of zero crossings in the band
    # By detector. "data" (the default): true strain = envelope x data. "template": the reverse.
    calibration_convention: Mapping[str, str] = field(default_factory=dict)

    psd_error: float = 0.1  # prior standard deviation of ln B(f), where 1/S = B/S_ref
    psd_crossings: float = 5.0  # mean number of zero crossings of ln B in the band

    # Bounds of refinement, and of the prior that is uniform in component masses and spins. The ranges in
    # PriorSettings beat the first three.
    chirp_mass_factor: float | None = None  # on either side of the best fit's; None: too wide to matter
    min_mass_ratio: float = 0.05
    min_mass: float | None = None  # solar masses; None: a body below one solar mass is rare, but allowed
    max_spin: float = 0.99
    max_neutron_star_spin: float | None = None  # below 3 solar masses; None: above 0.05 is rare, but allowed

    precession: str = "harmonics"  # one of PRECESSION_FORMS
    precession_tolerance: float = 1e-3  # relative error at which the Chebyshev forms are cut

    full: bool = False  # integrate over masses, all six spin components and the inclination
    full_approximant: str = "auto"  # IMRPhenomXPHM, or IMRPhenomXP for two neutron stars
    # Of masses and spins, with `full`, harmonics or precession: how many must count, and when to give up.
    effective_draws: int = 1500
    max_draws: int = 120_000

    def __post_init__(self) -> None:
        for name in self.marginalize:
            if name not in MARGINALS:
                raise InputError(f"Cannot marginalize {name!r}. Choose from {', '.join(MARGINALS)}.")
        object.__setattr__(self, "marginalize", tuple(name for name in MARGINALS if name in self.marginalize))
        for detector, convention in self.calibration_convention.items():
            if convention not in CONVENTIONS:
                raise InputError(
                    f"calibration_convention for {detector} is {convention!r}. Choose data or template."
                )
        if self.precession not in PRECESSION_FORMS:
            raise InputError(
                f"precession = {self.precession!r} is unknown. Choose from {', '.join(PRECESSION_FORMS)}."
            )
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (math.isfinite(value) and low <= value <= high):
                raise InputError(f"{name} = {value:g} must lie between {low:g} and {high:g}.")

    @property
    def refines(self) -> bool:
        """The prior on masses and spins is set around the best fit, so summing over them refines too."""
        return self.refine or "intrinsic" in self.marginals()

    def marginals(self, have_envelopes: bool = False) -> tuple[str, ...]:
        """What is marginalised, given whether the user supplied a calibration envelope."""
        intrinsic = self.full or "tides" in self.marginalize
        implied = ("calibration",) * have_envelopes + ("intrinsic",) * intrinsic
        return tuple(name for name in MARGINALS if name in self.marginalize + implied)


_RANGES = {
    "realisations": (16, 32768),
    "calibration_amplitude": (0, 0.3),
    "calibration_phase_deg": (0, 45),
    "calibration_crossings": (0, 10),
    "psd_error": (0, 1),
    "psd_crossings": (0, 10),
    "chirp_mass_factor": (1.001, 10),
    "min_mass_ratio": (0.01, 0.95),
    "min_mass": (0, 1000),
    "max_spin": (0.001, 1),
    "max_neutron_star_spin": (0.001, 1),
    "effective_draws": (50, 100_000),
    "max_draws": (200, 2_000_000),
    "precession_tolerance": (1e-8, 0.1),
}
