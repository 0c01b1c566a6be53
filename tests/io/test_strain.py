"""Strain in each format, joined over files, with gaps and vetoes."""

import gc
import gzip
import os
import random
import tracemalloc
import weakref

import h5py
import lalframe
import numpy as np
import pytest

from fastsky.core.errors import InputError
from fastsky.core.notices import collect_warnings
from fastsky.files.isolated import isolated_map
from fastsky.io.strain import gwf
from fastsky.io.strain.files import list_files
from fastsky.io.strain.gwf_bytes import find_vector
from fastsky.io.strain.read import read_strain
from fastsky.settings.input import InputSettings
from tests.helpers.input_files import (
    RATE,
    SECOND,
    START,
    each_saving,
    make_frame,
    refusal,
    samples,
    span,
    write_frame,
    write_gwosc,
    write_seconds,
)

GWOSC_HEADER = (
    "# Gravitational wave strain for GW170814_R1 for V1\n"
    f"# This file has {RATE} samples per second\n# starting GPS {START} duration 8\n"
)
GWOSC_TEXT = GWOSC_HEADER + "".join(f"{value!r}\n" for value in samples(0, 8).tolist())


def read(*arguments, window=(2, 6), channels=(), **settings):
    trigger = (START + window[1] - 1) * SECOND
    return read_strain(
        arguments, span(*window), trigger, channels=channels, settings=InputSettings(**settings)
    )


def assert_holds(strain, first=2, last=6, missing=()):
    expected = samples(first, last)
    for second in missing:
        expected[(second - first) * RATE :][:RATE] = np.nan
    assert (strain.start_ns, strain.rate) == ((START + first) * SECOND, RATE)
    np.testing.assert_array_equal(strain.samples, expected)
    assert strain.samples.dtype == np.float64


@pytest.mark.parametrize("detector", ["H1", "K1", "G1", "I1", "E2"])
def test_any_detector_in_either_format(tmp_path, detector):
    assert_holds(read(write_gwosc(tmp_path, detector, 0, 8))[detector])
    assert_holds(
        read(write_frame(tmp_path / "a.gwf", 0, 8, {f"{detector}:ANY-NAME": samples(0, 8)}))[detector]
    )


def test_the_content_beats_the_name(tmp_path):
    frame = write_frame(tmp_path / "a.gwf", 0, 8, {"H1:STRAIN": samples(0, 8)})
    assert_holds(read(frame.rename(tmp_path / "L-L1_X-1000000000-8.hdf5"))["H1"])
    assert_holds(read(write_gwosc(tmp_path, "H1", 0, 8).rename(tmp_path / "data"))["H1"])
    assert "not L1" in refusal(read, f"L1:{tmp_path / 'data'}")


def test_brackets_and_spaces_in_paths(tmp_path):
    write_seconds(tmp_path / "plain", "H1", range(8))
    folder = (tmp_path / "plain").rename(tmp_path / "run [1] é*")
    for argument in (folder, f"{folder}/*.gwf", f"H1:{folder}"):
        assert_holds(read(argument)["H1"])
    assert_holds(read(folder / f"H-H1_llhoft-{START + 3}-1.gwf")["H1"], 3, 4)


@pytest.mark.parametrize("suffix", ["hdf5", "gwf", "txt", "csv"])
def test_what_gwpy_writes(tmp_path, suffix):
    from gwpy.timeseries import TimeSeries

    path = tmp_path / f"data.{suffix}"
    TimeSeries(samples(0, 8), t0=START, sample_rate=RATE, name="L1:X", channel="L1:X").write(str(path))
    assert_holds(read(f"L1:{path}" if suffix in ("txt", "csv") else path)["L1"])


def test_wav_through_gwpy(tmp_path):
    from scipy.io import wavfile

    wavfile.write(path := tmp_path / f"H-H1_SOUND-{START}-8.wav", RATE, samples(0, 8))
    assert_holds(read(path)["H1"])
    assert "no start time" in refusal(read, path.rename(tmp_path / "H1.wav"))
    (path := tmp_path / "H1.bin").write_bytes(bytes(3) + bytes(range(256)))
    assert "gwpy cannot read it" in refusal(read, path)


