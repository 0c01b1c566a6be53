"""Posterior samples under bilby's names, with the parameters that it would derive from them."""

from collections.abc import Mapping

import lalsimulation as lalsim
import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.event import SPIN_NAMES, TIDAL_NAMES, Template
from fastsky.core.masses import chirp_mass, effective_spin
from fastsky.source.parameters import effective_deformability, redshift, with_template
from fastsky.waveforms.generate import has_tides

_UNCHANGED = ("ra", "dec", "psi", "phase", "geocent_time", "log_likelihood")


def bilby_columns(samples: Mapping[str, Reals], template: Template) -> dict[str, Reals]:
    """Body 1 is the heavier, and spins hold at the template's reference frequency."""
    table = _heavier_first(with_template(samples, template))
    first, second, distance = table["mass1"], table["mass2"], table["distance"]
    shift = redshift(distance)
    masses = {
        "mass_1": first,
        "mass_2": second,
        "chirp_mass": chirp_mass(first, second),
        "total_mass": first + second,
    }
    columns = {
        **{name: table[name] for name in _UNCHANGED},
        "luminosity_distance": distance,
        "comoving_distance": distance / (1 + shift),
        "redshift": shift,
        **masses,
        **{f"{name}_source": values / (1 + shift) for name, values in masses.items()},
        "mass_ratio": second / first,
        "symmetric_mass_ratio": first * second / (first + second) ** 2,
        "iota": table["inclination"],
        **_spins(table, template.reference_frequency),
    }
    if any(name in samples for name in TIDAL_NAMES) or (template.tidal and has_tides(template.waveform)):
        columns |= {"lambda_1": table["lambda1"], "lambda_2": table["lambda2"]}
        columns["lambda_tilde"] = effective_deformability(table)
    return columns


def _heavier_first(table: dict[str, Reals]) -> dict[str, Reals]:
    """LAL's models do the same on entry: they exchange the bodies, and leave the axes and the phase alone."""
    swap, table = table["mass1"] < table["mass2"], dict(table)
    for name in ("mass#", "lambda#", "spin#x", "spin#y", "spin#z"):
        one, other = name.replace("#", "1"), name.replace("#", "2")
        pair = table[one], table[other]
        table[one], table[other] = np.where(swap, pair[::-1], pair)
    return table


def _spins(table: Mapping[str, Reals], f_ref: float) -> dict[str, Reals]:
    columns = {name.replace("spin", "spin_"): table[name] for name in SPIN_NAMES}
    across = {body: np.hypot(table[f"spin{body}x"], table[f"spin{body}y"]) for body in "12"}
    for body in "12":
        along = table[f"spin{body}z"] + 0.0  # the sum turns -0 into 0
        columns[f"a_{body}"], columns[f"chi_{body}"] = np.hypot(across[body], along), along
        columns[f"tilt_{body}"] = np.arctan2(across[body], along)
    ratio = table["mass2"] / table["mass1"]
    weight = ratio * (4 * ratio + 3) / (4 + 3 * ratio)  # of the lighter body in the precessing spin
    columns["chi_p"] = np.maximum(across["1"], weight * across["2"])
    columns["chi_eff"] = effective_spin(table["mass1"], table["mass2"], table["spin1z"], table["spin2z"])

    # Without in-plane spins the total angular momentum lies along the orbit's, and the azimuths mean nothing.
    angles = np.zeros((len(ratio), 3))
    angles[:, 0] = table["inclination"]
    precessing = columns["chi_p"] > 0
    rows = np.transpose([table[name][precessing] for name in ("inclination", *SPIN_NAMES, "mass1", "mass2")])
    for index, row in zip(np.flatnonzero(precessing), rows.tolist(), strict=True):
        found = lalsim.SimInspiralTransformPrecessingWvf2PE(*row, f_ref, table["phase"][index])
        angles[index] = found[0], found[1], found[4]
    return columns | {"theta_jn": angles[:, 0], "phi_jl": angles[:, 1], "phi_12": angles[:, 2]}
