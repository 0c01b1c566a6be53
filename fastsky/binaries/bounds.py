"""The prior's bounds: those that the user gave, those that only save work, and a watch on both."""

import math
from dataclasses import replace

import numpy as np

from fastsky.binaries.prior import RARE, BinaryPrior, Range
from fastsky.binaries.reference import Reference
from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import MASS_RANGE, Template
from fastsky.core.masses import chirp_mass
from fastsky.core.notices import warn
from fastsky.settings import Settings

SLOW_SPIN = 0.05  # no neutron star in a known pair will merge with more (arXiv:1710.05832)
_LIGHTEST = 0.2  # solar masses: the end of the collaborations' sub-solar searches (arXiv:2212.01477)
# Chirp masses count as near while their phase differs by less than this rms, in radians, and by less than
# this factor. Along its ridge a signal at SNR 7 spreads over about 3 radians.
_NEAR_PHASE, _NEAR_FACTOR = 20.0, 3.0
# A trigger's chirp mass may be off by a third, or by 2% where it is below that of any pair of black holes.
_FAR_FACTOR, _STARS_FACTOR, _BLACK_HOLES = 1.55, 1.025, 2.5
# A posterior reaches a bound if it has this share in the nearest tenth of its own width, and is heaped there
# if it has this share in the nearest tenth of the prior's range. A flat one has about 0.1 in each.
_REACHES, _HEAPED = 0.04, 0.3


def near_range(reference: Reference, settings: Settings) -> Range:
    """The chirp masses about the reference's within which its posterior lies, if nothing else bounds it."""
    template, factor = reference.data.template, settings.model.chirp_mass_factor
    stride = reference.data.band.count // 2000 + 1
    frequencies, power = reference.data.band.frequencies[::stride], reference.power[:, ::stride].sum(axis=0)
    # The rms of the leading phase that a change of phase and time cannot take up.
    columns = [frequencies**0, frequencies, reference.chirp.leading * frequencies ** (-5 / 3)]
    phase = abs(np.linalg.qr(np.column_stack(columns) * np.sqrt(power / power.sum())[:, None]).R[2, 2])
    change = _NEAR_PHASE / phase  # of the chirp time, which goes as the chirp mass to the -5/3
    widest = factor or _NEAR_FACTOR
    factors = max((1 + change) ** -0.6, 1 / widest), max(1 - change, widest ** (-5 / 3)) ** -0.6
    own = chirp_mass(template.mass1, template.mass2)
    return own * factors[0], own * factors[1]


def search_range(reference: Reference, settings: Settings) -> Range:
    """The chirp masses in which to look for the signal of a trigger with the reference's template."""
    own = chirp_mass(reference.data.template.mass1, reference.data.template.mass2)
    if factor := settings.model.chirp_mass_factor:
        return own / factor, own * factor
    low, high = near_range(reference, settings)
    low, high = min(low, own / _STARS_FACTOR), max(high, own * _STARS_FACTOR)
    if own * _FAR_FACTOR > _BLACK_HOLES:
        low, high = min(low, max(own / _FAR_FACTOR, _BLACK_HOLES)), max(high, own * _FAR_FACTOR)
    return (min(low, own / _NEAR_FACTOR) if own > 60 else low), high


def prior_for(template: Template, chirp_masses: Range, settings: Settings) -> BinaryPrior:
    """The aligned-spin prior, within the bounds given, and as near as it can to these chirp masses."""
    model, given = settings.model, settings.prior
    ratios = given.mass_ratio or (model.min_mass_ratio, 1.0)
    # The lightest mass gives way to a trigger that is lighter still.
    equal = 2**0.2 * chirp_mass(template.mass1, template.mass2)
    lightest = max(min(model.min_mass or _LIGHTEST, 0.75 * equal), MASS_RANGE[0])
    prior = BinaryPrior(
        _pair(given.chirp_mass or MASS_RANGE),
        _pair(given.mass1 or MASS_RANGE),
        _pair(given.mass2 or (lightest, MASS_RANGE[1])),
        ((1 - ratios[1]) / (1 + ratios[1]), (1 - ratios[0]) / (1 + ratios[0])),
        (min(model.max_neutron_star_spin or SLOW_SPIN, model.max_spin), model.max_spin),
        rare_spin=0.0 if model.max_neutron_star_spin else RARE,
        rare_mass=1.0 if given.mass2 or model.min_mass else RARE,
    )
    low, high = _tightened(prior).chirp_mass
    if chirp_masses[0] > high or chirp_masses[1] < low:  # the user's range misses them: take its nearest part
        width = chirp_masses[1] / chirp_masses[0]
        chirp_masses = (high / width, high) if chirp_masses[0] > high else (low, low * width)
    return _tightened(replace(prior, chirp_mass=(max(low, chirp_masses[0]), min(high, chirp_masses[1]))))


