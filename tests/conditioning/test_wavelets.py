"""A glitch near the merger is taken out, the signal stays, and the user is told."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from fastsky import InputError, Template, load_settings, localize, read_event, write_results
from fastsky.cli.options import parse_options
from fastsky.io.products.summary import terminal_lines
from fastsky.observing.regions import Regions
from fastsky.simulation.glitches import KINDS, Transient
from fastsky.simulation.injection import simulate
from fastsky.simulation.population import Population
from fastsky.validation.bank import as_searched
from fastsky.validation.scores import score
from tests.helpers.conditioning import conditioned, filled, overlaps, with_template
from tests.helpers.curves import total_variation
from tests.search.test_signal import failing

QUICK = {"sampler": {"effective_samples": 30_000}, "model": {"effective_draws": 150}}


@pytest.fixture(scope="module")
def event():
    return simulate(Template(30, 22), ("H1", "L1"), snr=17, seed=4, rate=1024, inclination=0.5)[0]


def spoiled(event, *glitches):
    for glitch in glitches:
        event = Transient.parse(glitch).added_to(event, np.random.default_rng(1))
    return event


@pytest.mark.parametrize("snr", [15, 80])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_glitch_leaves_the_snr_series_of_clean_data(event, kind, snr):
    """Noise itself moves the series by 1."""
    clean, (data, warnings) = conditioned(event)[0], conditioned(spoiled(event, f"L1:{kind}:-0.1:{snr}"))
    assert not warnings and not data.gates and {each.treatment for each in data.glitches} == {"subtracted"}
    assert np.linalg.norm([each.snr for each in data.glitches]) == pytest.approx(snr, rel=0.1, abs=2.5)
    wanted, found = (overlaps(replace(each, weights=clean.weights)).snr_series for each in (clean, data))
    near = np.abs(wanted[1]) > np.abs(wanted[1]).max() / 2
    assert np.abs(found - wanted)[1, near].max() < 1.5


def test_a_glitch_beside_a_faint_signal_is_subtracted_with_a_warning():
    faint = simulate(Template(30, 22), ("H1", "L1"), snr=9.5, seed=4, rate=1024, zero_noise=True)[0]
    data, warnings = conditioned(spoiled(faint, "L1:blip:-0.1:60"))
    assert [each.treatment for each in data.glitches] == ["subtracted"]
    assert any("could pass for the signal" in warning for warning in warnings)


def test_glitches_in_both_detectors_are_told_everywhere(event, tmp_path):
    settings = load_settings(None, QUICK)
    clean = localize(event, settings)
    found = localize(spoiled(event, "H1:tomte:0.15:400", "L1:blip:-0.12:30"), settings)
    assert clean.glitches == [] and found.warnings == ()
    assert total_variation(found.skymap, clean.skymap, 3) < 0.1
    write_results(found, tmp_path / "map.fits", summary=tmp_path / "map.json")
    told = json.loads((tmp_path / "map.json").read_text())["glitches"]
    assert [(each["detector"], each["treatment"]) for each in told] == [
        ("H1", "subtracted"),
        ("L1", "subtracted"),
    ]
    assert [each["gps_time"] - event.trigger.gps_ns / 1e9 for each in told] == pytest.approx(
        [0.15, -0.12], abs=0.02
    )
    assert fits.getval(tmp_path / "map.fits", "GLITCHES", 1).count("subtracted") == 2
    assert sum(line.startswith("Glitch") for line in terminal_lines(found)) == 2


def test_the_map_widens_where_a_glitch_hides_the_merger(event):
    own = overlaps(clean := conditioned(event)[0])
    merger = own.grid.times[np.abs(own.snr_series[1]).argmax()] - 0.01
    data = conditioned(spoiled(event, f"L1:blip:{merger}:100"))[0]
    kept = data.weights.sum(axis=1) / clean.weights.sum(axis=1)
    assert data.detectors == ("H1", "L1") and kept[0] == 1 and kept[1] < 0.9


def rich(time, snr):
    """Several glitches on top of each other, which take a dozen wavelets or more."""
    parts = ("blip", 0, 1), ("tomte", 0.01, 1), ("burst", 0.004, 0.3), ("double-blip", 0.02, 0.3)
    return [f"L1:{kind}:{time + later}:{snr * share}" for kind, later, share in parts]


@pytest.mark.parametrize("snr", [500, 5000])
@pytest.mark.parametrize("time", [-0.05, -0.01, 0.03, 0.07])
def test_a_loud_rich_glitch_on_the_merger_widens_the_map_and_does_not_move_it(event, time, snr):
    settings = load_settings(None, QUICK)
    clean, found = localize(event, settings), localize(spoiled(event, *rich(time, snr)), settings)
    regions = Regions(found.skymap)
    assert np.mean(regions.levels[regions.find(clean.samples["ra"], clean.samples["dec"])] < 0.99) > 0.8
    assert found.glitches or found.detectors == ("H1",)


@pytest.mark.parametrize("time", [-0.2, -0.15, 0.15])
def test_a_glitch_beyond_wavelets_neither_draws_the_time_nor_refutes_the_other_detector(event, time):
    data = conditioned(spoiled(event, *rich(time, 3000)))[0]
    assert data.gps_ns == event.trigger.gps_ns and "H1" not in [each.detector for each in data.glitches]
    assert np.abs(overlaps(data).snr_series[0]).max() == pytest.approx(12.5, abs=1)


def test_one_detector_cannot_tell_and_says_so(event):
    data, warnings = conditioned(
        spoiled(replace(event, strain={"L1": event.strain["L1"]}), "L1:blip:-0.05:25")
    )
    assert [each.treatment for each in data.glitches] == ["left in"]
    assert any("no other detector can" in warning for warning in warnings)


@pytest.mark.parametrize("snr", [25, 120])
@pytest.mark.parametrize("seed", range(3))
def test_harmonics_and_precession_are_no_glitch(seed, snr):
    true = Template(45, 12, 0.7, 0.2, 0.1, approximant="IMRPhenomXPHM")
    event, _ = simulate(true, ("H1", "L1", "V1"), snr=snr, seed=seed, rate=1024, inclination=1.3)
    data, _ = conditioned(replace(event, trigger=replace(event.trigger, template=as_searched(true))))
    assert not data.gates and "subtracted" not in [each.treatment for each in data.glitches]


@pytest.mark.parametrize("index", [24, 46, 48, 63, 148])
def test_wavelets_do_not_take_a_loud_signal_that_the_template_fits_poorly(index):
    """Each of these takes so many wavelets that they could hold the whole signal."""
    rng = np.random.default_rng([3, index])
    true = Population((10, 60), (10, 60), approximant="IMRPhenomXPHM", isotropic_spin=0.99).draw(rng)
    snr, network = 10 * 15 ** rng.random(), ("H1", "L1", "V1")[: 2 + index % 2]
    event, _ = simulate(true, network, snr=snr, seed=int(rng.integers(2**31)))
    data, _ = conditioned(replace(event, trigger=replace(event.trigger, template=as_searched(true))))
    assert snr > 50 and not data.gates and "subtracted" not in [each.treatment for each in data.glitches]


@pytest.mark.parametrize("late", [-0.6, 0.12])
def test_a_signal_at_another_time_is_no_glitch(late):
    event, _ = simulate(Template(60, 50), ("L1", "V1"), snr=30, seed=2, rate=1024, time=late)
    assert not conditioned(with_template(event))[0].glitches


@pytest.mark.parametrize(
    ("name", "area"), [("blip-before-merger", 490), ("blip-on-merger", 100), ("scattered-light", 500)]
)
def test_the_full_posterior_does_not_absorb_a_glitch(shared, name, area):
    truth = json.loads((shared / "failing" / "signals" / name / "truth.json").read_text())
    found = localize(failing(shared, name), load_settings("full", QUICK))
    assert found.warnings == () and found.skymap.area(0.9) == pytest.approx(area, rel=0.3)
    assert score(found.skymap, truth["ra"], truth["dec"], truth["distance"]).searched_prob < 0.95


def test_a_blip_does_not_draw_a_real_events_time(shared, tmp_path):
    make = runpy.run_path(str(shared / "failing" / "make.py"))["make"]
    make(shared / "catalogue" / "GW190503_185404", "blip", "L1:-0.1:25", tmp_path / "case")
    spectra = [f"{path.name[:2]}:{path}" for path in (tmp_path / "case").glob("*-psd.txt")]
    event = read_event(tmp_path / "case" / "trigger.json", list((tmp_path / "case").glob("*.hdf5")), spectra)
    found = localize(event, load_settings("online", QUICK))
    assert found.warnings == () and found.skymap.distmean == pytest.approx(1530, rel=0.05)
    assert found.skymap.area(0.9) == pytest.approx(160, rel=0.15)


def test_a_richer_model_does_not_silence_a_disagreement_and_is_not_advised_again(event):
    tables = QUICK | {
        "conditioning": {"auto_gate": False},
        "model": {"effective_draws": 50, "max_draws": 1500},
    }
    strain = event.strain["L1"]
    late = replace(
        event, strain={**event.strain, "L1": replace(strain, start_ns=strain.start_ns + 25_000_000)}
    )
    found = localize(late, load_settings("full", tables))
    assert "incoherent" in found.warning_codes and not any("--config full" in each for each in found.warnings)


def test_a_few_missing_samples_are_inpainted(event):
    data, warnings = conditioned(filled(event, "L1", -0.25, -0.247))
    assert not warnings and data.detectors == ("H1", "L1") and len(data.gates) == 1
    assert np.abs(overlaps(data).snr_series - overlaps(conditioned(event)[0]).snr_series).max() < 0.5


def test_one_detectors_band_can_start_later(event):
    chosen = parse_options({"f_low": ("25", "l1:50")})
    data = localize(with_template(event, **chosen.template), chosen.settings)._data
    assert [data.band.frequencies[row > 0][0] for row in data.weights] == pytest.approx([25, 50], abs=0.2)
    with pytest.raises(InputError, match="f_low = 10 Hz for L1"):
        localize(event, parse_options({"f_low": ("L1:10",)}).settings)
    with pytest.raises(InputError, match="IFO:HZ"):
        parse_options({"f_low": ("L1:low",)})


@pytest.mark.parametrize(
    "text", ["L1:blip:0", "L1:whistle:0:10", "K1:blip:0:10", "L1:blip:900:10", "L1:blip:0:-3"]
)
def test_a_glitch_that_cannot_be_simulated_is_refused(event, text):
    with pytest.raises(InputError, match="glitch"):
        spoiled(event, text)
