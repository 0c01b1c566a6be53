"""Simple, GraceDB and LIGO-LW triggers."""

import gzip
import json
import random
import re
import warnings

import numpy as np
import pytest

from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.core.notices import collect_warnings
from fastsky.io.event import read_event
from fastsky.io.spectra.psd import read_spectra
from fastsky.io.triggers.read import read_triggers
from tests.helpers.input_files import SECOND, START, each_saving, refusal, write_coincs

JSON = (
    '{\n"gps_time": 1187008882.123456789,\n"mass1": 30,\n"mass2": 2.5e1,\n"spin1z": -0.5,\n"id": "café"\n}\n'
)
TOML = 'gps_time = 1_187_008_882.123456789\nmass1 = 30\nmass2 = 25.0\nspin1z = -0.5\nid = "café"\n'
ROW = {"end_time": START, "end_time_ns": 5, "mass1": 30.0, "mass2": 25.0, "snr": 8.0, "coa_phase": 1.0}


def trigger_of(tmp_path, content, **options):
    path = tmp_path / "trigger"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_triggers(path).trigger(**options)


def gracedb(rows, pipeline="gstlal"):
    return json.dumps({"graceid": "G1", "pipeline": pipeline, "extra_attributes": {"SingleInspiral": rows}})


@pytest.fixture(scope="module")
def coinc_text(tmp_path_factory):
    write_coincs(path := tmp_path_factory.mktemp("coinc") / "coinc.xml", count=2)
    return path.read_text()


@each_saving
@pytest.mark.parametrize("text", [JSON, TOML, "My event\n" + JSON, "My event\n" + TOML], ids=range(4))
def test_simple_trigger_keeps_nanoseconds_however_it_was_saved(tmp_path, text, save):
    trigger = trigger_of(tmp_path, save(text))
    assert (trigger.gps_ns, trigger.id) == (1187008882_123456789, "café")
    assert trigger.template == Template(30, 25, spin1z=-0.5)


def test_letter_case_quoted_numbers_and_blanks(tmp_path):
    text = '{"GPS_Time": " 1187008882.5 ", "MASS1": "30", "Mass2": 25, "spin1z": null, "F-Low": ""}'
    trigger = trigger_of(tmp_path, text)
    assert (trigger.gps_ns, trigger.template) == (1187008882_500000000, Template(30, 25))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"spin1z"', '"spin_1z"', "Did you mean spin1z"),
        ('"mass1": 30,', "", "no mass1"),
        ('"gps_time": 1187008882.123456789,', "", "no gps_time"),
        ("30", "-30", "not a possible mass"),
        ("30", "NaN", "not a possible mass"),
        ("30", '"30,5"', "not a number"),
        ("30", "true", "single number"),
        ("30", '30, "mass1": 31', "twice"),
        ("30", '30, "MASS1": 31', "twice"),
        ("30", '30, "format_version": 2', "format_version"),
        ("1187008882.123456789", "1187008882123", "not a GPS time"),
        ("-0.5", "1.5", "at most 1"),
        ("}", "", "not valid JSON"),
        ("30", "[" * 100_000, "not valid JSON"),
        (JSON, "", "empty"),
        (JSON, f"[{JSON}, {JSON}]", "list of 2"),
        ("30", "30" + " " * 2**22, "limit of 4 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_simple_triggers(tmp_path, old, new, cause):
    message = refusal(trigger_of, tmp_path, JSON.replace(old, new))
    assert cause in message
    assert str(tmp_path) in message


def test_an_unrelated_key_is_named_and_ignored(tmp_path):
    with collect_warnings() as given:
        assert trigger_of(tmp_path, TOML + "ifar = 1e9").template.mass1 == 30
    assert len(given) == 1
    assert "'ifar'" in given[0]


def test_a_flag_mends_the_file(tmp_path):
    early = TOML + "f_high = 18"
    assert "f_high" in refusal(trigger_of, tmp_path, early)
    template = trigger_of(tmp_path, early, template={"f_low": 10, "approximant": None}).template
    assert (template.f_low, template.f_high) == (10, 18)


@pytest.mark.parametrize(
    ("pipeline", "phase"), [("gstlal", -1), ("MBTAOnline", -1), ("spiir", -1), ("pycbc", 1)]
)
def test_gracedb_event(tmp_path, pipeline, phase):
    event = gracedb([ROW | {"ifo": "H1", "f_final": 32}, {"ifo": "K1"}], pipeline)
    for text in (event, f'{{"alert_type": "new", "object": {event}}}'):
        trigger = trigger_of(tmp_path, text)
        assert (trigger.id, trigger.gps_ns) == ("G1", START * SECOND + 5)
        assert trigger.template == Template(30, 25, f_high=32)
        assert (trigger.singles["H1"].phase, trigger.singles["K1"].snr) == (phase, None)


def test_trigger_time_follows_the_loud_detectors(tmp_path):
    peaks = {"H1": (20, 0), "L1": (10, 5), "V1": (4, 80)}  # SNR and milliseconds: V1's peak is noise
    rows = [ROW | {"ifo": name, "snr": snr, "end_time_ns": lag * 10**6} for name, (snr, lag) in peaks.items()]
    assert trigger_of(tmp_path, gracedb(rows)).gps_ns == START * SECOND + 10**6


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([], "no template"),
        ([ROW | {"ifo": "H1"}, ROW | {"ifo": "L1", "mass2": 24}], "disagree on mass2"),
        ([ROW | {"ifo": "H1"}] * 2, "two rows for H1"),
        ([ROW | {"ifo": "Z9"}], "not a detector"),
        ([ROW | {"ifo": "H1", "end_time": None}], "no time"),
    ],
)
def test_bad_gracedb_events(tmp_path, rows, cause):
    assert cause in refusal(trigger_of, tmp_path, gracedb(rows))


