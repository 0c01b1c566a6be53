"""The choices that define the posterior."""

import math

from fastsky.core.errors import InputError
from fastsky.core.event import MASS_RANGE, MAX_LAMBDA
from fastsky.core.records import frozen

RANGES = {"chirp_mass": MASS_RANGE, "mass_ratio": (0.01, 1.0), "mass1": MASS_RANGE, "mass2": MASS_RANGE}
RANGES |= {"lambda1": (0.0, MAX_LAMBDA), "lambda2": (0.0, MAX_LAMBDA)}
DEFORMABILITY = (0.0, 5000.0)  # as in the collaborations' analyses (arXiv:1805.11579)


@frozen
class PriorSettings:
    min_distance: float = 0.0  # Mpc
    max_distance: float | None = None  # Mpc; None: where the best detector would see SNR 4 at most
    distance_power: float = 2.0  # the prior goes as distance to this power
    cosmology: bool = False  # multiply it by the comoving volume per Euclidean volume
    time_window: float = 0.05  # seconds on each side of the trigger, widened where the signal needs it
    rescale_loglikelihood: float = 1.0  # ln L is multiplied by its square, as in BAYESTAR
    # Each is [low, high], in the detector frame, and body 1 is the heavier. Empty: see `model`.
    chirp_mass: tuple[float, ...] = ()
    mass_ratio: tuple[float, ...] = ()
    mass1: tuple[float, ...] = ()
    mass2: tuple[float, ...] = ()
    lambda1: tuple[float, ...] = ()  # empty: DEFORMABILITY
    lambda2: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name, (least, most) in RANGES.items():
            given = tuple(map(float, getattr(self, name)))
            if given and not (len(given) == 2 and least <= given[0] < given[1] <= most):
                raise InputError(
                    f"{name} = {list(given)} must be [low, high], rising, between {least:g} and {most:g}."
                )
            object.__setattr__(self, name, given)
        if not 0 <= self.min_distance < math.inf:
            raise InputError(f"min_distance = {self.min_distance:g} Mpc must be 0 or more.")
        if self.max_distance is not None and not self.min_distance < self.max_distance < math.inf:
            raise InputError(
                f"max_distance = {self.max_distance:g} Mpc must be finite and "
                f"above min_distance = {self.min_distance:g} Mpc."
            )
        if not -4 <= self.distance_power <= 4:
            raise InputError(f"distance_power = {self.distance_power:g} must lie between -4 and 4.")
        if self.distance_power <= -1 and self.min_distance == 0:
            raise InputError("A distance prior with a power of -1 or less needs a min_distance above 0.")
        if not 0 < self.time_window <= 1:
            raise InputError(f"time_window = {self.time_window:g} s must be above 0 and at most 1.")
        if not 0 < self.rescale_loglikelihood <= 10:
            raise InputError(
                f"rescale_loglikelihood = {self.rescale_loglikelihood:g} must be above 0 and at most 10."
            )
