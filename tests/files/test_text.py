"""GPS times, decoding, and the text formats of spectra and envelopes."""

import gzip
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastsky.core.errors import InputError
from fastsky.core.gps import format_gps, parse_gps, rough_gps
from fastsky.files.columns import parse_columns
from fastsky.files.paths import detectors_in
from fastsky.files.text import MEBIBYTE, TEXT_LIMIT, decode, read_bytes
from fastsky.io.spectra.envelope import read_envelopes
from fastsky.io.spectra.psd import read_spectra
from tests.helpers.input_files import each_saving, refusal

FREQUENCIES = [10.0, 20.5, 100.25, 1000.0]
PSD = [4.5e-44, 2.25e-46, 1.5e-47, 9.125e-47]
ROWS = list(zip(FREQUENCIES, PSD, strict=True))
CLEAN = "# fréquence, PSD\n" + "".join(f"{f} {s}\n" for f, s in ROWS)
fuzz = settings(derandomize=True, max_examples=300, deadline=None, database=None)


def spectrum_of(tmp_path, content, option="psd"):
    path = tmp_path / "noise.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_spectra(**{option: [f"H1:{path}"]})["H1"]


@fuzz
@given(st.integers(-(2**62), 2**62))
def test_gps_text_keeps_every_nanosecond(gps_ns):
    assert Decimal(format_gps(gps_ns)) * 10**9 == gps_ns
    assert parse_gps(format_gps(gps_ns)) == gps_ns
    assert parse_gps(f"{Decimal(gps_ns).scaleb(-9):E}") == gps_ns


def test_times_in_messages_are_to_the_millisecond():
    assert rough_gps(1187008882_429_500_001, -1) == "1187008881.43"


def test_a_stray_byte_spoils_no_other_name():
    assert decode("Böötes, ".encode() + "Müller".encode("cp1252"), "file") == "Böötes, Müller"


def test_gps_text_is_rounded_to_the_nearest_nanosecond():
    assert parse_gps("1187008882.0000000016") == 1187008882_000000002
    assert parse_gps("1187008882.9999999996") == 1187008883_000000000


@pytest.mark.parametrize("text", ["", ".", "nan", "inf", "1e9999", "1,5", "12 13", "9" * 5000])
def test_other_text_is_no_time(text):
    with pytest.raises(ValueError, match="not a time"):
        parse_gps(text)


@each_saving
def test_a_spectrum_is_the_same_however_it_was_saved(tmp_path, save):
    spectrum = spectrum_of(tmp_path, save(CLEAN))
    assert (spectrum.frequencies.tolist(), spectrum.values.tolist()) == (FREQUENCIES, PSD)
    assert spectrum.values.dtype == np.float64  # float32 would hold zeros


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize(
    "row", ["{}\t{}", "{};{}", "{} ; {};", "{}|{}", '"{}","{}"', ";{};{};;", "  {}   {}  # note"]
)
def test_separators_and_decimal_commas(tmp_path, row, decimal):
    lines = [row.format(*(str(cell).replace(".", decimal).upper() for cell in pair)) for pair in ROWS]
    spectrum = spectrum_of(tmp_path, "\n".join(["2017 noise curve", "Frequency;PSD", *lines, ";;"]))
    assert (spectrum.frequencies.tolist(), spectrum.values.tolist()) == (FREQUENCIES, PSD)


