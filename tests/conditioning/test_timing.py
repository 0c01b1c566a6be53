"""The search for a signal whose trigger has the wrong time, and the correction for drifting noise."""

from dataclasses import replace

import numpy as np
import pytest

from fastsky.conditioning.condition import condition
from fastsky.core.event import NANOSECONDS, Template
from fastsky.core.notices import codes_of, collect_warnings
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.simulation.injection import simulate
from tests.helpers.conditioning import (
    added,
    conditioned,
    cropped,
    late,
    overlaps,
    times,
    with_glitch,
    with_strain,
)

BINARY = Template(30, 25)
PAIR = ("H1", "L1")


def searched(event, **settings):
    """Seconds from the injection's nominal time to the data's time zero, and the warnings' codes."""
    with collect_warnings() as warnings:
        data = condition(event, ConditioningSettings(**settings), 0.05)
    codes = [code for code in codes_of(warnings) if code != "one-detector"]
    return (data.gps_ns - 1_400_000_000_250_000_000) / NANOSECONDS, codes


@pytest.mark.parametrize("error", [-0.95, 0.14, 0.5])
@pytest.mark.parametrize(
    ("template", "detectors", "snr"),
    [
        (BINARY, PAIR, 10),
        (BINARY, ("L1",), 12),
        (Template(90, 70), ("H1", "L1", "V1"), 100),  # loud enough to be gated, were it not found first
        (Template(1.4, 1.4, f_low=60), PAIR, 12),
    ],
)
def test_a_signal_at_another_time_is_found(template, detectors, snr, error):
    event, _ = simulate(template, detectors, snr=snr, rate=1024, seed=1, time=0.0)
    assert searched(late(event, error)) == (pytest.approx(0, abs=0.025), ["time-shifted"])


@pytest.mark.parametrize("error", [-0.075, 0.075])
def test_a_signal_astride_the_prior_s_edge_is_centred_without_a_warning(error):
    for seed in range(6):
        event, _ = simulate(BINARY, ("H1", "L1", "V1", "K1"), snr=12, rate=512, seed=seed, time=0.0)
        assert searched(late(event, error)) == (pytest.approx(0, abs=0.025), [])


def test_the_search_can_be_turned_off():
    event, _ = simulate(BINARY, PAIR, snr=10, rate=1024)
    assert searched(late(event, 0.5), find_signal=False) == (0.5, [])


def test_a_quiet_trigger_keeps_its_time():
    for seed in range(20):
        assert searched(simulate(BINARY, PAIR, snr=3, rate=512, seed=seed)[0]) == (0, [])


@pytest.mark.parametrize("snr", [9, 15, 60, 1000])
def test_a_glitch_does_not_draw_the_map_away(snr):
    event, _ = simulate(BINARY, PAIR, snr=7, rate=1024, seed=1)
    assert searched(with_glitch(event, "L1", 0.6, snr))[0] == 0


def test_nor_does_a_louder_chirp_in_one_detector():
    event, _ = simulate(BINARY, PAIR, snr=7, rate=1024, seed=1)
    chirp = simulate(BINARY, ("L1",), snr=10, rate=1024, zero_noise=True)[0].strain["L1"].samples
    assert searched(added(event, "L1", np.roll(chirp, 512))) == (0, ["louder-peak"])


def test_a_glitch_does_not_hide_the_signal():
    event, _ = simulate(BINARY, PAIR, snr=11, rate=1024, seed=1, time=0.0)
    assert searched(late(with_glitch(event, "H1", 0.7, 3000), 0.3))[0] == pytest.approx(0, abs=0.025)


def test_the_search_stays_within_the_data():
    event = cropped(simulate(BINARY, PAIR, snr=20, rate=1024, time=0.0)[0], -9, 0.3)
    assert searched(event) == (0, [])
    assert searched(late(event, -0.3))[0] == pytest.approx(0, abs=0.025)
    assert searched(cropped(late(event, -0.6), -9, 0.9))[0] == pytest.approx(0, abs=0.025)
    assert searched(cropped(late(event, -0.6), -9, 0.7))[0] == -0.6  # too little follows the signal


def test_an_early_warning_is_found_too():
    template = Template(1.4, 1.4, f_low=30, f_high=56)
    event, _ = simulate(template, PAIR, snr=15, rate=256, seed=1, time=0.0)
    assert searched(cropped(event, -99, -8)) == (0, [])
    assert searched(cropped(late(event, 0.6), -99, -8))[0] == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize("power", [0.5, 1.7])
def test_drift_restores_the_variance_and_keeps_the_amplitude(power):
    event, _ = simulate(Template(12, 10), PAIR, snr=30, rate=1024, seed=2, time=0.0)
    signal = simulate(Template(12, 10), PAIR, snr=30, rate=1024, seed=2, time=0.0, zero_noise=True)[0]
    signal, noisy = signal.strain["L1"].samples, event.strain["L1"].samples
    swell = 1 + (power**0.5 - 1) * np.exp(-((times(event, "L1") / 3.5) ** 6))
    event = with_strain(event, "L1", samples=signal + (noisy - signal) * swell)
    corrected, plain = conditioned(event)[0], conditioned(event, drift_correction=False)[0]
    assert corrected.drift == {"H1": 1, "L1": pytest.approx(power, rel=0.13)}
    one, other = overlaps(corrected), overlaps(plain)
    assert one.sigma[1] ** 2 * corrected.drift["L1"] == pytest.approx(other.sigma[1] ** 2)
    assert one.snr_series / one.sigma[:, None] == pytest.approx(other.snr_series / other.sigma[:, None])


@pytest.mark.parametrize("snr", [10, 200])
def test_steady_noise_is_left_exactly_alone(snr):
    for seed in range(10):
        event, _ = simulate(BINARY, PAIR, snr=snr, rate=512, seed=seed)
        assert conditioned(event)[0].drift == {"H1": 1, "L1": 1}


def test_drift_is_that_of_the_noise_alone_however_loud_the_signal():
    """A notch in the PSD gives the signal side lobes that last for seconds."""
    found = []
    for snr in (8, 25):
        event, _ = simulate(Template(12, 10), PAIR, snr=snr, rate=1024, seed=2, time=0.0)
        psd = event.spectra["H1"]
        notched = replace(
            psd, values=psd.values * (1 + 1e4 * (np.sin(2 * np.pi * psd.frequencies / 4) > 0.8))
        )
        event = replace(event, spectra={**event.spectra, "H1": notched})
        found.append(conditioned(event, drift_threshold=0, auto_gate=False)[0].drift["H1"])
    assert found[1] == pytest.approx(found[0], abs=0.01)


def test_without_a_threshold_a_slight_drift_is_corrected():
    event, _ = simulate(Template(12, 10), PAIR, rate=1024)
    louder = replace(event, strain={k: replace(v, samples=1.06 * v.samples) for k, v in event.strain.items()})
    one, other = (conditioned(each, drift_threshold=0)[0].drift["H1"] for each in (louder, event))
    assert one / other == pytest.approx(1.06**2, abs=0.025) and other == pytest.approx(1, abs=0.1)
