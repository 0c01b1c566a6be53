"""One small event on disk, and ways to run the command line on it."""

import subprocess
import sys
from functools import cache

from fastsky.cli.main import run
from fastsky.core.event import Template
from fastsky.pipeline import localize
from fastsky.settings import load_settings
from fastsky.simulation.files import write_event
from fastsky.simulation.injection import simulate

FASTSKY = [sys.executable, "-m", "fastsky"]
QUICK = ["--effective-samples", "2e4"]
TEMPLATE = Template(31.4159, 27.1828, spin1z=0.1618, f_low=25.0)


@cache
def simulated():
    return simulate(TEMPLATE, ("H1", "L1", "V1"), snr=16, seed=2, rate=1024)


@cache
def localization():
    return localize(simulated()[0], load_settings(None, {"sampler": {"effective_samples": 200_000}}))


def write_inputs(folder):
    """Returns the arguments of `localize` that name them."""
    folder.mkdir(exist_ok=True)
    write_event(*simulated(), folder, "hdf5", True)
    psds = [f"--psd={name}:{folder}/{name}-psd.txt" for name in ("H1", "L1", "V1")]
    return [str(folder / "trigger.json"), f"--strain={folder}/*.hdf5", *psds]


def succeed(capsys, *arguments):
    """Standard output, after checking for a silent success."""
    code = run([str(word) for word in arguments])
    out, err = capsys.readouterr()
    assert (code, err) == (0, "")
    return out


def refuse(capsys, *arguments):
    """The error, after checking that it is one line, with exit code 2."""
    code = run([str(word) for word in arguments])
    out, err = capsys.readouterr()
    assert (code, out, err.count("\n")) == (2, "", 1), err
    assert err.startswith("Error: ")
    return err


def python(code, *arguments, **options):
    """A fresh interpreter, in an empty environment unless one is given."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **{"env": {}} | options)
