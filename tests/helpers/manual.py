"""Runs a page's examples as they are printed."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.helpers.cli import succeed


def run_examples(page, folder, capsys, monkeypatch, silent=True):
    """The Python blocks share their names, as cells do. Unless `silent`, a command may warn."""
    names = {}
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
        lines = block.replace("\\\n", "").splitlines()
        if language == "python":
            exec(block, names)
        elif silent and all(line.startswith("fastsky") for line in lines):
            for line in lines:  # in this process, to pay for the imports once
                succeed(capsys, *shlex.split(line.replace("fastsky-", "fastsky ", 1))[1:])
        else:
            subprocess.run(["sh", "-ec", block], check=True)
