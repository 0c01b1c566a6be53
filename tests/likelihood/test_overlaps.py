"""The precomputed likelihood against its definition, and its pieces against LAL."""

from dataclasses import replace

import lal
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastsky import InputError, Settings, Template, localize
from fastsky.conditioning.condition import condition
from fastsky.core.detectors import KNOWN_DETECTORS, Network
from fastsky.dsp.band import Band, fast_length
from fastsky.dsp.timegrid import TimeGrid, interpolate
from fastsky.dsp.zoom import Zoom
from fastsky.likelihood.direct import log_likelihood
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.settings.sampler import SamplerSettings
from fastsky.simulation.injection import simulate
from fastsky.waveforms.generate import face_on

QUICK = Settings(sampler=SamplerSettings(effective_samples=30_000))
seeded = settings(derandomize=True, max_examples=40, deadline=None)


@seeded
@given(
    st.sampled_from(KNOWN_DETECTORS),
    st.integers(8 * 10**8, 2 * 10**9),
    st.floats(0, 6.28),
    st.floats(-1.57, 1.57),
    st.floats(0, 3.14),
)
def test_geometry_is_lals(name, gps, ra, dec, psi):
    network, site = Network.at([name], gps * 10**9), lal.cached_detector_by_prefix[name]
    expected = lal.ComputeDetAMResponse(site.response, ra, dec, psi, lal.GreenwichMeanSiderealTime(gps))
    assert network.antenna(np.array(ra), np.array(dec), psi)[0] == pytest.approx(complex(*expected), abs=1e-6)
    delay = lal.TimeDelayFromEarthCenter(site.location, ra, dec, gps)
    assert network.delays(np.array(ra), np.array(dec))[0] == pytest.approx(delay, abs=1e-10)


def test_lals_placeholder_detectors_are_refused():
    (name, *_) = (name for name, site in lal.cached_detector_by_prefix.items() if not site.location.any())
    with pytest.raises(InputError, match=f"{name} is .* prototype to LAL"):
        Network.at(["H1", name], 10**18)


@seeded
@given(st.integers(1, 9000), st.integers(1, 500), st.sampled_from([1, 0.25, 1 / 12]), st.floats(2e-4, 1e-3))
def test_zoom_is_the_fourier_sum(count, first, frequency_step, time_step):
    band, grid = Band(frequency_step, first, count), TimeGrid.covering((-0.05, 0.03), time_step)
    spectrum = np.random.default_rng(count).normal(size=(count, 2)) @ [1, 1j]
    expected = spectrum @ np.exp(2j * np.pi * np.outer(band.frequencies, grid.times[::17]))
    np.testing.assert_allclose(Zoom(band, grid)(spectrum)[::17], expected, atol=1e-8)


def test_fast_lengths_are_long_enough_and_close():
    assert all(n <= fast_length(n) <= 1.25 * n + 1 for n in range(1, 5000))


def test_interpolation_is_exact_for_cubics():
    grid = TimeGrid.covering((-0.05, 0.05), 1e-3)
    cubic = np.polynomial.Polynomial([1j, 20, -300, 4000j])
    times = np.linspace(-0.07, 0.07, 101)
    np.testing.assert_allclose(interpolate(cubic(grid.times), grid, times), cubic(times), atol=1e-12)


@pytest.mark.parametrize(
    ("template", "detectors", "snr"),
    [
        (Template(20, 15, spin1z=0.3), ("H1", "L1", "V1"), 15),
        (Template(12, 8, approximant="IMRPhenomD"), ("H1", "L1", "V1"), 100),
        (Template(1.4, 1.3, approximant="TaylorF2", f_low=60), ("L1", "K1"), 100),
        (Template(90, 70), ("H1", "L1", "V1", "K1", "I1"), 60),
        (Template(5, 30, spin2z=-0.4), ("G1",), 30),
    ],
)
def test_samples_log_likelihood_is_the_direct_one(template, detectors, snr):
    event, _ = simulate(template, detectors, snr=snr, seed=3, rate=4096)
    samples, data = localize(event, QUICK).samples, condition(event, ConditioningSettings())
    rows = [{name: column[index] for name, column in samples.items()} for index in range(0, 10_000, 250)]
    errors = [row["log_likelihood"] - log_likelihood(data, row) for row in rows]
    assert np.abs(errors).max() < 0.05
    assert samples["log_likelihood"].max() == pytest.approx(snr**2 / 2, abs=4 * snr)


@pytest.mark.parametrize("offset", [-0.065, 0.07])
def test_the_time_window_widens_to_hold_an_offset_peak(offset):
    event, _ = simulate(Template(20, 15), snr=18, seed=5, time=0.0)
    moved = replace(event, trigger=replace(event.trigger, gps_ns=event.trigger.gps_ns + round(offset * 1e9)))
    centred, found = localize(event, QUICK), localize(moved, QUICK)
    assert found.skymap.area(0.9) == pytest.approx(centred.skymap.area(0.9), rel=0.05)
    assert found.samples["geocent_time"].mean() == pytest.approx(
        centred.samples["geocent_time"].mean(), abs=1e-3
    )


@pytest.mark.parametrize(
    ("template", "words"),
    [
        (Template(10, 10, approximant="NoSuchModel"), "no approximant"),
        (Template(10, 10, approximant="SpinTaylorT4"), "not a frequency-domain"),
        (Template(10, 10, approximant="SpinTaylorT4Fourier"), "crashes"),
        (Template(10, 10, spin1x=0.5, approximant="IMRPhenomD"), "in-plane spins"),
        (Template(1500, 1500, approximant="IMRPhenomD"), "no waveform"),
        (Template(1.4, 1.4, approximant="SEOBNRv4_ROM_NRTidalv2"), "LAL_DATA_PATH"),
    ],
)
def test_a_waveform_that_cannot_be_made_says_why(template, words, monkeypatch, capfd):
    monkeypatch.delenv("LAL_DATA_PATH", raising=False)
    with pytest.raises(InputError, match=words):
        face_on(template, Band(0.25, 80, 2000))
    assert capfd.readouterr().err == ""