@pytest.mark.parametrize(
    "content",
    [
        "".join(f"{f},{s}\n" for f, s in ROWS),
        "".join(f"{f}, {s}\n" for f, s in ROWS),
        "".join(f"{f} {s}\n" for f, s in reversed(ROWS)),
        "".join(f"{f} {s}\n" for f, s in [ROWS[0], *ROWS]),
        CLEAN.replace("e-", "D-"),
        CLEAN.replace("-", "\u2212").replace("1000", "1\xa0000").replace("10.", "\uff11\uff10\uff0e"),
        "PSD,Frequency (Hz)\n" + "".join(f"{s},{f}\n" for f, s in ROWS),
        gzip.compress(CLEAN[:40].encode()) + gzip.compress(CLEAN[40:].encode()),
    ],
    ids=[
        "csv",
        "comma and space",
        "falling",
        "repeated row",
        "fortran",
        "typeset",
        "frequency last",
        "gzip in two members",
    ],
)
def test_other_layouts(tmp_path, content):
    spectrum = spectrum_of(tmp_path, content)
    assert (spectrum.frequencies.tolist(), spectrum.values.tolist()) == (FREQUENCIES, PSD)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("10 1e-46\n", "only one row"),
        ("f,psd\nn/a,1e-46\n20,1e-46\n30,1e-46\n", "line 2"),
        ("Freq,L1,H1\n10,1e-46,\n20,1e-46,\n", "names 3 columns but fills 2"),
        ("Freq L1 H1\n10 1e-46 0\n20 1e-46 0\n", "not for H1"),
        ("10 1e-46\n20 oops\n", "line 2"),
        ("10 1e-46\n20 1e-46\n30\n", "line 3"),
        ("10 1e-46 1e-46\n20 1e-46 1e-46\n", "3 columns"),
        ("10 1e-46\n900 1e-46\n1,024 1e-46\n2000 1e-46\n", "thousands"),
        ("2e-46 10\n1e-46 20\n", "frequency in Hz"),
        ("10 0\n20 nan\n", "no positive value"),
        ("10 3e-5\n20 1e-5\n", "scale factor"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\0\x01\x02", "not a text file"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\x01\x02", "unfinished HDF5"),
        (gzip.compress(CLEAN.encode())[:-9], "unfinished"),
    ],
)
def test_bad_spectra_are_named(tmp_path, content, cause):
    message = refusal(spectrum_of, tmp_path, content)
    assert cause in message
    assert "noise.txt" in message


def test_an_asd_and_a_psd_are_told_apart_by_size(tmp_path):
    asd = "0 0\n" + "".join(f"{f} {s**0.5}\n" for f, s in ROWS) + "2000 -1e-23\n"
    values = spectrum_of(tmp_path, asd, "asd").values
    np.testing.assert_allclose(values[1:-1], PSD, rtol=1e-14)
    assert values[0] == 0 > values[-1]
    assert "with --asd, not --psd" in refusal(spectrum_of, tmp_path, asd, "psd")
    assert "with --psd, not --asd" in refusal(spectrum_of, tmp_path, CLEAN, "asd")


@pytest.mark.parametrize(
    "content",
    [
        "# Freq (Hz)\tVirgo_PSD (1/Hz)\tLIGO_Hanford_PSD (1/Hz)\t\n10\t1e-45\t2e-46\t\n20\t3e-45\t4e-46\t\n",
        "A title\nh1,FREQUENCY,v1\n2e-46,10,1e-45\n4e-46,20,3e-45\n",
    ],
)
def test_columns_are_mapped_by_name(tmp_path, content):
    (path := tmp_path / "PSDs.dat").write_text(content)
    spectra = read_spectra([path])
    assert {name: psd.values.tolist() for name, psd in spectra.items()} == {
        "V1": [1e-45, 3e-45],
        "H1": [2e-46, 4e-46],
    }
    assert spectra["H1"].frequencies.tolist() == [10, 20]
    assert list(read_spectra([f"V1:{path}"])) == ["V1"]
    assert "not for L1" in refusal(read_spectra, [f"L1:{path}"])


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("H1-psd.txt", ["H1"]),
        ("psd_k1.dat", ["K1"]),
        ("O1_Livingston_asd.txt", ["L1"]),
        ("H-H1_LOSC_4_V1-1126259446-32.txt", ["H1"]),
        ("L1-psd-v1.txt", ["L1"]),
        ("H1_V1_psd.txt", ["H1", "V1"]),
        ("GWTC1_PSDs.dat", []),
    ],
)
def test_detectors_in_file_names(name, found):
    assert detectors_in(name) == found


