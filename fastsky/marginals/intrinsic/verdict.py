"""What to say of a finished run: its warnings, and its entry in the summary."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastsky.binaries.bounds import warn_of_bounds
from fastsky.binaries.prior import NEUTRON_STAR_MASS, BinaryPrior, masses_at
from fastsky.binaries.relative_binning import TOLERANCE
from fastsky.core.arrays import Reals
from fastsky.core.notices import warn
from fastsky.marginals.intrinsic.convergence import Convergence
from fastsky.marginals.intrinsic.sampler import Sampler
from fastsky.search.fit import Fit
from fastsky.settings.source import SourceSettings

# The SNRs from which the dominant mode is too plain. With a black hole, `sampler_study.py plain` finds the
# masses of about half of precessing sources biased from here on, and of some well below. Two neutron stars
# have a tenth of the power in harmonics and precession, or less.
_TOO_LOUD, _STARS_TOO_LOUD = 40.0, 130.0
_DECIDES = 0.3  # the change in a property's probability at which the prior, and not the data, has decided it
_PUSHED = 0.2  # of the plain prior's posterior lies below our 90% interval, where 0.05 would be fair


def warn_of_model(sampler: Sampler, found: Convergence, fit: Fit, distance: float) -> None:
    """`distance` is the posterior's mean, in Mpc."""
    setup, parameters = sampler.setup, sampler.draws.parameters
    warn_of_bounds(setup.prior, parameters, found.weights, setup.settings)
    if (error := _expansion_error(sampler, found)) > 4 * TOLERANCE:
        warn("expansion-error", f"The expansion over masses and spins is off by up to {error:.1g} in ln L.")
    masses = parameters[:, :2]
    stars = found.weights @ masses[:, 0] < NEUTRON_STAR_MASS
    if setup.dominant and fit.snr > (_STARS_TOO_LOUD if stars else _TOO_LOUD):
        warn(
            "plain-model",
            f"At SNR {fit.snr:.0f}, harmonics and precession can be measured, and this model has neither. "
            "The masses, the distance and the map may be biased. Use --config full.",
        )
    if setup.prior.rare_spin and found.weights @ (setup.prior.fast_shares(masses)[:, 1] < 1) > 0.1:
        _warn_if_prior_decides(fit, setup.prior, distance, setup.settings.source)


def _warn_if_prior_decides(fit: Fit, prior: BinaryPrior, distance: float, settings: SourceSettings) -> None:
    """Compare with the plain prior in which any body may spin fast.

    The draws hardly reach where that has its weight, so both are taken from Laplace's approximation.
    """
    from fastsky.source.parameters import redshift
    from fastsky.source.properties import properties

    def under(each: BinaryPrior) -> tuple[Reals, Reals, dict[str, float]]:
        binaries = fit.ridge.draw(each, fit.ridge.log_evidences(each), 1.0, 400, np.random.default_rng(0))[0]
        masses = masses_at(binaries[:, 0], binaries[:, 1]).T / (1 + redshift(np.array(distance)))
        spin = np.clip(binaries[:, 2], -0.99, 0.99)
        return np.sort(masses[0]), spin, properties(masses[0], masses[1], spin, settings)

    (heavier, spin, ours), (other, _, plain) = under(prior), under(replace(prior, rare_spin=1.0))
    changes = [
        f"{name} would be about {p:.1f}" for name, p in plain.items() if abs(p - ours[name]) > _DECIDES
    ]
    # Where the data need a fast spin, the prior also pushes the heavier body up to where one is usual.
    tail = len(heavier) // 20
    if np.mean(np.abs(spin) > 2 * prior.spin_limits[0]) > 0.5 and np.mean(other < heavier[tail]) > _PUSHED:
        changes.append(f"the heavier body could have as little as {other[tail]:.1f} solar masses")
    if changes:
        warn(
            "prior-decides",
            "The prior, and not the data, decides what the source is. It makes a fast spin rare for a light "
            f"body. If it did not, {' and '.join(changes)}.",
        )


def _expansion_error(sampler: Sampler, found: Convergence) -> float:
    order = np.argsort(sampler.draws.errors)
    return math.sqrt(sampler.draws.errors[order[np.searchsorted(np.cumsum(found.weights[order]), 0.995)]])


def details(sampler: Sampler, found: Convergence, count: int, marginals: tuple[str, ...]) -> dict[str, Any]:
    """For the summary."""
    setup, layout = sampler.setup, sampler.setup.binning.model.layout
    prior, isotropic = setup.stated_prior, setup.prior.in_plane is None
    marginals = tuple(name for name in marginals if name != "tides") + ("tides",) * bool(prior.tides)
    what = ", ".join(marginals).replace("intrinsic", "masses and all spins" if isotropic else "intrinsic")
    return {
        "name": f"{layout.name}, marginalised over {what}" + ", refined template" * layout.dominant,
        **({} if layout.dominant else {"modes": [list(mode) for mode in layout.modes]}),
        "realisations": len(sampler.pool.members) * sampler.images,
        "marginalize": list(marginals),
        **setup.curves.details,
        "intrinsic": {
            **prior.description,
            "draws": count,
            "effective_draws": round(found.effective),
            "halves": {"sky": round(found.sky, 3), "log_evidence": round(found.evidence, 3)},
            "terms": setup.binning.nodes,
            "expansion_error": round(_expansion_error(sampler, found), 4),
        },
    }
