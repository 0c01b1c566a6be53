import json
from dataclasses import replace
from runpy import run_path

import numpy as np
import pytest

from fastsky import Settings, localize, read_event
from fastsky.api.results import write_results
from fastsky.conditioning.arrivals import check_arrivals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Single, Template
from fastsky.core.notices import collect_warnings
from fastsky.dsp.timegrid import TimeGrid
from fastsky.likelihood.series import overlaps_from_series
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.simulation.injection import simulate
from tests.helpers.conditioning import conditioned, overlaps, with_template

TEMPLATE = Template(20, 15, f_high=400)


def searched(zero_noise=False, rate=2048, starts=(-0.1, -0.1), count=401, snr=30):
    """An event as a search delivers it, and the conditioned strain from which its series were made."""
    event, _ = simulate(TEMPLATE, ("H1", "L1"), snr=snr, rate=1024, zero_noise=zero_noise)
    data, _ = conditioned(event)
    singles = {}
    for index, (name, start) in enumerate(zip(data.detectors, starts, strict=True)):
        series = overlaps(data, TimeGrid(start, 1 / rate, count, (0, 0))).snr_series[index]
        start_ns, best = data.gps_ns + round(start * NANOSECONDS), np.abs(series).argmax()
        peak_ns = start_ns + round(best * NANOSECONDS / rate)
        singles[name] = Single(peak_ns, abs(series[best]), np.angle(series[best]), series, start_ns, 1 / rate)
    return replace(event, strain={}, trigger=replace(event.trigger, singles=singles)), data


def changed(event, name, **changes):
    singles = {**event.trigger.singles, name: replace(event.trigger.singles[name], **changes)}
    return replace(event, trigger=replace(event.trigger, singles=singles))


def run(event):
    with collect_warnings() as warnings:
        found, _ = overlaps_from_series(event, Settings())
    return found, warnings


@pytest.fixture(scope="module")
def event():
    return searched()[0]


@pytest.mark.parametrize(("rate", "count"), [(4096, 655), (2048, 300), (1024, 150), (512, 76)])
def test_series_of_any_rate_length_and_epoch_give_the_strain_s_overlaps(rate, count):
    starts = (-0.0801234, -0.0612345)
    event, data = searched(rate=rate, starts=starts, count=count)
    found, warnings = run(event)
    expected, times = overlaps(data, found.grid), found.grid.times
    assert found.sigma == pytest.approx(expected.sigma, rel=1e-3) and not warnings
    for index, start in enumerate(starts):
        inside = (times >= start) & (times <= start + (count - 1) / rate)
        error = np.abs(found.snr_series[index] - expected.snr_series[index])
        assert error[np.abs(times) < 0.035].max() < 0.005
        assert error[inside].max() < 0.15  # right up to the ends
        assert not found.snr_series[index, ~inside].any()


def test_padding_with_zeros_changes_nothing():
    event, _ = searched(starts=(-0.04, -0.04), count=160)
    single = event.trigger.singles["L1"]
    start_ns = single.series_start_ns - 64 * NANOSECONDS // 2048
    padded = changed(event, "L1", series=np.pad(single.series, (64, 200)), series_start_ns=start_ns)
    assert np.abs(run(padded)[0].snr_series - run(event)[0].snr_series).max() < 1e-9


def test_without_series_they_are_rebuilt_with_a_warning():
    event, data = searched(zero_noise=True, rate=65536, starts=(-0.04, -0.04), count=5000)
    found, (warning,) = run(changed(changed(event, "H1", series=None), "L1", series=np.full(9, np.nan)))
    assert "H1, L1" in warning and "autocorrelation" in warning
    assert np.abs(found.snr_series - overlaps(data, found.grid).snr_series).max() < 0.1


@pytest.mark.parametrize("series", [True, False])
def test_an_impossible_delay_is_a_warning(event, series):
    single = event.trigger.singles["L1"]
    late = {"gps_ns": single.gps_ns + 40_000_000, "series_start_ns": single.series_start_ns + 40_000_000}
    warnings = run(changed(event, "L1", series=single.series if series else None, **late))[1]
    assert any("light takes only 10.0 ms" in text for text in warnings)