def test_which_detector_a_spectrum_is_for(tmp_path):
    for name in ("H1-psd.txt", "L1-psd.txt", "noise.txt", "H1-other.txt"):
        (tmp_path / name).write_text(CLEAN)
    plain, both = tmp_path / "noise.txt", tmp_path / "*-psd.txt"
    assert list(read_spectra([both])) == ["H1", "L1"]
    assert read_spectra([f"h1:{plain}", both])["H1"].source == str(plain)
    assert list(read_spectra([plain], detectors=["K1"])) == ["K1"]
    assert "IFO:" in refusal(read_spectra, [plain], detectors=["H1", "L1"])
    assert "two spectra" in refusal(read_spectra, [tmp_path / "H1-*"])
    assert "not a detector" in refusal(read_spectra, [f"Q9:{plain}"])
    assert "no such file" in refusal(read_spectra, ["H1:absent.txt"])
    assert "directory" in refusal(read_spectra, [f"H1:{tmp_path}"])


def test_large_files_and_gzip_bombs_are_refused(tmp_path):
    path = tmp_path / "large"
    with path.open("wb") as file:
        file.truncate(TEXT_LIMIT + 1)
    assert "limit of 64 MiB" in refusal(read_bytes, path)
    path.write_bytes(gzip.compress(bytes(MEBIBYTE)) * 2000)
    assert "limit of 4 MiB" in refusal(read_bytes, path, 4 * MEBIBYTE)


ENVELOPE = "# title ±1\n10 1.02 0.01 0.98 -0.02 1.04 0.06\n100 0.99 -0.01 0.97 -0.03 1.01 0.01\n"


@each_saving
def test_envelope(tmp_path, save):
    (path := tmp_path / "V1_CalEnv.txt").write_bytes(save(ENVELOPE))
    envelope = read_envelopes([path])["V1"]
    curves = (
        envelope.frequencies,
        envelope.amplitude,
        envelope.phase,
        envelope.amplitude_std,
        envelope.phase_std,
    )
    np.testing.assert_allclose(curves, [[10, 100], [1.02, 0.99], [0.01, -0.01], [0.03, 0.02], [0.04, 0.02]])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1e-46", "2 columns"),
        ("0.02 0 0.01 -0.1 0.03 0.1", "ratio near 1"),
        ("1 0 0.9 -3 1.1 3", "degrees"),
        ("1 0.9 1.1 0 -0.1 0.1", "Order the columns"),
        ("1 0 0.9 nan 1.1 0.1", "finite"),
    ],
)
def test_bad_envelopes(tmp_path, row, cause):
    (path := tmp_path / "envelope.txt").write_text(f"10 {row}\n20 {row}\n")
    assert cause in refusal(read_envelopes, [f"H1:{path}"])


@fuzz
@given(
    st.lists(
        st.sampled_from([*"019.,;|\"' \t\n#e-", "nan", "1e-46", "\n10 ", "H1", "\u2212", "\x85"]), max_size=40
    )
)
def test_any_text_gives_a_table_or_a_refusal(words):
    try:
        values = parse_columns("".join(words), "fuzz").values
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert values.ndim == 2
        assert values.size > 0


def test_the_catalogue_spectra_agree_with_the_plain_ones(shared):
    for case, options in (("GW150914", {"psd": ["*PSDs.dat"]}), ("GW170814", {"asd": ["*_ASD.txt"]})):
        folder = shared / "cases" / case
        other = read_spectra(**{option: [folder / "other" / names[0]] for option, names in options.items()})
        plain = read_spectra([folder / "*-psd.txt"])
        assert other.keys() == plain.keys()
        for name in plain:
            np.testing.assert_array_equal(other[name].frequencies, plain[name].frequencies)
            np.testing.assert_allclose(other[name].values, plain[name].values, rtol=1e-6)
