"""A finished map is never lost or made worse."""

import json
import shutil
from pathlib import Path

import pytest

import fastsky.batch.task
from fastsky.batch.run import batch_workload
from fastsky.batch.sources import Finder
from fastsky.batch.succession import MapLedger
from fastsky.batch.task import Recipe
from fastsky.jobs.ledger import DONE, Job, Ledger, Record
from fastsky.jobs.pool import run_jobs
from fastsky.settings import load_settings
from tests.helpers.batch import EPOCH, QUICK, cells, edit, make_seconds, offer, table
from tests.helpers.batch import fastsky as command

PSDS = ["--psd", "H1:H1-psd.txt", "--psd", "L1:L1-psd.txt"]
ALL = (-12, 3)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """The frames reach 2.5 s past the merger."""
    root = tmp_path_factory.mktemp("finished")
    make_seconds(root)
    (root / "trigger.json").rename(root / "incoming/ev.json")
    offer(root, H=(-12, 2), L=(-12, 2))
    return root


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "search")


def batch(root, *more, verb="batch"):
    return command(verb, "incoming", "--strain", "frames", *PSDS, *QUICK, "-o", "maps", *more, cwd=root)


def made(root):
    assert batch(root).returncode == 0
    return content(root)


def content(root, folder="maps"):
    return (root / folder / "ev.multiorder.fits").read_bytes()


def as_the_release_wrote_it(root):
    (path,) = root.glob("maps/.fastsky/records/*")
    record = json.loads(path.read_text())
    del record["outputs"], record["attempt"], record["result"]["basis"]
    path.write_text(json.dumps(record))


@pytest.mark.parametrize(
    ("left", "old"),
    [
        ({"H": (-5, 3), "L": (-5, 3)}, False),  # only padding has gone
        ({"H": (-2, 3), "L": (-2, 3)}, False),
        ({"H": (-2, 3), "L": (-2, 3)}, True),
        ({"H": ALL}, False),
        ({"H": (2, 3), "L": (2, 3)}, False),  # nothing can be made of these
    ],
)
def test_expiring_frames_change_nothing(root, left, old):
    before, rows = made(root), table(root / "maps")
    if old:
        as_the_release_wrote_it(root)
    offer(root, **left)
    for _ in range(2):
        run = batch(root)
        assert (run.returncode, run.stderr) == (0, "")
    assert content(root) == before and table(root / "maps") == rows
    assert not (root / "maps/stale").exists()


def test_new_settings_do_not_ask_for_less_data(root):
    before = made(root)
    offer(root, H=ALL, L=(-2, 3))
    run = batch(root, "--seed", "1", "--also", "summary")
    assert run.returncode == 0 and "less of the signal in L1. Pass --replace" in run.stderr
    assert content(root) == before and not (root / "maps/ev.summary.json").exists()
    assert "earlier map is kept" in table(root / "maps")["ev"]["error"]
    assert batch(root, "--seed", "1", "--also", "summary").stderr == ""  # cron mails it once
    assert "f_low is raised" in batch(root, "--seed", "1", "--replace").stderr
    assert content(root) != before == content(root, "maps/stale")


def test_what_the_user_asks_for_replaces_and_every_version_is_kept(root):
    versions = [made(root)]
    for flags in (["--f-low", "40"], ["--disable-detector", "L1"]):
        assert batch(root, *flags).returncode == 0
        versions.append(content(root))
    assert [content(root, folder) for folder in ("maps/stale", "maps/stale/2")] == versions[:2]
    assert table(root / "maps")["ev"]["detectors"] == "H1"


def test_a_late_detector_improves_a_map_though_padding_has_expired(root):
    offer(root, H=ALL, L=(-12, -3))
    before = made(root)
    assert table(root / "maps")["ev"]["detectors"] == "H1"
    offer(root, H=(-5, 3), L=(-5, 3))
    assert made(root) != before == content(root, "maps/stale")
    assert table(root / "maps")["ev"]["detectors"] == "H1 L1"


def test_a_broken_trigger_keeps_its_map_but_another_event_does_not(root):
    before, path = made(root), root / "incoming/ev.json"
    text = path.read_text()
    path.write_text(text[:20])
    run = batch(root)
    assert run.returncode == 2 and "Failed: ev: The earlier map is kept." in run.stderr
    assert content(root) == before and "not valid JSON" in table(root / "maps")["ev"]["error"]
    path.write_text(text)
    edit(path, gps_time=EPOCH + 500)
    assert batch(root).returncode == 2
    assert not list(root.glob("maps/*.fits")) and content(root, "maps/stale") == before


