"""Strain and spectra that were filtered, gated, scaled or rounded before they reached us."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from fastsky import load_settings, localize, read_event
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.core.notices import codes_of
from fastsky.simulation.injection import simulate
from tests.helpers.conditioning import conditioned, overlaps, real_event, times, with_spectrum, with_strain

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def event():
    return simulate(Template(12, 10), ("H1", "L1"), snr=60, duration=32, time=0.0)[0]


def treated(event, treat):
    for name, strain in event.strain.items():
        event = with_strain(event, name, samples=treat(strain))
    return event


def amplitudes(data):
    """One over each detector's effective distance."""
    found = overlaps(data)
    return np.abs(found.snr_series).max(axis=1) / found.sigma


def band_pass(event, order, low, high):
    return treated(
        event, lambda s: sosfiltfilt(butter(order, [low, high], "band", fs=s.rate, output="sos"), s.samples)
    )


@pytest.mark.parametrize("psd", [True, False])
@pytest.mark.parametrize(("order", "low", "high"), [(4, 35, 350), (2, 50, 250), (8, 28, 200)])
def test_band_passed_strain_keeps_its_distance(event, psd, order, low, high):
    filtered = band_pass(event, order, low, high)
    data, warnings = conditioned(filtered if psd else replace(filtered, spectra={}))
    assert "band-passed" in codes_of(warnings)
    assert 0.9 * low < data.template.f_low < 1.6 * low and data.template.f_high < 1.1 * high
    assert amplitudes(data) == pytest.approx(amplitudes(conditioned(event)[0]), rel=0.15)


def test_real_strain_whose_wall_hides_the_filter(shared):
    event = real_event(shared, "GW151226", psd=False)
    data, _ = conditioned(band_pass(event, 4, 35, 350))
    assert amplitudes(data) == pytest.approx(amplitudes(conditioned(event)[0]), rel=0.15)


@pytest.mark.parametrize("taper", [1e-9, 0.06, 0.25])
def test_zeros_are_inpainted_as_if_they_had_been_a_gate(shared, taper):
    event = real_event(shared, "GW150914")  # raw, so that an edge leaks seismic noise
    window = np.sin(np.pi / 2 * np.clip((np.abs(times(event, "L1") + 0.8) - 0.1) / taper, 0, 1)) ** 2
    data, warnings = conditioned(with_strain(event, "L1", samples=event.strain["L1"].samples * window))
    (gate,) = data.gates
    assert not warnings and gate.duration == pytest.approx(0.2 + 2 * taper, abs=0.05 + taper / 2)
    assert np.abs(overlaps(data).snr_series - overlaps(conditioned(event)[0]).snr_series).max() < 0.5


def test_zeros_too_long_to_inpaint_are_a_gap():
    event, _ = simulate(Template(1.4, 1.4, f_low=40), ("H1", "L1"), rate=512)
    samples = np.where(np.abs(times(event, "L1") + 12) < 3, 0, event.strain["L1"].samples)
    assert "L1: f_low is raised" in conditioned(with_strain(event, "L1", samples=samples))[1][0]


@pytest.mark.parametrize("psd", [True, False])
@pytest.mark.parametrize(
    ("factor", "cause"), [(2.0**69, "DYN_RANGE_FAC"), (1e10, "scaled"), (1e150, "scaled")]
)
def test_scaled_strain_is_named(event, psd, factor, cause):
    scaled = treated(event, lambda strain: strain.samples * factor)
    with pytest.raises(InputError, match=f"H1 strain .* {cause}"):
        conditioned(scaled if psd else replace(scaled, spectra={}))


def test_whitened_strain_is_named(event):
    white = treated(event, lambda strain: np.random.default_rng(0).normal(size=len(strain.samples)))
    with pytest.raises(InputError, match="it has been whitened"):
        conditioned(white)


@pytest.mark.parametrize("strain", [True, False])
def test_a_psd_that_underflowed_is_named(shared, strain):
    event = real_event(shared, "GW150914") if strain else read_event(shared / "cases/GW150914/coinc.xml.gz")
    rounded = event.spectra["L1"].values.astype(np.float32).astype(float)
    with pytest.raises(InputError, match=r"L1's PSD .* single precision"):
        localize(with_spectrum(event, "L1", values=rounded), load_settings())
