"""The manual's examples, run as they are printed."""

from pathlib import Path

import pytest

from tests.helpers.manual import run_examples

DOCS = Path(__file__).parents[2] / "docs/reference"
MADE = {
    "usage.md": "demo.hdf5 alert.json demo.png targets.csv region90.fits demo.fits.gz python.json",
    "bayestar.md": "maps/0.fits widened/0.fits refined.multiorder.fits",
}


@pytest.mark.parametrize("page", MADE)
def test_examples(capsys, monkeypatch, tmp_path, page):
    run_examples(DOCS / page, tmp_path, capsys, monkeypatch)
    assert [name for name in MADE[page].split() if not Path(name).stat().st_size] == []
