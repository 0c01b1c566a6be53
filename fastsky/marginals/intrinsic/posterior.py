"""The posterior with masses and spins integrated out: draw until the run that makes the map is content."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastsky.binaries.waveforms import with_aligned, with_row
from fastsky.conditioning.data import ConditionedData
from fastsky.core.event import Envelope, Template
from fastsky.core.notices import collect_warnings, log, repeat, warn
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import CurvePriors
from fastsky.marginals.intrinsic.convergence import Convergence
from fastsky.marginals.intrinsic.proposal import Mixture
from fastsky.marginals.intrinsic.sampler import Sampler
from fastsky.marginals.intrinsic.setup import PILOT, Setup
from fastsky.marginals.intrinsic.verdict import details, warn_of_model
from fastsky.sampler.chains import Chains, sample
from fastsky.sampler.evidence import CLEAR_SIGNAL
from fastsky.sampler.importance import normalised, systematic
from fastsky.sampler.problem import FAINT, Problem
from fastsky.search.fit import Fit, polished
from fastsky.settings import Settings

_TO_REFINE = 150  # effective draws, also at each temperature on the way to a loud signal
_SMALL_POOL = 1300  # draws: room for a round of those
# The draws aim at this many times the count that the final run must find, as a second such run costs more.
# The dominant mode's draws are cheap, so it gets more of them.
_DOMINANT_SPARE, _OTHER_SPARE = 1.35, 1.05
_COOLING = 1.7  # the factor in SNR between temperatures
# Without a clear signal the map is mostly the prior, and noise peaks everywhere make it slow to converge. So
# the kernel gets at most this many proposals, and one run.
_NO_SIGNAL_CALLS = 12_000_000


def sample_binaries(
    fit: Fit, calibration: Mapping[str, Envelope], settings: Settings
) -> tuple[Chains, Template]:
    """The run that makes the map, and the template of its likeliest draw."""
    rng, chosen = np.random.default_rng([settings.sampler.seed, 2]), settings.model
    setup = Setup.of(fit, calibration, settings)
    wanted, budget = _depth(setup, fit)
    setup, spent = _cooled(setup, fit, budget // 2, rng)
    sampler = Sampler(setup, max(3 * wanted, 4096), rng)
    wanted = min(wanted, sampler.pool.capacity * 3 // 4)  # thinning to the pool's size takes its toll
    goal = wanted * (_DOMINANT_SPARE if setup.dominant else _OTHER_SPARE)
    while True:
        sampler.draw_until(goal, budget - spent)
        clear = sampler.log_evidence > CLEAR_SIGNAL
        with collect_warnings(hold=True) as held:
            chains = _final_run(sampler, fit, clear)
        count = len(sampler.draws.points)
        found = Convergence.of(chains, np.repeat(sampler.pool.members, sampler.images), count)
        log.info(
            "Final run: %d count; halves differ by %.3f, %.2f", found.effective, found.sky, found.evidence
        )
        # Chains that have not converged have spent the kernel's budget, and more draws would spend it again.
        spent_all = count + spent >= budget or not chains.converged
        if not (lack := found.shortfall(wanted)) or spent_all or not clear:
            break
        sampler.reweigh(chains.tally)
        goal = min(1.5 * max(found.effective, wanted / 1.3), 0.9 * sampler.pool.capacity)
    repeat(held)
    if lack:
        limit = "max_draws" if budget == chosen.max_draws else "realisations"
        warn(
            "not-converged",
            f"THE DRAWS OF MASSES AND SPINS HAVE NOT CONVERGED: after {count + spent:,} draws, {lack}. "
            f"The map may be too narrow or wrong. Raise model.{limit}.",
        )
    warn_of_model(sampler, found, fit, float(chains.tally.distance[0] @ chains.tally.sky))
    model = details(sampler, found, count + spent, chosen.marginals(bool(calibration)))
    problem = replace(chains.problem, target=replace(chains.problem.target, model=model))
    return replace(chains, problem=problem, converged=chains.converged and not lack), _likeliest(sampler, fit)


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


def _final_run(sampler: Sampler, fit: Fit, clear: bool) -> Chains:
    """The kernel on all the draws in the pool. `clear` says whether they show a signal."""
    settings, last = sampler.setup.settings, sampler.job
    depth = settings.sampler
    if not clear:
        depth = replace(depth, max_calls=depth.max_calls or _NO_SIGNAL_CALLS)
    problem = Problem.of(sampler.target(), settings.prior, last.problem.table if last else None)
    # A loud dominant mode has the same sky for every draw, so the short runs have learnt it already.
    return sample(problem, depth, last if sampler.setup.dominant and fit.snr >= FAINT else None)


def _depth(setup: Setup, fit: Fit) -> tuple[int, int]:
    """How many draws must count, and how many may be made."""
    chosen = setup.settings.model
    if not setup.dominant:
        return chosen.effective_draws, chosen.max_draws
    wanted = max(chosen.realisations // 4, min(chosen.realisations * 3 // 5, 450))
    if fit.snr < FAINT:  # other masses prefer other places, so each draw says less
        wanted = wanted * 3 // 2
    return wanted, min(chosen.max_draws, 32 * wanted)


def _cooled(setup: Setup, fit: Fit, budget: int, rng: np.random.Generator) -> tuple[Setup, int]:
    """With a first proposal that was learnt on the same signal made fainter; and the draws that this took.

    Harmonics and precession move a loud signal's peak by many times its width from the dominant mode's.
    """
    given, curves, spent = setup.settings, setup.curves, 0
    held = CurveFit(CurvePriors(), curves.data, curves.panels, {})  # their fit holds only at the true SNR
    steps = int(math.log(fit.snr * given.prior.rescale_loglikelihood / fit.trusted_snr, _COOLING) - 0.7)
    for step in range(0 if setup.dominant else steps, 0, -1):
        prior = replace(given.prior, rescale_loglikelihood=given.prior.rescale_loglikelihood / _COOLING**step)
        sampler = Sampler(replace(setup, curves=held, settings=replace(given, prior=prior)), _SMALL_POOL, rng)
        sampler.draw_until(_TO_REFINE, max((budget - spent) // min(step, 2), 100), mend=False)
        draws, spent = sampler.draws, spent + len(sampler.draws.points)
        proposal = Mixture.fit(setup.prior, draws.points, draws.log_weights, rng)
        setup = replace(
            sampler.setup, proposal=proposal.sharpened(0.75 * _COOLING**2), curves=curves, settings=given
        )
        best = draws.log_likelihood.max(axis=1).argmax()
        others = systematic(normalised(draws.log_weights), PILOT, rng)
        setup = setup.around(draws.parameters[[best, *others]])
    return setup, spent


def _likeliest(sampler: Sampler, fit: Fit) -> Template:
    """As for `search.fit.polished`, the prior has a say if the signal is faint."""
    draws, prior, template = sampler.draws, sampler.setup.prior, sampler.setup.binning.model.template
    log_likelihood = np.where(normalised(draws.log_weights) > 1e-6, draws.log_likelihood.max(axis=1), -np.inf)
    log_likelihood += draws.log_prior * (fit.snr < FAINT)
    found = with_row(template, draws.parameters[log_likelihood.argmax()])
    return found if prior.in_plane is None else with_aligned(template, found)
