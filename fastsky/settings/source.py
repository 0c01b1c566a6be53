"""What is said of the source. None of it changes the map."""

import math

from fastsky.core.errors import InputError
from fastsky.core.records import frozen

# LALSimulation's names. Each holds up 2 solar masses, and is as soft as GW170817 needs (arXiv:1805.11581).
EQUATIONS_OF_STATE = ("APR4_EPP", "ENG", "HQC18", "MPA1", "SKI6", "SLY", "SLY9", "WFF2")


@frozen
class SourceSettings:
    equations_of_state: tuple[str, ...] = EQUATIONS_OF_STATE  # averaged over, with equal weights
    min_neutron_star_mass: float = 0.0  # solar masses; ligo.em-bright takes 1
    counterpart: tuple[float, ...] = ()  # RA and Dec in degrees, and perhaps the distance in Mpc

    def __post_init__(self) -> None:
        names = tuple(dict.fromkeys(name.upper() for name in self.equations_of_state))
        if not names or not set(names) <= set(EQUATIONS_OF_STATE):
            raise InputError(
                f"equations_of_state = {list(self.equations_of_state)} must name one or more of "
                f"{', '.join(EQUATIONS_OF_STATE)}."
            )
        object.__setattr__(self, "equations_of_state", names)
        if not 0 <= self.min_neutron_star_mass <= 2:
            raise InputError(
                f"min_neutron_star_mass = {self.min_neutron_star_mass:g} must lie between 0 and 2."
            )
        place = self.counterpart
        if place and not (
            len(place) in (2, 3)
            and abs(place[0]) <= 360
            and abs(place[1]) <= 90
            and all(0 < distance < math.inf for distance in place[2:])
        ):
            raise InputError(
                f"counterpart = {list(place)} must be RA and Dec in degrees, and perhaps a distance in Mpc "
                "above 0."
            )
