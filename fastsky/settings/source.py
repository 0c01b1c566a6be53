"""What is said of the source. None of it changes the map."""

import math
from typing import Any

from fastsky.core.errors import InputError
from fastsky.core.records import frozen

# LALSimulation's names. Each holds up 2 solar masses, and is as soft as GW170817 needs (arXiv:1805.11581).
EQUATIONS_OF_STATE = ("APR4_EPP", "ENG", "HQC18", "MPA1", "SKI6", "SLY", "SLY9", "WFF2")
Place = tuple[float, ...]  # RA and Dec in degrees, and perhaps the distance in Mpc


@frozen
class SourceSettings:
    equations_of_state: tuple[str, ...] = EQUATIONS_OF_STATE  # averaged over, with equal weights
    min_neutron_star_mass: float = 1.0  # solar masses, as in the public alerts (ligo.em-bright)
    counterpart: Place | tuple[Place, ...] = ()  # one candidate, or several
    counterpart_names: tuple[str, ...] = ()  # none, or one for each candidate; "" leaves one unnamed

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
        for place in self.candidates:
            if not (
                len(place) in (2, 3)
                and abs(place[0]) <= 360
                and abs(place[1]) <= 90
                and all(0 < distance < math.inf for distance in place[2:])
            ):
                raise InputError(
                    f"counterpart = {list(place)} must be RA and Dec in degrees, and perhaps a distance in "
                    "Mpc above 0."
                )
        if len(self.counterpart_names) not in (0, len(self.candidates)):
            raise InputError(
                f"counterpart_names must have one name for each of the {len(self.candidates)} candidates in "
                "counterpart, or none."
            )

    @property
    def candidates(self) -> tuple[Place, ...]:
        given: Any = self.counterpart
        return () if not given else given if isinstance(given[0], tuple | list) else (given,)

    def only_candidate(self) -> Place:
        """The one whose posterior samples are wanted."""
        if len(self.candidates) != 1:
            raise InputError(
                f"--counterpart-samples needs exactly one --counterpart, not {len(self.candidates)}. "
                "Make one run for each candidate."
            )
        return self.candidates[0]