def stated_prior(near: BinaryPrior, template: Template, settings: Settings) -> BinaryPrior:
    """The prior over all the chirp masses that the user allows. The draws keep to the near part of it."""
    given = settings.prior
    factor = settings.model.chirp_mass_factor
    own = chirp_mass(template.mass1, template.mass2)
    if not (factor or given.chirp_mass or given.mass1 or given.mass2):
        return near
    whole = prior_for(template, (own / factor, own * factor) if factor else MASS_RANGE, settings)
    return replace(whole, in_plane=near.in_plane, view=near.view, tides=near.tides)


def _pair(values: tuple[float, ...]) -> Range:
    return values[0], values[1]


def _tightened(prior: BinaryPrior) -> BinaryPrior:
    """The same prior, with no more room in chirp mass and asymmetry than its bounds on the masses leave."""
    asymmetry = np.linspace(*prior.asymmetry, 2001)
    low, high = prior.chirp_range(asymmetry)
    if not len(inside := np.flatnonzero(high > low)):
        raise InputError(
            "No binary lies within all the ranges of mass under [prior] and [model]. Widen them."
        )
    inside = np.arange(max(inside[0] - 1, 0), min(inside[-1] + 2, len(asymmetry)))
    chirp_masses = math.exp(low[inside].min()), math.exp(high[inside].max())
    return replace(
        prior, chirp_mass=chirp_masses, asymmetry=_pair(tuple(asymmetry[inside[[0, -1]]].tolist()))
    )


def warn_of_bounds(prior: BinaryPrior, rows: Reals, weights: Reals, settings: Settings) -> None:
    """Warn where a bound cuts the posterior off, and where the posterior has overruled the prior.

    The posterior is given as weighted rows of `prior.COLUMNS`.
    """
    masses, spins = rows[:, :2], np.linalg.norm(rows[:, 2:8].reshape(-1, 2, 3), axis=2)
    _warn_of_mass_bounds(prior, masses, weights, settings)
    fast = prior.fast_shares(masses)
    limits = np.where(fast[:, 0] > 0, *prior.spin_limits[::-1])
    if weights @ ((spins[:, 0] > 0.9 * limits) & (limits < 0.9)) > _HEAPED:
        _warn_piled("highest spin", "Raise model.max_spin or model.max_neutron_star_spin")
    rare = ((spins > 1.5 * prior.spin_limits[0]) & (fast < 0.1)).any(axis=1)
    if weights @ (rare | ((masses[:, 1] < 1) & (prior.rare_mass < 1))) > 0.5:
        warn(
            "unusual-source",
            "The signal needs a light body that spins fast, or one below a solar mass. The prior makes both "
            "rare, and the data have overruled it. Treat the source's properties with care.",
        )


def _warn_of_mass_bounds(prior: BinaryPrior, masses: Reals, weights: Reals, settings: Settings) -> None:
    factor = settings.model.chirp_mass_factor
    far = "Raise model.chirp_mass_factor, or leave it out" if factor else "Check the trigger's masses"
    least = math.isclose(prior.mass_ratio[0], settings.model.min_mass_ratio, rel_tol=0.01)
    unequal = "Lower model.min_mass_ratio" if least else ""
    edges = {  # the values, their bounds, and the remedy at each: none if nothing but nature sets that bound
        "chirp_mass": (chirp_mass(masses[:, 0], masses[:, 1]), prior.chirp_mass, [far, far]),
        "mass_ratio": (masses[:, 1] / masses[:, 0], prior.mass_ratio, [unequal, ""]),
        "mass1": (masses[:, 0], prior.mass1, ["", ""]),
        "mass2": (masses[:, 1], prior.mass2, ["Lower model.min_mass", ""]),
    }
    for key, (own, bounds, remedies) in edges.items():
        stated = getattr(settings.prior, key)
        for side, (bound, remedy) in enumerate(zip(bounds, remedies, strict=True)):
            equal_masses = (key, bound) == ("mass_ratio", 1)
            if stated and math.isclose(stated[side], bound, rel_tol=1e-3) and not equal_masses:
                remedy = f"Widen prior.{key}"
            gaps = np.abs(np.log(own / bound))
            # The bounds on chirp mass that only save work must not be reached at all.
            heaped = remedy == far or weights @ (gaps < 0.1 * math.log(bounds[1] / bounds[0])) > _HEAPED
            if remedy and heaped and _reaches(gaps, weights):
                _warn_piled(f"{('lowest', 'highest')[side]} {key.replace('_', ' ')}, {bound:.4g}", remedy)


def _reaches(gaps: Reals, weights: Reals) -> bool:
    order = np.argsort(gaps)
    width = gaps[order][np.searchsorted(np.cumsum(weights[order]), 0.9)]
    return bool(weights @ (gaps < 0.1 * width) > _REACHES)


def _warn_piled(edge: str, remedy: str) -> None:
    warn(
        "mass-bound",
        f"The posterior piles up against the prior's {edge}, so the masses and the distance may be biased. "
        f"{remedy}.",
    )
