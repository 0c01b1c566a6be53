import json
import os
import platform
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from fastsky.core.errors import InputError
from fastsky.jobs.ledger import BAD_INPUT, DONE, FAULT, Job, Ledger
from fastsky.jobs.pool import WorkerPool, run_jobs
from tests.helpers.batch import alive, until


def note(payload, slot):
    folder, name = payload
    with (folder / "calls").open("a") as calls:
        calls.write(f"{name}\n")
    (slot.scratch / "draft").write_text(name)
    if name == "bad":
        raise InputError("No such mass.")
    if name == "bug":
        raise ZeroDivisionError("two\nlines")
    if name == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    (slot.scratch / "draft").replace(folder / name)
    return {"threads": slot.threads}


def run(folder, names, fingerprint="1", cores=2):
    """The jobs that ran, and every job's record."""
    (folder / "calls").write_text("")
    jobs = [Job(name, fingerprint, (folder, name), (name,)) for name in names]
    with Ledger(folder) as ledger:
        run_jobs(jobs, note, ledger, cores=cores)
        return sorted((folder / "calls").read_text().split()), {job.key: ledger.outcome(job) for job in jobs}


def test_failures_and_crashes_do_not_stop_the_others(tmp_path, capsys):
    (tmp_path / "bad").write_text("from an earlier run")
    _, records = run(tmp_path, ["crash", "a", "bad", "bug", "b", "c"])
    assert [record.status for record in records.values()] == [FAULT, DONE, BAD_INPUT, FAULT, DONE, DONE]
    assert sorted(capsys.readouterr().err.splitlines()) == [
        "Failed: bad: No such mass.",
        "Failed: bug: ZeroDivisionError: two lines",
        "Failed: crash: The worker process was killed by SIGKILL.",
    ]
    assert not (tmp_path / "bad").exists()
    assert (tmp_path / "stale/bad").read_text() == "from an earlier run"
    assert not list((tmp_path / ".fastsky/scratch").iterdir())


def test_a_rerun_does_what_is_missing_changed_or_failed(tmp_path):
    assert run(tmp_path, ["a", "b", "bad"])[0] == ["a", "b", "bad"]
    (tmp_path / "b").unlink()
    assert run(tmp_path, ["a", "b", "bad", "c"])[0] == ["b", "bad", "c"]
    assert run(tmp_path, ["a", "b", "c"])[0] == []
    assert run(tmp_path, ["a"], fingerprint="2")[0] == ["a"]


def test_a_damaged_record_is_redone_and_a_newer_one_refused(tmp_path):
    run(tmp_path, ["a"])
    (record,) = (tmp_path / ".fastsky/records").iterdir()
    record.write_text('{"format_ver')
    assert run(tmp_path, ["a"])[0] == ["a"]
    record.write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="newer fastsky"):
        run(tmp_path, ["a"])


@pytest.mark.parametrize(("names", "threads"), [("a", [5]), ("ab", [2, 3]), ("abcde", [1] * 5)])
def test_few_jobs_share_all_the_cores(tmp_path, names, threads):
    _, records = run(tmp_path, names, cores=5)
    assert [record.result["threads"] for record in records.values()] == threads


def test_the_pool_obeys_omp_num_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2, 3}, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert run(tmp_path, "a", cores=None)[1]["a"].result == {"threads": 3}


GATED_RUN = """
import os, sys, time
from pathlib import Path
from fastsky.jobs.ledger import Job, Ledger
from fastsky.jobs.pool import run_jobs
folder = Path(sys.argv[1])
def work(name, slot):
    (slot.scratch / "draft").write_text(name)
    (folder / f"started-{name}-{os.getpid()}").touch()
    while not (folder / "go").exists():
        time.sleep(0.01)
    return {}
with Ledger(folder) as ledger:
    jobs = [Job(name, "1", name) for name in "abcdef"]
    run_jobs(jobs, work, ledger, cores=2)
    assert all(ledger.finished(job) for job in jobs)
"""


def started(folder):
    return sorted(path.name.split("-")[1:] for path in folder.glob("started-*"))


def test_overlapping_runs_do_each_job_once(tmp_path):
    runs = [subprocess.Popen([sys.executable, "-c", GATED_RUN, tmp_path]) for _ in range(2)]
    until(lambda: len(started(tmp_path)) == 4)
    (tmp_path / "go").touch()
    assert [process.wait() for process in runs] == [0, 0]
    assert [name for name, _ in started(tmp_path)] == list("abcdef")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_sigkill_leaves_no_worker_claim_or_draft(tmp_path):
    process = subprocess.Popen([sys.executable, "-c", GATED_RUN, tmp_path])
    until(lambda: len(started(tmp_path)) == 2)
    process.kill()
    process.wait()
    until(lambda: not any(alive(pid) for _, pid in started(tmp_path)))
    assert len(list(tmp_path.rglob("draft"))) == 2
    with Ledger(tmp_path) as ledger:
        assert not list(tmp_path.rglob("draft"))
        assert ledger.claim("a") and ledger.claim("b")


_kept = []


def own_megabytes(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0]) / 1000


def swell(_payload, _slot):
    """A survivor here and there keeps the heap from shrinking by itself."""
    pieces = [b"x" * (50_000 + index) for index in range(2000)]
    _kept.extend(pieces[::50])
    return {"pid": os.getpid(), "megabytes": own_megabytes(os.getpid())}


def swell_in_a_cycle(_payload, _slot):
    cycle = [b"x" * 100_000_000]
    cycle.append(cycle)
    return {"pid": os.getpid(), "megabytes": own_megabytes(os.getpid())}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is trimmed")
@pytest.mark.parametrize("work", [swell, swell_in_a_cycle])
def test_an_idle_worker_gives_its_memory_back(tmp_path, monkeypatch, work):
    monkeypatch.setattr("fastsky.jobs.pool._IDLE_SECONDS", 0.01)
    with Ledger(tmp_path) as ledger, WorkerPool(work, ledger, 1) as pool:
        pool.submit(Job("large", "1", None))
        busy = pool.store(pool.step()[0]).result
        until(lambda: own_megabytes(busy["pid"]) < busy["megabytes"] - 70)


def test_an_idle_worker_lets_go_of_what_it_inherited(tmp_path, monkeypatch):
    monkeypatch.setattr("fastsky.jobs.pool._IDLE_SECONDS", 0.01)
    inherited = ["strain"]

    def forget():
        inherited.clear()
        (tmp_path / "idle").touch()

    with Ledger(tmp_path) as ledger, WorkerPool(lambda *_: {"held": inherited}, ledger, 1) as pool:
        pool.on_idle = forget
        pool.start_workers()
        until((tmp_path / "idle").exists)
        pool.submit(Job("later", "1", None))
        assert pool.store(pool.step()[0]).result == {"held": []}
    assert inherited == ["strain"]
