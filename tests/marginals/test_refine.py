from dataclasses import replace

import numpy as np
import pytest

from fastsky.binaries.waveforms import heavier_first
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.likelihood.overlaps import matched_filter
from fastsky.models.best_fit import best_fit
from fastsky.pipeline import localize
from fastsky.simulation.injection import simulate
from fastsky.waveforms.generate import face_on
from tests.helpers.curves import (
    BLACK_HOLES,
    HEAVY,
    MIXED,
    NEUTRON_STARS,
    conditioned,
    detuned,
    network_snr,
    refine,
    settings_with,
)


@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.parametrize(
    "template", [NEUTRON_STARS, MIXED, replace(BLACK_HOLES, approximant="IMRPhenomD"), Template(60, 50)]
)
def test_a_template_that_loses_15_percent_regains_the_true_snr(template, seed):
    data = conditioned(template, 18, ("H1", "L1"), seed=seed)
    poor = replace(data, template=heavier_first(detuned(data, seed)))
    refined = refine(poor, settings_with())
    assert network_snr(poor) < 0.93 * network_snr(data)
    assert network_snr(refined) >= network_snr(data)
    assert refined.template.approximant == template.approximant
    assert refined.template.mass1 >= refined.template.mass2


def test_without_noise_the_truth_is_kept():
    data = conditioned(BLACK_HOLES, 25, zero_noise=True)
    found = refine(data, settings_with()).template
    np.testing.assert_allclose(
        [found.mass1, found.mass2, *found.spins], [20, 15, *BLACK_HOLES.spins], atol=0.1
    )


@pytest.mark.parametrize("detectors", [("H1",), ("H1", "L1"), ("H1", "K1", "L1", "V1")])
def test_the_coherent_fit_recovers_an_injection(detectors):
    data = conditioned(HEAVY, 30, detectors, zero_noise=True)
    waveform = face_on(HEAVY, data.band)
    fit = best_fit(matched_filter(data, waveform, 0.05), np.random.default_rng(0))
    assert fit.snr == pytest.approx(30, abs=0.05)
    assert np.sum(data.weights * np.abs(data.strain - fit.response(data.band) * waveform) ** 2) < 1


def test_the_time_prior_follows_the_peak_and_samples_keep_true_times():
    event, truth = simulate(BLACK_HOLES, snr=25, seed=1, zero_noise=True, time=0.045)
    result = localize(event, settings_with(refine=True))
    assert np.median(result.samples["geocent_time"]) == pytest.approx(truth.geocent_ns / 1e9, abs=2e-3)


def test_an_approximant_that_cannot_be_refined_says_so():
    data = conditioned(BLACK_HOLES, 12, ("H1",))
    with pytest.raises(InputError, match="IMRPhenomC.*--approximant"):
        refine(replace(data, template=replace(data.template, approximant="IMRPhenomC")), settings_with())