@pytest.mark.parametrize("base64", [False, True])
@pytest.mark.parametrize("program", ["pycbc", "gstlal_inspiral", "MBTAOnline", "sgnl-inspiral"])
def test_coinc_comes_out_in_our_convention(tmp_path, program, base64):
    stored = write_coincs(path := tmp_path / "coinc.xml.gz", program, base64=base64, f0=18.0)
    event = read_event(path)
    single = event.trigger.singles["L1"]
    np.testing.assert_allclose(single.series, stored if program == "pycbc" else stored.conj(), rtol=1e-7)
    assert single.phase == (0.5 if program == "pycbc" else -0.5)
    assert single.gps_ns == event.trigger.gps_ns == (START + 20) * SECOND + 123_456_789
    assert (single.series_start_ns, single.series_step) == (single.gps_ns - 7_812_500, 1 / 512)
    assert event.trigger.template == Template(30, 20, spin1z=0.25)
    for spectrum in (event.spectra["H1"], read_spectra([path])["L1"]):
        assert spectrum.frequencies.tolist() == list(range(18, 50, 4))  # from f0, not from the stored column
        np.testing.assert_allclose(spectrum.values, 1e-46 * np.arange(1, 9), rtol=1e-14)
    assert not event.warnings


@each_saving
def test_a_coinc_is_the_same_however_it_was_saved(tmp_path, coinc_text, save):
    clean = trigger_of(tmp_path, coinc_text, coinc_id=8)
    saved = trigger_of(tmp_path, save(coinc_text.replace("quotes", "café")), coinc_id=8)
    assert (saved.gps_ns, saved.template) == (clean.gps_ns, clean.template)
    np.testing.assert_array_equal(saved.singles["H1"].series, clean.singles["H1"].series)


def test_one_bad_coinc_spoils_no_other(tmp_path, coinc_text):
    (path := tmp_path / "coinc.xml").write_text(coinc_text.replace(",30,20,", ",30,19,", 1))
    file = read_triggers(path)
    assert file.ids == ["7", "8"]  # 999 links an injection
    assert "coinc 7" in refusal(file.trigger, 7)
    assert read_event(file, coinc_id="coinc_event:coinc_event_id:8").trigger.template.mass1 == 31
    assert "--coinc-event-id" in refusal(read_event, path)
    assert "no coinc 9" in refusal(read_event, path, coinc_id=9)


def test_a_time_slide_moves_rows_and_series_alike(tmp_path):
    write_coincs(path := tmp_path / "coinc.xml", slide=5.0)
    event = read_event(path)
    hanford, livingston = event.trigger.singles.values()
    assert (hanford.gps_ns, hanford.series_start_ns) == (livingston.gps_ns, livingston.series_start_ns)
    assert "L1 by 5 s" in event.warnings[0]


def test_an_offline_coinc_points_to_its_psd_file(tmp_path):
    write_coincs(path := tmp_path / "coinc.xml", psds=False, reference="psd.xml.gz")
    assert "no PSD for H1, L1" in refusal(read_event, path)
    write_coincs(tmp_path / "psd.xml.gz")
    assert list(read_event(path).spectra) == ["H1", "L1"]


def test_an_unknown_pipeline_has_no_phase_convention(tmp_path):
    write_coincs(path := tmp_path / "coinc.xml", "new_search")
    assert "'new_search'" in refusal(read_event, path)
    assert read_triggers(path).trigger().template.mass1 == 30


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "not well-formed"),
        (lambda text: "<html><body>Log in</body></html>", "not LIGO-LW"),
        (
            lambda text: '<!DOCTYPE a [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><LIGO_LW>&b;</LIGO_LW>',
            "entities",
        ),
        (lambda text: '<!DOCTYPE a [<!ENTITY a SYSTEM "other.xml">]><LIGO_LW>&a;</LIGO_LW>', "entities"),
        (lambda text: "<LIGO_LW>" * 100, "deep"),
        (lambda text: text.replace('"H1"', '"H1', 1), "quotation"),
        (lambda text: text.replace(',"H1",', ',"H1",,,', 1), "middle of a row"),
        (lambda text: text.replace(">9</Dim>", ">99999999999</Dim>"), "Dim elements"),
        (lambda text: re.sub(r"(0\.001953125) \S+", r"\1 nan", text), "NaN"),
    ],
)
def test_bad_xml(tmp_path, coinc_text, change, cause):
    assert cause in refusal(trigger_of, tmp_path, change(coinc_text), coinc_id=7)


