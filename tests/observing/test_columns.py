"""Columns of galaxy tables and of maps whose names leave their meaning open."""

import numpy as np
import pytest

from fastsky.core.notices import collect_warnings
from fastsky.observing.galaxies import read_galaxies
from fastsky.observing.maps import read_map


def read(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    with collect_warnings() as given:
        return read_galaxies(path), given


@pytest.mark.parametrize(
    ("headings", "cells", "distance", "words"),
    [
        ("V,D", "2900,40", 40, "'D' is read as Mpc"),
        ("D,distance", "1.5,40", 40, None),
        ("D,redshift", "1.5,0.01", 44.65, None),
        ("g,r,i,z,redshift", "14,13,12,12,0.01", 44.65, None),
        ("z", "0.01", 44.65, None),
        ("z_cmb", "0.01", 44.65, None),
        ("g,r,i,z", "9,9,9,9", np.nan, "on the sky alone"),
        ("how far", "40", np.nan, "on the sky alone"),
        ("name", "host", np.nan, None),
    ],
)
def test_which_column_gives_the_distance(tmp_path, headings, cells, distance, words):
    galaxies, given = read(tmp_path, f"ra,dec,{headings}\n197.4,-23.4,{cells}\n")
    assert galaxies.distance[0] == pytest.approx(distance, rel=2e-3, nan_ok=True)
    assert [words in line for line in given] == [True] * bool(words)


@pytest.mark.parametrize(
    ("heading", "values", "factor", "words"),
    [
        ("RA", np.arange(0.5, 24), 15, "read as hours"),
        ("RA", [12.9, 13.2], 1, "read as degrees, not hours"),
        ("RA (deg)", np.arange(0.5, 24), 1, None),
        ("RA (h)", [12.9, 13.2], 15, None),
        ("RA", np.arange(0.5, 25), 1, None),
    ],
)
def test_right_ascensions_that_may_be_hours(tmp_path, heading, values, factor, words):
    galaxies, given = read(tmp_path, f"{heading},Dec\n" + "".join(f"{value},10\n" for value in values))
    np.testing.assert_allclose(np.degrees(galaxies.ra), np.multiply(values, factor))
    assert [words in line for line in given] == [True] * bool(words)


@pytest.mark.parametrize("nest", [False, True])
def test_a_map_as_healpy_writes_it_by_default(tmp_path, nest):
    import healpy

    values = np.zeros(12 * 16**2)
    pixel = healpy.ang2pix(16, 100, 30, nest=nest, lonlat=True)
    values[pixel] = 1
    healpy.write_map(path := tmp_path / "map.fits", values, nest=nest, dtype=float)
    found = read_map(path)
    assert np.degrees(found.skymap.peak()) == pytest.approx(healpy.pix2ang(16, pixel, nest=nest, lonlat=True))
    assert found.name is None
