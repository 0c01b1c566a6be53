"""Bounds on chirp mass only save work, so they give way to the posterior. Those that may not are watched."""

import math
from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.notices import warn
from fastsky.marginals.intrinsic.prior import MassPrior, stretch
from fastsky.settings import Settings
from fastsky.waveforms.generate import duration

_FARTHEST = 8.0  # times the first bounds
_MARGIN = 1.25  # a bound lies at least this factor beyond all but _TAIL of the posterior
_TAIL = 0.002
_TAPER = 1.0  # seconds at the start of the segment
_EDGE = 0.05  # of a parameter's range
_PILED = {"chirp mass": 0.025, "mass ratio": 0.3, "spin": 0.5}  # shares of the posterior at an edge
_SCOUTS = (0.6, 1.7, 2.8, 4.5)  # times the template's chirp mass
QUIET = 13  # below this SNR the likelihood has rival peaks
_SHORT = 5.0  # solar masses: the chirp mass of a lighter binary is sharp at any SNR


def widest(prior: MassPrior, data: ConditionedData, settings: Settings) -> MassPrior:
    """The prior with the widest bounds on chirp mass that the user allows and the segment holds."""
    if settings.model.chirp_mass_factor:
        return prior
    low, high = prior.chirp_mass
    seconds = duration(prior.template)
    held = min(seconds + settings.conditioning.padding, 1 / data.band.step) - _TAPER
    lightest = math.sqrt(low * high) * (seconds / max(held, seconds)) ** 0.6
    return replace(prior, chirp_mass=(min(low, max(lightest, low / _FARTHEST)), high * _FARTHEST))


def holding(first: MassPrior, wide: MassPrior, points: Reals, weights: Reals) -> MassPrior:
    """The first bounds on chirp mass, each doubled towards the widest until they hold the posterior."""
    (low, high), chirp_mass = first.chirp_mass, np.exp(points[:, 0])
    while low > wide.chirp_mass[0] and weights[chirp_mass < low * _MARGIN].sum() > _TAIL:
        low = max(low / 2, wide.chirp_mass[0])
    while high < wide.chirp_mass[1] and weights[chirp_mass > high / _MARGIN].sum() > _TAIL:
        high = min(high * 2, wide.chirp_mass[1])
    return replace(first, chirp_mass=(low, high))


def scouts(prior: MassPrior, point: Reals, snr: float) -> Reals:
    """Points (point, 4) at far chirp masses, where a quiet, short signal may have most of its posterior."""
    if snr >= QUIET or math.exp(point[0]) < _SHORT:
        return np.empty((0, 4))
    points = np.array([[point[0] + math.log(step), prior.max_asymmetry / 3, 0, 0] for step in _SCOUTS])
    return points[prior.holds(points)]


def warn_if_piled(prior: MassPrior, points: Reals, weights: Reals, settings: Settings) -> None:
    """Mass ratios and spins often fill their range, so at their bounds only a heap is remarked on."""
    low, high = np.log(prior.chirp_mass)
    place = (points[:, 0] - low) / (high - low)
    values = prior.heavier_first(points)
    limits = prior.spin_limits(values[:, :2])
    fastest = (np.abs(values[:, 2]) > (1 - 2 * _EDGE) * limits[:, 0]) & (limits[:, 0] < 0.9)
    # The prior itself crowds towards unequal masses.
    crowding = stretch(np.linspace(0, prior.max_asymmetry, round(10 / _EDGE))) ** 2
    unequal = _PILED["mass ratio"] + 1.5 * crowding[-10:].sum() / crowding.sum()
    factor = "Raise model.chirp_mass_factor, or leave it out" if settings.model.chirp_mass_factor else ""
    edges = {
        f"lowest chirp mass, {prior.chirp_mass[0]:.4g}": (
            weights[place < _EDGE].sum() > _PILED["chirp mass"],
            factor or "A longer signal needs more data: raise conditioning.padding",
        ),
        f"highest chirp mass, {prior.chirp_mass[1]:.4g}": (
            weights[place > 1 - _EDGE].sum() > _PILED["chirp mass"],
            factor or "Check the trigger's masses",
        ),
        f"lowest mass ratio, {prior.min_mass_ratio:.2g}": (
            weights[points[:, 1] > (1 - _EDGE) * prior.max_asymmetry].sum() > unequal,
            "Lower model.min_mass_ratio or model.min_mass",
        ),
        "highest spin": (
            weights[fastest].sum() > _PILED["spin"],
            "Raise model.max_spin or model.max_neutron_star_spin",
        ),
    }
    for edge, (piled, remedy) in edges.items():
        if piled:
            warn(
                "mass-bound",
                f"The posterior piles up against the prior's {edge}, so the masses and the distance may be "
                f"biased. {remedy}.",
            )
