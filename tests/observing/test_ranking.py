"""Galaxies' probabilities, and the table that holds them."""

import csv
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import Planck15
from astropy.table import Table
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch

from fastsky.api.results import write_results
from fastsky.core.notices import collect_warnings
from fastsky.observing.galaxies import read_galaxies, tables
from tests.helpers.cli import localization, refuse, succeed

RANK = "summary", "m.fits", "--galaxies=g.csv", "--ranked=r.csv"


@pytest.fixture(autouse=True)
def our_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_results(localization(), "m.fits")


def drawn(count):
    """Galaxies where the posterior has samples."""
    ra, dec, distance = (localization().samples[name][:count] for name in ("ra", "dec", "distance"))
    return Table({"name": np.arange(count), "ra": np.degrees(ra), "dec": np.degrees(dec), "dist": distance})


def ranked(capsys, table, *flags):
    """The ranked table, back in the order of the names."""
    table.write("g.csv", overwrite=True)
    succeed(capsys, *RANK, *flags)
    found = Table.read("r.csv")
    return found[np.argsort(found["name"])]


def test_densities_and_shares_agree_with_crossmatch(capsys):
    table, sky = drawn(50), read_sky_map("m.fits", moc=True)
    # crossmatch rounds a distance down to a grid of this step, so the galaxies lie just above its points.
    farthest = 10 * sky.meta["distmean"]
    table["dist"] = farthest / 1000 * (np.round(table["dist"] / farthest * 1000) + 1e-6)
    table["dist"][-1] = farthest
    peer = crossmatch(
        sky, SkyCoord(table["ra"] * units.deg, table["dec"] * units.deg, table["dist"] * units.Mpc)
    )
    found, densities = ranked(capsys, table)[:-1], peer.probdensity_vol[:-1]
    np.testing.assert_allclose(found["density_mpc3"], densities, rtol=1e-5)
    np.testing.assert_allclose(found["probability"], densities / densities.sum(), rtol=1e-5)


@pytest.mark.parametrize("heading", ["Mstar", "logMstar"])
def test_weights_multiply_the_shares_and_set_the_ranks(capsys, heading):
    table, weights = drawn(20), np.geomspace(1e8, 1e11, 20)
    table[heading] = np.log10(weights) if "log" in heading else weights
    expected = ranked(capsys, table)["probability"] * weights
    found = ranked(capsys, table, "--weight", heading.lower())
    np.testing.assert_allclose(found["probability"], expected / expected.sum(), rtol=1e-6)
    found.sort("rank")
    assert (np.diff(found["probability"]) <= 0).all()
    np.testing.assert_allclose(found["cumulative_probability"], np.cumsum(found["probability"]), rtol=1e-6)


def test_a_distance_error_averages_the_density_over_its_gaussian(capsys):
    nodes, shares = np.polynomial.hermite_e.hermegauss(15)
    table = drawn(1)[[0] * 16]
    error = 0.1 * table["dist"][0]
    table["name"], table["dist_err"] = np.arange(16), [error] + [-99] * 15
    table["dist"][1:] += error * nodes
    density = ranked(capsys, table)["density_mpc3"]
    assert density[0] == pytest.approx(density[1:] @ shares / shares.sum(), rel=1e-4)


def test_redshifts_and_their_errors_become_distances():
    Path("g.csv").write_text("ra,dec,z,z_err\n50,2,0.003,\n50,2,0.4,0.001\n")
    found, distances = (
        read_galaxies("g.csv"),
        Planck15.luminosity_distance([0.003, 0.4, 0.3995, 0.4005]).value,
    )
    assert found.distance == pytest.approx(distances[:2], rel=1e-5)
    assert found.distance_error == pytest.approx([0, distances[3] - distances[2]], rel=1e-3)


def test_an_error_shares_its_distances_unit_and_a_blank_weight_gets_the_median():
    Path("g.csv").write_text("ra,dec,dist (kpc),e_dist,L\n50,2,900,50,1\n50,2,900,,\n50,2,900,50,5\n")
    with collect_warnings() as given:
        found = read_galaxies("g.csv", "L")
    assert [*found.distance_error, *found.weight] == pytest.approx([0.05, 0, 0.05, 1, 3, 5])
    assert "median" in given[0]


def test_the_cut_keeps_the_credible_volume_and_the_shares_of_the_whole_table(capsys):
    table = drawn(2000)
    whole, cut = ranked(capsys, table), ranked(capsys, table, "--within=70")
    assert len(cut) == pytest.approx(0.7 * 2000, rel=0.1)  # they are draws from the posterior
    assert list(cut["probability"]) == list(whole["probability"][whole["volume_credible_level"] <= 0.7])
    Path("g.csv").write_text("ra,dec,dist\n100,0,1\n")
    assert json.loads(succeed(capsys, *RANK, "--within=70", "--json"))["galaxies"] == []
    assert "keeps 0 of 1" in succeed(capsys, *RANK, "--within=70")


def test_rows_without_a_distance_follow_and_have_a_share_only_if_no_row_has_one(capsys):
    ra, dec = np.degrees(localization().skymap.peak())
    for distance, shares in (("900", [1, None]), ("", [0.5, 0.5])):
        Path("g.csv").write_text(f"ra,dec,dist\n{ra},{dec},\n{ra},{dec},{distance}\n")
        assert [
            each["probability"] for each in json.loads(succeed(capsys, *RANK, "--json"))["galaxies"]
        ] == shares


def test_no_cell_becomes_a_formula_and_ranking_again_adds_no_columns(capsys):
    Path("g.csv").write_text(
        "name,ra,dec,other,B,probability,dist\n+08-11-011,50,-02:30:00,-02-33-101,-19.5,0.3,40\n"
    )
    for _ in range(2):
        succeed(capsys, *RANK)
        with Path("r.csv").open() as file:
            header, row = csv.reader(file)
        assert row[:7] == ["'+08-11-011", "50", "-02:30:00", "'-02-33-101", "-19.5", "0.3", "40"]
        assert len(header) == len(set(header)) == 14
        Path("r.csv").replace("g.csv")


@pytest.mark.parametrize("form", ["ascii.csv", "ascii.ecsv", "fits"])
def test_a_long_table_is_read_whole_in_little_memory(form):
    count = 2 * tables.BLOCK + 7
    ra, dec, distance = np.random.default_rng(0).uniform([0, -90, 1], [360, 90, 900], (count, 3)).round(6).T
    names = np.char.add("PGC ", np.arange(count).astype(str))
    Table({"name": names, "ra": ra, "dec": dec, "dist": distance}).write("g", format=form)
    tracemalloc.start()
    found = read_galaxies("g")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    np.testing.assert_allclose([*np.degrees([found.ra, found.dec]), found.distance], [ra, dec, distance])
    assert found.names(np.array([count - 1, 0])) == [names[-1], names[0]]
    assert held < 150 * count


@pytest.mark.parametrize(
    ("cells", "flag", "words"),
    [
        ("3", "--weight=mass", "It has ra, dec, dist, B"),
        ("-19", "--weight=B", "line 2: weight '-19'"),
        ("0", "--weight=B", "no weight above 0"),
        ("3", "--within=0.9", "--within 0.9"),
    ],
)
def test_refusals(capsys, cells, flag, words):
    Path("g.csv").write_text(f"ra,dec,dist,B\n50,2,40,{cells}\n")
    assert words in refuse(capsys, *RANK, flag)
    assert not Path("r.csv").exists()
