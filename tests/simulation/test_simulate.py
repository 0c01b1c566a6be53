"""The simulator against gwpy, ligo.skymap, closed forms and the reference cases."""

import json
from dataclasses import replace

import numpy as np
import pytest

from fastsky.cli.main import run
from fastsky.core.event import NANOSECONDS, Template
from fastsky.files.config import shipped_names
from fastsky.io.event import read_event
from fastsky.simulation import noise
from fastsky.simulation.calibration import draw_error
from fastsky.simulation.injection import simulate
from fastsky.simulation.scene import load_scene
from fastsky.simulation.search import MatchedFilter
from fastsky.simulation.signal import responses

BINARY = Template(20, 15, spin1z=0.3, spin2z=0.1)
SMALL = "[template]\nmass1 = 30\nmass2 = 25\n"


@pytest.mark.parametrize("case", ["paper-hlv", "edge-on-hlvk"])
def test_the_signal_is_the_one_in_a_reference_case(shared, case):
    folder = shared / "cases" / case
    given = read_event(
        folder / "trigger.json", sorted(folder.glob("*.hdf5")), sorted(folder.glob("*-psd.txt"))
    )
    source = json.loads((folder / "truth.json").read_text())
    snr, trigger = source.pop("snr"), given.trigger
    source["time"] = source.pop("geocent_time") - trigger.gps_ns / NANOSECONDS
    rate = given.strain["H1"].rate
    event, _ = simulate(
        trigger.template, list(snr), gps_ns=trigger.gps_ns, rate=rate, zero_noise=True, **source
    )
    theirs = MatchedFilter(given).trigger(trigger.template).singles
    ours = (
        MatchedFilter(replace(event, spectra=given.spectra), oversample=4).trigger(trigger.template).singles
    )
    for name in snr:
        assert ours[name].snr == pytest.approx(snr[name], rel=0.005)
        if snr[name] > 8:  # their noise moves the peak
            assert abs(ours[name].gps_ns - theirs[name].gps_ns) < 2e6


def test_a_matched_filter_finds_the_snr_and_the_arrival_times():
    event, truth = simulate(BINARY, ("H1", "V1", "K1"), snr=30, seed=4, zero_noise=True)
    singles = MatchedFilter(event, oversample=8).trigger(BINARY).singles
    assert truth.network_snr == pytest.approx(30)
    arrivals = responses(truth.source, list(singles), event.trigger.gps_ns)[:, 2]
    for (name, single), arrival in zip(singles.items(), arrivals, strict=True):
        assert single.snr == pytest.approx(truth.snr[name], rel=1e-3)
        assert (single.gps_ns - event.trigger.gps_ns) / NANOSECONDS == pytest.approx(arrival, abs=4e-5)


def test_a_signal_longer_than_the_data_does_not_wrap_around():
    template = Template(4, 3, f_low=20)
    long, _ = simulate(template, ["H1"], zero_noise=True)
    short, _ = simulate(template, ["H1"], zero_noise=True, duration=8)
    expected = long.strain["H1"].samples[-8 * 2048 :]
    assert np.abs(short.strain["H1"].samples - expected).max() < 0.01 * np.abs(expected).max()


@pytest.mark.parametrize("curve", [noise.DEFAULT_CURVE, "AdVDesignSensitivityP1200087"])
def test_noise_has_its_spectrum(curve):
    from scipy.signal import welch

    spectrum = noise.noise_curve(curve, 1024)
    samples = noise.gaussian_noise(spectrum, 256 * 1024, 1024, np.random.default_rng(1))
    frequencies, measured = welch(samples, 1024, nperseg=4096)
    estimate = noise.estimate_spectrum(samples, 1024)
    for at, values in ((frequencies, measured), (estimate.frequencies, estimate.values)):
        assert np.mean((values / noise.spectrum_at(spectrum, at))[(at > 20) & (at < 500)]) == pytest.approx(
            1, abs=0.015
        )


def test_a_detector_keeps_its_data_in_another_network():
    one, three = (simulate(BINARY, names, seed=7, distance=900)[0] for names in (["L1"], ["H1", "L1", "V1"]))
    assert np.allclose(one.strain["L1"].samples, three.strain["L1"].samples, rtol=0, atol=1e-32)
    assert (
        abs(np.corrcoef(np.diff(three.strain["H1"].samples, 4), np.diff(three.strain["L1"].samples, 4))[0, 1])
        < 0.05
    )


def test_a_calibration_error_multiplies_the_signal():
    errors = {"L1": lambda frequencies: np.full(len(frequencies), 1.1 * np.exp(0.3j))}
    plain, wrong = (
        MatchedFilter(simulate(BINARY, zero_noise=True, distance=900, calibration=each)[0])
        .trigger(BINARY)
        .singles
        for each in (None, errors)
    )
    assert wrong["L1"].snr == pytest.approx(1.1 * plain["L1"].snr, rel=1e-4)
    assert np.exp(1j * (wrong["L1"].phase - plain["L1"].phase)) == pytest.approx(np.exp(0.3j), abs=1e-4)
    assert wrong["H1"].snr == plain["H1"].snr


def test_calibration_curves_have_their_size_and_three_crossings():
    rng, frequencies = np.random.default_rng(2), np.geomspace(20, 900, 300)
    curves = np.array([draw_error(rng, 0.04, 4, 20, 900)(frequencies) for _ in range(1000)])
    assert np.abs(curves).std() == pytest.approx(0.04, rel=0.04)
    assert np.degrees(np.angle(curves)).std() == pytest.approx(4, rel=0.04)
    assert np.diff(np.angle(curves) > 0).sum() / len(curves) == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("name", shipped_names("simulations"))
