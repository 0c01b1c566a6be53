"""A map's warnings and its name reach everything that is made from it."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
from astropy.io import fits

from fastsky.api.results import write_results
from fastsky.cli.main import run
from fastsky.core import advice
from fastsky.core.notices import Notice
from fastsky.observing.canvas import file_title
from fastsky.observing.maps import read_map
from fastsky.observing.picture import annotations_of, mass_panels
from tests.helpers.cli import QUICK, localization, refuse, succeed, write_inputs


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def warned(*codes):
    return replace(localization(), warnings=tuple(Notice.of(code, "A sentence.") for code in codes))


def test_the_advice_covers_the_manuals_codes_and_agrees_on_which_are_grave():
    page = (Path(__file__).parents[2] / "docs/reference/warnings.md").read_text()
    cells = " ".join(line.split("|")[1] for line in page.splitlines() if line.startswith("|"))
    assert set(re.findall("`(.+?)`", cells)) == {*advice.GRAVE, *advice.NOT_ASTROPHYSICAL, *advice.MILD}
    assert set(re.findall(r"\*\*`(.+?)`\*\*", cells)) == set(advice.GRAVE)


@pytest.mark.parametrize(
    ("codes", "level", "words"),
    [
        ([], "good", "no check found a fault"),
        (["one-detector"], "caution", "with care"),
        (["one-detector", "poor-fit"], "bad", "may be wrong"),
        (["poor-fit", "no-signal"], "bad", "no signal"),
        (["time-slide"], "bad", "Do not observe"),
        (["from-a-later-version"], "bad", "may be wrong"),
    ],
)
def test_verdict(codes, level, words):
    assert advice.verdict(codes).level == level
    assert words in advice.verdict(codes).words


def test_every_printout_json_export_and_picture_has_the_warnings(capsys):
    codes = ["band-cut", "poor-fit"]
    write_results(warned(*codes), "m.fits", alert="a.json")
    capsys.readouterr()
    assert json.loads(Path("a.json").read_text())["warning_codes"] == codes
    for command in (
        "summary m.fits --moc=r.fits --flat=f.fits --nside=16",
        "compare a.json f.fits --product=p.fits -q",
    ):
        printed = succeed(capsys, *command.split())
        assert "Do not trust this map" in printed
        assert printed.index("poor-fit") < printed.index("band-cut")
    for command in ("summary f.fits", "compare m.fits 10,20,30"):
        assert json.loads(succeed(capsys, *command.split(), "--json"))["warning_codes"] == codes
    assert read_map("p.fits").warning_codes == fits.getval("r.fits", "WARNINGS").split(",") == codes
    succeed(capsys, "plot", "m.fits", "-o", "p.svg")
    assert all(words in Path("p.svg").read_text() for words in ("Do not trust this map", *codes))


def test_a_map_of_the_first_release_tells_that_it_did_not_converge():
    write_results(replace(localization(), converged=False), "m.fits")
    fits.delval("m.fits", "WARNINGS", ext=1)
    assert read_map("m.fits").warning_codes == ["not-converged"]


def test_no_masses_are_drawn_without_a_signal():
    for code, drawn in (("poor-fit", True), ("no-signal", False)):
        result = warned(code)
        vars(result)["source"] = {"properties": {"HasNS": 1.0}}
        assert bool(mass_panels(annotations_of(result, None))) == drawn


@pytest.mark.parametrize(
    ("path", "title"),
    [
        ("maps/S190425z.multiorder.fits", "S190425z"),
        ("GW170817/coinc.xml.gz", "GW170817"),
        ("run.2.fits.gz", "run.2"),
        ("../trigger.json", ""),
        ("/dev/stdin", ""),
    ],
)
def test_a_files_name_as_a_title(path, title):
    assert file_title(path) == title


def test_the_id_names_every_output_and_a_coincs_number_names_nothing(capsys, tmp_path):
    coinc = Path(write_inputs(tmp_path / "in")[0]).with_name("coinc.xml.gz")
    flags = ["localize", str(coinc), *QUICK, "-q", "-o", "tonight.fits", "--summary=s.json", "--alert=a.json"]
    assert "Event     S1 b" in succeed(capsys, *flags, "--id", "S1 b")
    assert read_map("tonight.fits").title == json.loads(Path("s.json").read_text())["id"] == "S1 b"
    assert json.loads(Path("a.json").read_text())["superevent_id"] == "S1 b"
    assert "--id" in refuse(capsys, *flags, "--id", " ")

    assert run([*flags, "-d", "L1,V1"]) == 0
    assert "Warning   one-detector" in capsys.readouterr().out
    assert (read_map("tonight.fits").name, read_map("tonight.fits").title) == ("0", "tonight")
