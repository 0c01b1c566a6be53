"""`fastsky summary` and `fastsky plot`."""

import csv
import json
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from ligo.skymap.io import read_sky_map, write_sky_map
from ligo.skymap.postprocess import crossmatch

from fastsky.api.results import write_results
from fastsky.core.errors import InputError
from fastsky.observing.galaxies import read_galaxies
from fastsky.observing.maps import read_map
from fastsky.observing.picture import Annotations, draw
from fastsky.observing.regions import Regions
from tests.helpers.cli import localization, refuse, succeed


@pytest.fixture(autouse=True)
def our_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_results(localization(), "m.fits", summary="m.json")


def write_blobs(path, blobs, nside=128):
    """A flat RING map without distances, of Gaussians (RA, Dec, width in degrees, probability)."""
    directions = np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
    total = 0
    for ra, dec, width, weight in blobs:
        blob = np.exp((healpy.ang2vec(ra, dec, lonlat=True) @ directions - 1) / np.radians(width) ** 2)
        total += weight * blob / blob.sum()
    write_sky_map(path, total, nest=False)


def report(capsys, *arguments):
    return json.loads(succeed(capsys, "summary", *arguments, "--json"))


def test_areas_volumes_and_sky_levels_agree_with_crossmatch(capsys):
    samples = localization().samples
    ra, dec, distance = (samples[name][:: len(samples["ra"]) // 40] for name in ("ra", "dec", "distance"))
    Table({"ra": np.degrees(ra), "dec": np.degrees(dec), "dist": distance}).write("g.csv")
    found = report(capsys, "m.fits", "--galaxies=g.csv", "--level=90,50")
    places = SkyCoord(ra * units.rad, dec * units.rad, distance * units.Mpc)
    peer = crossmatch(read_sky_map("m.fits", moc=True), places, contours=(0.5, 0.9))

    assert list(found["area_deg2"].values()) == pytest.approx(peer.contour_areas, rel=1e-4)
    assert list(found["volume_mpc3"].values()) == pytest.approx(peer.contour_vols, rel=0.01)
    rows = [galaxy["row"] - 1 for galaxy in found["galaxies"]]
    ours = Table(found["galaxies"])
    np.testing.assert_allclose(ours["credible_level"], peer.searched_prob[rows], atol=1e-3)
    np.testing.assert_allclose(ours["searched_area_deg2"], peer.searched_area[rows], rtol=0.01)


def test_volume_levels_and_ranks_agree_with_a_sum_over_voxels(capsys):
    """crossmatch rounds each distance to its grid, which moves a level by up to 0.02, so it is no judge."""
    from ligo.skymap.distance import conditional_pdf

    sky, samples = localization().skymap, localization().samples
    ra, dec, distance = (samples[name][:: len(samples["ra"]) // 40] for name in ("ra", "dec", "distance"))
    Table({"ra": np.degrees(ra), "dec": np.degrees(dec), "dist": distance}).write("g.csv")
    ours = Table(report(capsys, "m.fits", "--galaxies=g.csv")["galaxies"])

    def density(cells, r):
        layers = (layer[cells] for layer in (sky.distmu, sky.distsigma, sky.distnorm))
        return sky.probdensity[cells] * conditional_pdf(r, *layers) / r**2

    r, step = np.linspace(1, 3 * sky.distmean, 200, retstep=True)
    voxels = density(slice(None), r[:, None])
    held = voxels * np.outer(r**2 * step, sky.cell_areas)
    there = density(Regions(sky).find(ra, dec), distance)[ours["row"] - 1]
    assert (np.diff(there) <= 0).all()
    np.testing.assert_allclose(
        ours["volume_credible_level"], [held[voxels > x].sum() for x in there], atol=0.003
    )


def test_modes_across_the_meridian_and_at_a_pole(capsys):
    write_blobs("b.fits.gz", [(0, 20, 3, 0.7), (100, -90, 3, 0.3)])
    found = report(capsys, "b.fits.gz", "--coordinate=0,23")
    # Cutting two equally wide Gaussians at one density takes the same probability from each.
    assert [mode["probability"] for mode in found["modes"]] == pytest.approx([0.65, 0.25], abs=0.003)
    assert [mode["dec_deg"] for mode in found["modes"]] == pytest.approx([20, -90], abs=0.5)
    assert found["modes"][0]["area_deg2"] == pytest.approx(2 * np.pi * 9 * np.log(0.7 / 0.05), rel=0.02)
    assert found["volume_mpc3"] is found["coordinates"][0]["volume_credible_level"] is None


def test_modes_of_a_multi_order_map_are_those_of_its_flat_form():
    from ligo.skymap.bayestar import derasterize

    write_blobs("flat.fits", [(10, 0, 6, 0.5), (200, 40, 2, 0.3), (30, 5, 2, 0.2)], nside=64)
    table = read_sky_map("flat.fits", moc=True)
    table["PROBDENSITY"] = 2.0 ** np.ceil(np.log2(table["PROBDENSITY"] + 1e-9))  # so that cells merge
    table["PROBDENSITY"] /= 4 * np.pi * table["PROBDENSITY"].mean()
    write_sky_map("same.fits", table)
    write_sky_map("merged.fits", derasterize(Table({"PROB": table["PROBDENSITY"] * 4 * np.pi / len(table)})))
    flat, merged = (read_map(name).skymap for name in ("same.fits", "merged.fits"))
    assert len(merged.uniq) < len(flat.uniq) / 4
    level = flat.probdensity[flat.probdensity > 1] @ flat.cell_areas[flat.probdensity > 1] - 1e-9
    one, other = ([mode.area for mode in Regions(each).modes(level)] for each in (flat, merged))
    assert len(one) > 1
    assert one == pytest.approx(other)


def test_exports_keep_the_areas_and_volumes(capsys):
    from mocpy import MOC

    found = report(capsys, "m.fits", "--flat=f.fits.gz", "--nside=256", "--moc=r.fits", "--level=50,80")
    probability, header = healpy.read_map("f.fits.gz", nest=None, h=True)
    assert (dict(header)["ORDERING"], len(probability)) == ("NESTED", 12 * 256**2)
    assert probability.sum() == pytest.approx(1)
    flat = report(capsys, "f.fits.gz", "--level=50,80")
    for key in ("area_deg2", "volume_mpc3", "distance_mpc"):
        assert flat[key] == pytest.approx(found[key], rel=0.05)
    region = MOC.from_fits("r.fits")
    assert 41252.96 * region.sky_fraction == pytest.approx(found["area_deg2"]["80"], rel=0.01)
    assert region.contains_lonlat(*(np.array([angle]) * units.deg for angle in found["peak"].values())).all()


def test_catalogue_map_has_its_published_area_and_two_modes(capsys, shared):
    found = report(capsys, shared / "cases/GW151226/catalogue.fits.gz")
    assert found["area_deg2"]["90"] == pytest.approx(1033, abs=1)
    assert len(found["modes"]) == 2


def test_ranked_table_keeps_text_as_text(capsys):
    ra, dec = np.degrees(localization().skymap.peak())
    rows = [["name", "ra", "dec", "note"], ["=1+1", ra + 30, -5.5, 'a, "b"'], ["#7 Ōkami", ra, dec, "-x"]]
    with Path("g.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    assert "Ōkami" in succeed(capsys, "summary", "m.fits", "--galaxies=g.csv", "--ranked=r.csv")
    with Path("r.csv").open(encoding="utf-8") as file:
        first, second = csv.DictReader(file)
    assert (first["name"], first["rank"], first["note"]) == ("#7 Ōkami", "1", "'-x")
    assert (second["name"], second["dec"], second["note"]) == ("'=1+1", "-5.5", 'a, "b"')


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,ra,dec,distance\nNGC 1,187.5,-0.5,40.5\n", "utf-8-sig"),
        (
            "Targets, tonight\r\n\r\nName;RA (deg);DEC (deg);Dist [Mpc]\r\nNGC 1;187,5;−0,5;40,5\r\n;;;\r\n",
            "utf-16",
        ),
        ('# id ra dec d_L\n"NGC 1"  12:30:00  -00:30:00  40.5\n# no more\n', "ascii"),
        ("Dec\tRA\tdistance_kpc\tGalaxy\n-0°30'00\"\t12h30m00s\t40500\tNGC 1\n", "cp1252"),
        (
            'Name|RAJ2000|DEJ2000|Dist\n|"h:m:s"|"d:m:s"|Gpc\n--|--|--|--\nNGC 1|12 30 00|-00 30 00|0.0405',
            "ascii",
        ),
    ],
)
def test_galaxy_table_however_it_is_saved(text, encoding):
    Path("g").write_bytes(text.encode(encoding))
    table = read_galaxies("g")
    assert table.names(np.arange(len(table.ra))) == ["NGC 1"]
    assert [*np.degrees([*table.ra, *table.dec]), *table.distance] == pytest.approx([187.5, -0.5, 40.5])


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv"])
def test_astronomers_formats_with_units_and_redshifts(form):
    Table({"ID": ["a"], "RA": [3.0] * units.rad, "Dec": [-30.0] * units.deg, "z": [0.01]}).write(
        "g", format=form
    )
    table = read_galaxies("g")
    assert table.names(np.arange(len(table.ra))) == ["a"]
    assert [*table.ra, *table.dec, *table.distance] == pytest.approx([3, -np.pi / 6, 44.6], rel=2e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,3\n", "no header"),
        ("ra,dec\n", "no galaxies"),
        ("ra,dec\n1,2\n10,95\n", "line 3: dec '95'"),
        ("ra,dec\n1,2\n,3\n", "line 3: ra"),
        ("ra,dec\n1,5,2,5\n", "4 cells"),
        ("ra;dec;distance\n1;2;1,234\n", "thousands"),
        ("ra,dec,distance (Mly)\n1,2,3\n", "Mly"),
        ('ra,dec,name\n1,2,"a\n3,4,b\n5,6,c\n', "quote"),
        ("ra,dec,z\n1,2,17.5\n", "redshift"),
        ("ra;dec;distance\n10,5;20;1.500\n", "no thousands separator"),
    ],
)
def test_bad_galaxy_table(capsys, text, words):
    Path("g.csv").write_text(text)
    assert words in refuse(capsys, "summary", "m.fits", "--galaxies=g.csv", "--moc=r.fits")
    assert not Path("r.fits").exists()


def test_any_galaxy_text_is_read_or_refused():
    @settings(derandomize=True, deadline=None, max_examples=300, database=None)
    @given(st.sampled_from(",; \t"), st.text("0123456789,;. \t\n\"'#:-+ehdmna\\", max_size=30))
    def check(separator, body):
        Path("g").write_text(separator.join(["ra", "dec", "dist"]) + "\n" + body)
        try:
            assert (np.abs(read_galaxies("g").dec) <= np.pi / 2).all()
        except InputError as error:
            assert "\n" not in str(error)

    check()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("summary gone.fits", "gone.fits"),
        ("summary m.json", "not a FITS file"),
        ("summary cut.fits", "cut.fits"),
        ("summary counts.fits", "not a probability map"),
        ("summary m.fits --level 0.9", "percentage"),
        ("summary m.fits --coordinate 10", "RA,DEC"),
        ("summary m.fits --flat f.fits --nside 100", "power of 2"),
        ("summary m.fits --flat m.fits", "would overwrite"),
        ("summary m.fits --ranked r.csv", "--galaxies"),
        ("plot m.fits -o p.png --summary cut.fits", "cut.fits"),
        ("plot m.fits -o p.png --summary other.json", "another event"),
    ],
)
def test_refusals(capsys, arguments, words):
    Path("cut.fits").write_bytes(Path("m.fits").read_bytes()[:20_000])
    Path("other.json").write_text(json.dumps(json.loads(Path("m.json").read_text()) | {"gps_time": 1e9}))
    write_sky_map("counts.fits", np.ones(48))
    assert words in refuse(capsys, *arguments.split())


