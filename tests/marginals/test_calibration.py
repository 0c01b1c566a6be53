from dataclasses import replace

import numpy as np
import pytest

from fastsky.conditioning.condition import condition
from fastsky.core.errors import InputError
from fastsky.core.event import Envelope
from fastsky.dsp.band import Band
from fastsky.marginals.curves.calibration import calibration_prior
from fastsky.marginals.curves.gaussian_process import GaussianProcess, draw_coefficients
from fastsky.observing.regions import Regions
from fastsky.pipeline import localize
from fastsky.settings.model import ModelSettings
from fastsky.simulation.injection import simulate
from tests.helpers.conditioning import real_event
from tests.helpers.curves import BLACK_HOLES, conditioned, likelihood_errors, settings_with, total_variation


@pytest.mark.parametrize("crossings", [0, 3, 10])
def test_the_process_has_unit_variance_and_the_stated_zero_crossings(crossings):
    process = GaussianProcess.over(Band(0.25, 80, 4000), crossings)
    modes = process.modes(np.geomspace(20, 1020, 500))
    curves = np.random.default_rng(0).standard_normal((4000, process.size)) @ modes
    np.testing.assert_allclose((modes**2).sum(axis=0), 1, atol=1e-3)
    assert np.diff(curves > 0).sum(axis=1).mean() == pytest.approx(crossings, rel=0.03)


def test_weighted_draws_give_the_prior_back():
    precision = np.array([[[0.8, 0.2], [0.2, 0.7]]])
    drawn, log_prior = draw_coefficients(np.full((200_001, 1, 2), 0.3), precision, np.random.default_rng(0))
    weights, drawn = np.exp(log_prior) / len(drawn), drawn[:, 0]
    assert weights.sum() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(weights @ drawn, 0, atol=0.01)
    np.testing.assert_allclose((drawn.T * weights) @ drawn, np.eye(2), atol=0.02)


def test_the_default_errors_are_four_percent_and_four_degrees():
    prior = calibration_prior(conditioned(BLACK_HOLES, 12, ("H1",)), {}, ModelSettings())
    gain = prior.gain(
        np.random.default_rng(0).standard_normal((20_000, 1, prior.size)), np.array([30.0, 400.0])
    )
    np.testing.assert_allclose(np.abs(gain).std(axis=0), 0.04, rtol=0.02)
    np.testing.assert_allclose(np.angle(gain, deg=True).std(axis=0), 4, rtol=0.02)


def test_calibration_widens_the_papers_map_and_zero_errors_give_it_back(shared):
    event = real_event(shared, "paper-calibration")
    wide = settings_with(300_000, marginalize=("calibration",))
    exact = replace(wide, model=replace(wide.model, calibration_amplitude=0, calibration_phase_deg=0))
    plain, wide, exact = (localize(event, settings) for settings in (settings_with(300_000), wide, exact))
    assert 1.03 < wide.skymap.area(0.9) / plain.skymap.area(0.9) < 1.3
    assert total_variation(exact.skymap, plain.skymap, 5) < 0.02
    assert exact.log_bsn == pytest.approx(plain.log_bsn, abs=0.05)
    assert not wide.warnings and "calibration" in wide.model["name"]


@pytest.mark.parametrize(("right", "wrong"), [("template", "data"), ("data", "template")])
def test_an_envelope_undoes_an_injected_error_only_the_right_way_round(right, wrong):
    def factor(frequencies):
        return 1.2 * np.exp(0.5j + 0.3j * np.log(np.maximum(frequencies, 1) / 100))

    def error(frequencies):
        return factor(frequencies) if right == "template" else 1 / factor(frequencies)

    event, truth = simulate(BLACK_HOLES, snr=40, seed=1, zero_noise=True, calibration={"L1": error})
    frequencies = np.geomspace(10, 2000, 50)
    values, width = factor(frequencies), np.full(50, 0.005)
    event = replace(
        event, calibration={"L1": Envelope(frequencies, abs(values), np.angle(values), width, width)}
    )
    found = {}
    for convention in (right, wrong):
        settings = settings_with(
            realisations=64,
            calibration_amplitude=0,
            calibration_phase_deg=0,
            calibration_convention={"L1": convention},
        )
        result = localize(event, settings)
        regions = Regions(result.skymap)
        level = regions.levels[regions.find(np.array([truth.source.ra]), np.array([truth.source.dec]))]
        found[convention] = result.log_bsn, level[0]
        assert result.model["calibration"]["L1"]["convention"] == convention
    assert found[right][0] > found[wrong][0] + 5
    assert found[right][1] < 0.5 and found[wrong][1] > 0.95


def test_real_envelopes_match_the_direct_likelihood(shared):
    event = real_event(shared, "GW170817", calibration=shared / "cases/GW170817/other/*_CalEnv.txt")
    settings = settings_with(realisations=128, calibration_convention={"V1": "template"})
    errors = likelihood_errors(condition(event, settings.conditioning), settings, event.calibration)
    assert np.abs(errors).max() < 0.1


def test_an_envelope_with_a_resonance_is_followed():
    frequencies = np.geomspace(10, 2000, 400)
    bump = 0.1 * np.exp(-0.5 * ((frequencies - 90) / 2) ** 2)
    envelope = Envelope(frequencies, 1 + bump, bump, 0.02 + bump / 2, 0.02 + bump / 2)
    data = conditioned(BLACK_HOLES, 25, ("H1", "L1"))
    assert np.abs(likelihood_errors(data, settings_with(realisations=64), {"H1": envelope})).max() < 0.1


@pytest.mark.parametrize(
    "bad",
    [
        {"marginalize": ("masses",)},
        {"calibration_convention": {"H1": "inverse"}},
        {"calibration_amplitude": 4},
        {"psd_error": float("nan")},
        {"realisations": 0},
        {"precession": "exact"},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        ModelSettings(**bad)
