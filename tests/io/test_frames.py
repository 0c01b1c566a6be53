"""Frames as the detectors write them: their channels, state vectors and versions."""

import lalframe
import numpy as np
import pytest

from fastsky import read_event
from fastsky.core.event import Single, Template, Trigger
from fastsky.core.notices import codes_of, collect_warnings
from fastsky.io.strain import read as reading
from fastsky.io.strain.pieces import strain_axis
from fastsky.io.strain.read import read_strain
from fastsky.settings.input import InputSettings
from fastsky.simulation.scene import load_scene
from tests.helpers.input_files import (
    RATE,
    SECOND,
    START,
    make_frame,
    refusal,
    samples,
    write_frame,
    write_gwosc,
    write_seconds,
)
from tests.io.test_strain import assert_holds, read

STRAIN, STATE = "V1:Hrec_hoft_16384Hz", "V1:DQ_ANALYSIS_STATE_VECTOR"
CLEAN = "H1:GDS-CALIB_STRAIN_CLEAN"


def test_kagra_s_state_vector(tmp_path):
    good = 0xFFE  # with either parity in bit 0
    states = np.array([good, good, good + 1, good - 2, good - 8, good - 256, good, good], "u4")
    channels = {"K1:CAL-CS_PROC_C00_STRAIN_DBL_DQ": samples(0, 8), "K1:DET-DQ_STATE_VECTOR": states}
    with collect_warnings() as given:
        strain = read(write_frame(tmp_path / "a.gwf", 0, 8, channels))["K1"]
    assert_holds(strain, missing=[3, 4])
    assert [reason.split()[-1] for _, _, reason in strain.gaps] == ["locked", "observing"]
    assert codes_of(given) == ("hardware-injection",)


@pytest.mark.parametrize("one_file", [True, False])
@pytest.mark.parametrize(
    ("lost", "missing", "words"), [(STRAIN, [3], "gap"), (STATE, [], "quality is unknown")]
)
def test_a_frame_that_lacks_a_channel(tmp_path, one_file, lost, missing, words):
    file = lalframe.FrameUFrFileOpen(str(tmp_path / "all.gwf"), "w") if one_file else None
    for second in range(8):
        channels = {STRAIN: samples(second, second + 1), STATE: np.full(16, 0x7FF, "f4")}
        if second == 3:
            del channels[lost]
        if one_file:
            lalframe.FrameUFrameHWrite(file, make_frame(second, second + 1, channels))
        else:
            write_frame(tmp_path / f"V-V1Online-{START + second}-1.gwf", second, second + 1, channels)
    del file
    with collect_warnings() as given:
        assert_holds(read(tmp_path)["V1"], missing=missing)
    (warning,) = given
    assert words in warning and f"GPS {START + 3} to {START + 4}" in warning


def test_another_channel_never_fills_in_for_the_strain(tmp_path):
    for second, name in enumerate([STRAIN, STRAIN, "V1:LSC_DARM", STRAIN], start=2):
        write_frame(tmp_path / f"{second}.gwf", second, second + 1, {name: samples(second, second + 1)})
    assert "V1:LSC_DARM" in refusal(read, tmp_path)
    assert_holds(read(tmp_path, channels=[STRAIN])["V1"], missing=[4])


def test_the_trigger_s_channel_is_the_default(tmp_path):
    channels = {"H1:GDS-CALIB_STRAIN": np.ones(64 * RATE), CLEAN: np.full(64 * RATE, 2.0)}
    path = write_frame(tmp_path / "a.gwf", 0, 64, channels)

    def level(searched, **more):
        trigger = Trigger((START + 40) * SECOND, Template(30, 20), singles={"H1": Single(channel=searched)})
        return read_event(trigger, path, **more).strain["H1"].samples[0]

    assert level(CLEAN) == level(CLEAN[3:]) == 2
    assert level(CLEAN, channel="H1:GDS-CALIB_STRAIN") == 1
    assert "--channel" in refusal(level, "GDS-CALIB_STRAIN_INJ1_O3Replay")


def test_a_coinc_s_rows_name_their_channels(shared):
    from fastsky.io.triggers.read import read_triggers

    singles = read_triggers(shared / "triggers/S190426c-gstlal.xml").trigger().singles
    assert singles["V1"].channel.startswith("Hrec_hoft_16384Hz")


def test_version_9_holds_what_lalframe_reads_from_version_8(shared, tmp_path):
    (new,), (old,) = ((shared / "failing/frames" / name).iterdir() for name in ("version-9", "four-channels"))
    span = 1400047505 * SECOND, 1400047512 * SECOND

    def strain(path):
        return read_strain([path], span, span[0], channels=[CLEAN])["H1"]

    with collect_warnings() as given:
        first, second = strain(new), strain(old)
    assert (first.start_ns, first.rate, given) == (second.start_ns, second.rate, [])
    np.testing.assert_array_equal(first.samples, second.samples)

    data, copy = new.read_bytes(), tmp_path / "a.gwf"
    copy.write_bytes(data[:-5000])
    assert "unfinished" in refusal(strain, copy)
    copy.write_bytes(data[:5] + b"\x0a" + data[6:])
    assert "version 10" in refusal(strain, copy)
    # Another compression, in a file without a checksum.
    packed = data.replace(b"CLEAN\0\x02\x80", b"CLEAN\0\x08\x80")
    copy.write_bytes(packed[:39] + b"\0" + packed[40:])
    assert "version 9" in (message := refusal(strain, copy)) and "convert it" in message


