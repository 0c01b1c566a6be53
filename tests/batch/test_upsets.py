"""A watcher through corrections, damaged frames, and disks and pipes that fail."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from astropy.io import fits

from fastsky.batch.feed import Feed
from fastsky.batch.first_look import FirstLook
from fastsky.batch.sources import Finder
from fastsky.batch.task import Recipe
from fastsky.settings import Settings
from tests.batch.test_live import PSDS, WORDS, _copy_frame
from tests.helpers.batch import EPOCH, FASTSKY, QUICK, alive, make_seconds, offer, table, until, watching
from tests.helpers.batch import fastsky as command

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("upsets")
    make_seconds(root, duration=32)
    offer(root, H=(-28, 3), L=(-28, 3))
    return root


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "search")


def descendants(pid):
    try:
        children = [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    except OSError:
        return []
    return children + [each for child in children for each in descendants(child)]


def send(root, name, **changes):
    (root / "draft").write_text(json.dumps(json.loads((root / "trigger.json").read_text()) | changes))
    (root / "draft").replace(root / f"incoming/{name}.json")


def test_a_trigger_that_is_corrected_while_it_waits_keeps_its_corrected_maps(root):
    """Claims hold the old jobs in their queues, as a slow trigger ahead of them would."""
    from fastsky.jobs.ledger import Ledger

    def write(time):
        send(root, "ev", gps_time=time)
        (root / "list.csv").write_text(f"name,gps_time,mass1,mass2,f_low\nrow,{time},12,10,25\n")

    write(EPOCH - 8.5)
    keys = ["ev", "ev/first", "row", "row/first"]
    with Ledger(root / "maps") as ledger:
        assert all(map(ledger.claim, keys))
        with watching(root, 100, *PSDS, "list.csv", words=WORDS) as process:
            time.sleep(0.2)
            write(EPOCH + 0.5)
            for key in keys:
                ledger.release(key)
            printed = {process.stdout.readline() for _ in keys}
            time.sleep(0.3)
    assert len(printed) == 4 and process.messages == "" and not (root / "maps/stale").exists()
    assert [row["gps_time"] for row in table(root / "maps").values()] == [f"{EPOCH}.5"] * 2
    assert len(list(root.glob("maps/*.fits"))) == 4


def test_a_damaged_frame_a_full_disk_and_a_closed_output_cost_no_map(root):
    frame = root / f"frames/L-L1_llhoft-{EPOCH}-1.gwf"
    frame.write_bytes(b"")

    def limit_files(size):
        for pid in [process.pid, *descendants(process.pid)]:
            if alive(pid):
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with watching(root, 0.5, *PSDS, words=WORDS) as process:
        process.stdout.close()
        limit_files(0)
        send(root, "ev")
        assert "File too large" in process.stderr.readline()
        limit_files(resource.RLIM_INFINITY)
        until(lambda: all(table(root / "maps").get("ev", {}).get(key) for key in ("map", "first_map")))
        process.stdout = None
    row = table(root / "maps")["ev"]
    assert (row["detectors"], row["error"]) == ("H1", "") and float(row["latency"]) > 0.5
    assert {"damaged-frame", "detector-left-out"} <= set(row["warning_codes"].split())


@pytest.mark.parametrize("redirection", ["2>/dev/full", "2>&- >&-"])
def test_a_run_that_warns_needs_no_standard_error(root, redirection):
    send(root, "ev", unknown_to_us=1)
    words = [*FASTSKY, "batch", "incoming", "--strain", "frames", *PSDS, *QUICK, "-o", "maps"]
    assert subprocess.run(["sh", "-c", f'"$@" {redirection}', "sh", *words], cwd=root).returncode == 0
    assert table(root / "maps")["ev"]["warning_codes"] == "unknown-key"


def test_a_pipe_that_nobody_reads_holds_nothing_up():
    code = """
import sys
from fastsky.core.streams import forgive_errors
forgive_errors("stdout", blocking=False)
for number in range(30_000):
    print(number)
print("done", file=sys.stderr)
while sys.stdin.readline():
    sys.stdout.flush()
