import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastsky import read_event
from fastsky.conditioning.condition import condition
from fastsky.conditioning.fourier import transform
from fastsky.conditioning.segment import Segment, needed_span
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Template
from fastsky.core.notices import collect_warnings
from fastsky.dsp.band import Band
from fastsky.dsp.timegrid import TimeGrid
from fastsky.likelihood.direct import signal
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.simulation.injection import simulate
from tests.helpers.conditioning import (
    added,
    conditioned,
    cropped,
    filled,
    overlaps,
    real_event,
    snr_series,
    times,
    with_strain,
    with_template,
)

BLACK_HOLES = Template(20, 15, f_high=400)
NEUTRON_STARS = Template(1.4, 1.3, f_low=35, f_high=400)


@pytest.fixture(scope="module")
def event():
    return simulate(BLACK_HOLES, ("H1", "L1"), snr=20, rate=1024)[0]


@pytest.fixture(scope="module")
def long_event():
    return simulate(NEUTRON_STARS, ("H1", "L1"), snr=30, rate=1024, duration=64)[0]


def misfit(data, truth):
    """The SNR of the data less the true signal, in each detector."""
    return np.sqrt((data.weights * np.abs(data.strain - signal(data, vars(truth.source))) ** 2).sum(axis=1))


@pytest.mark.parametrize("template", [BLACK_HOLES, NEUTRON_STARS, Template(90, 70)])
def test_a_known_injection_keeps_its_snr_and_phase(template):
    event, truth = simulate(template, ("H1", "L1", "V1", "K1", "I1"), snr=50, rate=1024, zero_noise=True)
    data, _ = conditioned(event)
    snr = np.sqrt((data.weights * np.abs(data.strain) ** 2).sum(axis=1))
    assert snr == pytest.approx([truth.snr[name] for name in data.detectors], rel=3e-3)
    assert misfit(data, truth).max() < 0.1  # so ln L at the truth is within 0.005 of its greatest value


def test_rates_may_differ_and_starts_may_fall_between_samples():
    options = {"distance": 300.0, "zero_noise": True, "gps_ns": 1_400_000_000_123_456_789}
    event, truth = simulate(BLACK_HOLES, rate=1024, **options)
    for name, rate in (("L1", 16384), ("V1", 2500)):
        event = with_strain(event, name, **vars(simulate(BLACK_HOLES, rate=rate, **options)[0].strain[name]))
    event = with_strain(cropped(event, -9.0003, 3.3), "H1", rate=np.nextafter(1024, 0))
    assert misfit(conditioned(event)[0], truth).max() < 0.02


@pytest.mark.parametrize("rate", [512.0, 700.3])
def test_the_transform_matches_a_closed_form_at_any_rate(rate):
    time = -2.0001 + np.arange(int(4 * rate)) / rate
    band = Band(0.2, 50, 400)
    found = transform(Segment(np.exp(-np.pi * ((time - 0.1) / 0.02) ** 2), time[0], rate, (1, 1)), band)
    expected = 0.02 * np.exp(-np.pi * (0.02 * band.frequencies) ** 2 - 0.2j * np.pi * band.frequencies)
    assert np.abs(found - expected).max() < 1e-10


def test_a_slow_detector_loses_only_its_own_high_frequencies():
    template = Template(10, 8)
    event = simulate(template, ("H1", "L1"), rate=2048)[0]
    event = with_strain(event, "L1", **vars(simulate(template, ("H1", "L1"), rate=512)[0].strain["L1"]))
    data, warnings = conditioned(event)
    assert [data.band.frequencies[row > 0][-1] for row in data.weights] == pytest.approx(
        [921.6, 230.4], abs=0.1
    )
    assert not warnings


def test_huge_low_frequency_noise_and_offsets_stay_out_of_the_band(event):
    rumble = 1e-18 * (3 + np.sin(2 * np.pi * 7.3 * times(event, "H1")))
    data, warnings = conditioned(added(event, "H1", rumble))
    assert np.abs(overlaps(data).snr_series - snr_series(event)).max() < 0.01
    assert not warnings and not data.gates