def test_a_worse_map_from_a_cluster_is_not_adopted(root):
    pytest.importorskip("htcondor2")
    from tests.helpers.condor_sandbox import run_dag

    before = made(root)
    offer(root, H=ALL)
    assert batch(root, "--seed", "1", verb="condor").returncode == 0
    assert run_dag(root / "maps/condor/fastsky.dag")["merge"] == [0]
    assert content(root) == before and "would lack L1" in table(root / "maps")["ev"]["error"]


def test_a_frame_may_expire_after_it_was_listed(root, monkeypatch):
    read_event = fastsky.batch.task.read_event

    def too_late(*arguments, **options):
        offer(root, H=(-5, 2), L=(-5, 2))
        return read_event(*arguments, **options)

    monkeypatch.setattr(fastsky.batch.task, "read_event", too_late)
    run = batch(root)
    assert (run.returncode, run.stderr, table(root / "maps")["ev"]["detectors"]) == (0, "", "H1 L1")


def test_a_detector_whose_own_folder_has_emptied_is_left_out(root):
    (root / "virgo").mkdir()
    run = batch(root, "--strain", "V1:virgo")
    assert run.returncode == 0 and "virgo holds no strain" in run.stderr


@pytest.mark.parametrize("survived", range(4))
def test_a_kill_at_any_rename_leaves_a_map_with_its_own_record(tmp_path, monkeypatch, survived):
    def finish(ledger, version):
        job = Job("ev", version, outputs=("ev.fits", "ev.json"))
        assert ledger.claim("ev")
        for name in job.outputs:
            (ledger.stage("ev") / name).write_text(version)
        ledger.write(job, Record.of(job, DONE, {"map": "ev.fits"}))

    rename, renames = Path.replace, iter(range(9))

    def fatal(path, target):
        if next(renames) == survived:
            raise KeyboardInterrupt
        return rename(path, target)

    with Ledger(tmp_path) as ledger:
        finish(ledger, "old")
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Path, "replace", fatal)
            finish(ledger, "new")
        assert (tmp_path / "ev.fits").exists()
    with Ledger(tmp_path) as ledger:
        version = ledger.read("ev").fingerprint
    assert version == ("new" if survived else "old")
    assert {path.read_text() for path in tmp_path.glob("ev.*")} == {version}
    assert (tmp_path / "stale/ev.fits").read_text() == "old"


@pytest.mark.parametrize("source", ["incoming", "list.csv"])
def test_a_job_planned_before_a_correction_leaves_the_corrected_map_alone(root, source):
    """As when cron's batch, or a DAG, overlaps with a watcher."""

    def write(time):
        edit(root / "incoming/ev.json", gps_time=time)
        (root / "list.csv").write_text(f"name,gps_time,mass1,mass2,f_low\nev,{time},12,10,25\n")

    write(EPOCH - 4.25)
    finder = Finder([root / source], {"strain": [f"{root}/frames"], "psd": [f"{root}/?1-psd.txt"]})
    with MapLedger(root / "maps") as ledger:
        queued = batch_workload(
            finder, Recipe(load_settings(None, {"sampler": {"effective_samples": 5000}})), ledger
        )
    write(EPOCH + 0.5)
    assert (
        command("batch", source, "--strain", "frames", *PSDS, *QUICK, "-o", "maps", cwd=root).returncode == 0
    )
    right = content(root)
    with MapLedger(root / "maps") as ledger:
        assert not run_jobs(queued.jobs, queued.work, ledger)
    assert content(root) == right and not (root / "maps/stale").exists()


@pytest.mark.parametrize("left", [0, 3, 3000])
def test_a_damaged_frame_is_as_an_absent_one(root, left):
    frame = root / f"frames/L-L1_llhoft-{EPOCH - 4}-1.gwf"
    start = frame.read_bytes()[:left]
    frame.unlink()
    made(root)
    absent = cells(root / "maps/ev.multiorder.fits")
    frame.write_bytes(start)
    run = batch(root)
    assert run.returncode == 0 and f"L1 has a gap from GPS {EPOCH - 4} to {EPOCH - 3}: {frame} " in run.stderr
    assert cells(root / "maps/ev.multiorder.fits") == absent and (root / "maps/stale").exists()
