"""The injection harness: it passes reliable maps, and fails those that are not."""

import csv
import json
from dataclasses import asdict

import numpy as np
import pytest
from scipy.stats import kstest

from fastsky.cli.main import run
from fastsky.core.event import Template
from fastsky.files.config import find_config, read_toml, shipped_names
from fastsky.pipeline import localize
from fastsky.settings import load_settings
from fastsky.simulation import noise
from fastsky.simulation.injection import simulate
from fastsky.simulation.population import Population
from fastsky.simulation.search import observed_snr
from fastsky.validation import report
from fastsky.validation.background import RecordedBackground
from fastsky.validation.bank import Bank, place_templates
from fastsky.validation.campaign import load_campaign
from fastsky.validation.run import campaign_jobs
from fastsky.validation.scores import score

QUICK = """
seed = 1
events = 80
effective_samples = 10000
[population]
mass1 = [25, 30]
mass2 = [25, 30]
f_low = 30
f_high = 224
[network]
sample_rate = 512
"""


def validate(folder, config, *flags):
    (folder / "quick.toml").write_text(config)
    return run(["validate", str(folder / "quick.toml"), "-o", str(folder / "out"), *flags])


def table(folder):
    with (folder / "out" / "quick.csv").open() as file:
        return list(csv.DictReader(file))


def test_sources_lie_in_their_regions_as_often_as_claimed(tmp_path, capsys):
    assert validate(tmp_path, QUICK) == 0
    assert capsys.readouterr().out.endswith("Passed.\n")
    rows = table(tmp_path)
    (line,) = json.loads((tmp_path / "out" / "quick.json").read_text())["analyses"]
    assert (line["events"], line["missing"], line["unconverged"]) == (80, 0, 0)
    for key, name in report.COLUMNS.items():
        assert line["p_values"][key] == pytest.approx(
            kstest([float(row[name]) for row in rows], "uniform").pvalue
        )
        assert line["p_values"][key] > 0.005
    assert (tmp_path / "out" / "quick.png").read_bytes().startswith(b"\x89PNG")
    # The cut is on the data: noise lifts some quiet sources over it.
    assert min(float(row["true_snr"]) for row in rows) < 11
    assert min(float(row["observed_snr"]) for row in rows) >= 12


def test_a_doubled_likelihood_fails(tmp_path, capsys):
    assert (
        validate(tmp_path, QUICK + "[analyses.doubled.settings.prior]\nrescale_loglikelihood = 1.41421") == 1
    )
    assert "sky bends" in capsys.readouterr().out


def test_a_run_resumes_and_does_not_depend_on_the_cores(tmp_path):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "out").glob(".fastsky/records/*")}

    validate(tmp_path, QUICK, "--events", "2", "--threads", "1")
    first = stamps()
    validate(tmp_path, QUICK, "--events", "4", "--threads", "1")
    assert len(first) == 2 and first.items() < stamps().items()
    (tmp_path / "again").mkdir()
    validate(tmp_path / "again", QUICK, "--events", "4", "--threads", "2")
    assert table(tmp_path) == table(tmp_path / "again")
    validate(tmp_path, QUICK.replace("seed = 1", "seed = 2"), "--events", "2")
    assert table(tmp_path)[0]["ra"] != table(tmp_path / "again")[0]["ra"]


def test_events_without_a_map_fail_the_run_even_in_a_control(tmp_path, capsys, monkeypatch):
    broken = "[analyses.broken]\ncontrol = true\n"
    monkeypatch.setattr("fastsky.validation.run.score", None)
    assert validate(tmp_path, QUICK + broken, "--events", "2") == 1
    assert "2 missing" in capsys.readouterr().out


def test_the_family_shares_one_percent_and_controls_may_bend():
    def line(p, control=False):
        return report.Line(
            "c", "a", control, 9, 0, 0, 0, {"sky": 0.5, "distance": p, "volume": 0.5}, 0, 0, 0, 0
        )

    assert not report.passed([line(0.004)])
    assert report.passed([line(0.004), line(0.5), line(1e-9, control=True)])
    assert not report.passed([line(0.002), line(0.5), line(0.5, control=True)])


def test_scores_are_those_of_crossmatch():
    from astropy import units
    from astropy.coordinates import SkyCoord
    from astropy.table import Table
    from ligo.skymap.distance import parameters_to_marginal_moments
    from ligo.skymap.postprocess import crossmatch

    settings = load_settings(None, {"sampler": {"effective_samples": 50_000}})
    found = localize(simulate(Template(30, 25), ["H1", "L1"], snr=12)[0], settings)
    skymap = found.skymap
    ra, dec, distance = (found.samples[key][::1000] for key in ("ra", "dec", "distance"))
    # Crossmatch rounds a distance down to its grid, so put ours just above the grid's points.
    masses = skymap.probdensity * skymap.cell_areas
    step = 0.006 * parameters_to_marginal_moments(masses, skymap.distmu, skymap.distsigma)[0]
    distance = (np.round(distance / step) + 1e-6) * step
    columns = Table({key.upper(): value for key, value in asdict(skymap).items() if np.ndim(value)})
    theirs = crossmatch(
        columns, SkyCoord(ra * units.rad, dec * units.rad, distance * units.Mpc), contours=[0.5, 0.9]
    )
    ours = [score(skymap, *point) for point in zip(ra, dec, distance, strict=True)]
    for name, tolerance in (
        ("searched_prob", 1e-9),
        ("searched_prob_dist", 1e-3),
        ("searched_prob_vol", 0.003),
        ("searched_area", 1e-6),
    ):
        assert [getattr(each, name) for each in ours] == pytest.approx(getattr(theirs, name), abs=tolerance)
    assert [ours[0].area50, ours[0].area90] == pytest.approx(theirs.contour_areas)