def test_peaks_in_filtered_strain_are_checked_too():
    found = overlaps(searched()[1])
    shifted = np.array([found.snr_series[0], np.roll(found.snr_series[1], 300)])
    for series, count in ((found.snr_series, 0), (shifted, 1)):
        with collect_warnings() as warnings:
            check_arrivals(found.detectors, found.grid.times, series)
        assert len(warnings) == count


def test_a_series_from_another_time_is_left_out(event):
    far = event.trigger.gps_ns + 5 * NANOSECONDS
    event = changed(event, "L1", series_start_ns=far)
    found, warnings = run(event)
    assert found.detectors == ("H1",) and "L1 is left out" in warnings[0] and "Only H1" in warnings[1]
    with pytest.raises(InputError, match="No detector's SNR series or peak lies within"):
        run(changed(event, "H1", series_start_ns=far))


def test_a_series_that_cuts_off_the_signal_says_by_how_much(event):
    assert "ms short" in run(changed(event, "L1", series=event.trigger.singles["L1"].series[:120]))[1][0]


def test_a_series_that_is_not_unit_noise_is_a_warning(event):
    noise = 10 * searched(snr=0.1)[0].trigger.singles["L1"].series
    assert any("variance" in text for text in run(changed(event, "L1", series=noise))[1])


def test_what_is_missing_is_named(event):
    with pytest.raises(InputError, match="no PSD for L1"):
        run(replace(event, spectra={"H1": event.spectra["H1"]}))
    bare = changed(event, "H1", series=None, phase=None)
    assert "H1 is left out" in run(bare)[1][0]
    with pytest.raises(InputError, match=r"H1 has no usable SNR series, and no phase.*--strain"):
        run(changed(bare, "L1", series=np.zeros(99), snr=None))
    with pytest.raises(InputError, match="gives L1 an SNR of"):
        run(changed(event, "L1", series=event.trigger.singles["L1"].series * 1e-20))


def test_a_gate_needs_strain(event):
    with pytest.raises(InputError, match="A gate needs the strain"):
        overlaps_from_series(event, Settings(conditioning=ConditioningSettings(gates=("H1:1400000000:1",))))


def test_models_that_need_strain_say_so(event):
    for changes in ({"approximant": "IMRPhenomXHM"}, {"approximant": "IMRPhenomXP", "spin1x": 0.5}):
        with pytest.raises(InputError, match="Add --strain"):
            run(with_template(event, **changes))
    assert "in-plane spins are ignored" in run(with_template(event, spin1x=0.5))[1][0]


@pytest.mark.parametrize("name", ["GW170817-spiir.xml", "five-detectors.xml"])
def test_the_searches_own_files_raise_no_alarm(shared, name):
    event = read_event(shared / "triggers" / name)
    found, warnings = run(event)
    loud = {name: single.snr for name, single in event.trigger.singles.items() if single.snr > 6}
    peaks = dict(zip(found.detectors, np.abs(found.snr_series).max(axis=1), strict=True))
    assert {name: peaks[name] for name in loud} == pytest.approx(loud, rel=0.02)
    assert not warnings


@pytest.mark.parametrize("case", ["paper-hl", "bns-hlv", "heavy-hlv", "edge-on-hlvk", "loud-hlv"])
def test_a_coinc_alone_gives_the_exact_map(shared, tmp_path, case):
    folder, path = shared / "cases" / case, tmp_path / "map.multiorder.fits"
    template = {
        "approximant": "IMRPhenomD",
        "f_low": json.loads((folder / "trigger.json").read_text())["f_low"],
    }
    result = localize(read_event(folder / "coinc.xml.gz", template=template))
    write_results(result, path)
    found = run_path(str(shared / "compare_maps.py"))["compare"](path, folder / "exact.multiorder.fits")
    assert found["tv"] < 0.02 and not result.warnings
    assert [found[key] for key in ("area50", "area90", "distmean")] == pytest.approx([1, 1, 1], abs=0.03)


def test_a_search_s_template_works_with_the_event_s_strain(shared):
    strain = [str(shared / "cases/GW151226/*.hdf5")]
    result = localize(read_event(shared / "triggers/GW151226-gstlal.xml", strain))
    assert result.network_snr > 11 and not result.warnings
    assert result.skymap.area(0.9) == pytest.approx(1033, rel=0.2)  # the catalogue's
