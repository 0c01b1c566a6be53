from dataclasses import replace

import numpy as np
import pytest

from fastsky.binaries.relative_binning import TOLERANCE
from fastsky.core.event import Template
from fastsky.core.notices import collect_warnings
from fastsky.dsp.panels import Panels
from fastsky.dsp.timegrid import TimeGrid
from fastsky.likelihood.overlaps import correlate
from fastsky.marginals.build import sample_posterior
from fastsky.marginals.dominant import MarginalModel
from fastsky.marginals.intrinsic import sampler, setup
from fastsky.pipeline import localize
from fastsky.sampler.chains import sample, survey
from fastsky.sampler.importance import effective_count, normalised, thin
from fastsky.sampler.problem import Problem
from fastsky.search.signal import search
from fastsky.settings.prior import PriorSettings
from fastsky.simulation.injection import simulate
from fastsky.waveforms.generate import face_on
from tests.helpers.curves import (
    BLACK_HOLES,
    EVERYTHING,
    HEAVY,
    MIXED,
    NEUTRON_STARS,
    conditioned,
    likelihood_errors,
    settings_with,
    with_curves,
)


@pytest.mark.parametrize(
    ("template", "marginalize"),
    [
        (BLACK_HOLES, ("calibration",)),
        (BLACK_HOLES, ("psd",)),
        (replace(BLACK_HOLES, approximant="IMRPhenomD"), ("intrinsic",)),
        (Template(11, 7, spin1z=0.5, f_low=25), EVERYTHING),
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
    monkeypatch.setattr(setup, "_PANEL_RATIO", 8)
    data = conditioned(BLACK_HOLES, 25, seed=1)
    settings = settings_with(marginalize=("intrinsic",), realisations=256)
    terms = with_curves(data, settings)[0].model["intrinsic"]["terms"]
    assert terms > len(Panels.over(data.band, 8).frequencies)
    assert np.abs(likelihood_errors(data, settings)).max() < 0.1


def test_finer_panels_serve_the_draws_that_need_them_in_every_round_and_no_others(monkeypatch):
    monkeypatch.setattr(sampler, "_POOR_SHARE", 2)  # so that no round chooses the panels again
    data = conditioned(BLACK_HOLES, 25, seed=1)
    settings = settings_with(marginalize=("intrinsic",))
    usual = setup.Setup.of(search(data, settings), {}, settings)
    coarse = replace(usual.binning, panels=Panels(data.band, usual.binning.panels.edges[[0, 2, -1]]))
    drawn = sampler.Sampler(replace(usual, binning=coarse), 4096, np.random.default_rng(0))

    def poor_share():
        return normalised(drawn.draws.log_weights) @ (drawn.draws.errors > 2 * TOLERANCE**2)

    for wanted in (200, 600):
        drawn.draw_until(wanted, 4000, mend=False)
        assert poor_share() > 0.1
        drawn.draw_until(wanted, len(drawn.draws.points))  # without room for a round, it only mends
        assert poor_share() < 0.02
        assert drawn.setup.binning is coarse


@pytest.mark.parametrize(
    ("template", "ranges"),
    [
        (replace(HEAVY, f_high=120), {"mass1": (50, 160), "mass2": (30, 110)}),
        (Template(20, 12, f_low=40, f_high=200), {"mass1": (17, 25), "mass2": (9.5, 14)}),
    ],
)
def test_the_adaptive_draws_agree_with_plain_draws_from_the_prior(template, ranges):
    """Those have LAL's waveform on every frequency, their own time zero, and no importance weights."""
    data, rng = conditioned(template, 10, ("H1", "L1"), seed=1, rate=512), np.random.default_rng(0)
    prior = PriorSettings(max_distance=20_000, **ranges)
    settings = replace(settings_with(marginalize=("intrinsic",), max_spin=0.3), prior=prior)
    chains, _ = sample_posterior(data, {}, settings)
    target = chains.problem.target

    rows = rng.uniform(*np.transpose([*ranges.values(), (-0.3, 0.3), (-0.3, 0.3)]), (3000, 4))
    rows, names = rows[rows[:, 0] > rows[:, 1]], ("mass1", "mass2", "spin1z", "spin2z")
    basis = np.array(
        [face_on(replace(data.template, **dict(zip(names, row, strict=True))), data.band) for row in rows]
    )
    grid = TimeGrid.covering(target.plain.window, target.plain.step)
    plain = replace(
        target.plain,
        series=correlate(data, basis, grid).swapaxes(0, 1)[..., None],
        gram=(np.abs(basis) ** 2 @ data.weights.T)[..., None, None] + 0j,
        start=grid.start,
        step=grid.step,
        log_prior=np.full(len(rows), -np.log(len(rows))),
    )
    wanted = survey(plain, prior, settings.sampler, 50_000)
    assert effective_count(wanted.realisation_weights) > 200
    assert chains.tally.log_evidence == pytest.approx(wanted.log_evidence, abs=0.25)
    mean = wanted.realisation_weights @ rows
    spread = np.sqrt(wanted.realisation_weights @ (rows - mean) ** 2)
    found = (np.column_stack([target.parameters[name] for name in names]) - mean) / spread
    np.testing.assert_allclose(chains.tally.realisation @ found, 0, atol=0.25)
    np.testing.assert_allclose(np.sqrt(chains.tally.realisation @ found**2), 1, rtol=0.2)


@pytest.mark.parametrize("snr", [9, 60])
def test_the_evidence_along_a_long_ridge_does_not_depend_on_the_seed(snr):
    data = conditioned(NEUTRON_STARS, snr, ("H1", "L1"), seed=1)
    fit = search(data, settings_with())
    each = (settings_with(seed=seed, marginalize=("intrinsic",)) for seed in range(3))
    assert np.ptp([sample_posterior(data, {}, one, fit)[0].tally.log_evidence for one in each]) < 0.3


def test_fitted_calibration_draws_give_the_evidence_of_draws_from_the_prior():
    settings = settings_with(marginalize=("calibration",))
    model = MarginalModel(conditioned(HEAVY, 30, seed=1), {}, settings)
    fitted = model.draw(2048)
    blind = replace(
        fitted,
        calibration=np.random.default_rng(0).standard_normal(fitted.calibration.shape),
        log_weight=np.zeros(2048),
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
    for name in ("mass1", "mass2", "spin1z", "spin2z"):
        low, high = np.quantile(first.samples[name], [0.005, 0.995])
        assert low < getattr(BLACK_HOLES, name) < high
