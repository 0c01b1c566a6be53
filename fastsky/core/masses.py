"""Combinations of two bodies' masses and spins. They take numbers or arrays."""

from typing import Any


def chirp_mass(mass1: Any, mass2: Any) -> Any:
    return (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2


def effective_spin(mass1: Any, mass2: Any, spin1z: Any, spin2z: Any) -> Any:
    return (mass1 * spin1z + mass2 * spin2z) / (mass1 + mass2)
