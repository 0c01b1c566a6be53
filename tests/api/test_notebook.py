"""gwpy's series in, and ligo.skymap's table out."""

import base64
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from gwpy.frequencyseries import FrequencySeries
from gwpy.timeseries import TimeSeries, TimeSeriesDict
from ligo.skymap.io import read_sky_map

from fastsky import InputError, load_settings, localize, read_event, write_results
from tests.helpers.cli import TEMPLATE, localization, python, simulated, write_inputs
from tests.helpers.manual import run_examples


@pytest.fixture
def held():
    """The simulated event's trigger, strain and PSDs."""
    event = simulated()[0]
    trigger = {"gps_time": np.float64(event.trigger.gps_ns / 1e9), "mass1": TEMPLATE.mass1, "f_low": 25}
    trigger |= {"mass2": TEMPLATE.mass2, "spin1z": TEMPLATE.spin1z}
    strain = {
        name: TimeSeries(one.samples, t0=one.start_ns / 1e9, sample_rate=one.rate, channel=f"{name}:STRAIN")
        for name, one in event.strain.items()
    }
    psd = {
        name: FrequencySeries(one.values, frequencies=one.frequencies) for name, one in event.spectra.items()
    }
    return trigger, strain, psd


def test_the_manuals_example(capsys, monkeypatch, tmp_path):
    run_examples(Path(__file__).parents[2] / "docs/reference/notebook.md", tmp_path, capsys, monkeypatch)
    assert "intrinsic" in read_sky_map("demo.multiorder.fits", moc=True).meta["SIGMODEL"]


def test_series_give_the_event_that_files_give(held, tmp_path):
    trigger, strain, psd = held
    write_inputs(tmp_path)
    paths = {name: next(tmp_path.glob(f"*{name}*.hdf5")) for name in strain}
    wanted = read_event(
        tmp_path / "trigger.json", paths, {name: tmp_path / f"{name}-psd.txt" for name in psd}
    )
    events = [
        read_event(trigger, strain, psd),
        read_event(trigger, TimeSeriesDict({f"{name}:STRAIN": one for name, one in strain.items()}), psd),
        read_event(trigger, list(strain.values()), asd={name: one**0.5 for name, one in psd.items()}),
        read_event(trigger, strain | {"L1": paths["L1"]}, psd | {"V1": tmp_path / "V1-psd.txt"}),
        read_event(trigger, simulated()[0].strain, simulated()[0].spectra),
    ]
    for event in events:
        assert (event.trigger.template, list(event.strain), event.warnings) == (TEMPLATE, list(strain), ())
        assert abs(event.trigger.gps_ns - wanted.trigger.gps_ns) < 300
        for name, one in wanted.strain.items():
            assert (event.strain[name].start_ns, event.strain[name].rate) == (one.start_ns, one.rate)
            np.testing.assert_array_equal(event.strain[name].samples, one.samples)
            np.testing.assert_allclose(event.spectra[name].values, wanted.spectra[name].values, rtol=1e-6)
            assert not np.shares_memory(event.strain[name].samples, strain[name].value)
    without = load_settings(None, {"input": {"disable_detectors": ["V1"]}})
    assert list(read_event(trigger, strain, psd, settings=without).strain) == ["H1", "L1"]
    assert list(read_event(trigger, strain["L1"]).strain) == ["L1"]


def test_mistakes_are_named(held):
    trigger, strain, psd = held
    one = strain["H1"]
    for arguments, words in [
        ((trigger | {"spin_1z": 0.1}, strain), "Did you mean spin1z"),
        ((trigger, {"H1": one.value}), "gwpy TimeSeries, not this ndarray"),
        ((trigger, {"H1": psd["H1"]}), "not this FrequencySeries"),
        ((trigger, {"Hanford": one}), "HANFORD"),
        ((trigger, {"H1": one, "H1:OTHER": one}), "two series"),
        ((trigger, TimeSeries(one.value, sample_rate=1024)), "names no detector"),
        ((trigger, {"H1": TimeSeries(one.value, sample_rate=1024)}), "Check its t0"),
        ((trigger, {"H1": one}, {"H1": one}), "FrequencySeries, not this TimeSeries"),
        ((trigger, {"H1": one}, {"H1": one.fft()}), "complex"),
        ((trigger, {"H1": one}, {"H1": psd["H1"] ** 0.5}), "it is an ASD"),
        ((trigger, strain, {"H1": psd["H1"]}), "L1 has strain but no PSD"),
    ]:
        with pytest.raises(InputError, match=words):
            read_event(*arguments)
    for settings, words in [("onlin", "There is no config"), ({"sampler": {}}, "not this dict")]:
        with pytest.raises(InputError, match=words):
            localize(simulated()[0], settings)


def test_the_table_is_what_ligo_skymap_reads_from_the_file(tmp_path):
    found = replace(localization(), trigger=replace(localization().trigger, id="S1"))
    write_results(found, tmp_path / "map.fits")
    ours, theirs = found.to_table(), read_sky_map(str(tmp_path / "map.fits"), moc=True)
    assert ours.colnames == theirs.colnames
    for name in ours.colnames:
        np.testing.assert_array_equal(ours[name], theirs[name])
        assert ours[name].unit == theirs[name].unit
    for key, value in ours.meta.items():
        assert theirs.meta[key] == (pytest.approx(value, abs=1e-5) if isinstance(value, float) else value), (
            key
        )
    assert not np.shares_memory(ours["PROBDENSITY"], found.skymap.probdensity)


def test_jupyter_is_given_the_figures_and_the_picture_with_text_as_text():
    found = replace(localization(), trigger=replace(localization().trigger, id="<b>S1"), warnings=("a < b",))
    page = found._repr_html_()
    assert all(words in page for words in ("&lt;b&gt;S1", "a &lt; b", f"{found.network_snr:.1f}", "(90%)"))
    assert base64.b64decode(re.search('base64,(.*?)"', page)[1]).startswith(b"\x89PNG")


def test_the_calls_load_neither_library():
    code = (
        "import sys, fastsky; fastsky.read_event, fastsky.localize, fastsky.Localization; print(*sys.modules)"
    )
    loaded = {name.partition(".")[0] for name in python(code).stdout.split()}
    assert "fastsky" in loaded and not loaded & {"gwpy", "ligo", "astropy", "matplotlib", "bilby"}