def test_shipped_simulations_run(name):
    scene = load_scene(name)
    event, truth = scene.simulate()
    assert tuple(event.strain) == scene.network.detectors
    if name == "paper":
        assert list(truth.snr.values()) == pytest.approx([9.9, 8.9, 4.5], abs=0.01)
    else:
        assert truth.network_snr == pytest.approx(scene.snr)


@pytest.mark.parametrize("suffix", ["gwf", "hdf5"])
def test_gwpy_and_our_reader_get_the_strain_back(tmp_path, suffix):
    from gwpy.timeseries import TimeSeries

    assert run(["simulate", "-o", str(tmp_path), "--format", suffix]) == 0
    event, _ = load_scene("paper").simulate()
    (path,) = tmp_path.glob(f"V-*.{suffix}")
    series = TimeSeries.read(str(path), "V1:SIM-STRAIN")
    assert np.array_equal(series.value, event.strain["V1"].samples)
    assert (series.t0.value * NANOSECONDS, series.dt.value) == (event.strain["V1"].start_ns, 1 / 2048)
    read = read_event(tmp_path / "trigger.json", tmp_path, sorted(tmp_path.glob("*-psd.txt")))
    assert read.trigger.gps_ns == event.trigger.gps_ns
    assert read.trigger.template == replace(event.trigger.template, approximant="IMRPhenomXAS")
    assert np.allclose(read.spectra["L1"].values, event.spectra["L1"].values, rtol=1e-7, atol=0)


def test_the_coinc_reads_in_ligo_skymap_and_gives_the_map_of_the_strain(tmp_path):
    from ligo.skymap.io import events

    from fastsky.pipeline import localize

    assert run(["simulate", "-o", str(tmp_path), "--coinc"]) == 0
    path = str(tmp_path / "coinc.xml.gz")
    event, _ = load_scene("paper").simulate()
    (coinc,) = events.open(path, psd_file=path).values()
    assert coinc.template_args["mass2"] == 15
    for single in coinc.singles:
        series, psd = single.snr_series, single.psd
        middle = series.data.length // 2
        assert series.data.data[middle] == pytest.approx(single.snr * np.exp(1j * single.phase), rel=1e-5)
        assert float(series.epoch + middle * series.deltaT) == pytest.approx(single.time, abs=1e-6)
        at_100 = psd.data.data[round((100 - psd.f0) / psd.deltaF)]
        assert at_100 / noise.spectrum_at(event.spectra[single.detector], np.array(100.0)) == pytest.approx(1)
    from_strain, from_series = (
        localize(event).skymap,
        localize(read_event(path, template={"f_low": 20})).skymap,
    )
    assert from_series.area(0.9) == pytest.approx(from_strain.area(0.9), rel=0.03)
    assert from_series.distmean == pytest.approx(from_strain.distmean, rel=0.01)


def test_the_demo_says_where_the_truth_lies(tmp_path, capsys):
    skymap = str(tmp_path / "demo.fits")
    data = [f"--strain={tmp_path}/*.gwf", f"--psd={tmp_path}/*-psd.txt"]
    assert run(["simulate", "-o", str(tmp_path), "--zero-noise", "--snr", "40"]) == 0
    assert run(["localize", str(tmp_path / "trigger.json"), *data, "-o", skymap]) == 0
    capsys.readouterr()
    assert run(["validate", "--map", skymap, "--truth", str(tmp_path / "truth.json")]) == 0
    contour = capsys.readouterr().out.split("Sky       on the ")[1].split("%")[0]
    assert float(contour) < 20  # without noise, the source is at the peak of the likelihood


@pytest.mark.parametrize(
    ("config", "flags", "words"),
    [
        ("", [], "template is missing"),
        ("format_version = 2\n" + SMALL, [], "format_version 2"),
        (SMALL + "[source]\ndeclination = 1", [], "unknown key 'declination'"),
        (SMALL + "[source]\ndec = 40", [], "radians"),
        (SMALL + "[source]\nra = nan", [], "finite"),
        ("snr = 10\n" + SMALL + "[source]\ndistance = 100", [], "together with a distance"),
        ("duration = 1000000\n" + SMALL, [], "too much"),
        ("gps_time = nan\n" + SMALL, [], "gps_time"),
        (SMALL + "approximant = 'Nope'", [], "no approximant"),
        (SMALL + "spin1x = 0.5\napproximant = 'IMRPhenomD'", [], "gives no waveform"),
        (SMALL + "[network]\nnoise_curves = {V1 = 'Nope'}", [], "no noise curve"),
        (SMALL + "[network]\nnoise_curves = {V1 = 'FromFile'}", [], "no noise curve"),
        (SMALL + "[network]\nsample_rate = 32", [], "sample rate"),
        (SMALL, ["--detectors", "H1,X9"], "X9"),
        (SMALL, ["--detectors", "H1,H1"], "each once"),
        (SMALL, ["--seed", "-1"], "seed"),
        (SMALL, ["--snr", "0"], "snr"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(tmp_path, capfd, config, flags, words):
    (tmp_path / "scene.toml").write_text(config)
    assert run(["simulate", str(tmp_path / "scene.toml"), "-o", str(tmp_path / "out"), *flags]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert words in line
    assert not (tmp_path / "out").exists()


def test_strain_of_another_simulation_is_not_left_to_mix_in(tmp_path, capsys):
    arguments = ["simulate", "-o", str(tmp_path)]
    assert [run(arguments), run(arguments), run([*arguments, "--detectors", "H1,L1"])] == [0, 0, 2]
    assert "V-V1_SIM" in capsys.readouterr().err
