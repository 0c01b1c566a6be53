"""The manual's examples, run as they are printed."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from cli_helpers import succeed

DOCS = Path(__file__).parents[1] / "docs"
MADE = {
    "usage.md": "demo.hdf5 alert.json demo.png targets.csv region90.fits demo.fits.gz python.json",
    "bayestar.md": "maps/0.fits widened/0.fits refined.multiorder.fits",
}


@pytest.mark.parametrize("page", MADE)
def test_examples(capsys, monkeypatch, tmp_path, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL):
        lines = block.replace("\\\n", "").splitlines()
        if language == "python":
            exec(block, {})
        elif all(line.startswith("fastsky") for line in lines):
            for line in lines:  # in this process, to pay for the imports once
                succeed(capsys, *shlex.split(line.replace("fastsky-", "fastsky ", 1))[1:])
        else:
            subprocess.run(["sh", "-ec", block], check=True)
    assert [name for name in MADE[page].split() if not Path(name).stat().st_size] == []