@pytest.mark.parametrize("case", ["GW150914", "GW170814", "paper-hlv", "heavy-hlv"])
def test_the_snr_series_match_those_filtered_from_whole_files(shared, case):
    data, warnings = conditioned(real_event(shared, case))
    singles = read_event(shared / "cases" / case / "coinc.xml.gz").trigger.singles
    for index, name in enumerate(data.detectors):
        single = singles[name]
        start = (single.series_start_ns - data.gps_ns) / NANOSECONDS
        grid = TimeGrid(start, single.series_step, len(single.series), (0, 0))
        assert np.abs(overlaps(data, grid).snr_series[index] - single.series).max() < 0.03
    assert not warnings and not data.gates


def test_real_lines_do_not_leak_when_the_data_stop_just_after_the_merger(shared):
    event = real_event(shared, "GW170814")
    data, warnings = conditioned(cropped(event, -20, 0.3))
    assert np.abs(overlaps(data).snr_series - snr_series(event)).max() < 0.5  # a taper alone gives 2
    assert not warnings and not data.gates


@pytest.mark.parametrize("rumble", [0, 1e-19])
def test_seismic_noise_does_not_leak_when_the_data_stop_just_after_the_merger(rumble):
    for seed in range(3):
        event = simulate(Template(46, 36), ("H1", "L1"), snr=20, seed=seed)[0]
        shaken = added(event, "H1", rumble * np.sin(2 * np.pi * 7.3 * times(event, "H1")))
        data, warnings = conditioned(cropped(shaken, -20, 0.3))
        assert np.abs(overlaps(data).snr_series - snr_series(event)).max() < 0.3
        assert not warnings and not data.gates


def test_the_needed_span_is_all_that_is_used(long_event):
    for have_psd in (True, False):
        event = long_event if have_psd else replace(long_event, spectra={})
        span = needed_span(event.trigger, ConditioningSettings(psd_duration=20), have_psd)
        start, end = ((time - event.trigger.gps_ns) / NANOSECONDS for time in span)
        damaged = filled(filled(event, "H1", -99, start), "H1", end, 99)
        assert np.isnan(damaged.strain["H1"].samples).any()
        assert np.array_equal(snr_series(damaged, psd_duration=20), snr_series(event, psd_duration=20))


def test_higher_harmonics_get_a_longer_segment():
    template = Template(30, 6, approximant="IMRPhenomXHM")
    event, truth = simulate(template, ("H1",), snr=100, rate=1024, zero_noise=True, inclination=1.3)
    assert misfit(conditioned(event)[0], truth)[0] < 0.1


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_gap_at_the_trigger_drops_the_detector(event, value):
    data, warnings = conditioned(filled(event, "L1", -0.5, -0.25, value))
    assert data.detectors == ("H1",)
    assert "L1 is left out" in warnings[0] and "1399999999.75 to 1400000000 " in warnings[0]


def test_a_veto_is_named(event):
    gap = (event.trigger.gps_ns - NANOSECONDS, event.trigger.gps_ns + NANOSECONDS, "not observing")
    _, warnings = conditioned(with_strain(filled(event, "L1", -1, 1), "L1", gaps=(gap,)))
    assert "(not observing)" in warnings[0]


def test_constant_strain_is_absent_and_not_quiet(event):
    dead = filled(event, "L1", -99, 99, 0.0)
    data, warnings = conditioned(dead)
    assert data.detectors == ("H1",) and "all zeros" in warnings[0]
    with pytest.raises(InputError, match=r"No detector has usable strain\. H1: .*constant.* L1: .*zeros"):
        conditioned(filled(dead, "H1", -99, 99, 1e-20))


def test_one_detector_is_told_why_its_map_is_broad(event):
    with collect_warnings() as warnings:
        condition(replace(event, strain={"L1": event.strain["L1"]}), ConditioningSettings())
    assert len(warnings) == 1 and "Only L1" in warnings[0]


def test_an_early_gap_raises_f_low_in_that_detector_alone():
    event, truth = simulate(NEUTRON_STARS, ("H1", "L1"), snr=50, rate=1024, zero_noise=True)
    data, warnings = conditioned(filled(event, "L1", -10.6, -10.499))
    lowest = [data.band.frequencies[row > 0][0] for row in data.weights]
    assert lowest[0] == pytest.approx(35, abs=0.05) and 55 < lowest[1] < 62
    assert "L1: f_low is raised" in warnings[0] and "1399999989.65" in warnings[0]
    assert misfit(data, truth).max() < 0.3


