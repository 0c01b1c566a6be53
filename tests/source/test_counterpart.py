"""The posterior at one position, against a quadrature that shares no code with the sampler."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np
import pytest

from fastsky import Template, load_settings, localize, read_event
from fastsky.conditioning.condition import condition
from fastsky.simulation.injection import simulate
from fastsky.skymap.healpix import split_uniq
from tests.helpers.cli import QUICK, refuse, simulated, succeed, write_inputs

Quadrature = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/quadrature.py"))["Quadrature"]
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
