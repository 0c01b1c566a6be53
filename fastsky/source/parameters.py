"""From posterior samples to what astronomers quote: source-frame masses, spin and viewing angle."""

from collections.abc import Mapping
from functools import cache

import lal
import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.event import INTRINSIC_NAMES, TIDAL_NAMES, Template
from fastsky.core.masses import chirp_mass, effective_spin

_PLANCK_2015 = 0.6774, 0.3089  # the Hubble constant over 100 km/s/Mpc, and the density of matter


def with_template(samples: Mapping[str, Reals], template: Template) -> dict[str, Reals]:
    """The samples, with the template's value for each mass, spin or deformability that they lack."""
    count, names = len(samples["distance"]), INTRINSIC_NAMES + TIDAL_NAMES
    return {name: np.full(count, float(getattr(template, name))) for name in names} | dict(samples)


def source_parameters(samples: Mapping[str, Reals], template: Template) -> dict[str, Reals]:
    """Masses in the source's frame, heavier first. There is a `lambda_tilde` if the samples have tides."""
    table = with_template(samples, template)
    first, second = table["mass1"], table["mass2"]
    shift = redshift(table["distance"])
    angle = angle_to_total_momentum(table, template.reference_frequency)
    parameters = {
        "mass1": np.maximum(first, second) / (1 + shift),
        "mass2": np.minimum(first, second) / (1 + shift),
        "chirp_mass": chirp_mass(first, second) / (1 + shift),
        "chi_eff": effective_spin(first, second, table["spin1z"], table["spin2z"]),
        "redshift": shift,
        "viewing_angle_deg": np.degrees(np.minimum(angle, np.pi - angle)),
        "spin1z": np.where(first >= second, table["spin1z"], table["spin2z"]),
        "theta_jn": angle,
        "distance": table["distance"],
    }
    if all(name in samples for name in TIDAL_NAMES):
        parameters["lambda_tilde"] = effective_deformability(table)
    return parameters


def effective_deformability(table: Mapping[str, Reals]) -> Reals:
    """The combination that leads the tidal phase, which equals both deformabilities for twin stars."""
    first, second = table["mass1"], table["mass2"]
    tides = (first + 12 * second) * first**4 * table["lambda1"]
    tides += (second + 12 * first) * second**4 * table["lambda2"]
    return 16 / 13 * tides / (first + second) ** 5


def interval(values: Reals) -> dict[str, float]:
    """The median, and the central 90%."""
    ordered = np.sort(values)  # np.quantile's first call imports for longer than all else here takes
    places = np.array([0.5, 0.05, 0.95]) * (len(values) - 1)
    quantiles = np.interp(places, np.arange(len(values)), ordered)
    return dict(zip(("median", "low", "high"), quantiles.tolist(), strict=True))


def redshift(distance: Reals) -> Reals:
    """At luminosity distances in Mpc."""
    return distance * np.exp(np.interp(np.log(distance), *_hubble_diagram()))


@cache
def _hubble_diagram() -> tuple[Reals, Reals]:
    """ln of luminosity distance, and ln of redshift over it."""
    hubble, matter = _PLANCK_2015
    universe = lal.CreateCosmologicalParameters(hubble, matter, 1 - matter, -1, 0, 0)
    shifts = np.geomspace(1e-4, 100, 160)
    log_distance = np.log([lal.LuminosityDistance(universe, shift) for shift in shifts])
    return log_distance, np.log(shifts) - log_distance


def angle_to_total_momentum(table: Mapping[str, Reals], f_ref: float) -> Reals:
    """From the line of sight, in radians. Without in-plane spins it is taken as the inclination."""
    inclination = table["inclination"]
    x, y, z = (
        table["mass1"] ** 2 * table[f"spin1{axis}"] + table["mass2"] ** 2 * table[f"spin2{axis}"]
        for axis in "xyz"
    )
    if not (x.any() or y.any()):
        return inclination
    total, product = table["mass1"] + table["mass2"], table["mass1"] * table["mass2"]
    speed = np.cbrt(np.pi * lal.MTSUN_SI * total * f_ref)
    z = z + product / speed * (1 + speed**2 * (1.5 + product / total**2 / 6))  # the orbit's, to 1PN
    # In LAL's frame the observer lies at an azimuth of pi/2 less the phase.
    across = x * np.sin(table["phase"]) + y * np.cos(table["phase"])
    along = across * np.sin(inclination) + z * np.cos(inclination)
    return np.arccos(np.clip(along / np.sqrt(x * x + y * y + z * z), -1, 1))
