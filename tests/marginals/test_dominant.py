from dataclasses import replace

import numpy as np
import pytest

from fastsky.core.event import Template
from fastsky.core.notices import collect_warnings
from fastsky.dsp import panels
from fastsky.marginals.dominant import MarginalModel
from fastsky.marginals.intrinsic.prior import NAMES, MassPrior
from fastsky.marginals.intrinsic.refine import refine
from fastsky.pipeline import localize
from fastsky.sampler.chains import sample, survey
from fastsky.sampler.importance import effective_count, thin
from fastsky.sampler.problem import Problem
from fastsky.settings.model import ModelSettings
from fastsky.simulation.injection import simulate
from tests.helpers.curves import (
    BLACK_HOLES,
    EVERYTHING,
    HEAVY,
    MIXED,
    NEUTRON_STARS,
    conditioned,
    likelihood_errors,
    settings_with,
)


@pytest.mark.parametrize(
    ("template", "marginalize"),
    [
        (BLACK_HOLES, ("calibration",)),
        (BLACK_HOLES, ("psd",)),
        (replace(BLACK_HOLES, approximant="IMRPhenomD"), ("intrinsic",)),
        (Template(7, 11, spin2z=0.5, f_low=25), EVERYTHING),
        (NEUTRON_STARS, EVERYTHING),
        (replace(NEUTRON_STARS, approximant="TaylorF2"), ("intrinsic",)),
        (MIXED, EVERYTHING),
        (HEAVY, EVERYTHING),
    ],
)
def test_the_fast_likelihood_is_the_direct_one_at_snr_25(template, marginalize):
    settings = settings_with(marginalize=marginalize, realisations=256)
    assert np.abs(likelihood_errors(conditioned(template, 25, seed=1), settings)).max() < 0.1


def test_an_expansion_that_is_too_short_is_widened(monkeypatch):
    monkeypatch.setattr(panels.Panels.over.__func__, "__defaults__", (8,))  # the ratio
    data = conditioned(BLACK_HOLES, 25, seed=1)
    settings = settings_with(marginalize=("intrinsic",), realisations=256)
    assert len(MarginalModel(data, {}, settings).curves.panels.edges) > len(
        panels.Panels.over(data.band).edges
    )
    assert np.abs(likelihood_errors(data, settings)).max() < 0.1


def uniform_points(prior, count, rng, low, high):
    """Draws that are flat in the masses and spins within a box, as points, by way of templates."""
    rows = rng.uniform(low, high, (count, 4))
    templates = (
        replace(prior.template, **dict(zip(NAMES, row, strict=True))) for row in rows[rows[:, 0] > rows[:, 1]]
    )
    points = np.array([prior.point_of(template) for template in templates])
    return points[prior.holds(points)], np.prod(np.subtract(high, low)) / count


def test_the_mass_prior_is_flat_and_normalised():
    prior, rng = MassPrior.around(BLACK_HOLES, ModelSettings(min_mass_ratio=0.3)), np.random.default_rng(0)
    flat, volume = uniform_points(prior, 30_000, rng, [8, 4, -0.99, -0.99], [70, 36, 0.99, 0.99])
    assert len(flat) * volume == pytest.approx(prior.volume, rel=0.03)
    low, high = np.array([1.9, 0, -1.2, -1]), np.array([3.5, 0.6, 1.2, 1])
    points = rng.uniform(low, high, (400_000, 4))
    points = points[prior.holds(points)]
    weights = np.exp(prior.log_density(points)) * np.prod(high - low) / 400_000
    assert weights.sum() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(weights @ points**2, np.mean(flat**2, axis=0), rtol=0.04)


@pytest.mark.parametrize(
    ("template", "bounds", "box"),
    [
        (HEAVY, {"min_mass_ratio": 0.2}, ([39, 18, -0.99, -0.99], [380, 160, 0.99, 0.99])),
        (
            Template(14, 9, f_low=30),
            {"min_mass_ratio": 0.3, "chirp_mass_factor": 1.03, "max_spin": 0.4},
            ([10.8, 6.1, -0.4, -0.4], [22.2, 11.6, 0.4, 0.4]),
        ),
    ],
)
def test_the_adaptive_draws_agree_with_brute_force(template, bounds, box):
    settings = settings_with(marginalize=("intrinsic",), **bounds)
    fit = MarginalModel(conditioned(template, 10, ("H1", "L1"), seed=1), {}, settings).masses
    draws, prior = fit.draws, fit.surrogate.heterodyne.prior
    points, _ = uniform_points(prior, 40_000, np.random.default_rng(0), *box)
    likelihood = np.exp(fit.surrogate.log_likelihood(points))
    assert effective_count(likelihood) > 100
    evidence = np.logaddexp.reduce(draws.log_prior + draws.log_likelihood)
    assert evidence == pytest.approx(np.log(likelihood.mean()), abs=0.25)
    mean = np.average(points, 0, likelihood)
    spread = np.sqrt(np.average((points - mean) ** 2, 0, likelihood))
    np.testing.assert_allclose((draws.weights @ draws.points - mean) / spread, 0, atol=0.25)
    np.testing.assert_allclose(np.sqrt(draws.weights @ (draws.points - mean) ** 2), spread, rtol=0.2)


