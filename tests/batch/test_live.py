"""A watcher on one-second frames."""

import runpy
import shutil

import numpy as np
import pytest
from astropy.io import fits

import fastsky.io.strain.frames
from fastsky.batch.feed import Feed
from fastsky.core.event import NANOSECONDS, Strain, Template, Trigger
from fastsky.io.strain.read import read_strain
from fastsky.jobs.ledger import Job, Ledger
from fastsky.jobs.pool import WorkerPool
from fastsky.settings import Settings
from fastsky.simulation.files import STRAIN_WRITERS
from tests.helpers.batch import EPOCH, edit, make_event, make_seconds, offer, table, until, watching
from tests.helpers.batch import fastsky as command

WORDS = ["batch", "incoming", "--watch", "--first-look", "--strain", "frames", "-o", "maps"]
PSDS = ["--psd", "H1:H1-psd.txt", "--psd", "L1:L1-psd.txt"]
TRIGGER = Trigger(EPOCH * NANOSECONDS + 500_000_000, Template(12, 10, f_low=25.0))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("live")
    make_seconds(root, duration=64, coinc=True)
    return root


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "search")


def header(root, name):
    return fits.getheader(root / f"maps/{name}.multiorder.fits", 1)


def test_a_first_look_needs_no_later_frame_and_the_usual_map_follows(root, shared):
    offer(root, H=(-60, -1), L=(-60, -1))
    with watching(root, 100, "--effective-samples", "1e5", *PSDS, words=WORDS) as process:
        shutil.copy(root / "trigger.json", root / "incoming/ev.json")
        offer(root, H=(-60, 0), L=(-60, 0))
        assert process.stdout.readline() == "maps/ev.first.multiorder.fits\n"
        until(lambda: table(root / "maps").get("ev", {}).get("status") == "first look")
        offer(root, H=(-60, 3), L=(-60, 3))
        assert process.stdout.readline() == "maps/ev.multiorder.fits\n"
    row = table(root / "maps")["ev"]
    assert process.messages == "" and 0 < float(row["first_latency"]) < float(row["latency"])
    compare = runpy.run_path(str(shared / "compare_maps.py"))["compare"]
    assert compare(root / "maps" / row["first_map"], root / "maps" / row["map"])["tv"] < 0.08

    assert command("batch", "incoming", "--strain", "frames", *PSDS, "-o", "maps", cwd=root).returncode == 0
    assert table(root / "maps")["ev"]["latency"] == row["latency"]
    edit(root / "incoming/ev.json", gps_time=EPOCH + 500)  # another event must not inherit the first look
    command("batch", "incoming", "--strain", "frames", *PSDS, "-o", "maps", cwd=root)
    assert not list(root.glob("maps/*.fits"))


def test_first_looks_wait_for_no_slow_map_late_detector_or_spectrum(root):
    offer(root, H=(-60, 3), L=(-60, 3))
    endless = ["--effective-samples", "1e9", "--threads", "1"]
    with watching(root, 100, *endless, words=WORDS) as process:
        make_event(7, root / "incoming/slow")
        assert process.stdout.readline() == "maps/slow.first.multiorder.fits\n"
        until(lambda: list(root.glob("maps/.fastsky/scratch/*/new")))
        # Its frames have gone, so only what the watcher holds will do.
        offer(root, H=(3, 3), L=(3, 3))
        edit(root / "trigger.json", approximant="IMRPhenomXPHM", spin1x=0.1)
        shutil.copy(root / "trigger.json", root / "incoming/held.json")
        assert process.stdout.readline() == "maps/held.first.multiorder.fits\n"
        # Only H1 goes on.
        _copy_frame(root, -30, 4)
        edit(root / "trigger.json", gps_time=EPOCH + 3.8)
        shutil.copy(root / "trigger.json", root / "incoming/alone.json")
        assert process.stdout.readline() == "maps/alone.first.multiorder.fits\n"
        until(lambda: "alone" in table(root / "maps"))
    assert [header(root, f"{name}.first")["INSTRUME"] for name in ("held", "alone")] == ["H1,L1", "H1"]
    assert header(root, "held.first")["SIGMODEL"] == header(root, "slow.first")["SIGMODEL"]
    assert "L1 is left out of the first look" in process.messages
    assert table(root / "maps")["slow"]["status"] == "first look"


