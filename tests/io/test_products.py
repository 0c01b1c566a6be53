"""The files, as other people's tools read them."""

import errno
import io
import json
import os
import threading
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fastsky.api.results import to_bytes, write_results
from fastsky.core.errors import InputError
from fastsky.core.event import INTRINSIC_NAMES
from fastsky.files.atomic import atomic_path, check_outputs
from fastsky.io.products.fits import map_bytes, utc
from fastsky.io.products.summary import summary_text
from fastsky.observing.canvas import no_downloads
from fastsky.settings import load_settings
from tests.helpers.cli import localization, simulated


@pytest.fixture(autouse=True)
def offline_astropy():
    with no_downloads():
        yield


def named(name):
    return replace(localization(), trigger=replace(localization().trigger, id=name))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    chosen = load_settings(None, {"prior": {"max_distance": 12345}})
    files = {"summary": folder / "s.json", "samples": folder / "s.hdf5"}
    write_results(named("17"), folder / "m.multiorder.fits", settings=chosen, **files)
    return folder


def test_ligo_skymap_reads_the_map(written):
    from ligo.skymap.io import read_sky_map
    from ligo.skymap.moc import uniq2order, uniq2pixarea

    table, ours = read_sky_map(str(written / "m.multiorder.fits"), moc=True), localization()
    for name in ("UNIQ", "PROBDENSITY", "DISTMU", "DISTSIGMA", "DISTNORM"):
        np.testing.assert_array_equal(table[name], getattr(ours.skymap, name.lower()))
    assert table["PROBDENSITY"] @ uniq2pixarea(table["UNIQ"]) == pytest.approx(1)
    assert table.meta["objid"] == 17
    assert table.meta["instruments"] == {"H1", "L1", "V1"}
    assert table.meta["gps_time"] == pytest.approx(ours.trigger.gps_ns / 1e9, abs=1e-5, rel=0)
    assert (table.meta["distmean"], table.meta["log_bci"]) == (ours.skymap.distmean, ours.log_bci)
    assert fits.getval(written / "m.multiorder.fits", "MOCORDER", 1) == uniq2order(table["UNIQ"]).max()


def test_layout_is_the_one_that_alerts_use(written):
    with fits.open(written / "m.multiorder.fits") as hdus:
        hdus.verify("exception")
        assert (len(hdus), hdus[0].data) == (2, None)
        assert " ".join(list(hdus[1].header)[:12]) == (
            "XTENSION BITPIX NAXIS NAXIS1 NAXIS2 PCOUNT GCOUNT TFIELDS TTYPE1 TFORM1 TTYPE2 TFORM2"
        )
        assert hdus[1].columns.formats == ["K", "D", "D", "D", "D"]
        assert hdus[1].columns.units == ["", "sr-1", "Mpc", "Mpc", "Mpc-2"]
        assert (np.diff(hdus[1].data["UNIQ"]) > 0).all()
        assert hdus[1].data["PROBDENSITY"].min() > 0
        assert "prior.max_distance=12345" in str(hdus[1].header["HISTORY"])
    assert (written / "m.multiorder.fits").stat().st_size < 2 * 2**20


@pytest.mark.parametrize("name", ["S1", "it's long " * 30])
def test_mocpy_reads_the_map(tmp_path, name):
    from mocpy import MOC

    write_results(named(name), tmp_path / "m.fits")
    region = MOC.from_multiordermap_fits_file(str(tmp_path / "m.fits"), cumul_to=0.9)
    assert 41252.96 * region.sky_fraction == pytest.approx(localization().skymap.area(0.9), rel=0.01)


def test_ligo_skymap_stats_agrees_with_the_summary(written, tmp_path):
    from astropy.table import Table
    from ligo.skymap.tool.ligo_skymap_stats import main

    main([str(written / "m.multiorder.fits"), "-p", "50", "90", "-o", str(tmp_path / "stats.tsv")])
    (row,) = Table.read(tmp_path / "stats.tsv", format="ascii.tab")
    summary = json.loads((written / "s.json").read_text())
    assert (row["coinc_event_id"], summary["format_version"]) == (17, 1)
    assert [row["area(50)"], row["area(90)"]] == pytest.approx(list(summary["area_deg2"].values()), rel=1e-4)
    assert [row["distmean"], row["diststd"]] == pytest.approx(list(summary["distance_mpc"].values()))
    assert row["log_bsn"] == pytest.approx(summary["log_bsn"])
    assert summary["seconds"].keys() == {"read", "precompute", "sample", "map", "total"}


@pytest.mark.filterwarnings("ignore")
def test_ligo_skymap_plot_draws_the_map(written, tmp_path):
    import matplotlib
    from ligo.skymap.tool.ligo_skymap_plot import main

    with matplotlib.rc_context():
        main([str(written / "m.multiorder.fits"), "--annotate", "--dpi=40", "-o", str(tmp_path / "p.png")])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_ligo_skymap_reads_the_samples(written):
    from ligo.skymap.io import read_samples

    table = read_samples(str(written / "s.hdf5"))
    assert len(table) >= 10_000
    assert {"psi", "inclination", "phase", "log_likelihood"} <= set(table.colnames)
    np.testing.assert_array_equal(table["ra"], localization().samples["ra"])
    assert table["dist"].mean() == pytest.approx(localization().skymap.distmean, rel=0.03)
    assert np.median(table["time"]) == pytest.approx(simulated()[1].geocent_ns / 1e9, abs=0.05, rel=0)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.text(st.characters(min_codepoint=32, max_codepoint=126), min_size=1, max_size=200))
