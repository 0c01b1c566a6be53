"""`fastsky compare`, against closed forms and ligo-skymap-combine."""

import json
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.io import fits
from ligo.skymap.io import read_sky_map
from scipy.stats import ncx2, norm

from fastsky.api.results import write_results
from fastsky.observing.comparison import Comparison, error_circle
from fastsky.observing.maps import read_map, write_map
from fastsky.observing.regions import Regions
from tests.helpers.cli import localization, refuse, succeed

PER_SIGMA = np.sqrt(-2 * np.log(0.1))  # the radius that holds 90% of a Gaussian in the plane


@pytest.fixture(autouse=True)
def our_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_results(localization(), "m.fits")


def write_burst(path, ra, dec, width):
    """A flat map in the layout of Fermi GBM's."""
    directions = np.array(healpy.pix2vec(64, np.arange(12 * 64**2), nest=True))
    blob = np.exp((healpy.ang2vec(ra, dec, lonlat=True) @ directions - 1) / np.radians(width) ** 2)
    healpy.write_map(
        path, [blob / blob.sum(), blob], nest=True, coord="C", column_names=["PROBABILITY", "SIGNIFICANCE"]
    )


def test_two_gaussians_across_ra_0():
    one, other = error_circle(f"359,0,{PER_SIGMA}"), error_circle(f"2,0,{2 * PER_SIGMA}")
    comparison = Comparison(one, other)
    found = comparison.figures
    assert found["overlap"] == pytest.approx(41253 * np.exp(-9 / 10) / (10 * np.pi), rel=0.005)
    assert found["map_holds_of_other"] == pytest.approx(ncx2.cdf(PER_SIGMA**2 / 4, 2, 9 / 4), abs=0.002)
    assert found["other_holds_of_map"] == pytest.approx(ncx2.cdf(4 * PER_SIGMA**2, 2, 9), abs=0.002)
    assert comparison.product().skymap.area(0.9) == pytest.approx(np.pi * PER_SIGMA**2 * 0.8, rel=0.01)
    equal = Comparison(one, error_circle(f"0.5,0,{PER_SIGMA}")).figures
    assert equal["tv"] == pytest.approx(2 * norm.cdf(0.75) - 1, abs=0.002)


@pytest.mark.parametrize(
    ("text", "radius", "held"),
    [("10,90,2arcsec", 2 / 3600, 0.9), ("13:09:48,-23:22:53,3',68%", 0.05, 0.68), ("200,-40,60,30", 60, 0.3)],
)
def test_a_circle_holds_its_share(text, radius, held):
    cap = 41252.96 * np.sin(np.radians(radius) / 2) ** 2
    assert error_circle(text).skymap.area(held) == pytest.approx(cap, rel=0.005)


def test_a_map_against_itself(capsys):
    found = json.loads(succeed(capsys, "compare", "m.fits", "m.fits", "--json"))
    assert [found[key] for key in ("tv", "map_holds_of_other", "other_holds_of_map")] == pytest.approx(
        [0, 0.9, 0.9]
    )


def test_the_product_with_a_burst_is_that_of_ligo_skymap_combine(capsys):
    from ligo.skymap.tool.ligo_skymap_combine import main as combine

    ra, dec = np.degrees(localization().skymap.peak())
    write_burst("grb.fit", ra + 4, dec - 3, 4)
    write_map(read_map("m.fits"), "flat.fits", order=6)  # the peer would flatten it at its finest order
    succeed(capsys, "compare", "flat.fits", "grb.fit", "--product=ours.fits")
    succeed(capsys, "compare", "m.fits", "grb.fit", "--product=fine.fits", "--plot=p.svg")
    combine(["flat.fits", "grb.fit", "theirs.fits"])
    write_map(read_map("fine.fits"), "flattened.fits", order=6)
    ours, fine, theirs = map(read_map, ("ours.fits", "flattened.fits", "theirs.fits"))
    assert max(Comparison(each, theirs).figures["tv"] for each in (ours, fine)) < 1e-5
    for key in ("distmean", "diststd"):
        assert ours.meta[key] == pytest.approx(theirs.meta[key], rel=1e-4)
        assert fine.meta[key] == pytest.approx(theirs.meta[key], rel=0.01)
    assert fits.getval("fine.fits", "ORDERING", 1) == "NUNIQ"
    assert read_sky_map("fine.fits", moc=True).meta["gps_time"] == pytest.approx(read_map("m.fits").gps_time)
    assert "m against grb" in Path("p.svg").read_text()


def test_the_overlap_with_a_point_is_the_density_there():
    source = read_map("m.fits")
    ra, dec = source.skymap.peak()
    found = Comparison(source, error_circle(f"{np.degrees(ra)},{np.degrees(dec)},1arcsec")).figures
    density = source.skymap.probdensity[Regions(source.skymap).find(ra, dec)]
    assert (found["overlap"], found["map_holds_of_other"]) == pytest.approx((4 * np.pi * density, 1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("m.fits gone.fits,0", "no such file"),
        ("m.fits 10,20", "RA,DEC,RADIUS"),
        ("m.fits 10,20,0", "RA,DEC,RADIUS"),
        ("m.fits 10,20,1.2.3", "RA,DEC,RADIUS"),
        ("m.fits 10,20,5,0.9", "percent"),
        ("m.fits 10,95,5", "dec '95'"),
        ("m.fits 10,20,5 --product=m.fits", "would overwrite"),
        ("grb.fit 190,-20,0.1 --product=p.fits", "share no sky"),
    ],
)
def test_refusals(capsys, arguments, words):
    if "grb" in arguments:
        write_burst("grb.fit", 10, 20, 1)
    assert words in refuse(capsys, "compare", *arguments.split())
    assert not Path("p.fits").exists()
