"""The tests of the fit speak up for a wrong input, and keep quiet for a sound one."""

from dataclasses import replace
from runpy import run_path

import numpy as np
import pytest

from fastsky import Template, load_settings, localize, read_event, write_results
from fastsky.conditioning.matched import DEGREES, Matched
from fastsky.core.event import Single
from fastsky.pipeline.rivals import best_rival
from fastsky.simulation.injection import simulate
from tests.helpers.conditioning import conditioned, late, overlaps, real_event, with_strain, with_template

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PAIR = ("H1", "L1")


def run(event, config=None, **tables):
    return localize(event, load_settings(config, {"sampler": {"effective_samples": 10_000}, **tables}))


def lighter(event, factor):
    template = event.trigger.template
    return with_template(event, mass1=template.mass1 / factor, mass2=template.mass2 / factor)


@pytest.fixture(scope="module")
def event():
    return simulate(Template(14, 9, f_low=25), PAIR, snr=20, rate=1024, seed=1, time=0.0)[0]


@pytest.mark.parametrize(("case", "error"), [("GW150914", 0.106), ("GW150914", 0.122), ("GW170814", -0.097)])
def test_a_wrong_time_gives_the_exact_map(shared, tmp_path, case, error):
    result = localize(late(real_event(shared, case), error))
    write_results(result, tmp_path / "map.fits")
    compare = run_path(str(shared / "compare_maps.py"))["compare"]
    assert compare(tmp_path / "map.fits", shared / "cases" / case / "exact.multiorder.fits")["tv"] < 0.02
    assert result.checks["time_shift"] == pytest.approx(-error, abs=0.025)
    assert result.snr_times[np.abs(result.snr_series[0]).argmax()] == pytest.approx(-error, abs=0.025)


def test_without_the_search_the_edge_of_the_time_prior_is_blamed(shared):
    result = run(late(real_event(shared, "GW150914"), 0.106), conditioning={"find_signal": False})
    assert "time-edge" in result.warning_codes and result.checks["time_shift"] == 0


def test_distance_limits_that_cut_are_named(event):
    clean = run(event)
    distance = clean.skymap.distmean
    assert not clean.warnings and not run(event, prior={"max_distance": 2 * distance}).warnings
    assert "--max-distance" in run(event, prior={"max_distance": 0.7 * distance}).warnings[-1]
    assert "--min-distance" in run(event, prior={"min_distance": 1.3 * distance}).warnings[-1]


def test_chi_squared_has_its_distribution_whatever_the_signal(event):
    data, rng = conditioned(event)[0], np.random.default_rng(0)
    weights, waveform = data.weights[0], data.waveform
    signal = 30j * waveform / np.sqrt(weights @ np.abs(waveform) ** 2)
    noises = rng.normal(size=(400, 2 * len(weights))).view(complex) / np.sqrt(weights + 1e-300)
    values = [Matched(data.band, signal + noise, weights, waveform).at(5e-5)[1] for noise in noises]
    assert (np.mean(values), np.var(values)) == pytest.approx((DEGREES, 2 * DEGREES), rel=0.2)
    assert np.mean(values) == pytest.approx(DEGREES, abs=0.7)


def test_a_band_without_the_signal_is_named(event):
    signal = simulate(event.trigger.template, PAIR, snr=20, rate=1024, seed=1, time=0.0, zero_noise=True)[0]
    spectrum = np.fft.rfft(signal.strain["H1"].samples)
    spectrum[: 60 * 16] = spectrum[110 * 16 :] = 0
    result = run(with_strain(event, "H1", samples=event.strain["H1"].samples - np.fft.irfft(spectrum)))
    (warning,) = (text for text in result.warnings if text.code == "poor-fit")
    assert "H1 (" in warning and "L1 (" not in warning


@pytest.mark.parametrize(
    ("template", "factor"),
    [
        (Template(14, 9), 1.05),
        (Template(60, 50), 1.6),
        (Template(30, 20), 0.8),
        (Template(1.4, 1.3, f_low=50), 1.003),
    ],
)
def test_a_rival_has_the_snr_that_lal_s_waveform_gives(template, factor):
    event, _ = simulate(template, PAIR, snr=25, rate=1024, time=0.0)
    scale, rival, _ = best_rival(conditioned(lighter(event, factor))[0])
    true = (np.abs(overlaps(conditioned(event)[0]).snr_series).max(axis=1) ** 2).sum()
    assert np.log(scale) == pytest.approx(np.log(factor), rel=0.2)
    assert 0.8 * true < rival < 1.03 * true


@pytest.mark.parametrize(("template", "factor"), [(Template(22, 14), 1.35), (Template(15, 12), 1.25)])
def test_masses_so_wrong_that_the_signal_looks_faint_are_named(template, factor):
    event, _ = simulate(template, PAIR, snr=15, rate=1024, seed=2)
    wrong = lighter(event, factor)
    near = best_rival(conditioned(wrong)[0])[0]
    result = run(wrong)
    assert result.network_snr < 8 and near < 0.9 * factor
    assert "poor-template" in result.warning_codes


def test_source_frame_masses_are_named_unless_they_are_fitted(event):
    wrong = lighter(event, 1.04)
    warning = next(text for text in run(wrong).warnings if text.code == "poor-template")
    assert "source-frame" in warning and "--config online" in warning
    assert not {"poor-template", "poor-fit"} & set(run(wrong, "online").warning_codes)


@pytest.mark.parametrize(
    "template",
    [Template(40, 8, approximant="IMRPhenomXHM"), Template(30, 8, spin1x=0.7, f_low=25)],
)
def test_a_loud_signal_with_harmonics_or_precession_fits(template):
    result = run(simulate(template, PAIR, snr=40, rate=1024, inclination=1.3)[0])
    assert set(result.warning_codes) <= {"broad-distance"} and max(result.checks["chi_squared"].values()) < 3


def test_a_row_below_the_search_s_threshold_is_no_mismatch(shared):
    assert "snr-mismatch" not in run(read_event(shared / "cases/GW170817/coinc.xml.gz")).warning_codes


def test_an_snr_far_from_the_trigger_s_is_named(event):
    def stating(factor):
        singles = {name: Single(snr=factor * snr) for name, snr in found.items()}
        return run(replace(event, trigger=replace(event.trigger, singles=singles))).warning_codes

    found = run(event).snr
    assert (stating(0.9), stating(1.8), stating(0.5)) == ((), ("snr-mismatch",), ("snr-mismatch",))
