"""The target that integrates over masses, spins and viewing angle, and refinement by the same draws."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.event import Envelope, Template
from fastsky.core.notices import warn
from fastsky.likelihood.target import Target
from fastsky.marginals.full.relative_binning import TOLERANCE
from fastsky.marginals.full.sampler import Sampler
from fastsky.marginals.intrinsic.bounds import warn_if_piled
from fastsky.models.modes import Layout
from fastsky.settings import Settings

_TO_REFINE = 150  # effective draws


def full_target(
    data: ConditionedData, layout: Layout | None, calibration: Mapping[str, Envelope], settings: Settings
) -> tuple[Target, Template]:
    """The target, and the template at its best draw.

    `layout` is that of the data's template, whose in-plane spins are then held. With None, all six vary.
    """
    sampler = Sampler(data, layout, calibration, settings)
    model, population = settings.model, sampler.population
    settled = sampler.grow(model.effective_draws)
    draws, prior, target = population.draws, population.prior, population.target()
    weights = draws.weights
    if not settled:
        warn(
            "not-converged",
            f"THE DRAWS OF MASSES AND SPINS HAVE NOT CONVERGED: {draws.effective:,.0f} of "
            f"{model.effective_draws:,} count after {len(weights):,}. The map may be too narrow or wrong. "
            "Raise model.max_draws.",
        )
    error = math.sqrt(np.quantile(draws.errors, 0.995, weights=weights, method="inverted_cdf"))
    if error > 4 * TOLERANCE:
        warn("expansion-error", f"The expansion over masses and spins is off by up to {error:.1g} in ln L.")
    bounds = replace(sampler.start.prior, chirp_mass=prior.chirp_mass)
    warn_if_piled(bounds, prior.aligned_points(draws.points), weights, settings)
    marginals = model.marginals(bool(calibration))
    what = ", ".join(marginals).replace("intrinsic", "intrinsic" if layout else "masses and all spins")
    details = {
        "name": f"{sampler.layout.name}, marginalised over {what}",
        "modes": [list(mode) for mode in sampler.layout.modes],
        "realisations": len(target.series),
        "marginalize": list(marginals),
        **population.curve_fit.details,
        "intrinsic": {
            "chirp_mass": list(prior.chirp_mass),
            "min_mass_ratio": bounds.min_mass_ratio,
            "max_spins": list(bounds.max_spins),
            "max_neutron_star_spin": prior.max_neutron_star_spin,
            "spins": "aligned" if layout else "isotropic",
            "draws": len(weights),
            "effective_draws": round(draws.effective),
            "terms": population.terms,
            "expansion_error": round(error, 4),
        },
    }
    return replace(sampler.numbered(target), model=details, converged=settled), sampler.best_template()


def refine_modes(data: ConditionedData, layout: Layout, settings: Settings) -> ConditionedData:
    """The data with the likeliest of the draws as their template. In-plane spins keep their values."""
    sampler = Sampler(data, layout, {}, replace(settings, model=replace(settings.model, marginalize=())))
    if not sampler.grow(_TO_REFINE):
        warn(
            "not-converged",
            "THE REFINEMENT HAS NOT CONVERGED, so the map may be wrong. Raise model.max_draws.",
        )
    return replace(sampler.data, template=sampler.best_template())
