"""The posterior with masses and spins integrated out: draw until the run that makes the map is content."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastsky.binaries.bounds import warn_of_bounds
from fastsky.binaries.prior import NEUTRON_STAR_MASS
from fastsky.binaries.relative_binning import TOLERANCE
from fastsky.binaries.waveforms import with_aligned, with_row
from fastsky.conditioning.data import ConditionedData
from fastsky.core.event import Envelope, Template
from fastsky.core.notices import collect_warnings, log, repeat, warn
from fastsky.marginals.intrinsic.convergence import Convergence
from fastsky.marginals.intrinsic.proposal import Mixture
from fastsky.marginals.intrinsic.sampler import Sampler
from fastsky.marginals.intrinsic.setup import PILOT, Setup
from fastsky.sampler.chains import Chains, sample
from fastsky.sampler.importance import normalised, systematic
from fastsky.sampler.problem import Problem
from fastsky.search.signal import FAINT, Fit, polished
from fastsky.settings import Settings

_TO_REFINE = 150  # effective draws, also at each temperature on the way to a loud signal
_SMALL_POOL = 2600  # realisations: room for a round of those
_COOLING = 1.7  # the factor in SNR between temperatures
# The SNRs from which the dominant mode is too plain. With a black hole, it is where `sampler_study.py plain`
# finds the masses biased. Two neutron stars have a tenth of the power in harmonics and precession, or less.
_TOO_LOUD = (40.0, 130.0)


def sample_binaries(
    fit: Fit, calibration: Mapping[str, Envelope], settings: Settings
) -> tuple[Chains, Template]:
    """The run that makes the map, and the template of its likeliest draw."""
    rng, chosen = np.random.default_rng([settings.sampler.seed, 2]), settings.model
    setup = Setup.of(fit, calibration, settings)
    wanted, budget = chosen.effective_draws, chosen.max_draws
    if not setup.prior.view:
        wanted = max(chosen.realisations // 4, min(chosen.realisations * 3 // 5, 450))
        wanted *= 2 if fit.snr < FAINT else 1  # other masses prefer other places, so each draw says less
        budget = min(budget, 24 * wanted)
    setup, spent = _cooled(setup, fit, budget // 2, rng)
    sampler = Sampler(setup, max(3 * wanted, 4096), rng)
    wanted = min(wanted, sampler.pool.capacity * 3 // 8)  # thinning to the pool's size takes its toll
    goal = float(wanted)
    while True:
        sampler.draw_until(goal, budget - spent)
        with collect_warnings(hold=True) as held:
            chains = sample(Problem.of(sampler.target(), settings.prior), settings.sampler)
        count = len(sampler.draws.points)
        found = Convergence.of(chains, sampler.pool.members // sampler.images, count)
        log.info(
            "Final run: %d count; halves differ by %.3f, %.2f", found.effective, found.sky, found.evidence
        )
        if not (lack := found.shortfall(wanted)) or count + spent >= budget:
            break
        sampler.reweigh(chains.tally)
        goal = min(1.5 * max(found.effective, wanted / 1.3), sampler.pool.capacity / 2)
    repeat(held)
    if lack:
        limit = "max_draws" if budget == chosen.max_draws else "realisations"
        warn(
            "not-converged",
            f"THE DRAWS OF MASSES AND SPINS HAVE NOT CONVERGED: after {count + spent:,} draws, {lack}. "
            f"The map may be too narrow or wrong. Raise model.{limit}.",
        )
    template = _likeliest(sampler, fit)
    _warn_of_model(sampler, found, fit, template)
    details = _details(sampler, found, count + spent, chosen.marginals(bool(calibration)))
    problem = replace(chains.problem, target=replace(chains.problem.target, model=details))
    return replace(chains, problem=problem, converged=chains.converged and not lack), template


def refined(fit: Fit, settings: Settings) -> ConditionedData:
    """The data with the template that fits best. Its approximant and its in-plane spins stay.

    For the dominant mode that is the search's best fit, and otherwise the best of a few rounds of draws.
    """
    if fit.model and fit.model.layout.dominant:
        best = polished(fit)
        return replace(best, template=with_aligned(fit.model.template, best.template))
    settings = replace(settings, model=replace(settings.model, marginalize=()))
    rng, budget = np.random.default_rng([settings.sampler.seed, 2]), settings.model.max_draws
    sampler = Sampler(_cooled(Setup.of(fit, {}, settings), fit, budget // 2, rng)[0], _SMALL_POOL, rng)
    sampler.draw_until(_TO_REFINE, budget)
    if sampler.effective < _TO_REFINE:
        warn(
            "not-converged",
            "THE REFINEMENT HAS NOT CONVERGED, so the map may be wrong. Raise model.max_draws.",
        )
    return replace(fit.reference.data, template=_likeliest(sampler, fit))


def _cooled(setup: Setup, fit: Fit, budget: int, rng: np.random.Generator) -> tuple[Setup, int]:
    """With a first proposal that was learnt on the same signal made fainter; and the draws that this took.

    Harmonics and precession move a loud signal's peak by many times its width from the dominant mode's.
    """
    given, spent = setup.settings, 0
    steps = int(math.log(fit.snr * given.prior.rescale_loglikelihood / fit.trusted_snr, _COOLING) - 0.7)
    for step in range(steps if setup.prior.view else 0, 0, -1):
        prior = replace(given.prior, rescale_loglikelihood=given.prior.rescale_loglikelihood / _COOLING**step)
        sampler = Sampler(replace(setup, settings=replace(given, prior=prior)), _SMALL_POOL, rng)
        sampler.draw_until(_TO_REFINE, max((budget - spent) // min(step, 2), 100), mend=False)
        draws, spent = sampler.draws, spent + len(sampler.draws.points)
        proposal = Mixture.fit(setup.prior, draws.points, draws.log_weights, rng).sharpened(
            0.75 * _COOLING**2
        )
        pilot = draws.points[
            [
                draws.log_likelihood.max(axis=1).argmax(),
                *systematic(normalised(draws.log_weights), PILOT, rng),
            ]
        ]
        setup = replace(sampler.setup, proposal=proposal, settings=given).around(
            setup.prior.parameters(pilot)
        )
    return setup, spent


def _likeliest(sampler: Sampler, fit: Fit) -> Template:
    """As for `search.signal.polished`, the prior has a say if the signal is faint."""
    draws, prior, template = sampler.draws, sampler.setup.prior, sampler.setup.binning.model.template
    log_likelihood = np.where(normalised(draws.log_weights) > 1e-6, draws.log_likelihood.max(axis=1), -np.inf)
    log_likelihood += draws.log_prior * (fit.snr < FAINT)
    found = with_row(template, prior.parameters(draws.points[[log_likelihood.argmax()]])[0])
    return found if prior.in_plane is None else with_aligned(template, found)


def _expansion_error(sampler: Sampler, found: Convergence) -> float:
    order = np.argsort(sampler.draws.errors)
    return math.sqrt(sampler.draws.errors[order[np.searchsorted(np.cumsum(found.weights[order]), 0.995)]])


def _warn_of_model(sampler: Sampler, found: Convergence, fit: Fit, best: Template) -> None:
    setup, snr = sampler.setup, fit.snr
    warn_of_bounds(setup.prior, sampler.draws.points, found.weights, setup.settings, fit.held_back)
    if (error := _expansion_error(sampler, found)) > 4 * TOLERANCE:
        warn("expansion-error", f"The expansion over masses and spins is off by up to {error:.1g} in ln L.")
    if not setup.prior.view and snr > _TOO_LOUD[best.mass1 < NEUTRON_STAR_MASS]:
        warn(
            "plain-model",
            f"At SNR {snr:.0f}, harmonics and precession can be measured, and this model has neither. "
            "The masses, the distance and the map may be biased. Use --config full.",
        )


def _details(sampler: Sampler, found: Convergence, count: int, marginals: tuple[str, ...]) -> dict[str, Any]:
    """For the summary."""
    setup, layout = sampler.setup, sampler.setup.binning.model.layout
    prior, isotropic = setup.stated_prior, setup.prior.in_plane is None
    what = ", ".join(marginals).replace("intrinsic", "masses and all spins" if isotropic else "intrinsic")
    return {
        "name": f"{layout.name}, marginalised over {what}" + ", refined template" * layout.dominant,
        **({} if layout.dominant else {"modes": [list(mode) for mode in layout.modes]}),
        "realisations": len(sampler.pool.members),
        "marginalize": list(marginals),
        **setup.curves.details,
        "intrinsic": {
            **prior.description,
            "draws": count,
            "effective_draws": round(found.effective),
            "halves": {"sky": round(found.sky, 3), "log_evidence": round(found.evidence, 3)},
            "terms": len(setup.binning.panels.frequencies),
            "expansion_error": round(_expansion_error(sampler, found), 4),
        },
    }
