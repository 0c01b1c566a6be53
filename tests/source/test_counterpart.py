"""The posterior at one position, against a quadrature that shares no code with the sampler."""

import io
import json
import runpy
from dataclasses import replace
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest

from fastsky import InputError, Template, load_settings, localize, read_event
from fastsky.conditioning.condition import condition
from fastsky.io.products.samples import counterpart_samples_bytes
from fastsky.io.products.summary import summarize, terminal_lines
from fastsky.likelihood import direct
from fastsky.observing.regions import Regions
from fastsky.simulation.injection import simulate
from fastsky.skymap.healpix import split_uniq
from fastsky.source.counterpart import credible_level
from tests.helpers.cli import QUICK, localization, refuse, simulated, succeed, write_inputs

Quadrature = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/correctness/quadrature.py"))[
    "Quadrature"
]
NGC_4993 = 197.4488, -23.3839
# The quadrature takes the data as they come.
AS_GIVEN = {"find_signal": False, "drift_correction": False}


def run(event, place, effective_samples=200_000, **model):
    tables = {"sampler": {"effective_samples": effective_samples}, "conditioning": AS_GIVEN, "model": model}
    settings = load_settings(None, tables | {"source": {"counterpart": list(place)}})
    return localize(event, settings), settings


def agrees_with_quadrature(event, place, finer=1):
    found, settings = run(event, place)
    quadrature = Quadrature(condition(event, settings.conditioning), finer)
    density, mean, square = quadrature.at(*np.radians(place))
    # The quadrature's sum over the sky, at points that the map only serves to spread: its density cancels.
    skymap, count = found.skymap, 200
    held = np.cumsum(skymap.probdensity * skymap.cell_areas)
    cells = np.searchsorted(held, (np.arange(count) + 0.5) / count)
    order, index = split_uniq(skymap.uniq[cells])
    colatitude, ra = healpy.pix2ang(2**order, index, nest=True)
    values = [quadrature.at(*point)[0] for point in zip(ra, np.pi / 2 - colatitude, strict=True)]
    total = np.mean(values / skymap.probdensity[cells])
    there, mean, square = found.counterpart, mean / density, square / density
    ratios = [
        there["odds"] / (4 * np.pi * density / total),
        there["distance_mpc"]["mean"] / mean,
        there["distance_mpc"]["std"] / np.sqrt(square - mean**2),
    ]
    print("Odds, mean and deviation over the quadrature's:", np.round(ratios, 3))
    assert ratios == pytest.approx([1, 1, 1], abs=0.03)
    return found


def test_ngc_4993_is_favoured_and_a_place_20_degrees_away_is_not(shared):
    folder = shared / "cases/GW170817"
    spectra = [f"{path.name[:2]}:{path}" for path in folder.glob("*-psd.txt")]
    event = read_event(folder / "trigger.json", list(folder.glob("*.hdf5")), spectra)
    assert agrees_with_quadrature(event, NGC_4993).counterpart["odds"] > 1000
    assert run(event, (NGC_4993[0], NGC_4993[1] + 20), 20_000)[0].counterpart["odds"] < 0.01


@pytest.mark.parametrize(
    ("detectors", "dec", "inclination"), [(("H1", "L1"), 1.1, 0.4), (("H1", "L1", "V1"), -0.9, 1.3)]
)
def test_simulated_sources(detectors, dec, inclination):
    options = {"ra": 5.0, "dec": dec, "inclination": inclination, "rate": 1024}
    event, _ = simulate(Template(30, 20, f_low=25), detectors, snr=14, seed=3, **options)
    agrees_with_quadrature(event, np.degrees([5.0, dec]).tolist(), finer=3)  # an edge-on peak is narrow


def test_odds_at_each_distance_average_to_those_of_the_position():
    event, truth = simulated()
    place = np.degrees([truth.source.ra, truth.source.dec]).tolist()
    found, settings = run(event, place, 20_000)
    distance, limit = found.counterpart["distance_mpc"], found._problem.target.horizon / 4
    nodes, step = np.linspace(0.3, 1.7, 8, retstep=True)
    shares, angles = [], []
    for node in nodes * distance["mean"]:
        source = replace(settings.source, counterpart=(*place, node))
        there = replace(found, _settings=replace(settings, source=source)).counterpart
        shares.append(there["odds"] * 3 * node**2 / limit**3 * step * distance["mean"])
        angles.append(there["viewing_angle_deg"]["median"])
    assert sum(shares) == pytest.approx(found.counterpart["odds"], rel=0.03)
    assert np.average(nodes, weights=shares) == pytest.approx(1, abs=0.02)
    assert angles[0] > 70 > 25 > angles[-2]


@pytest.mark.parametrize(
    ("approximant", "model"),
    [(None, {"marginalize": ["intrinsic", "calibration"], "realisations": 512}), ("IMRPhenomXHM", {})],
)
def test_other_models_agree_with_their_own_maps(approximant, model):
    template = Template(55, 15, approximant=approximant, f_low=30, f_high=200)
    event, _ = simulate(template, snr=14, seed=2, inclination=1.1, rate=1024)
    found, settings = run(event, (), **model)
    skymap, ratios = found.skymap, []
    for cell in np.argsort(-skymap.probdensity)[100:700:100]:
        order, index = split_uniq(skymap.uniq[cell])
        place = healpy.pix2ang(2**order, index, nest=True, lonlat=True)
        there = replace(
            found, _settings=replace(settings, source=replace(settings.source, counterpart=place))
        )
        ratios.append(there.counterpart["odds"] / (4 * np.pi * skymap.probdensity[cell]))
    assert np.mean(ratios) == pytest.approx(1, abs=0.12)


