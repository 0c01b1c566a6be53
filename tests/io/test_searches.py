"""Offline searches' own files: SQLite databases and PyCBC's HDF5."""

import shutil
import sqlite3

import h5py
import numpy as np
import pytest

from fastsky import read_event
from fastsky.io.triggers.read import read_triggers
from tests.helpers.batch import QUICK, cells, fastsky, table
from tests.helpers.input_files import refusal


def to_database(xml, database):
    from igwn_ligolw.utils import ligolw_sqlite, load_filename

    with sqlite3.connect(database) as connection:
        ligolw_sqlite.insert_from_xmldoc(connection, load_filename(str(xml)), preserve_ids=True)
    connection.close()


@pytest.fixture
def pycbc(shared, tmp_path):
    return shutil.copytree(shared / "failing/pycbc", tmp_path / "run", copy_function=shutil.copyfile)


def test_a_database_is_as_its_xml(shared, tmp_path):
    for name in ("forecast.xml.gz", "forecast-psd.xml.gz"):
        shutil.copy(shared / "failing/coinc" / name, tmp_path)
    to_database(tmp_path / "forecast.xml.gz", database := tmp_path / "night.db")
    with sqlite3.connect(database) as connection:
        connection.execute("UPDATE process SET program = 'pycbc_live'")
        connection.execute(
            "UPDATE process_params SET value = 'forecast-psd.xml.gz' WHERE param = '--reference-psd'"
        )
        connection.execute("DELETE FROM coinc_event WHERE coinc_event_id > 1")
    connection.close()
    for ours, theirs in zip(
        read_triggers(database), read_triggers(tmp_path / "forecast.xml.gz"), strict=False
    ):
        assert (ours.gps_ns, ours.template, ours.id) == (theirs.gps_ns, theirs.template, theirs.id)
        assert [each.snr for each in ours.singles.values()] == [each.snr for each in theirs.singles.values()]
    assert fastsky("batch", database, *QUICK, "-o", tmp_path / "maps").returncode == 0
    assert list(table(tmp_path / "maps")) == ["night-0", "night-1"]
    (tmp_path / "forecast.xml.gz").unlink()
    (tmp_path / "Thumbs.db").write_text("no database")
    assert fastsky("batch", tmp_path, *QUICK, "-o", tmp_path / "maps").returncode == 0

    psd = tmp_path / "forecast-psd.xml.gz"
    psd.write_bytes(psd.read_bytes()[:2000])
    assert "forecast-psd.xml.gz" in refusal(lambda: read_event(database, coinc_id=0))


def test_todays_layout_gives_what_ligo_skymap_reads_from_the_older_one(pycbc):
    from ligo.skymap.io import events

    event = read_event(f"{pycbc}/*.hdf")
    with h5py.File(pycbc / "statmap.hdf", "w") as file:
        file.attrs.update(detector_1="H1", detector_2="L1")
        file.update({f"foreground/{key}": [0] for key in ("template_id", "trigger_id1", "trigger_id2")})
    theirs = events.hdf.open(*map(str, pycbc.iterdir()))[0]
    assert read_event(f"{pycbc}/*.hdf").trigger.gps_ns == event.trigger.gps_ns
    assert (
        list(event.trigger.singles) == ["H1", "L1"]
        and event.trigger.template.mass1 == theirs.template_args["mass1"]
    )
    for single in theirs.singles:
        ours = event.trigger.singles[single.detector]
        assert (ours.snr, ours.phase, ours.gps_ns / 1e9) == pytest.approx(
            (single.snr, single.phase, single.time), abs=1e-6
        )
        np.testing.assert_allclose(event.spectra[single.detector].values, single.psd.data.data, rtol=1e-6)


def test_a_slid_pycbc_coinc_is_brought_together(pycbc):
    together = read_triggers(f"{pycbc}/*.hdf").trigger()
    with (
        h5py.File(pycbc / "statmap.hdf", "r+") as coincs,
        h5py.File(pycbc / "H1-triggers.hdf", "r+") as triggers,
    ):
        coincs.attrs.update(timeslide_interval=0.1, pivot="H1", fixed="L1")
        coincs["foreground/timeslide_id"] = [7]
        triggers["H1/end_time"][0] += 0.7
    file = read_triggers(f"{pycbc}/*.hdf")
    assert (
        file.offsets("0") == {"H1": -700_000_000, "L1": 0}
        and abs(file.trigger().gps_ns - together.gps_ns) < 1000
    )


def test_a_batch_takes_pycbcs_files_or_their_folder(pycbc, tmp_path):
    for output, sources in (("files", sorted(pycbc.iterdir())), ("folder", [pycbc]), ("above", [tmp_path])):
        assert fastsky("batch", *sources, *QUICK, "-o", tmp_path / output).returncode == 0
    maps = [next((tmp_path / output).glob("*.fits")) for output in ("files", "folder", "above")]
    assert [path.name.split(".")[0] for path in maps] == ["statmap", "statmap", "run"]
    assert len(set(map(cells, maps))) == 1
    (pycbc / "L1-triggers.hdf").unlink()
    assert "no file holds L1's triggers" in fastsky("batch", pycbc, "-o", tmp_path / "less").stderr