def test_a_float_start_is_put_back_on_the_sample_grid(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["strain"] = np.ones(8000, "f4")
        file["strain"].attrs.update(x0=START + 2.123, dx=0.001 * (1 + 2e-16))
    strain = read(f"V1:{path}")["V1"]
    assert (strain.start_ns, strain.rate) == ((START + 2) * SECOND + 123_000_000, 1000)
    assert "IFO:" in refusal(read, path)


@each_saving
def test_gwosc_text(tmp_path, save):
    (path := tmp_path / "data.txt.gz").write_bytes(gzip.compress(save(GWOSC_TEXT), 1))
    assert_holds(read(path)["V1"])


def test_gwosc_text_from_a_spreadsheet(tmp_path):
    (path := tmp_path / "data.txt").write_text(
        "Title\n" + GWOSC_TEXT.upper().replace(".", ",").replace("\n", ";\n")
    )
    assert_holds(read(path)["V1"])


def test_text_with_a_lost_or_broken_line_is_refused(tmp_path):
    lines, path = GWOSC_TEXT.splitlines(), tmp_path / "V1.txt"
    path.write_text("\n".join(lines[:100] + lines[101:]))
    assert "promises 2,048" in refusal(read, path)
    path.write_text("\n".join([*lines[:700], "oops", *lines[701:]]))
    assert "'oops'" in refusal(read, path)
    np.savetxt(path, np.delete([START + np.arange(8 * RATE) / RATE, samples(0, 8)], 700, axis=1).T)
    assert "steady" in refusal(read, path)


def test_channels_are_guessed_only_where_there_is_one_candidate(tmp_path):
    strain = samples(0, 8)
    channels = {
        "H1:A_STRAIN": 2 * strain,
        "H1:A_STRAIN_CLEAN": strain,
        "L1:A_STRAIN": strain,
        "L1:KAPPA": 2 * strain,
    }
    path = write_frame(tmp_path / f"HL-BOTH-{START}-8.gwf", 0, 8, channels)
    assert "--channel H1:NAME" in refusal(read, path)
    assert "no channel H1:B" in refusal(read, path, channels=["H1:B"])
    assert "IFO:NAME" in refusal(read, path, channels=["A_STRAIN"])
    both = read(path, channels=["H1:A_STRAIN_CLEAN"])
    assert_holds(both["H1"])
    assert_holds(both["L1"])
    assert list(read(path, disable_detectors=("h1",))) == list(read(f"L1:{path}")) == ["L1"]


def test_a_run_of_frames_is_joined_and_those_outside_the_span_are_not_opened(tmp_path):
    for detector in ("H1", "V1"):
        paths = write_seconds(tmp_path / detector, detector, range(8))
        for path in paths[:2] + paths[6:]:
            path.write_bytes(b"rubbish")
    (tmp_path / "H1" / "samples.hdf5").write_bytes(b"not strain")
    strain = read(tmp_path)
    assert_holds(strain["H1"])
    assert_holds(strain["V1"])
    assert not strain["H1"].gaps
    assert [file.path for file in list_files(f"{tmp_path}/V1/*") if file.overlaps(span(2, 6))] == paths[2:6]


@each_saving
@pytest.mark.parametrize(
    "line",
    [
        "H H1_llhoft {start} 1 file://localhost{url}",
        "- - - - {path}",
        "{path} {start}.000 1 0 0",
        "{relative}",
    ],
)
def test_caches(tmp_path, line, save):
    write_seconds(tmp_path / "plain", "H1", range(1, 7))
    paths = sorted((tmp_path / "plain").rename(tmp_path / "my données").iterdir())
    lines = [
        line.format(
            start=START + second, url=path.as_uri()[7:], path=path, relative=path.relative_to(tmp_path)
        )
        for second, path in enumerate(paths, start=1)
    ]
    paths[0].unlink()
    (cache := tmp_path / "frames.list").write_bytes(save("My frames\n" + "\n".join(reversed(lines))))
    assert_holds(read(cache)["H1"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "lists no files"),
        (f"H X {START} 8 /absent/a.gwf", "no such file"),
        (f"H X {START} 8 osdf:///a.gwf", "not a local file"),
        (f"H X {START} 8 /absent/a.gwf\nH X", "line 2"),
    ],
)
def test_bad_caches(tmp_path, text, cause):
    (cache := tmp_path / "frames.lcf").write_text(text)
    assert cause in refusal(read, cache)


@pytest.mark.parametrize("lost", [2, 3, 5])
def test_a_missing_frame_is_a_named_gap(tmp_path, lost):
    write_seconds(tmp_path, "L1", [second for second in range(8) if second != lost])
    strain = read(tmp_path)["L1"]
    assert_holds(strain, missing=[lost])
    assert strain.gaps == ((*span(lost, lost + 1), "no file covers it"),)


def test_several_frames_in_one_file(tmp_path):
    path = tmp_path / "a.gwf"
    file = lalframe.FrameUFrFileOpen(str(path), "w")
    for second in (0, 1, 2, 4, 5, 6):
        lalframe.FrameUFrameHWrite(
            file, make_frame(second, second + 1, {"H1:X": samples(second, second + 1)})
        )
    del file  # closes it
    assert_holds(read(path)["H1"], missing=[3])