@pytest.mark.parametrize("snr", [9, 60])
def test_the_evidence_along_a_long_ridge_does_not_depend_on_the_seed(snr):
    data, evidences = refine(conditioned(NEUTRON_STARS, snr, ("H1", "L1"), seed=1), settings_with()), []
    for seed in range(3):
        settings = settings_with(seed=seed, marginalize=("intrinsic",), realisations=512)
        target = MarginalModel(data, {}, settings).target()
        evidences.append(survey(target, settings.prior, settings.sampler).log_evidence)
    assert np.ptp(evidences) < 0.3


def test_fitted_calibration_draws_give_the_evidence_of_draws_from_the_prior():
    settings = settings_with(marginalize=("calibration",))
    model = MarginalModel(conditioned(HEAVY, 30, seed=1), {}, settings)
    fitted = model.draw(2048)
    blind = replace(
        fitted,
        calibration=np.random.default_rng(0).standard_normal(fitted.calibration.shape),
        log_prior=np.full(2048, -np.log(2048)),
    )
    fitted, blind = (
        survey(model.target_of(one), settings.prior, settings.sampler, 50_000) for one in (fitted, blind)
    )
    assert fitted.log_evidence == pytest.approx(blind.log_evidence, abs=0.15)
    assert effective_count(fitted.realisation_weights) > effective_count(blind.realisation_weights)


def test_lags_save_proposals_and_leave_the_posterior_alone():
    settings = settings_with(100_000, marginalize=("calibration",), realisations=512)
    target = MarginalModel(conditioned(BLACK_HOLES, 100, seed=1), {}, settings).target()
    problem = Problem.of(target, settings.prior)
    steered, blind = (
        sample(one, settings.sampler) for one in (problem, replace(problem, lags=0 * problem.lags))
    )
    assert steered.tally.acceptance > 1.3 * blind.tally.acceptance
    assert steered.tally.log_evidence == pytest.approx(blind.tally.log_evidence, abs=0.02)
    assert np.abs(steered.tally.realisation - blind.tally.realisation).sum() / 2 < 0.05


def test_thinning_keeps_sums_unbiased():
    rng = np.random.default_rng(0)
    log_weights, values = 2 * rng.standard_normal(400), rng.random(400)
    totals = [
        values[keep] @ np.exp(-chance) for keep, chance in (thin(log_weights, 100, rng) for _ in range(500))
    ]
    assert np.mean(totals) == pytest.approx(values.sum(), rel=0.02)
    assert len(thin(log_weights, 100, rng)[0]) in (99, 100, 101)


def test_more_realisations_are_drawn_when_few_carry_weight():
    data = conditioned(HEAVY, 60, ("H1", "K1", "L1", "V1"), seed=1)
    settings = settings_with(marginalize=("calibration",), calibration_amplitude=0.1, realisations=512)
    model = MarginalModel(data, {}, settings)
    targets = (
        model.target_of(model.draw(512)),
        model.target(),
        model.target_of(model.draw(8192)),
    )
    once, redrawn, many = (survey(target, settings.prior, settings.sampler) for target in targets)
    assert effective_count(redrawn.realisation_weights) > 1.5 * effective_count(once.realisation_weights)
    assert redrawn.log_evidence == pytest.approx(many.log_evidence, abs=0.4)


def test_too_few_realisations_are_reported():
    data = conditioned(HEAVY, 200, ("H1", "K1", "L1", "V1"), seed=1)
    settings = settings_with(marginalize=("calibration",), calibration_amplitude=0.2, realisations=32)
    with collect_warnings() as warnings:
        MarginalModel(data, {}, settings).target()
    assert "realisations carry weight" in warnings[0]


def test_everything_at_once_is_seeded_and_gives_masses_and_spins():
    event, _ = simulate(BLACK_HOLES, snr=20, seed=4)
    settings = settings_with(refine=True, marginalize=EVERYTHING, realisations=512)
    first, second = localize(event, settings), localize(event, settings)
    np.testing.assert_array_equal(first.skymap.probdensity, second.skymap.probdensity)
    assert not first.warnings and all(name in first.model["name"] for name in EVERYTHING)
    for name in NAMES:
        low, high = np.quantile(first.samples[name], [0.005, 0.995])
        assert low < getattr(BLACK_HOLES, name) < high