def test_ligo_india_under_bilby_s_name(tmp_path):
    frame = write_frame(tmp_path / "a.gwf", 0, 8, {"A1:STRAIN": samples(0, 8)})
    for path in (frame, write_gwosc(tmp_path, "A1", 0, 8)):
        for argument in (path, f"A1:{path}"):
            assert "LIGO-India is I1" in refusal(read, argument)
        assert_holds(read(f"I1:{path}")["I1"])
    both = write_frame(tmp_path / "b.gwf", 0, 8, {"H1:STRAIN": samples(0, 8), "A1:STRAIN": samples(0, 8)})
    assert "LIGO-India is I1" in refusal(read, both)


@pytest.mark.parametrize(("name", "kind"), [("X1", "bar"), ("N1", "bar"), ("C1", "prototype")])
def test_no_bar_or_prototype_is_taken(tmp_path, name, kind):
    assert f"{kind} to LAL" in refusal(read, write_gwosc(tmp_path, name, 0, 8))


def test_a_listed_file_may_expire_before_it_is_opened(tmp_path, monkeypatch):
    listing = reading.list_files

    def list_and_expire(pattern):
        files = listing(pattern)
        paths[3].unlink()
        return files

    monkeypatch.setattr(reading, "list_files", list_and_expire)
    for argument in (tmp_path, tmp_path / "*.gwf"):
        paths = write_seconds(tmp_path, "H1", range(8))
        assert_holds(read(argument)["H1"], missing=[3])
    paths = write_seconds(tmp_path, "H1", range(8))
    assert "no such file" in refusal(read, paths[3])


@pytest.mark.parametrize("name", ["default.gwf", "vetoed.gwf"])
def test_version_9_in_other_compressions_keeps_its_samples_and_vetoes(shared, name):
    """FrameCPP wrote these from the simulation, with a state vector that says "not observing"."""
    simulated = load_scene(shared / "failing/signals/lighter-first.toml").simulate()[0].strain["H1"]
    span = simulated.start_ns, simulated.start_ns + 16 * SECOND
    given = [shared / "failing/frames/version-9-compressed" / name], span, span[0]
    unchecked = read_strain(*given, settings=InputSettings(check_quality=False))["H1"]
    np.testing.assert_allclose(unchecked.samples, simulated.samples, rtol=0, atol=1e-27)
    assert np.isnan(read_strain(*given)["H1"].samples).all()


def test_a_state_vector_that_cannot_be_unpacked_is_not_passed_over(shared, tmp_path):
    data = (shared / "failing/frames/version-9-compressed/vetoed.gwf").read_bytes()
    data = data.replace(b"VECTOR\0\x04\x80", b"VECTOR\0\x08\x80")
    (tmp_path / "a.gwf").write_bytes(data[:39] + b"\0" + data[40:])  # without its checksum
    span = 1399999988 * SECOND, 1400000004 * SECOND
    assert "framecpp_compressor" in refusal(read_strain, [tmp_path / "a.gwf"], span, span[0])


@pytest.mark.parametrize("lost", [[2], [3, 4], [5]])
@pytest.mark.parametrize("left", [0, 2, 900])
def test_a_damaged_frame_among_others_is_a_gap(tmp_path, lost, left):
    paths = write_seconds(tmp_path, "H1", range(8))
    for second in lost:
        paths[second].write_bytes(paths[second].read_bytes()[:left])
    with collect_warnings() as given:
        assert_holds(read(tmp_path)["H1"], missing=lost)
    assert [each.code for each in given] == ["damaged-frame"] and str(paths[lost[0]]) in given[0]
    assert str(paths[lost[0]]) in refusal(read, paths[lost[0]])


@pytest.mark.parametrize(
    ("rate", "step"),
    [
        *((rate, (1.4e9 + 1 / rate) - 1.4e9) for rate in (1000, 3000, 4000, 10_000, 20_000)),
        (1000, (0.9e9 + 1e-3) - 0.9e9),
        (1000, float(np.float32(1e-3))),
        (4096, 0.000244),
        (16384, 0.000061035),
        (4096 / 3, 3 / 4096),
        (1234.5, 1 / 1234.5),
    ],
)
def test_a_rounded_step_gives_the_true_rate(rate, step):
    assert strain_axis(1400000000 * SECOND, step, round(18 * rate), "a").rate == pytest.approx(
        rate, rel=1e-12
    )


def test_a_rounded_step_that_could_be_several_rates_is_refused():
    assert "Hz, which looks like" in refusal(
        strain_axis, 1400000000 * SECOND, (1.4e9 + 1 / 7777) - 1.4e9, 100_003, "a"
    )
