"""Notices that we write, against the public schema; and maps read out of the public alerts."""

import base64
import gzip
import io
import json
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import fastavro
import jsonschema
import pytest
from ligo.skymap.io import read_sky_map

import fastsky
from fastsky.core.event import Origin
from fastsky.core.notices import Notice
from fastsky.io.triggers.read import read_triggers
from fastsky.observing.maps import read_map
from tests.helpers.cli import QUICK, localization, refuse, simulated, succeed

SCHEMAS = files("igwn_gwalert_schema")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def validate(notice):
    jsonschema.validate(notice, json.loads((SCHEMAS / "igwn.alerts.Alert.schema.json").read_text()))
    binary = notice | {"event": notice["event"] | {"skymap": base64.b64decode(notice["event"]["skymap"])}}
    fastavro.validate(
        binary, fastavro.parse_schema(json.loads((SCHEMAS / "igwn.alerts.Alert.avsc").read_text()))
    )


@pytest.mark.parametrize(
    ("name", "origin"),
    [
        ("S190426c-gstlal.xml", Origin(1.946941817633553e-08, "gstlal")),
        ("pycbc.xml", Origin(2.917615021551047e-06, "pycbc")),
        ("mbta.xml", Origin(4.006953918826065e-07, "MBTA")),
        ("GW170817-spiir.xml", Origin(0, "spiir")),
        ("GW170823-gracedb.json", Origin(1.73853319852316e-11, "gstlal", "O2VirgoTest")),
    ],
)
def test_each_searchs_rate_and_name_are_read(shared, name, origin):
    assert read_triggers(shared / "triggers" / name).trigger().origin == origin


def test_a_simple_trigger_may_state_them_too():
    text = b'{"gps_time": 1e9, "mass1": 9, "mass2": 9, "far": 1e-9, "pipeline": "mine", "search": "AllSky"}'
    assert read_triggers(text).trigger().origin == Origin(1e-9, "mine", "AllSky")


def test_a_real_coincs_notice_is_valid_and_holds_the_map(capsys, shared):
    coinc = shared / "triggers/GW170817-spiir.xml"
    succeed(capsys, "localize", coinc, *QUICK, "--id=S170817a", "-o", "m.fits", "--alert=a.json")
    notice = json.loads(Path("a.json").read_text())
    validate(notice)
    event = notice["event"]
    assert (event["time"], event["instruments"]) == ("2017-08-17T12:41:04.446Z", ["H1", "L1", "V1"])
    assert (event["properties"], event["classification"], event["search"]) == ({}, {}, "")
    inside = read_sky_map(io.BytesIO(base64.b64decode(event["skymap"])), moc=True)
    assert (inside == read_sky_map("m.fits", moc=True)).all()


def test_a_notice_has_the_source_in_the_alerts_terms_and_nothing_private():
    event, settings = (
        simulated()[0],
        fastsky.load_settings("online", {"sampler": {"effective_samples": 20_000}}),
    )
    trigger = replace(event.trigger, origin=Origin(4e-7, "gstlal", "AllSky", "S1"))
    result = fastsky.localize(replace(event, trigger=trigger, warnings=("/home/me/m=31.4159",)), settings)
    notice = json.loads(fastsky.to_bytes(result, "alert", settings=settings))
    validate(notice)
    told = notice["event"]
    assert (notice["superevent_id"], told["far"], told["significant"]) == ("S1", 4e-7, False)
    assert told["properties"]["HasNS"] == 0
    assert sum(told["mchirp_source"]["probabilities"]) == pytest.approx(1)
    header = base64.b64decode(told.pop("skymap"))[: 3 * 2880].decode("latin-1")
    for word in ("mass1", "spin1", "31.4159", "/home", "HISTORY"):
        assert word not in json.dumps(notice) + header

    silent = json.loads(fastsky.to_bytes(replace(result, warnings=(Notice.of("no-signal", ""),)), "alert"))
    assert [silent["event"][key] for key in ("properties", "classification", "mchirp_source")] == [
        {},
        {},
        None,
    ]


def test_nothing_is_invented_for_a_trigger_that_states_nothing(caplog):
    notice = json.loads(fastsky.to_bytes(localization(), "alert"))
    assert [notice["event"][key] for key in ("far", "significant", "pipeline")] == [None, None, ""]
    assert notice["superevent_id"] == ""
    assert "false-alarm rate" in caplog.text and "--id" in caplog.text


@pytest.mark.parametrize(
    "name", ["MS181101ab-ext-update.json", "MS181101ab-preliminary.avro", "S230528ay-preliminary.json"]
)
def test_a_public_alerts_map_is_read(shared, name):
    path = shared / "alerts" / name
    if path.suffix == ".json":
        content = base64.b64decode(json.loads(path.read_text())["event"]["skymap"])
    else:
        content = next(fastavro.reader(io.BytesIO(path.read_bytes())))["event"]["skymap"]
    table, found = read_sky_map(io.BytesIO(content), moc=True), read_map(path)
    assert found.title == name.split("-")[0]
    assert sorted(found.skymap.probdensity) == pytest.approx(sorted(table["PROBDENSITY"]), rel=1e-5)


def test_an_alert_however_it_was_saved():
    text = fastsky.to_bytes(localization(), "alert").decode()
    for content in (text.replace("\n", "\r\n").encode("utf-16"), gzip.compress(text.encode("utf-8-sig"))):
        Path("a").write_bytes(content)
        assert read_map("a").skymap.area(0.9) == pytest.approx(localization().skymap.area(0.9))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'{"alert_type": "RETRACTION", "event": null}', "retraction"),
        (b'{"event": {"skymap": null}}', "holds no map"),
        (b'{"event": {"skymap": "U0lNU"}}', "base64"),
        (b'{"event": {"skymap": "U0lNUExF"}}', "not a whole HEALPix"),
        (b'{"event": {"skymap": "U0l', "not valid JSON"),
        (b"Obj\x01\x04\x14avro.co", "Avro"),
        (b"\x89PNG\0\0\0", "not a FITS file or an alert"),
    ],
)
def test_an_alert_without_a_map_is_refused(capsys, content, words):
    Path("a").write_bytes(content)
    assert words in refuse(capsys, "summary", "a")