def test_data_that_stop_short_are_not_padded(tmp_path):
    assert_holds(read(write_gwosc(tmp_path, "H1", 3, 5))["H1"], 3, 5)


def test_a_trigger_outside_the_data(tmp_path):
    early, good = write_gwosc(tmp_path, "L1", 0, 8), write_gwosc(tmp_path, "H1", 90, 110)
    assert f"ends at GPS {START + 8}, 95.0 s before" in refusal(read, early, window=(100, 104))
    assert "--disable-detector L1" in refusal(read, early, good, window=(100, 104))
    with collect_warnings() as given:  # in an archive, a detector may simply have been off
        assert list(read(tmp_path, window=(100, 104))) == ["H1"]
    assert "L1 is left out" in given[0]
    assert "not disabled" in refusal(read, good, window=(100, 104), disable_detectors=("H1",))


def test_overlapping_files_must_agree(tmp_path):
    first = write_gwosc(tmp_path, "H1", 0, 5)
    assert_holds(read(first, write_gwosc(tmp_path, "H1", 3, 8), first)["H1"])
    assert "different H1 strain" in refusal(
        read, first, write_gwosc(tmp_path, "H1", 4, 8, values=samples(5, 9))
    )
    assert "512 Hz" in refusal(read, first, write_gwosc(tmp_path, "H1", 5, 8, rate=512))


@pytest.mark.parametrize(
    ("detector", "bit", "reason"),
    [("H1", 0, "not observing"), ("L1", 1, "not observing"), ("V1", 10, "CAT1")],
)
def test_state_vectors_veto_strain(tmp_path, detector, bit, reason):
    write_seconds(tmp_path, detector, range(8), lambda second: 0x7FF ^ (second in (3, 4)) << bit)
    strain = read(tmp_path)[detector]
    assert_holds(strain, missing=[3, 4])
    ((*gap, why),) = strain.gaps
    assert tuple(gap) == span(3, 5)
    assert reason in why
    assert_holds(read(tmp_path, check_quality=False)[detector])


@pytest.mark.parametrize(("state", "count"), [(0x7FF ^ 1 << 6, 1), (0x7FF ^ 1 << 5, 0), (3, 0)])
def test_a_hardware_injection_is_a_warning(tmp_path, state, count):
    write_seconds(tmp_path, "H1", range(8), lambda second: state)
    with collect_warnings() as given:
        assert_holds(read(tmp_path)["H1"])
    assert ["hardware injection" in line for line in given] == [True] * count


def test_quality_masks_are_read_by_their_bit_names(tmp_path):
    quality = ["DATA", "BURST_CAT1", "CBCLOW_CAT1"], [7, 7, 0, 5, 3, 7, 7, 7]
    injections = ["HW", "HW_CBC"], [0, 0, 0, 0, 0, 3, 0, 0]
    with collect_warnings() as given:
        strain = read(write_gwosc(tmp_path, "H1", 0, 8, quality=quality, injections=injections))["H1"]
    assert_holds(strain, missing=[2, 4])
    assert ["no data" in strain.gaps[0][2], "CBCLOW_CAT1" in strain.gaps[1][2]] == [True, True]
    assert f"GPS {START + 5} to {START + 6}" in given[0]


def test_quality_masks_in_open_data_frames(tmp_path):
    mask = np.array([127, 127, 127, 125, 3, 127, 127, 127], "i4")
    channels = {"H1:GWOSC-4KHZ_R1_STRAIN": samples(0, 8), "H1:GWOSC-4KHZ_R1_DQMASK": mask}
    assert_holds(read(write_frame(tmp_path / "a.gwf", 0, 8, channels))["H1"], missing=[3])