"""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], bufsize=0, **pipes) as process:
        assert process.stderr.readline() == b"done\n"
        lines = b""
        while not lines.endswith(b"29999\n"):
            process.stdin.write(b"\n")
            lines += os.read(process.stdout.fileno(), 1 << 20)
    assert lines.split() == [b"%d" % number for number in range(30_000)]


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_frame_from_far_ahead_has_no_effect(root, from_the_start):
    offer(root, H=(-28, -3), L=(-28, -3))
    send(root, "ev")
    finder = Finder([root / "incoming"], {"strain": [f"{root}/frames"]})
    if from_the_start:
        _copy_frame(root, -20, 1000)
    feed = Feed(finder.shared, Settings(), hold=True)
    _copy_frame(root, -20, 1000)
    feed.keep_up(hurry=True)
    look = FirstLook(*finder.entries(*finder.items()), Recipe(Settings()), finder.shared, feed)
    for second in range(-2, 1):
        assert not look.ready(lambda _: True)
        for frame in root.glob(f"all/*-{EPOCH + second}-1.gwf"):
            shutil.copy(frame, root / "frames")
        feed.follow()
    feed.close()
    event = look.ready(lambda _: True)[1].event
    assert list(event.strain) == list(event.spectra) == ["H1", "L1"] and len(feed.stretches("H1")) == 2
    assert len(event.strain["H1"].samples) == len(event.strain["L1"].samples)


def test_the_full_stage_gives_way_and_leaves_no_process(root):
    def state(pid):
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0]

    def full_workers():
        return [
            pid
            for pid in descendants(process.pid)
            if alive(pid) and os.getpriority(os.PRIO_PROCESS, pid) == 19
        ]

    with watching(root, 100, "--then", "full", "--threads", "1", *PSDS, words=WORDS) as process:
        send(root, "one")
        assert [process.stdout.readline() for _ in "12"][1] == "maps/one.multiorder.fits\n"
        until(lambda: len(list(root.glob("maps/.fastsky/scratch/*/new"))) == 1 and full_workers())
        family, worker = descendants(process.pid), full_workers()[-1]
        send(root, "two")
        until(lambda: state(worker) == "T")
        assert [process.stdout.readline() for _ in "12"][1] == "maps/two.multiorder.fits\n"
        until(lambda: state(worker) != "T")
    assert not any(map(alive, family)) and not list(root.glob("maps/.fastsky/scratch/*"))


@pytest.mark.parametrize("watch", [False, True])
def test_the_full_stage_has_files_of_its_own_and_outlasts_its_frames(root, monkeypatch, watch):
    """The plain model stands in for the slow one, which has its own tests."""
    from contextlib import ExitStack

    import fastsky.batch.task
    from fastsky.batch.states import Stage
    from fastsky.batch.succession import MapLedger
    from fastsky.batch.watch import Watcher
    from fastsky.settings import load_settings

    def localize(event, settings, real=fastsky.batch.task.localize):
        (root / "models").open("a").write(f"{settings.model.full} ")
        if watch:
            offer(root)
        return real(event, quick)

    quick = load_settings(None, {"sampler": {"effective_samples": 5000}})
    monkeypatch.setattr(fastsky.batch.task, "localize", localize)
    send(root, "ev")
    if watch:
        finder = Finder([root / "incoming"], {"strain": [f"{root}/frames"], "psd": [f"{root}/?1-psd.txt"]})
        recipe = Recipe(quick, products=("map", "summary"), stages=(Stage.USUAL, Stage.FULL))
        with MapLedger(root / "maps") as ledger, ExitStack() as exits:
            watcher = Watcher(finder, recipe, ledger, exits, 100)
            until(lambda: watcher.step() or ledger.read("ev/full"))
    else:
        flags = ["--then", "full", "--also", "summary", "--strain", "frames", *PSDS]
        assert command("batch", "incoming", *flags, "-o", "maps", cwd=root).returncode == 0
    assert (root / "models").read_text() == "False True " and (root / "maps/ev.full.summary.json").exists()
    assert fits.getval(root / "maps" / table(root / "maps")["ev"]["full_map"], "INSTRUME", 1) == "H1,L1"