def test_an_external_dtd_is_not_read(tmp_path, coinc_text):
    (dtd := tmp_path / "rules.dtd").write_text("<!this would not parse")
    text, count = re.subn(r'SYSTEM "[^"]*"', f'SYSTEM "{dtd}"', coinc_text)
    assert count == 1
    assert trigger_of(tmp_path, text, coinc_id=7).id == "7"


JUNK = ["", *',"\\é', "nan", "-1", "0", "1e999", "9" * 30, "<Dim/>", "<Table/>", "[]", "{}", "null", "&#10;"]


@pytest.mark.parametrize("kind", ["xml", "base64", "gracedb", "json", "toml", "gzip"])
def test_fuzzed_triggers_are_read_or_refused_in_one_line(tmp_path, coinc_text, kind):
    path = tmp_path / "fuzzed"
    texts = {"gracedb": gracedb([ROW | {"ifo": "H1"}, ROW | {"ifo": "L1"}]), "json": JSON, "toml": TOML}
    if kind == "base64":
        write_coincs(path, base64=True)
    text = path.read_text() if kind == "base64" else texts.get(kind, coinc_text)
    words = re.split(r"([\w.+-]+)", text)
    # Column definitions are most of a small document, and mostly unused.
    places = [i for i in range(len(words)) if "Column" not in words[max(i - 10, 0) : i + 1]]
    rng, outcomes = random.Random(0), set()
    for _ in range(400):
        changed = list(words)
        for place in rng.sample(places, rng.randint(1, 2)):
            changed[place] = rng.choice([*JUNK, words[rng.choice(places)], words[place] + " "])
        data = bytearray("".join(changed).encode())
        if kind == "gzip":
            data = bytearray(gzip.compress(data, 1))
            data[rng.randrange(len(data))] ^= rng.randrange(2)
        path.write_bytes(data)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                file = read_triggers(path)
                file.trigger(file.ids[0])
                file.spectra(file.ids[0])
            outcomes.add("read")
        except InputError as error:
            assert "\n" not in str(error)
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("name", "psd"),
    [
        ("triggers/GW170817-spiir.xml", "triggers/GW170817-spiir.xml"),
        ("triggers/five-detectors.xml", "triggers/five-detectors.xml"),
        ("triggers/gstlal-no-series.xml", "triggers/gstlal-no-series-psd.xml.gz"),
        ("triggers/S190426c-gstlal.xml", None),
        ("triggers/GW151226-gstlal.xml", None),
        ("triggers/pycbc.xml", None),
        ("cases/edge-on-hlvk/coinc.xml.gz", "cases/edge-on-hlvk/coinc.xml.gz"),
    ],
)
def test_real_coincs_match_ligo_skymap(shared, name, psd):
    from ligo.skymap.io.events import ligolw

    theirs = ligolw.open(str(shared / name), psd_file=psd and str(shared / psd))
    file, spectra = read_triggers(shared / name), read_spectra([shared / psd] if psd else [])
    assert file.ids == [str(key) for key in theirs]
    for trigger, event in zip(file, theirs.values(), strict=True):
        for key, value in event.template_args.items():
            assert (getattr(trigger.template, key.replace("f_final", "f_high")) or 0) == pytest.approx(
                value or 0
            )
        assert list(trigger.singles) == [single.detector for single in event.singles]
        for ours, single in zip(trigger.singles.values(), event.singles, strict=True):
            assert (ours.snr, ours.phase) == pytest.approx((single.snr, single.phase))
            assert ours.gps_ns / SECOND == pytest.approx(single.time, abs=3e-7, rel=0)
            assert (ours.series is None) == (single.snr_series is None)
            if ours.series is not None:
                series = single.snr_series
                np.testing.assert_allclose(ours.series, series.data.data, rtol=2e-7)
                assert (ours.series_start_ns, ours.series_step) == (series.epoch.ns(), series.deltaT)
            if psd:
                spectrum = spectra[single.detector]
                np.testing.assert_array_equal(spectrum.values, single.psd.data.data)
                assert spectrum.frequencies[3] == single.psd.f0 + 3 * single.psd.deltaF


@pytest.mark.parametrize(
    ("name", "gps", "mass1"),
    [
        ("mbta.xml", 1078903329.421, 1.0336996),
        ("GW170823-gracedb.json", 1187529256.518, 59.126324),
        ("gracedb-alert.json", 1338924113.078, 1.587142),
    ],
)
def test_real_triggers_that_ligo_skymap_does_not_read(shared, name, gps, mass1):
    file = read_triggers(shared / "triggers" / name)
    assert file.trigger().gps_ns / SECOND == pytest.approx(gps, abs=0.002, rel=0)
    assert file.trigger().template.mass1 == mass1
    assert "no PSD" in refusal(read_event, file)


def test_a_real_burst_event_has_no_template(shared):
    assert "no template" in refusal(read_triggers, shared / "triggers" / "gracedb-burst.json")