@example("'" * 99)
@example("x" * 65 + "'y/ z")
@example("007")
def test_ascii_ids_survive_the_header(name):
    with fits.open(io.BytesIO(map_bytes(named(name)))) as hdus:
        hdus.verify("exception")
        assert str(hdus[1].header["OBJECT"]) == name.rstrip()


def test_other_ids_are_escaped_and_add_no_cards():
    name = "Größe 重力\nEND\0"
    header = fits.getheader(io.BytesIO(map_bytes(named(name))), 1)
    assert header["OBJECT"].encode().decode("unicode_escape") == name
    assert list(header) == list(fits.getheader(io.BytesIO(map_bytes(named("plain"))), 1))


def test_numbers_that_are_not_finite_break_neither_file():
    odd = replace(localization(), log_bci=np.nan, model={"name": "x", "terms": np.array([1, np.inf])})
    assert "LOGBCI" not in fits.getheader(io.BytesIO(map_bytes(odd)), 1)
    summary = json.loads(summary_text(odd), parse_constant=pytest.fail)
    assert (summary["log_bci"], summary["model"]["terms"]) == (None, [1, None])


@pytest.mark.parametrize("seconds", [815000000, 1167264016, 1167264017, 1167264018, 1187008882, 1400000000])
def test_utc_agrees_with_astropy_even_in_a_leap_second(seconds):
    expected = Time(seconds, 0.4321, format="gps", precision=6).utc
    iso, mjd = utc(seconds * 10**9 + 432_100_000)
    assert iso == expected.isot
    assert mjd == pytest.approx(expected.mjd, abs=1e-10, rel=0)


def test_gzipped_name_gives_a_gzipped_map(tmp_path):
    write_results(localization(), tmp_path / "m.fits.gz")
    assert (tmp_path / "m.fits.gz").read_bytes()[:2] == b"\x1f\x8b"
    assert len(fits.getdata(tmp_path / "m.fits.gz")) == len(localization().skymap.uniq)


def test_failed_write_keeps_the_old_file_and_names_it(tmp_path):
    path = tmp_path / "m.fits"
    path.write_text("old")
    with pytest.raises(OSError, match="m.fits"), atomic_path(path) as draft:
        draft.write_text("half")
        assert draft.parent == tmp_path
        assert not draft.match("*.fits*")
        raise OSError(errno.ENOSPC, "full")
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


def test_links_and_pipes_are_written_through(tmp_path):
    link, pipe, received = tmp_path / "link", tmp_path / "pipe", []
    link.symlink_to("real")
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    for path in (link, pipe):
        check_outputs({"-o": path})
        with atomic_path(path) as draft:
            draft.write_text("new")
    reader.join(60)
    assert link.is_symlink() and pipe.is_fifo()
    assert [(tmp_path / "real").read_text(), *received] == ["new", "new"]


def test_an_input_is_known_under_another_name(tmp_path):
    (tmp_path / "in").write_text("")
    (tmp_path / "other").hardlink_to(tmp_path / "in")
    with pytest.raises(InputError, match="would overwrite the input"):
        check_outputs({"-o": tmp_path / "other"}, [tmp_path / "in"])


def test_bytes_are_what_the_files_hold(written):
    result, chosen = named("17"), load_settings(None, {"prior": {"max_distance": 12345}})
    assert to_bytes(result, "summary", settings=chosen) == (written / "s.json").read_bytes()
    with fits.open(io.BytesIO(to_bytes(result, settings=chosen))) as hdus:
        assert "12345" in str(hdus[1].header["HISTORY"])
        np.testing.assert_array_equal(hdus[1].data, fits.getdata(written / "m.multiorder.fits"))
    with pytest.raises(InputError, match="map, summary, samples, png"):
        to_bytes(result, "fits")


def test_full_samples_give_their_reference_frequency_and_a_picture_of_the_source(tmp_path):
    from ligo.skymap.io import read_samples

    rng = np.random.default_rng(0)
    varied = {name: rng.uniform(0.1, 0.5, 10_000) * (40 if "mass" in name else 1) for name in INTRINSIC_NAMES}
    samples, model = localization().samples | varied, {"marginalize": ["intrinsic"]}
    result = replace(localization(), _draw_samples=lambda: samples, model=model)
    write_results(result, tmp_path / "m.fits", samples=tmp_path / "s.hdf5")
    assert set(read_samples(str(tmp_path / "s.hdf5"))["fref"]) == {25}
    picture = to_bytes(result, "svg").decode()
    assert all(label in picture for label in ("Source mass 1", "Effective spin", "Inclination", "HasNS"))
