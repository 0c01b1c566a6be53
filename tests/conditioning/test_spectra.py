from dataclasses import replace

import numpy as np
import pytest

from fastsky.conditioning.estimate import estimate_spectrum
from fastsky.conditioning.spectrum import inner_product_weights, usable_band
from fastsky.core.errors import InputError
from fastsky.core.event import Spectrum, Template
from fastsky.dsp.band import Band
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.simulation.injection import simulate
from fastsky.simulation.noise import noise_curve
from fastsky.waveforms.generate import face_on
from tests.helpers.conditioning import (
    added,
    conditioned,
    cropped,
    filled,
    overlaps,
    real_event,
    snr_series,
    times,
    with_glitch,
    with_spectrum,
    with_strain,
    with_template,
)

TEMPLATE = Template(12, 10, f_high=800)


@pytest.fixture(scope="module")
def event():
    return simulate(TEMPLATE, ("H1", "L1"), snr=20, duration=32)[0]


def scaled(event, factor):
    spectrum = event.spectra["H1"]
    return with_spectrum(event, "H1", values=spectrum.values * factor(spectrum.frequencies), source="odd.txt")


def used(data):
    return data.band.frequencies[data.weights[0] > 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
def test_bad_bins_get_no_weight(event, bad):
    data, warnings = conditioned(
        scaled(event, lambda f: np.where((f < 20) | (np.abs(f - 60) < 1) | (f > 1000), bad, 1))
    )
    assert np.isfinite(data.weights).all() and not warnings
    assert np.abs(used(data) - 60).min() >= 1
    assert np.abs(overlaps(data).snr_series - snr_series(event)).max() < 0.8


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (lambda f: 0 * f, "no positive, finite values"),
        (lambda f: 1.0 * (f > 900), "leaves nothing of the band"),
        (lambda f: 1.0 * ((f < 15) | (f > 900)), "almost no positive"),
        (lambda f: 1e23, "--asd H1"),
        (lambda f: 1e-46, "--psd H1"),
    ],
)
def test_a_useless_psd_is_named(event, factor, message):
    with pytest.raises(InputError, match=rf"H1's PSD \(odd.txt\).*{message}"):
        conditioned(scaled(event, factor))


@pytest.mark.parametrize(("corner", "order"), [(700, 40), (500, 8), (200, 40)])
def test_the_band_ends_below_a_roll_off(event, corner, order):
    data, _ = conditioned(scaled(event, lambda f: 1 / (1 + (f / corner) ** order)))
    assert 0.75 * corner < used(data)[-1] < 1.02 * corner


def test_the_band_starts_above_a_high_pass(shared):
    spectrum = real_event(shared, "GW170817").spectra["L1"]  # these data were filtered near 30 Hz
    assert 25 < usable_band("L1", spectrum, TEMPLATE, 15, 800)[0] < 35


@pytest.mark.parametrize(
    "curve",
    [
        "aLIGOZeroDetHighPower",
        "aLIGOBHBH20Deg",
        "aLIGOHighFrequency",
        "AdvVirgo",
        "KAGRA",
        "GEO",
        "TAMA",
        "iLIGOSRD",
        "EinsteinTelescopeP1600143",
        "CosmicExplorerP1600143",
    ],
)
def test_no_real_noise_curve_is_taken_for_a_roll_off(curve):
    assert usable_band("H1", noise_curve(curve, 4096), TEMPLATE, 10, 1700) == (10, 1700)


def test_a_narrow_psd_is_not_extrapolated(event):
    data, warnings = conditioned(scaled(event, lambda f: 1.0 * ((f >= 30) & (f <= 300))))
    assert used(data)[[0, -1]] == pytest.approx([30, 300], abs=0.1)
    assert "usable only from 30 to 300 Hz" in warnings[0]
    _, warnings = conditioned(
        scaled(event, lambda f: 1.0 * ((f > 20) & (f < 800)))
    )  # a bin short at each end
    assert not warnings


def test_a_power_law_is_interpolated_exactly():
    band, nodes = Band(0.25, 80, 400), np.array([10.0, 50.0, 200.0])
    weights = inner_product_weights("H1", Spectrum(nodes, 1e-40 * nodes**-4), band, 20, 200)
    assert weights == pytest.approx(1e40 * band.frequencies**4, rel=1e-12)


def test_a_line_between_our_bins_is_not_missed():
    frequencies = np.arange(640, 6400) / 64
    values = np.where(frequencies == 60 + 5 / 64, 1e-40, 1e-46)
    weights = inner_product_weights("H1", Spectrum(frequencies, values), Band(0.25, 236, 12), 20, 100)
    assert weights.argmin() == 4 and weights.min() < 1e-4 * weights.max()


@pytest.mark.parametrize(("factor", "word"), [(1e-4, "low"), (0.1, "low"), (10, "high"), (1e4, "high")])
def test_a_psd_off_by_a_large_factor_stops_the_run(event, factor, word):
    wrong = scaled(event, lambda f: factor)
    with pytest.raises(InputError, match=rf"H1's PSD \(odd.txt\) does not fit .* times too {word}"):
        conditioned(wrong)
    data, warnings = conditioned(wrong, strict_noise=False)
    assert f"too {word}" in warnings[0] and not data.gates


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_a_psd_off_by_two_is_a_warning(event, factor):
    (warning,) = conditioned(scaled(event, lambda f: factor))[1]
    assert "odd.txt" in warning and "times too" in warning


