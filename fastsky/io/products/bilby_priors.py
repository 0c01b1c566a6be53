"""A run's prior in the JSON that bilby makes its prior classes from."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.event import NANOSECONDS
from fastsky.localization import Localization
from fastsky.sampler.problem import Problem
from fastsky.settings.prior import DEFORMABILITY

Priors = dict[str, dict[str, Any]]  # by parameter
_MODULES = {
    "UniformInComponentsChirpMass": "bilby.gw.prior",
    "UniformInComponentsMassRatio": "bilby.gw.prior",
}
_TURN = 2 * math.pi


def bilby_priors(localization: Localization, posterior: Mapping[str, Reals]) -> tuple[Priors, list[str]]:
    """The priors, and the names of the parameters that were held fixed. `posterior` has bilby's names."""
    priors = {
        "ra": _prior("Uniform", 0, _TURN, boundary="periodic"),
        "dec": _prior("Cosine", -math.pi / 2, math.pi / 2),
        "psi": _prior("Uniform", 0, math.pi, boundary="periodic"),
        "phase": _prior("Uniform", 0, _TURN, boundary="periodic"),
        "theta_jn": _prior("Sine", 0, math.pi),
    }
    if localization._problem is not None:
        priors |= _distance_and_time(localization._problem)
    if "intrinsic" in localization.model:
        priors |= _masses_and_spins(localization, posterior)
    spins = ("a_1", "a_2", "tilt_1", "tilt_2", "phi_12") if posterior["chi_p"].any() else ("chi_1", "chi_2")
    fixed = [
        name
        for name in ("chirp_mass", "mass_ratio", *spins, "lambda_1", "lambda_2")
        if name in posterior and np.ptp(posterior[name]) < 1e-9
    ]
    priors |= {name: _made("DeltaFunction", peak=float(posterior[name][0])) for name in fixed}
    for name, prior in priors.items():
        prior["kwargs"]["name"] = name
    return priors, fixed


def _distance_and_time(problem: Problem) -> Priors:
    distance, target = problem.distance, problem.target
    near, far = distance.nearest * distance.unit, distance.farthest * distance.unit
    if distance.cosmology:
        nodes = np.geomspace(near or 1e-5 * far, far, 1000)
        density = distance.density(nodes / distance.unit) / nodes
        radial = _made("Interped", xx=nodes.tolist(), yy=density.tolist(), unit="Mpc")
    else:
        radial = _prior("PowerLaw", near, far, alpha=distance.power, unit="Mpc")
    shifts = np.zeros(1) if target.time_shift is None else target.time_shift
    first, last = target.gps_ns / NANOSECONDS + np.add(target.window, [shifts.min(), shifts.max()])
    return {"luminosity_distance": radial, "geocent_time": _prior("Uniform", first, last, unit="s")}


def _masses_and_spins(localization: Localization, posterior: Mapping[str, Reals]) -> Priors:
    bounds, given = localization.model["intrinsic"], asdict(localization._settings.prior)
    ratios = given.get("mass_ratio") or (bounds["min_mass_ratio"], 1)
    priors = {
        "chirp_mass": _prior("UniformInComponentsChirpMass", *bounds["chirp_mass"]),
        "mass_ratio": _prior("UniformInComponentsMassRatio", *ratios),
    }
    tilted = posterior["chi_p"].any()
    for body, limit in zip("12", bounds["max_spins"], strict=True):
        if masses := given.get(f"mass{body}"):
            priors[f"mass_{body}"] = _prior("Constraint", *masses)
        if f"lambda_{body}" in posterior:
            priors[f"lambda_{body}"] = _prior("Uniform", *given.get(f"lambda{body}") or DEFORMABILITY)
        # bilby's classes cannot make a spin's prior depend on the mass: take the bound that holds this body.
        if posterior[f"a_{body}"].max() <= (slow := bounds["max_neutron_star_spin"] or limit):
            limit = min(limit, slow)
        if tilted:
            priors |= {f"a_{body}": _prior("Uniform", 0, limit), f"tilt_{body}": _prior("Sine", 0, math.pi)}
        else:
            priors[f"chi_{body}"] = _prior("Uniform", -limit, limit)
    if tilted:
        priors |= {name: _prior("Uniform", 0, _TURN, boundary="periodic") for name in ("phi_12", "phi_jl")}
    return priors


def _prior(kind: str, minimum: float, maximum: float, **more: Any) -> dict[str, Any]:
    return _made(kind, minimum=float(minimum), maximum=float(maximum), **more)


def _made(kind: str, **arguments: Any) -> dict[str, Any]:
    module = _MODULES.get(kind, "bilby.core.prior")
    return {"__prior__": True, "__module__": module, "__name__": kind, "kwargs": arguments}