def test_zoomed_contours_enclose_the_right_sky():
    write_blobs("b.fits", [(359, 60, 2, 1)], nside=256)
    _, zoom = draw(read_map("b.fits").skymap, Annotations()).axes
    for contour, level in zip(zoom.collections, (0.5, 0.9), strict=True):
        line = zoom.wcs.pixel_to_world(*contour.get_paths()[0].vertices.T)
        radii = line.separation(SkyCoord(359, 60, unit="deg")).deg
        np.testing.assert_allclose(radii, 2 * np.sqrt(-2 * np.log(1 - level)), rtol=0.03)


def test_broad_map_without_distances_is_one_panel():
    write_blobs("b.fits", [(50, 0, 30, 1)], nside=16)
    assert len(draw(read_map("b.fits").skymap, Annotations()).axes) == 1


def test_plot_shows_every_panel_and_takes_the_title_as_text(capsys):
    title = r"$\oops{ 重 $"
    succeed(
        capsys, "plot", "m.fits", "--summary=m.json", "--coordinate=10,20", "--title", title, "-o", "p.svg"
    )
    picture = Path("p.svg").read_text(encoding="utf-8")
    for text in (title, "Declination", "Luminosity distance", f"V1: {localization().snr['V1']:.1f}"):
        assert text in picture