def test_a_line_that_the_psd_lacks_is_named(event):
    """As when the PSD was made from a cleaned release of the data."""
    hum = 3e-22 * np.sin(2 * np.pi * 60 * times(event, "H1"))
    with pytest.raises(InputError, match=r"H1's PSD .* does not fit .* same release"):
        conditioned(added(event, "H1", hum))


def test_real_data_with_the_psd_of_another_run_are_named(shared):
    event = replace(real_event(shared, "GW150914"), spectra=real_event(shared, "GW170814").spectra)
    with pytest.raises(InputError, match="does not fit its strain"):
        conditioned(event)


@pytest.mark.parametrize("case", ["GW150914", "GW151226", "GW170814", "GW170817"])
@pytest.mark.parametrize("psd", [True, False])
def test_ordinary_real_data_raise_no_alarm(shared, case, psd):
    data, warnings = conditioned(real_event(shared, case, psd))
    assert not warnings and data.template.f_high == 896
    assert len(data.gates) == (case == "GW170817")


@pytest.mark.parametrize("template", [Template(100, 80), Template(1.4, 1.4, f_low=50)])
@pytest.mark.parametrize("snr", [10, 300])
def test_a_noise_free_injection_passes_with_a_warning(template, snr):
    data, warnings = conditioned(simulate(template, ("H1",), snr=snr, zero_noise=True, rate=1024)[0])
    assert len(warnings) == 1 and "noise-free" in warnings[0] and not data.gates


def test_noise_share_predicts_the_norm_of_noise(event):
    gate = f"H1:{event.trigger.gps_ns // 10**9 + 2}:0.5"
    data, _ = conditioned(event, gates=(gate,))
    norms = (data.weights * np.abs(data.strain) ** 2).sum(axis=1) - 200
    assert norms / (2 * data.band.count) == pytest.approx(data.noise_share, rel=0.03)


def test_an_estimated_psd_gives_a_calibrated_likelihood():
    """The noise variance of z, which is 1 if ln L is neither too sharp nor too flat, and the loss of SNR."""
    variances, efficiencies = [], []
    for seed in range(12):
        event, _ = simulate(Template(30, 25), ("H1",), snr=30, seed=seed, duration=32, rate=1024)
        true, estimated = conditioned(event)[0], conditioned(replace(event, spectra={}))[0]
        power = true.weights[0] * np.abs(face_on(true.template, true.band)) ** 2
        ratio = estimated.weights[0] / true.weights[0]
        variances.append(power @ ratio**2 / (power @ ratio))
        efficiencies.append(power @ ratio / power.sum() / variances[-1])
    assert np.mean(variances) == pytest.approx(1, abs=0.02)
    assert min(efficiencies) > 0.985


def estimate(event):
    return estimate_spectrum("H1", event.strain["H1"], event.trigger, ConditioningSettings())


@pytest.mark.parametrize("damage", ["signal", "glitch", "gap"])
def test_the_estimate_ignores_what_is_not_noise(damage):
    template = Template(1.4, 1.4, f_low=40, f_high=400)
    quiet = simulate(template, ("H1",), snr=1, rate=1024, duration=64)[0]
    event = {
        "signal": lambda: simulate(template, ("H1",), snr=200, rate=1024, duration=64)[0],
        "glitch": lambda: with_glitch(quiet, "H1", -20, 3000),
        "gap": lambda: filled(quiet, "H1", -41, -40),
    }[damage]()
    clean, found = estimate(quiet), estimate(event)
    ratio = (found.values / clean.values)[clean.frequencies > 42]
    assert np.abs(np.log(ratio)).mean() < 0.03 and ratio[:200].mean() == pytest.approx(1, abs=0.05)


def test_the_estimate_keeps_a_line(event):
    found = estimate(added(event, "H1", 1e-21 * np.sin(2 * np.pi * 60.1 * times(event, "H1"))))
    near = np.abs(found.frequencies - 60) < 2
    assert found.values[near].sum() * 0.25 == pytest.approx(0.5e-42, rel=0.25)


def test_little_or_no_noise_cannot_give_a_psd(event):
    bare = replace(with_template(event, f_low=40), spectra={})
    assert "only 10 s" in conditioned(cropped(bare, -8, 2.2))[1][0]
    with pytest.raises(InputError, match=r"H1 has no PSD.* too few unbroken seconds"):
        conditioned(cropped(bare, -3, 1))
    with pytest.raises(InputError, match="has been scaled"):
        conditioned(with_strain(bare, "H1", samples=event.strain["H1"].samples * 1e21))
    with pytest.raises(InputError, match="does not hold detector noise"):
        conditioned(replace(simulate(TEMPLATE, ("H1",), zero_noise=True)[0], spectra={}))