def test_credible_levels_are_those_of_the_cell_that_healpy_finds():
    skymap, rng = localization().skymap, np.random.default_rng(0)
    # Random densities give each cell a level of its own, all over the sky.
    density = rng.random(len(skymap.uniq))
    skymap = replace(skymap, probdensity=density / (density @ skymap.cell_areas))
    near = localization().samples
    ra = np.r_[near["ra"][:50], rng.uniform(-2 * np.pi, 2 * np.pi, 150), 1, 4]
    dec = np.r_[near["dec"][:50], np.arcsin(rng.uniform(-1, 1, 150)), 1.5707, -1.5707]
    regions, found = Regions(skymap), [credible_level(skymap, *place) for place in np.degrees([ra, dec]).T]
    np.testing.assert_allclose(found, regions.levels[regions.find(ra % (2 * np.pi), dec)], atol=1e-9)


def test_several_candidates_are_each_weighed_as_if_alone():
    event, truth = simulated()
    host = [*np.degrees([truth.source.ra, truth.source.dec]).tolist(), truth.source.distance]
    found, alone = run(event, [host, [10, 80]], 20_000)[0], run(event, host, 20_000)[0]
    summary = summarize(found)
    assert summary["counterparts"] == [alone.counterpart, summary["counterpart"]]
    first, second = (line for line in terminal_lines(found) if line.startswith("Candidate"))
    odds, level = float(f"{alone.counterpart['odds_sky']:.2g}"), alone.counterpart["credible_level"]
    assert first.startswith(f"Candidate credible level {level:.0%}, sky odds {odds:,.0f} (RA")
    assert second.startswith("Candidate credible level beyond 99.9%, sky odds below 0.001")
    with pytest.raises(InputError, match="exactly one --counterpart, not 2"):
        counterpart_samples_bytes(found)


@pytest.mark.parametrize("with_distance", [False, True])
def test_samples_at_the_candidate(with_distance):
    event, truth = simulated()
    source = truth.source
    place = [*np.degrees([source.ra, source.dec]).tolist(), *[source.distance] * with_distance]
    found, settings = run(event, place, 20_000)
    with h5py.File(io.BytesIO(counterpart_samples_bytes(found))) as file:
        table, stated = file["posterior_samples"][()], file["posterior_samples"].attrs["counterpart"]
    assert (table.dtype.names, len(table), list(stated)) == (tuple(found.samples), 10_000, place)
    assert max(np.abs(table["ra"] - source.ra).max(), np.abs(table["dec"] - source.dec).max()) < 1e-5
    assert len(np.unique(table["inclination"])) > 9500
    data = condition(event, settings.conditioning)
    for values in table[::2000]:
        row = dict(zip(table.dtype.names, values, strict=True))
        assert row["log_likelihood"] == pytest.approx(direct.log_likelihood(data, row), abs=0.05)
    if with_distance:
        np.testing.assert_allclose(table["distance"], source.distance, rtol=0.0021)
    else:
        density, mean, square = Quadrature(data, 3).at(source.ra, source.dec)
        assert table["distance"].mean() == pytest.approx(mean / density, rel=0.015)
        assert table["distance"].std() == pytest.approx(
            np.sqrt(square * density - mean**2) / density, rel=0.04
        )


def test_the_command_keeps_the_map_and_takes_snr_series(capsys, tmp_path):
    write_inputs(tmp_path)
    source = simulated()[1].source
    place = f"{np.degrees(source.ra)},{np.degrees(source.dec)},{source.distance}"
    command = "localize", next(tmp_path.glob("coinc*")), *QUICK, "--f-low", 25, "-o", tmp_path / "m.fits"
    without = json.loads(succeed(capsys, *command, "--summary", "-"))
    summary = json.loads(succeed(capsys, *command, "--summary", "-", "--counterpart", place))
    assert summary["area_deg2"] == without["area_deg2"]
    assert summary["counterpart"]["log_odds"] > summary["counterpart"]["log_odds_sky"] > 2
    assert "odds below 0.001" in succeed(capsys, *command, "--counterpart", "0:00:00,-90,0.01")
    for bad in "12", "12,95", "12,5,0", "12,5,far":
        assert "counterpart" in refuse(capsys, *command, "--counterpart", bad)


def test_the_command_takes_several_candidates_and_writes_samples_at_one(capsys, tmp_path):
    source, samples = simulated()[1].source, tmp_path / "host.hdf5"
    host = f"--counterpart=NGC 1={np.degrees(source.ra)},{np.degrees(source.dec)}"
    command = "localize", *write_inputs(tmp_path / "in"), *QUICK, "-o", tmp_path / "m.fits"
    assert "not 0" in refuse(capsys, *command, "--counterpart-samples", samples)
    assert "not 2" in refuse(capsys, *command, host, host, "--counterpart-samples", samples)
    assert not (tmp_path / "m.fits").exists()

    summary = json.loads(succeed(capsys, *command, host, "--counterpart=10,80", "--summary", "-"))
    assert [each.get("name") for each in summary["counterparts"]] == ["NGC 1", None]
    assert summary["counterpart"]["dec_deg"] == 80
    flags = "--counterpart-samples", samples, "--set", "sampler.samples=500"
    assert "(NGC 1, RA " in succeed(capsys, *command, host, *flags)
    with h5py.File(samples) as file:
        np.testing.assert_allclose(file["posterior_samples"]["dec"], np.full(500, source.dec), atol=1e-5)