def peak_memory(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_only_the_span_of_a_long_hdf5_file_is_read(tmp_path):
    rate = 16384
    with h5py.File(path := tmp_path / "H1.hdf5", "w") as file:
        dataset = file.create_dataset("strain/Strain", (4096 * rate,), "f8", chunks=(rate,))  # 537 MB in all
        dataset.attrs.update(Xstart=START, Xspacing=1 / rate)
        dataset[3000 * rate : 3004 * rate] = samples(3000, 3004, rate)
    strain, peak = peak_memory(lambda: read(path, window=(3000, 3004))["H1"])
    np.testing.assert_array_equal(strain.samples, samples(3000, 3004, rate))
    assert peak < 10e6


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_long_frame_read_in_part_matches_lalframe(tmp_path, monkeypatch, dtype):
    noise = np.random.default_rng(0).normal(size=4096 * RATE).astype(dtype)
    path = write_frame(tmp_path / "a.gwf", 0, 4096, {"H1:OTHER": noise[:4096], "H1:STRAIN": noise})
    monkeypatch.setattr(gwf, "LONG_FILE", 2**40)
    whole = read(path, window=(2040, 2056))["H1"]
    monkeypatch.setattr(gwf, "LONG_FILE", 0)
    part = read(path, window=(2040, 2056))["H1"]
    assert part.start_ns == whole.start_ns
    for values in (
        part.samples,
        whole.samples,
        find_vector(path, "H1:STRAIN").read(slice(2040 * RATE, 2056 * RATE)),
    ):
        np.testing.assert_array_equal(values, noise[2040 * RATE : 2056 * RATE])


def damaged(data, count, seed=0):
    rng = random.Random(seed)
    for attempt in range(count):
        changed, place = bytearray(data), rng.randrange(40, len(data))
        changed[place] ^= 1 << rng.randrange(8)
        yield changed if attempt % 4 else data[:place]


def test_damaged_frames_are_refused_without_noise(tmp_path, capfd):
    path = write_frame(tmp_path / "a.gwf", 0, 8, {"H1:STRAIN": samples(0, 8)})
    for data in damaged(path.read_bytes(), 24):
        path.write_bytes(data)
        assert "a.gwf is a damaged" in refusal(read, path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kept", [0, 1000])
@pytest.mark.parametrize("kind", ["gwf", "hdf5"])
def test_strain_with_a_damaged_file_is_freed_as_soon_as_it_is_dropped(tmp_path, kind, kept):
    if kind == "gwf":
        write_seconds(tmp_path, "H1", range(8))
    else:
        for second in range(8):
            write_gwosc(tmp_path, "H1", second, second + 1)
    os.truncate(next(tmp_path.glob(f"*-{START + 3}-1.{kind}")), kept)
    gc.disable()
    try:
        strain = read(tmp_path)["H1"]
        assert_holds(strain, missing=[3])
        held = weakref.ref(strain.samples)
        del strain
        assert held() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("kind", ["gwf", "hdf5", "text", "cache"])
def test_fuzzed_files_without_a_checksum_never_crash(tmp_path, monkeypatch, capfd, kind):
    monkeypatch.setattr(gwf, "LONG_FILE", 0)
    frame = write_frame(tmp_path / "a.gwf", 0, 8, {"H1:STRAIN": np.ones(8 * RATE)})
    hdf5 = write_gwosc(tmp_path, "H1", 0, 8, rate=16, quality=(["DATA"], [1] * 8))
    originals = {
        "gwf": frame.read_bytes(),
        "hdf5": hdf5.read_bytes(),
        "text": (GWOSC_HEADER.replace(str(RATE), "16") + "1\n" * 128).encode(),
        "cache": f"# {'-' * 40}\nH H1_X {START} 8 {hdf5.name}\n{hdf5.name} {START} 8 0 0".encode(),
    }
    path, outcomes = tmp_path / "fuzzed", set()
    for data in damaged(originals[kind], 60 if kind == "gwf" else 200):
        path.write_bytes(data)
        try:
            read(path)
            outcomes.add("read")
        except InputError as error:
            assert "\n" not in str(error)
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
    assert capfd.readouterr() == ("", "")


def test_a_crash_in_the_child_cuts_the_results_short():
    assert isolated_map(lambda job: job or os.abort(), [1, 2, 0, 3]) == [1, 2]
    with pytest.raises(ZeroDivisionError):
        isolated_map(lambda job: 1 / job, [1, 0])


@pytest.mark.parametrize(
    ("case", "gps", "name", "other"),
    [
        ("GW150914", 1126259462, "H-H1_LOSC*.hdf5", "H-H1_LOSC*.gwf"),
        ("GW150914", 1126259462, "L-L1_LOSC*.hdf5", "L-L1_LOSC*.gwf"),
        ("GW170814", 1186741861, "V-V1*.hdf5", "V-V1*.txt.gz"),
    ],
)
def test_real_files_hold_the_same_samples_in_each_format(shared, case, gps, name, other):
    folder, window = shared / "cases" / case, ((gps - 6) * SECOND, (gps + 2) * SECOND)
    with collect_warnings() as given:
        (first,), (second,) = (
            read_strain([path], window, gps * SECOND).values()
            for path in (folder / name, folder / "other" / other)
        )
    assert (first.start_ns, first.rate, len(first.samples)) == (second.start_ns, 4096, 8 * 4096)
    np.testing.assert_allclose(first.samples, second.samples, rtol=1e-15, equal_nan=False)
    assert not given