def test_the_bank_covers_its_population_and_is_no_denser_than_needed():
    population = Population((25, 35), (25, 35), spin1z=(-0.5, 0.5), f_low=30, f_high=400)
    spectrum, rng = noise.noise_curve(noise.DEFAULT_CURVE, 1024), np.random.default_rng(5)
    bank = Bank.of(place_templates(population, spectrum, 0.97, seed=1), spectrum)
    matches = np.array([bank.nearest(population.draw(rng), 1)[0][1] for _ in range(100)])
    assert np.mean(matches >= 0.97) > 0.9
    for template in bank.templates:
        itself, other = bank.nearest(template, 2)
        assert itself == (template, pytest.approx(1, abs=1e-5))
        assert other[1] < 0.9701


def test_a_search_delivers_a_bank_template_and_an_estimated_spectrum(tmp_path):
    (tmp_path / "quick.toml").write_text(QUICK + "[search]\nbank_match = 0.97\npsd_seconds = 64")
    campaign = load_campaign(tmp_path / "quick.toml")
    placed, reread = (campaign_jobs(campaign, tmp_path)[0].payload for _ in range(2))
    assert placed.detections.bank.templates == reread.detections.bank.templates
    event, truth = placed.event()
    assert event.trigger.template in placed.detections.bank.templates
    assert observed_snr(event.trigger) == pytest.approx(truth.network_snr, abs=4)
    assert abs(event.trigger.gps_ns - truth.geocent_ns) < 40e6
    estimate = event.spectra["H1"]
    ratio = (
        estimate.values / noise.spectrum_at(placed.detections.background.spectra["H1"], estimate.frequencies)
    )[120:]
    assert ratio.mean() == pytest.approx(1, abs=0.05)
    assert 0.15 < ratio.std() < 0.35


def test_a_campaign_draws_tides_and_tests_them(tmp_path):
    population = (
        "mass1 = [1.2, 1.7]\nmass2 = [1.2, 1.7]\nlambda1 = [100, 900]\nlambda2 = [100, 900]\nf_low = 120"
    )
    analysis = 'config = "online"\nparameters = true\nsettings.model.marginalize = ["tides"]'
    config = "seed = 1\nevents = 2\neffective_samples = 5000\n"
    config += f"[population]\n{population}\n[analyses.tides]\n{analysis}"
    assert validate(tmp_path, config) == 0
    true = campaign_jobs(load_campaign(tmp_path / "quick.toml"))[0].payload.event()[1].template
    assert 100 < true.lambda1 < 900 and true.waveform == "IMRPhenomXAS_NRTidalv2"
    assert [0 <= float(row["rank_lambda_tilde"]) < 0.9 for row in table(tmp_path)] == [True, True]
    assert "lambda_tilde" in (tmp_path / "out" / "quick.json").read_text()


def test_injections_into_a_recording_keep_clear_of_its_event(shared):
    background, rng = RecordedBackground.read(shared / "cases" / "GW150914"), np.random.default_rng(3)
    real = background.event
    for _ in range(50):
        moved = background.draw(rng, 10**18, signal_seconds=2)
        assert moved["H1"].start_ns != moved["L1"].start_ns
        for name, strain in moved.items():
            merger = (10**18 - strain.start_ns) / 1e9
            gap = merger - (real.trigger.gps_ns - real.strain[name].start_ns) / 1e9
            assert 4 <= merger <= 28
            assert gap < -1.5 or gap > 2.5


def test_shipped_campaigns_load_with_their_full_size(tmp_path):
    for name in read_toml(find_config("real-noise", "campaigns"))["recordings"]:
        (tmp_path / name).mkdir(parents=True)
    counts = [load_campaign(name, tmp_path).events for name in shipped_names("campaigns")]
    assert len(counts) >= 12 and min(counts) >= 200


@pytest.mark.parametrize(
    ("config", "flags", "words"),
    [
        (QUICK.replace("seed = 1", ""), [], "seed is missing"),
        (QUICK.replace("[25, 30]", "[30, 25]"), [], "low to high"),
        (QUICK.replace("[25, 30]", "[-1, 25]"), [], "not a possible mass"),
        (QUICK + "detectors = ['H1', 'X9']", [], "X9"),
        (QUICK + "[search]\nsnr_threshold = 3", [], "snr_threshold"),
        (QUICK + "[analyses.a.settings.prior]\nrescale = 2", [], "unknown key"),
        (QUICK + "[analyses.a]\nconfig = 'nope'", [], "no config nope"),
        ("name = '../up'\n" + QUICK, [], "plain file name"),
        ("recordings = ['nowhere']\n" + QUICK, [], "--data"),
        (QUICK, ["--analysis", "nope"], "no such analysis"),
        (QUICK, ["--truth", "truth.json"], "--map and --truth"),
    ],
)
def test_bad_input_is_one_line(tmp_path, capfd, config, flags, words):
    assert validate(tmp_path, config, *flags) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert words in line
    assert not (tmp_path / "out").exists()
