"""Spectra in HDF5, under names that are no detector's, and as bytes."""

import gzip

import h5py
import numpy as np
import pytest

from fastsky import read_event
from fastsky.core.notices import codes_of, collect_warnings
from fastsky.io.spectra.psd import read_spectra
from tests.helpers.input_files import SECOND, START, refusal, write_coincs

FREQUENCIES = np.arange(64.0) * 4
PSD = 1e-46 * (1 + FREQUENCIES)
PYCBC_SCALE = 5.9029581035870565e20


def assert_curve(spectrum, first=0, factor=1):
    usable = np.isfinite(spectrum.values)
    np.testing.assert_array_equal(spectrum.frequencies[usable], FREQUENCIES[first:])
    np.testing.assert_allclose(spectrum.values[usable], factor * PSD[first:], rtol=1e-6)


def test_the_catalogue_s_forms_hold_the_text_files_spectra(shared):
    plain = read_spectra([shared / "cases/GW170814/*-psd.txt"])
    folder = shared / "failing/spectra"
    prefixed = [f"{name}:{folder}/{name}_p1.xml.gz" for name in plain]
    for arguments in ([folder / "pesummary.h5"], prefixed, [folder / "*_p1.xml.gz"]):
        found = read_spectra(arguments)
        assert found.keys() == plain.keys() == {"H1", "L1", "V1"}
        for name, spectrum in found.items():
            np.testing.assert_allclose(spectrum.frequencies, plain[name].frequencies)
            np.testing.assert_allclose(spectrum.values, plain[name].values, rtol=1e-6)


def test_analyses_that_disagree_are_a_warning(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for label, factor in (("A", 1), ("B", 1), ("C", 2)):
            file[f"{label}/psds/L1"] = np.column_stack([FREQUENCIES, factor * PSD])
            file[f"{label}/calibration_envelope/L1"] = np.ones((9, 7))
    with collect_warnings() as given:
        assert_curve(read_spectra([path])["L1"])
    assert codes_of(given) == ("several-spectra",)


@pytest.mark.filterwarnings("ignore")
def test_what_gwpy_writes(tmp_path):
    from gwpy.frequencyseries import FrequencySeries

    FrequencySeries(PSD[5:], f0=20, df=4, name="L1:STRAIN").write(psd := tmp_path / "psd.h5")
    assert_curve(read_spectra([psd])["L1"], first=5)
    FrequencySeries(PSD**0.5, frequencies=FREQUENCIES, name="noise").write(asd := tmp_path / "asd.h5")
    assert_curve(read_spectra(asd=[f"K1:{asd}"])["K1"])
    assert "Pass it with --asd" in refusal(read_spectra, [f"K1:{asd}"])
    assert "IFO:" in refusal(read_spectra, [], [asd])


@pytest.mark.parametrize("scale", [1, PYCBC_SCALE])
def test_a_series_that_pycbc_saved(tmp_path, scale):
    with h5py.File(path := tmp_path / "H1.hdf", "w") as file:
        file["data"] = PSD * scale**2
        file["data"].attrs.update(epoch=0.0, delta_f=4.0)
    assert_curve(read_spectra([path])["H1"])


def test_pycbc_s_segments_are_chosen_by_time(tmp_path):
    with h5py.File(path := tmp_path / "psds.hdf", "w") as file:
        file.attrs.update(dynamic_range_factor=PYCBC_SCALE, low_frequency_cutoff=20)
        file["H1/start_time"], file["H1/end_time"] = (
            START + 100 * np.arange(12),
            START + 100 * np.arange(1, 13),
        )
        for index in range(12):
            file[f"H1/psds/{index}"] = ((index + 1) * PSD * PYCBC_SCALE**2).astype("f4")
            file[f"H1/psds/{index}"].attrs["delta_f"] = 4.0
    assert_curve(read_spectra([path], gps_ns=(START + 250) * SECOND)["H1"], first=5, factor=3)
    assert "no H1 spectrum for GPS" in refusal(read_spectra, [path], gps_ns=(START - 1) * SECOND)
    assert "12 different" in refusal(read_spectra, [path])


def test_a_trigger_and_spectra_may_be_bytes(tmp_path):
    write_coincs(path := tmp_path / "coinc.xml")
    data, plain = path.read_bytes(), read_event(path)
    for event in (read_event(data), read_event(gzip.compress(data), psd=data)):
        assert event.trigger.gps_ns == plain.trigger.gps_ns
        np.testing.assert_array_equal(event.trigger.singles["L1"].series, plain.trigger.singles["L1"].series)
        np.testing.assert_array_equal(event.spectra["L1"].values, plain.spectra["L1"].values)

    text = "".join(
        f"{frequency} {value}\n" for frequency, value in zip(FREQUENCIES, PSD, strict=True)
    ).encode()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A/psds/L1"] = np.column_stack([FREQUENCIES, 2 * PSD])
    spectra = read_event(data, psd={"h1": text, "L1": (tmp_path / "a.h5").read_bytes()}).spectra
    assert_curve(spectra["H1"])
    assert_curve(spectra["L1"], factor=2)
    assert "mapping from detector" in refusal(read_event, data, psd=[text])
    assert "Only a trigger and spectra" in refusal(read_event, data, b"IGWD")
    assert "The trigger is empty" in refusal(read_event, b"")


def test_envelopes_in_a_pesummary_file(shared, tmp_path):
    import h5py

    from fastsky.io.spectra.envelope import read_envelopes

    path = shared / "failing/spectra/with-envelopes.h5"
    with h5py.File(path) as file:
        np.savetxt(tmp_path / "L1.txt", file["run/priors/calibration/L1"][()])
    found, text = read_envelopes([path]), read_envelopes([tmp_path / "L1.txt"])["L1"]
    assert list(found) == ["H1", "L1", "V1"] and list(read_envelopes([f"V1:{path}"])) == ["V1"]
    for key in vars(text).keys() - {"source"}:
        np.testing.assert_array_equal(getattr(found["L1"], key), getattr(text, key))
    assert "holds no K1 envelope" in refusal(read_envelopes, [f"K1:{path}"])
