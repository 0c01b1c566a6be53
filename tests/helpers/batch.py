"""Made-up batches, and ways to look at their results."""

import csv
import io
import json
import re
import shutil
import subprocess
import sys
import threading
import time
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
from astropy.io import fits

from fastsky.cli.main import run
from fastsky.core.event import NANOSECONDS, Strain, Template
from fastsky.simulation.files import STRAIN_WRITERS, write_event
from fastsky.simulation.injection import simulate

FASTSKY = [sys.executable, "-m", "fastsky"]
QUICK = ["--effective-samples", "5000"]
EPOCH = 1_400_000_000


def make_event(index, folder, strain_format="hdf5", coinc=False):
    """A short two-detector event, 100 s after the one before, with all its files in the folder."""
    template = Template(30 + index % 20, 25 + index % 7, f_low=25.0)
    gps_ns = (EPOCH + 100 * index) * NANOSECONDS + 250_000_000
    event, truth = simulate(template, ("H1", "L1"), snr=15, seed=index, rate=1024, gps_ns=gps_ns, duration=12)
    folder.mkdir(parents=True, exist_ok=True)
    write_event(event, truth, folder, strain_format, coinc)
    return truth


def make_flat(count, root):
    """triggers/evN.json, with shared frames and PSDs. Returns the flags that name those, and the truths."""
    for name in ("triggers", "frames"):
        (root / name).mkdir(parents=True)
    truths = []
    for index in range(count):
        truths.append(make_event(index, root / "new"))
        (root / "new/trigger.json").rename(root / f"triggers/ev{index}.json")
        for path in list((root / "new").iterdir()):
            path.replace(root / ("frames" if path.suffix == ".hdf5" else "") / path.name)
    shutil.rmtree(root / "new")
    psds = [word for name in ("H1", "L1") for word in ("--psd", f"{name}:{root}/{name}-psd.txt")]
    return ["--strain", str(root / "frames"), *psds], truths


def fastsky(*arguments, cwd="."):
    """Run a command in this process, which spares the imports."""
    out, err = io.StringIO(), io.StringIO()
    with chdir(cwd), redirect_stdout(out), redirect_stderr(err):
        code = run([*map(str, arguments)])
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), err.getvalue())


def fastsky_alone(*arguments, cwd=None):
    """Run a command with an environment as empty as a job's."""
    return subprocess.run([*FASTSKY, *map(str, arguments)], cwd=cwd, env={}, capture_output=True, text=True)


def table(folder):
    with (folder / "table.csv").open(encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def cells(path):
    """A map without its header, which holds the date."""
    return fits.getdata(path, 1).tobytes()


def written(folder):
    return {path.name.split(".")[0]: path.stat().st_mtime_ns for path in folder.glob("*.fits")}


def until(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("waited in vain")


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0] != "Z"
    except OSError:
        return False


def recipe(page, heading):
    """The first code block under a heading of a page in docs."""
    text = (Path(__file__).parents[2] / "docs/reference" / page).read_text()
    return re.search(rf"^#+ {heading}\n.*?^```\w*\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1]


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def make_seconds(root, duration=16, coinc=False):
    """One-second frames in root/all, which end at EPOCH + 4, and an event at EPOCH + 0.5."""
    gps_ns = EPOCH * NANOSECONDS + 500_000_000
    template = Template(12, 10, f_low=25.0)
    event, truth = simulate(
        template, ("H1", "L1"), snr=18, seed=1, rate=1024, gps_ns=gps_ns, duration=duration
    )
    write_event(event, truth, root, "hdf5", coinc)
    for name in ("all", "frames", "incoming"):
        (root / name).mkdir()
    for name, strain in event.strain.items():
        for step, samples in enumerate(strain.samples.reshape(-1, 1024)):
            start = strain.start_ns + step * NANOSECONDS
            path = root / f"all/{name[0]}-{name}_llhoft-{start // NANOSECONDS}-1.gwf"
            STRAIN_WRITERS["gwf"](name, Strain(samples, start, 1024), path)


def offer(root, **spans):
    """Make root/frames hold just these frames: by site, the first and last start in seconds from EPOCH."""
    for path in sorted((root / "all").iterdir(), key=lambda path: path.name.split("-")[2]):
        first, last = spans.get(path.name[0], (1, 0))
        frame = root / "frames" / path.name
        if not first <= int(path.name.split("-")[2]) - EPOCH <= last:
            frame.unlink(missing_ok=True)
        elif not frame.exists():
            frame.hardlink_to(path)


@contextmanager
def watching(root, wait, *flags, words=None):
    """A watcher in a process of its own. Without `words`, it is the manual's."""
    (root / "incoming").mkdir(exist_ok=True)
    words = words or recipe("batch.md", "Watching a folder").split()[1:]
    words = [
        word for before, word in zip(["", *words], words, strict=False) if "--wait" not in (before, word)
    ]
    command = [*FASTSKY, *words, "--wait", str(wait), *flags, *(() if QUICK[0] in flags else QUICK)]
    process = subprocess.Popen(
        command, cwd=root, env={}, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    watchdog = threading.Timer(120, process.kill)  # a line that never comes must not hang the tests
    watchdog.start()
    try:
        until(lambda: (root / "maps/table.csv").exists() or process.poll())
        yield process
    finally:
        watchdog.cancel()
        process.terminate()
        process.messages = process.communicate()[1]
    assert process.returncode == 143, process.messages
