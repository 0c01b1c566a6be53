"""The manual's examples, run as they are printed."""

from pathlib import Path

import pytest

import fastsky
from tests.helpers.manual import run_examples

DOCS = Path(__file__).parents[2] / "docs/reference"
MADE = {
    "usage.md maps.md": "demo.hdf5 alert.json python.json demo.png targets.csv joint.multiorder.fits",
    "bayestar.md": "maps/0.fits widened/0.fits refined.multiorder.fits",
}


@pytest.mark.parametrize("pages", MADE)
def test_examples(capsys, monkeypatch, tmp_path, pages):
    for page in pages.split():
        run_examples(DOCS / page, tmp_path, capsys, monkeypatch)
    assert [name for name in MADE[pages].split() if not Path(name).stat().st_size] == []


GUIDES = {
    "shift": "event.html notice.json compare.png",
    "night": "region90.fits targets.csv night.png",
    "analysis": "corner.png event_result.hdf5",
    "live": "maps/S2.multiorder.fits live/S1.first.multiorder.fits pooled/condor/fastsky.dag",
    "forecast": "stats.tsv",
}


@pytest.mark.parametrize("guide", sorted(path.stem for path in (DOCS.parent / "guides").glob("*.md")))
def test_guides(capsys, monkeypatch, tmp_path, guide):
    run_examples(DOCS.parent / "guides" / f"{guide}.md", tmp_path, capsys, monkeypatch, silent=False)
    assert [name for name in GUIDES[guide].split() if not Path(name).stat().st_size] == []


def test_the_python_reference_has_every_public_name():
    page = (DOCS / "python.md").read_text()
    assert [name for name in fastsky.__all__ if f":: fastsky.{name}\n" not in page] == []
