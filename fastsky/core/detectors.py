"""Detector geometry in equatorial axes, in LAL's conventions."""

from collections.abc import Sequence
from typing import Self

import lal
import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.core.records import record

# Sites in LAL that record no mergers. People give these names to other detectors.
UNFIT_SITES = {
    "A1": "the ALLEGRO bar",
    "B1": "the NIOBE bar",
    "N1": "the Nautilus bar",
    "O1": "the AURIGA bar",
    "X1": "the EXPLORER bar",
    "C1": "Caltech's 40 m prototype",
    "T1": "the TAMA 300 prototype",
    "U1": "the ACIGA prototype",
    "V0": "Virgo's central prototype",
}
# LAL also lists a null stream, which responds to nothing.
KNOWN_DETECTORS = tuple(
    name
    for name, each in sorted(lal.cached_detector_by_prefix.items())
    if each.response.any() and name not in UNFIT_SITES
)
EARTH_LIGHT_TIME = 0.0213  # seconds from the geocentre to any detector, at most


def why_no_detector(name: str) -> str:
    """The sentences that refuse a name which is not in KNOWN_DETECTORS."""
    cause = f"{name} is {UNFIT_SITES[name]} to LAL" if name in UNFIT_SITES else f"{name!r} is not a detector"
    india = " LIGO-India is I1: call it so, or put I1: before a file's name." * (name == "A1")
    return f"{cause}.{india} The detectors are {', '.join(KNOWN_DETECTORS)}."


def site(name: str) -> lal.Detector:
    if name not in KNOWN_DETECTORS:
        raise InputError(why_no_detector(name))
    return lal.cached_detector_by_prefix[name]


def require_sites(names: Sequence[str]) -> None:
    if not names or len(set(names)) < len(names):
        raise InputError(f"detectors = {list(names)} must name at least one detector, each once.")
    for name in names:
        site(name)


def lal_time(gps_ns: int) -> lal.LIGOTimeGPS:
    return lal.LIGOTimeGPS(*divmod(int(gps_ns), NANOSECONDS))


def unit_vectors(ra: Reals, dec: Reals) -> Reals:
    """Towards these points of the sky: (..., 3)."""
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


@record
class Network:
    """The detectors as they stood at the trigger time."""

    positions: Reals  # (detector, 3), light seconds from the geocentre
    tensors: Reals  # (detector, 3, 3)

    @classmethod
    def at(cls, detectors: Sequence[str], gps_ns: int) -> Self:
        sites = [site(name) for name in detectors]
        angle = lal.GreenwichMeanSiderealTime(lal_time(gps_ns))
        cos, sin = np.cos(angle), np.sin(angle)
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        return cls(
            positions=np.array([turn @ each.location / lal.C_SI for each in sites]),
            tensors=np.array([turn @ each.response @ turn.T for each in sites]),
        )

    def delays(self, ra: Reals, dec: Reals) -> Reals:
        """Seconds from the geocentre to each detector: (..., detector)."""
        return -unit_vectors(ra, dec) @ self.positions.T

    def antenna(self, ra: Reals, dec: Reals, psi: Reals | float = 0.0) -> Complexes:
        """F+ + i Fx: (..., detector)."""
        cos, sin = np.cos(ra), np.sin(ra)
        west = np.stack([sin, -cos, np.zeros_like(sin)], axis=-1)
        north = np.stack([-np.sin(dec) * cos, -np.sin(dec) * sin, np.cos(dec)], axis=-1)
        axis = west + 1j * north
        dyad = (axis[..., :, None] * axis[..., None, :]).reshape(*axis.shape[:-1], 9)
        return (dyad @ self.tensors.reshape(-1, 9).T) * np.exp(-2j * np.asarray(psi))[..., None]