def test_short_data_raise_f_low_and_keep_f_ref(long_event):
    data, warnings = conditioned(cropped(long_event, -6, 9))
    assert 65 < data.template.f_low < 75 and data.template.f_ref == 35
    assert len(warnings) == 2 and all("f_low is raised from 35" in text for text in warnings)
    whole = snr_series(with_template(long_event, f_low=data.template.f_low, f_ref=35))
    assert np.abs(overlaps(data).snr_series - whole).max() < 0.3


@pytest.mark.parametrize(
    ("span", "message"),
    [
        (
            (-12, -2.4),
            r"L1 strain .* ends at GPS 1399999997.85\d*, 2.40 s before the trigger and 2.66 s short",
        ),
        ((-12, 0.1), r"ends .* 0.10 s after the trigger and 0.16 s short"),
        ((1, 3), r"starts .* 1.00 s after the trigger and 2.00 s short"),
    ],
)
def test_a_trigger_outside_the_data_is_one_line(event, span, message):
    with pytest.raises(InputError, match=message) as caught:
        conditioned(cropped(event, *span, ["L1"]))
    assert "\n" not in str(caught.value) and "--disable-detector L1" in str(caught.value)


def test_an_early_warning_needs_no_data_near_the_merger():
    event, _ = simulate(NEUTRON_STARS, ("H1", "L1"), snr=60, rate=512, duration=64)
    early = with_template(event, f_high=56)  # which the signal passes 11 s before the merger
    assert (
        needed_span(early.trigger, ConditioningSettings(), True)[1] < early.trigger.gps_ns - 5 * NANOSECONDS
    )
    data, warnings = conditioned(cropped(early, -60, -10.8))
    assert data.gps_ns == event.trigger.gps_ns and 53 < data.template.f_high < 56 and not warnings
    whole = snr_series(with_template(event, f_high=data.template.f_high))
    assert np.abs(whole).max() > 15
    assert np.abs(overlaps(data).snr_series - whole).max() < 0.02 * np.abs(whole).max()

    data, warnings = conditioned(cropped(early, -60, -14))
    assert data.template.f_high < 50 and "f_high is lowered" in warnings[0]
    with pytest.raises(InputError, match=r"20\.00 s before the trigger and 5\.\d+ s short"):
        conditioned(cropped(early, -60, -20))
    with pytest.raises(InputError, match="for an early warning, give the template an f_high"):
        conditioned(cropped(event, -60, -10.8))


def test_memory_grows_in_step_with_the_signal():
    peaks = []
    for f_low, seconds in ((40, 40), (24, 128)):
        event, _ = simulate(Template(1.4, 1.4, f_low=f_low), ("H1",), rate=1024, duration=seconds)
        tracemalloc.start()
        data, _ = conditioned(event)
        peaks.append(tracemalloc.get_traced_memory()[1] / (1024 * 8 / data.band.step))
        tracemalloc.stop()
    assert max(peaks) < 10  # copies of the segment


@pytest.mark.parametrize(
    "bad",
    [
        {"padding": 0},
        {"glitch_snr": float("nan")},
        {"gates": ("L1:soon:1",)},
        {"gates": ("L1:1e9:60",)},
        {"gates": ("L1:inf:1",)},
    ],
)
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError):
        ConditioningSettings(**bad)


@pytest.mark.filterwarnings("error")
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    mass=st.sampled_from([3, 10, 40, 150, 600]),
    f_low=st.sampled_from([12, 20, 33.3, 110]),
    f_high=st.sampled_from([None, 1.03, 1.5, 100]),
    rate=st.sampled_from([300, 512]),
    span=st.tuples(st.floats(-12, -0.5), st.floats(-0.4, 3)),
    gap=st.tuples(st.floats(-9, 3), st.sampled_from([0, 0.01, 2]), st.sampled_from([np.nan, 0.0, 1e-18])),
    psd=st.booleans(),
)
def test_any_data_give_finite_weights_or_one_line(mass, f_low, f_high, rate, span, gap, psd):
    event = simulate(Template(30, 30), ("H1", "L1"), rate=rate)[0]
    event = with_template(event, mass1=mass, mass2=mass, f_low=f_low, f_high=f_high and f_high * f_low)
    event = cropped(filled(event, "L1", gap[0], gap[0] + gap[1], gap[2]), *span)
    try:
        data, _ = conditioned(event if psd else replace(event, spectra={}))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(data.strain).all() and np.isfinite(data.weights).all()
        assert (data.weights >= 0).all() and data.weights.any(axis=1).all()
