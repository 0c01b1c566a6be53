"""The manual's examples, run as they are printed."""

from pathlib import Path

import pytest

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
