"""What the source is, in the terms of the public alerts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.settings.source import SourceSettings
from fastsky.source.neutron_stars import compactness, disrupted, last_stable_orbit, max_mass
from fastsky.source.parameters import interval

QUOTED = ("mass1", "mass2", "chirp_mass", "chi_eff", "redshift", "viewing_angle_deg", "lambda_tilde")
BIN_EDGES = (0.1, 0.87, 1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.7, 1.9, 2.1, 2.3, 3, 5.5, 11, 22, 44, 88, 1000)
MASS_GAP = (3.0, 5.0)  # solar masses
CLASS_BOUNDARY = 3.0  # solar masses: the alerts' classes part neutron stars from black holes here


def describe(
    parameters: Mapping[str, Reals], bounds: Mapping[str, Any], settings: SourceSettings
) -> dict[str, Any]:
    """The summary's entries, from `source_parameters` and the model's account of its prior."""
    chirp_mass = np.clip(parameters["chirp_mass"], BIN_EDGES[0], BIN_EDGES[-1])
    shares = np.histogram(chirp_mass, BIN_EDGES)[0] / len(chirp_mass)
    stated = "chirp_mass", "min_mass_ratio", "max_spins", "max_neutron_star_spin"
    return {
        "source": {name: interval(parameters[name]) for name in QUOTED if name in parameters},
        "properties": properties(parameters["mass1"], parameters["mass2"], parameters["spin1z"], settings),
        "classification": classification(parameters["mass1"], parameters["mass2"]),
        "mchirp_source": {"bin_edges": list(BIN_EDGES), "probabilities": shares.tolist()},
        "source_prior": {
            "masses": "uniform in the detector frame",
            **{name: bounds[name] for name in stated if name in bounds},
            "min_neutron_star_mass": settings.min_neutron_star_mass,
            "equations_of_state": list(settings.equations_of_state),
            "cosmology": "Planck15",
        },
    }


def classification(heavier: Reals, lighter: Reals) -> dict[str, float]:
    """From source-frame masses, given that the signal is real. The three sum to 1."""
    holes = (heavier >= CLASS_BOUNDARY).astype(int) + (lighter >= CLASS_BOUNDARY)
    return {name: float(np.mean(holes == count)) for count, name in enumerate(("BNS", "NSBH", "BBH"))}


def properties(heavier: Reals, lighter: Reals, spin: Reals, settings: SourceSettings) -> dict[str, float]:
    """From source-frame masses, and the heavier body's spin along the orbit's axis."""
    masses = np.array([heavier, lighter])
    ratio, orbit = heavier * lighter / (heavier + lighter) ** 2, last_stable_orbit(spin)
    has_star, has_remnant = [], []
    for name in settings.equations_of_state:
        star = (masses >= settings.min_neutron_star_mass) & (masses <= max_mass(name))
        mixed = star[1] & ~star[0]
        torn = disrupted(ratio[mixed], orbit[mixed], compactness(lighter[mixed], name))
        has_star.append(star.any(axis=0).mean())
        has_remnant.append((star[0].sum() + torn.sum()) / len(heavier))
    return {
        "HasNS": float(np.mean(has_star)),
        "HasRemnant": float(np.mean(has_remnant)),
        "HasMassGap": float(((masses >= MASS_GAP[0]) & (masses <= MASS_GAP[1])).any(axis=0).mean()),
        "HasSSM": float((lighter < 1).mean()),
    }
