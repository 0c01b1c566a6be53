"""Tides, and the prior that light bodies get."""

from dataclasses import replace

import numpy as np
import pytest

from fastsky import Template, load_settings, localize
from fastsky.likelihood import direct
from fastsky.simulation.injection import simulate
from tests.search.test_signal import failing

STARS = Template(1.5, 1.3, lambda1=900, lambda2=1800, f_low=60)


def settings(preset="online", prior=None, **model):
    sampler = {"effective_samples": 10_000, "samples": 2000}
    return load_settings(
        preset, {"model": {"effective_draws": 100} | model, "prior": prior or {}, "sampler": sampler}
    )


def triggered(event, **changes):
    return replace(event, trigger=replace(event.trigger, template=replace(event.trigger.template, **changes)))


def test_tides_are_measured_from_a_trigger_without_them():
    event, _ = simulate(STARS, ("H1", "L1"), snr=40, seed=1, zero_noise=True, rate=4096)
    chosen = settings(marginalize=["tides"], prior={"lambda2": (100, 3000)}, realisations=256)
    found = localize(triggered(event, lambda1=0.0, lambda2=0.0), chosen)
    assert found.converged and found.template.waveform == "IMRPhenomXAS_NRTidalv2"
    tides = found.source["source"]["lambda_tilde"]
    assert 700 < tides["low"] < 1280 < tides["high"] < 2000  # the truth, by the formula of arXiv:1402.5156
    assert found.samples["lambda2"].min() > 100 and found.samples["lambda2"].max() < 3000
    data = replace(found._data, template=found.template)
    for index in range(0, 2000, 200):
        row = {name: column[index] for name, column in found.samples.items()}
        assert row["log_likelihood"] == pytest.approx(direct.log_likelihood(data, row), abs=0.1)


@pytest.mark.parametrize(
    ("template", "preset", "marginalize", "ignored"),
    [
        (Template(7, 1.4, lambda2=500, f_low=70, f_high=400), "full", [], True),
        (Template(30, 25, f_low=30), "online", ["tides"], True),
        (replace(STARS, approximant="IMRPhenomD", f_high=400), "full", [], False),
    ],
)
def test_tides_are_said_to_be_ignored_exactly_when_they_are(template, preset, marginalize, ignored):
    event, _ = simulate(template, ("H1", "L1"), snr=25, seed=1, rate=1024)
    found = localize(event, settings(preset, marginalize=marginalize, effective_draws=50))
    assert ("tides-ignored" in found.warning_codes) == ignored == ("lambda2" not in found.samples)


@pytest.mark.parametrize("name", ["spinning-neutron-stars", "fast-light-pair"])
def test_a_fast_light_pair_is_told_that_the_prior_decides(shared, name):
    assert "prior-decides" in localize(failing(shared, name), settings()).warning_codes


@pytest.mark.parametrize("f_high", [100, 800])
def test_an_ordinary_pair_is_not_pushed_below_a_solar_mass(f_high):
    event, _ = simulate(Template(1.45, 1.3, f_low=45, f_high=f_high), ("H1", "L1"), snr=20, seed=1)
    found = localize(event, settings())
    assert found.source["properties"]["HasSSM"] < 0.1 and found.warnings == ()
    assert np.quantile(found.samples["mass2"], 0.05) < 1.3 < np.quantile(found.samples["mass2"], 0.95)


def test_a_body_below_a_solar_mass_overrules_the_prior():
    event, _ = simulate(Template(2.2, 0.6, f_low=50, f_high=900), ("H1", "L1"), snr=30, seed=1)
    found = localize(triggered(event, mass1=1.107, mass2=1.107), settings())
    assert found.source["properties"]["HasSSM"] > 0.9 and "unusual-source" in found.warning_codes