def _copy_frame(root, source, target):
    start = (EPOCH + source) * NANOSECONDS
    samples = read_strain([root / "all"], (start, start + NANOSECONDS), start)["H1"].samples
    path = root / f"frames/H-H1_llhoft-{EPOCH + target}-1.gwf"
    STRAIN_WRITERS["gwf"]("H1", Strain(samples, (EPOCH + target) * NANOSECONDS, 1024), path)


def test_snr_series_give_a_first_look_before_any_frame(root):
    with watching(root, 100, "--marginalize", "calibration", words=WORDS) as process:
        shutil.copy(root / "coinc.xml.gz", root / "incoming/ev.xml.gz")
        assert process.stdout.readline() == "maps/ev.first.multiorder.fits\n"
    assert header(root, "ev.first")["INSTRUME"] == "H1,L1"


def test_the_feed_follows_frames_without_listing_them(root, monkeypatch):
    offer(root, H=(-60, -8), L=(-60, -8))
    feed = Feed({"strain": (str(root / "frames"),)}, Settings(), hold=True)
    monkeypatch.setattr(fastsky.io.strain.frames, "list_files", None)
    late = f"L-L1_llhoft-{EPOCH - 7}-1.gwf"
    frame = (root / "all" / late).read_bytes()
    (root / "frames" / late).write_bytes(frame[:3000])
    for last in range(-7, 4):
        offer(root, H=(-60, last), L=(-60, last))
        feed.follow()
    assert len(feed.stretches("L1")) == 2
    (root / "frames" / late).write_bytes(frame)
    feed.follow()
    span = (EPOCH - 60) * NANOSECONDS, (EPOCH + 4) * NANOSECONDS
    whole = read_strain(list(root.glob("*.hdf5")), span, TRIGGER.gps_ns)
    for name, estimate in feed.spectra(TRIGGER, clean=True).items():
        assert np.array_equal(feed.strain(name, span).samples, whole.pop(name).samples)
        frequencies, values = np.loadtxt(root / f"{name}-psd.txt")[200:3000].T
        ratio = np.interp(frequencies, estimate.spectrum.frequencies, estimate.spectrum.values) / values
        assert np.median(ratio) == pytest.approx(1, abs=0.05)
    assert not whole


def test_the_feed_renews_its_spectra(root):
    offer(root, H=(-60, -40))
    feed = Feed({"strain": (str(root / "frames"),)}, Settings(), hold=False)
    offer(root, H=(-50, -10))

    def renewed():
        feed.keep_up(hurry=True)
        return feed.spectra(TRIGGER, clean=True)["H1"].end_ns == (EPOCH - 9) * NANOSECONDS

    until(renewed)
    feed.close()
    assert len(feed.listings[str(root / "frames")].files) == 41


def _map_then_picture(_payload, slot):
    (slot.output / "map").touch()
    slot.publish({"map": "map"})
    (slot.output / "picture").touch()
    return {"map": "map"}


def test_a_map_does_not_wait_for_its_picture(tmp_path):
    job, seen = Job("ev", "1", None, ("map", "picture")), []
    with Ledger(tmp_path) as ledger, WorkerPool(_map_then_picture, ledger, 1) as pool:
        pool.submit(job)
        while pool.waiting or pool.running:
            pool.store(*pool.step())
            seen.append([name for name in job.outputs if (tmp_path / name).exists()])
        assert ledger.finished(job)
    assert seen == [["map"], ["map", "picture"]]


def test_a_first_look_needs_a_watcher(root):
    run = command("batch", "incoming", "--first-look", "-o", "maps", cwd=root)
    assert run.returncode == 2 and "--first-look goes with --watch" in run.stderr
