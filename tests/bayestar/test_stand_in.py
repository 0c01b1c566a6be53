"""`fastsky.bayestar.localize` and ligo.skymap's sources of triggers, against ligo.skymap."""

import inspect
import sqlite3
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from ligo.skymap import bayestar
from ligo.skymap.bayestar import filter as their_filter
from ligo.skymap.io import events, read_sky_map, write_sky_map

from fastsky import read_event
from fastsky.bayestar import localize
from fastsky.cli.main import run
from fastsky.core.event import Template
from fastsky.dsp.band import Band
from fastsky.io.triggers.read import read_triggers
from fastsky.waveforms.power import circular_power
from tests.helpers.cli import QUICK, refuse
from tests.helpers.input_files import SECOND, START, refusal, write_coincs


@pytest.fixture(scope="module")
def early(shared):
    (event,) = events.open(str(shared / "failing/coinc/early-29hz.xml")).values()
    return event


def test_the_signature_is_bayestar_s():
    def parameters(function):
        return [
            (each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()
        ]

    assert parameters(localize) == parameters(bayestar.localize)


# BAYESTAR sums over time at the series' own rate, and 128 Hz is too coarse for the first one's peak.
@pytest.mark.parametrize(("name", "f_low", "gap"), [("early-29hz", 10, 1.0), ("taylorf2-15+15", 20, 0.1)])
def test_the_table_and_its_bayes_factors_are_bayestar_s(shared, tmp_path, name, f_low, gap):
    (event,) = events.open(str(shared / f"failing/coinc/{name}.xml")).values()
    write_sky_map(
        str(tmp_path / "a.fits"), localize(event, "TaylorF2", f_low, rescale_loglikelihood=1), nest=True
    )
    ours, theirs = (
        read_sky_map(str(path), moc=True)
        for path in (tmp_path / "a.fits", shared / f"failing/coinc/{name}.bayestar.fits")
    )
    assert ours.dtype == theirs.dtype
    assert ours.meta.keys() >= theirs.meta.keys() - {"objid", "comments"}  # which its command adds
    assert ours.meta["instruments"] == theirs.meta["instruments"]
    for key, slack in (("log_bci", gap), ("log_bsn", gap), ("gps_time", 1e-4)):
        assert ours.meta[key] == pytest.approx(theirs.meta[key], abs=slack, rel=0)
    incoherent = [table.meta["log_bsn"] - table.meta["log_bci"] for table in (ours, theirs)]
    assert incoherent[0] == pytest.approx(incoherent[1], abs=0.1)
    assert ours.meta["distmean"] == pytest.approx(theirs.meta["distmean"], rel=0.02)
    first, second = (bayestar.rasterize(table, 8)["PROB"] for table in (ours, theirs))
    assert np.abs(first - second).sum() / 2 < 0.05


def test_its_options(early, tmp_path):
    options = {"max_distance": 12, "mcmc": True, "chain_dump": str(tmp_path / "chain.hdf5")}
    table = localize(early, "TaylorF2", 10, enable_snr_series=False, **options)
    assert "rebuilt-series" in table.meta["WARNINGS"]
    with h5py.File(tmp_path / "chain.hdf5") as file:
        chain = file["bayestar/posterior_samples"][()]
    assert chain.dtype.names == ("ra", "dec", "distance", "inclination", "twopsi", "time")
    assert chain["distance"].max() <= 12
    assert chain["distance"].mean() == pytest.approx(table.meta["distmean"], rel=0.01)
    with pytest.raises(ValueError, match="min_distance"):
        localize(early, prior_distance_power=-1)


def test_disabled_detectors(early):
    alone = localize(events.detector_disabled.open({0: early}, ["L1", "V1"])[0], "TaylorF2", 10)
    assert (alone.meta["instruments"], alone.meta["log_bci"]) == ({"H1"}, 0)
    with pytest.raises(events.DetectorDisabledError):
        localize(events.detector_disabled.open({0: early}, ["H1", "L1", "V1"])[0])


@pytest.mark.parametrize(
    ("name", "tilt"),
    [("TaylorF2threePointFivePN", 0), ("IMRPhenomPv2", 0.5), ("IMRPhenomXPHM", 0.5), ("SpinTaylorT4", 0.5)],
)
def test_any_approximant_has_bayestar_s_amplitude(name, tilt):
    template, band = Template(12, 5, spin1x=tilt, approximant=name, f_low=30), Band(0.5, 70, 300)
    theirs = their_filter.sngl_inspiral_psd(name, 12, 5, f_min=30, spin1x=tilt)
    expected = np.interp(band.frequencies, their_filter.abscissa(theirs), theirs.data.data)
    assert circular_power(template, band).sum() == pytest.approx(expected.sum(), rel=0.02, abs=0)


@pytest.mark.parametrize("waveform", ["IMRPhenomPv2", "SpinTaylorT4", "IMRPhenomXPHM"])
def test_the_command_takes_them_too(shared, tmp_path, capsys, waveform):
    coinc = str(shared / "failing/coinc/in-plane-spin.xml")
    assert (
        run(["localize-coincs", coinc, "--waveform", waveform, "-l", "20", "-o", str(tmp_path), *QUICK]) == 0
    )
    assert "only sets the scale of distance" in capsys.readouterr().err
    assert read_sky_map(str(tmp_path / "0.fits"), moc=True).meta["distmean"] == pytest.approx(660, rel=0.05)


def test_the_command_advises_only_its_own_flags(shared, tmp_path, capsys):
    coinc = shared / "failing/coinc/taylorf2-15+15.xml"
    message = refuse(capsys, "localize-coincs", coinc, "--waveform=TaylorF2", "--f-low=200", "-o", tmp_path)
    assert "--waveform IMRPhenomXAS" in message


def test_a_database_holds_the_xml_s_triggers(tmp_path):
    from igwn_ligolw import dbtables, lsctables, utils
    from igwn_ligolw.utils import ligolw_sqlite

    write_coincs(xml := tmp_path / "a.xml", "gstlal_inspiral", count=2, slide=5.0, reference="a.xml")
    document = utils.load_filename(str(xml))
    root = document.childNodes[0]
    for element in [each for each in root.childNodes if not isinstance(each, lsctables.ligolw.Table)]:
        root.removeChild(element)
    utils.write_filename(document, str(tables := tmp_path / "tables.xml"))
    with warnings.catch_warnings(action="ignore"), sqlite3.connect(path := tmp_path / "a.sqlite") as database:

        class Handler(dbtables.ligolw.LIGOLWContentHandler):
            connection = database

        ligolw_sqlite.insert_from_url(str(tables), contenthandler=dbtables.use_in(Handler), preserve_ids=True)
    assert read_triggers(path).ids == ["7", "8"]
    ours, expected = (read_event(each, coinc_id=8) for each in (path, xml))
    assert ours.trigger.template == expected.trigger.template
    assert abs(ours.trigger.gps_ns - expected.trigger.gps_ns) < 300
    assert ours.trigger.singles["L1"].phase == expected.trigger.singles["L1"].phase == -0.5
    assert "L1 by 5 s" in ours.warnings[0]
    np.testing.assert_array_equal(ours.spectra["H1"].values, expected.spectra["H1"].values)
    path.write_bytes(path.read_bytes()[:3000])
    assert "gives no triggers" in refusal(read_triggers, path)


@pytest.fixture
def pycbc(tmp_path):
    """An offline search's files, with two coincs. L1's triggers are stored in the other order."""
    with h5py.File(tmp_path / "bank.hdf", "w") as file:
        file.attrs["parameters"] = ["mass1", "mass2", "spin1z"]
        file.update(mass1=[1.4, 30.0], mass2=[1.3, 20.0], spin1z=[0.0, 0.5], approximant=[b"A", b"B"])
    with h5py.File(tmp_path / "coincs.hdf", "w") as file:
        file.attrs.update(detector_1="H1", detector_2="L1")
        file.create_group("foreground").update(template_id=[0, 1], trigger_id1=[0, 1], trigger_id2=[1, 0])
    for name, times in (("H1", [10.0, 20.0]), ("L1", [20.004, 10.0])):
        with h5py.File(tmp_path / f"{name}-triggers.hdf", "w") as file:
            file.create_group(name).update(
                snr=[9.0, 9.0], coa_phase=[1.0, 1.0], end_time=np.add(times, START)
            )
        with h5py.File(tmp_path / f"{name}-psds.hdf", "w") as file:
            file.attrs.update(dynamic_range_factor=2.0**69, low_frequency_cutoff=20)
            file.create_group(name).update(start_time=[START], end_time=[START + 100])
            file[f"{name}/psds/0"] = np.full(2049, 1e-46 * 2.0**138, "f4")
            file[f"{name}/psds/0"].attrs["delta_f"] = 1.0
    return sorted(map(str, tmp_path.glob("*.hdf")))


def test_pycbc_s_files(pycbc, tmp_path, capsys):
    event = read_event(tmp_path / "*.hdf", coinc_id=1)
    assert event.trigger.template == Template(30, 20, spin1z=0.5)
    assert abs(event.trigger.gps_ns - (START + 20) * SECOND - 2_000_000) < 300
    assert event.spectra["L1"].values[100] == pytest.approx(1e-46, rel=1e-6, abs=0)

    assert run(["localize-coincs", *pycbc, "--coinc-event-id=1", "-o", str(tmp_path), *QUICK]) == 0
    table = localize(events.open(*pycbc)[1], rescale_loglikelihood=1)
    assert fits.getval(tmp_path / "1.fits", "DISTMEAN", 1) == pytest.approx(table.meta["distmean"], rel=0.02)
    capsys.readouterr()
    assert "bank" in refuse(capsys, "localize-coincs", *(name for name in pycbc if Path(name).stem != "bank"))
    assert "gives no triggers" in refuse(capsys, "localize-coincs", *pycbc, "--pycbc-sample=background")
