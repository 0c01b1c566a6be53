"""A batch goes through faults on a real HTCondor pool, in both file modes. Then come users' likely slips.

    python -m benchmarks.operations.condor_study
        [--programs DIR] [--pool CONFIG [--may-restart]] [--folder DIR]

It needs Linux, the dev extra, HTCondor's programs and a user other than root. Without --pool it starts a pool
of its own. It removes the jobs and stops the pool that it started. The exit code is 1 if a check fails.
"""

import argparse
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks.operations.condor_pool import answers, private_pool, tool, wait_for
from tests.helpers.batch import FASTSKY, QUICK, cells, make_event, make_flat, script, table

PROJECT = Path(__file__).resolve().parents[2]

Checks = Iterator[tuple[str, bool | None]]  # None: not tried
Done = subprocess.CompletedProcess[str]
AWKWARD = """it's "a, b" $HOME #1 é"""
FEW, SOME = 2, 14  # triggers for a slip, and for a single fault
# Each fault by the name of its note, in the order that jobs take them.
FAULTS = {
    "evict": "an eviction",
    "kill": "an eviction without warning",
    "memory": "a hold for memory",
    "restart": "a restart of the scheduler",
}


class Study:
    """The triggers, their maps from `fastsky batch`, and the jobs submitted so far."""

    def __init__(self, root: Path, count: int) -> None:
        self.root, self.count, self.clusters = root, count, list[str]()
        self._flags = [*make_flat(count, root)[0], *QUICK]
        # As empty as the jobs' environment, where a variable that picks a BLAS kernel changes the last bit.
        subprocess.run([*FASTSKY, "batch", *self.inputs(count), "-o", root / "direct"], env={}, check=True)

    def inputs(self, count: int) -> list[str]:
        manifest = self.root / f"first-{count}.txt"
        if not manifest.exists():
            manifest.write_text("".join(f"{self.root}/triggers/ev{index}.json\n" for index in range(count)))
        return [str(manifest), *self._flags]

    def run(self, *words: object, **environment: str) -> Done:
        command, environment = [*map(str, words)], os.environ | environment
        done = subprocess.run(command, cwd=self.root, env=environment, capture_output=True, text=True)
        self.clusters += re.findall(r"cluster (\d+)\.$", done.stdout, re.MULTILINE)
        return done

    def condor(self, output: object, *flags: object, count: int = FEW, **environment: str) -> Done:
        return self.run(*FASTSKY, "condor", *self.inputs(count), "-o", output, *flags, **environment)

    def ended(self, output: str | Path) -> bool:
        log = self.root / output / "condor/fastsky.dag.dagman.log"
        return not log.exists() or bool(re.search(r"^00[59] \(", log.read_text(), re.MULTILINE))

    def finishes(self, output: str | Path, count: int = FEW) -> bool:
        """Waits for the DAG. True if its maps and table are those of `fastsky batch`, bit for bit."""
        wait_for(f"the DAG in {output}", lambda: self.ended(output))
        folder, direct = self.root / output, self.root / "direct"
        maps = list(folder.glob("*.fits"))
        if len(maps) != count or any(cells(path) != cells(direct / path.name) for path in maps):
            return False
        ours, theirs = ([row | {"seconds": ""} for row in table(each).values()] for each in (folder, direct))
        return ours == theirs[:count]

    def remove_jobs(self) -> None:
        if self.clusters:
            subprocess.run(["condor_rm", *self.clusters], capture_output=True)


def through_faults(study: Study, name: str, faults: list[str], count: int, *flags: str) -> Checks:
    output, notes = study.root / name, study.root / f"{name}-notes"
    node = shlex.join(
        [sys.executable, "-P", str(PROJECT / "benchmarks/operations/condor_node.py"), str(notes)]
    )
    script(notes / "python", f'exec {node} "$@"')
    for fault in faults:
        (notes / f"{fault}.wanted").touch()
    per_job = count // len(faults)
    done = study.condor(
        output, "--python", notes / "python", "--per-job", per_job, *flags, "--submit", count=count
    )
    done.check_returncode()
    for fault in faults:
        ready = notes / f"{fault}.ready"
        wait_for(f"a job to be ready for {FAULTS[fault]}", lambda: ready.exists() or study.ended(output))  # noqa: B023
        struck = ready.exists() and strike(fault, ready.read_text(), notes, output)
        yield f"{name}: {FAULTS[fault]} after ten maps", struck
    yield f"{name}: {count} maps and the table are those of `fastsky batch`", study.finishes(output, count)
    made = Counter((notes / "made").read_text().split())
    yield (
        f"{name}: {made.total() - len(made)} of {len(made)} maps made twice",
        made.total() == len(made) == count,
    )


def strike(fault: str, job: str, notes: Path, output: Path) -> bool:
    """Bring the fault on a waiting job. True if HTCondor shows that it happened."""

    def logged(code: str, text: str = "") -> bool:
        logs = "".join(path.read_text() for path in output.glob("condor/parts/*/job.log"))
        return bool(re.search(rf"^{code} \(0*{job}00\.000\).*\n.*{text}", logs, re.MULTILINE))

    def made() -> int:
        return len((notes / "made").read_text().split())

    if fault == "memory":
        return wait_for("the pool to hold a job for its memory", lambda: logged("012", "memory"))
    if fault != "restart":
        tool("condor_vacate_job", *(["-fast"] if fault == "kill" else []), job)
        return wait_for("the eviction", lambda: logged("004"))
    try:
        tool("condor_off", "-fast", "-daemon", "schedd")
        wait_for("the scheduler to stop", lambda: not answers("condor_q", "-totals"))
        before = made()
        (notes / "restart.over").touch()
        wait_for("maps to be made without a scheduler", lambda: made() >= before + 3)
    finally:
        tool("condor_on", "-daemon", "schedd")
    return wait_for("the job to reconnect", lambda: logged("023"))


def submitting(study: Study, oldest: Path | None) -> Checks:
    import htcondor2

    ours, theirs = (text.split()[1] for text in (htcondor2.version(), tool("condor_version")))
    study.condor("plain", "--submit")
    yield f"bindings {ours} and HTCondor {theirs}: --submit", study.finishes("plain")

    # Without the site's tools the bindings submit, or else fail and say what to run.
    (study.root / "few-tools").mkdir()
    (study.root / "few-tools/condor_dagman").symlink_to(shutil.which("condor_dagman"))
    done = study.condor("advised", "--submit", PATH=str(study.root / "few-tools"))
    if done.returncode:
        study.run("sh", "-c", done.stderr.rpartition("To try again: ")[2])
    way = "fail, and the advised command submits" if done.returncode else "submit"
    yield f"the bindings alone {way}", study.finishes("advised")

    bound = re.search(r'"htcondor>=([\d.]+)', (PROJECT / "pyproject.toml").read_text())[1]
    if not oldest:
        oldest = study.root / "oldest"
        study.run(
            sys.executable, "-m", "pip", "install", "--no-deps", "--target", oldest, f"htcondor=={bound}"
        )
    study.condor("bound", "--submit", PYTHONPATH=str(oldest))
    installed = (oldest / f"htcondor-{bound}.dist-info").is_dir()
    yield f"the oldest bindings allowed, {bound}", study.finishes("bound") and installed


def paths(study: Study) -> Checks:
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        study.condor(folder, "--submit")
        yield "output under /tmp runs", study.finishes(folder)
    for name in ("run$(x)", "run$ENV(HOME)"):
        done = study.condor(name, "--submit")
        yield f"-o {name} is refused", done.returncode == 2 and not (study.root / name).exists()
    study.condor(AWKWARD, "--submit", "--python", os.path.relpath(sys.executable, study.root))
    yield f"-o {AWKWARD} runs, with a relative --python", study.finishes(AWKWARD)


def twice(study: Study) -> Checks:
    study.condor("twice")
    study.run("sh", "-c", "cd twice/condor && condor_submit_dag -append hold=true fastsky.dag")
    clusters, plan = list(study.clusters), study.root / "twice/condor/plan.json"
    stamp, done = plan.stat().st_mtime_ns, study.condor("twice", "--submit")
    untouched = (study.clusters, plan.stat().st_mtime_ns) == (clusters, stamp)
    yield "a second command is refused before the DAG starts", done.returncode == 2 and untouched
    tool("condor_release", clusters[-1])
    first = study.finishes("twice")
    study.condor("twice", "--submit", count=FEW + 1)
    yield "and carries on once it has ended", first and study.finishes("twice", FEW + 1)


def other_jobs(study: Study) -> Checks:
    campaign = ["bbh-hl", "--events", 2, "-o"]
    study.run(*FASTSKY, "condor", "--campaign", *campaign, "campaign", "--submit")
    subprocess.run(
        [*FASTSKY, "validate", *map(str, campaign), "validated"], cwd=study.root, env={}, capture_output=True
    )
    wait_for("the campaign", lambda: study.ended("campaign"))
    ours, theirs = ((study.root / name / "bbh-hl.csv").read_text() for name in ("campaign", "validated"))
    yield "a campaign gives the table of `fastsky validate`", ours == theirs

    make_event(0, study.root / "coinc", coinc=True)
    output = study.root / "coinc$(x)"
    study.run(
        *FASTSKY, "localize-coincs", "coinc/coinc.xml.gz", "-o", output, "--condor-submit"
    ).check_returncode()
    tool("condor_wait", *output.glob("*/jobs.log"))
    yield "localize-coincs --condor-submit makes its map", any(output.glob("*.fits"))


def full_disks(study: Study) -> Checks:
    """Each command writes to small file systems of its own, which fill at different points."""
    disk = study.root / "disk"
    disk.mkdir()
    if study.run("unshare", "-Urm", "true").returncode:
        yield "a full disk: this user may not mount a small one", None
        return
    for command in ("batch", "condor"):
        lines = []
        for options, fill in [("size=4k", 4096), ("size=64k", 0), *((f"nr_inodes={n}", 0) for n in (3, 12))]:
            setup = (
                f'mount -t tmpfs -o {options} none disk && head -c {fill} /dev/zero >disk/fill && exec "$@"'
            )
            words = [*FASTSKY, command, *study.inputs(SOME), "-o", disk / "maps"]
            done = study.run("unshare", "-Urm", "sh", "-c", setup, "sh", *words)
            lines += done.stderr.splitlines() if done.returncode else ["no failure"]
        yield (
            f"a full disk in `{command}`: each of {len(lines)} lines names a path",
            all(str(disk) in line for line in lines),
        )


def checks(study: Study, may_restart: bool, oldest: Path | None) -> Checks:
    faults = [fault for fault in FAULTS if may_restart or fault != "restart"]
    if not may_restart:
        yield f"{FAULTS['restart']}: pass --may-restart", None
    yield from through_faults(study, "transfer", faults, study.count)
    yield from through_faults(study, "shared", faults, study.count, "--shared-filesystem")
    yield from through_faults(study, "no-chirp", ["evict"], SOME, "--set", "+WantIOProxy=false")
    yield from submitting(study, oldest)
    for part in (paths, twice, other_jobs, full_disks):
        yield from part(study)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag, name, text in (
        ("--programs", "DIR", "HTCondor's programs, if they are not on PATH"),
        ("--pool", "CONFIG", "use the running pool that this condor_config describes"),
        ("--folder", "DIR", "work in this new folder, which the nodes must see, and keep it"),
        (
            "--oldest",
            "DIR",
            "the oldest bindings allowed, from `pip install --target`; else they are fetched",
        ),
    ):
        parser.add_argument(flag, type=lambda word: Path(word).absolute(), metavar=name, help=text)
    parser.add_argument(
        "--may-restart", action="store_true", help="with --pool: stop and start its scheduler"
    )
    parser.add_argument("--triggers", type=int, default=200)
    arguments = parser.parse_args()
    if arguments.triggers < SOME * len(FAULTS):
        parser.error(f"the faults need {SOME * len(FAULTS)} triggers or more")
    if os.geteuid() == 0:
        parser.error(
            "HTCondor runs no jobs for root: run this as another user, with a Python that it can read"
        )
    if arguments.folder and arguments.folder.exists():
        parser.error(f"{arguments.folder} exists: name a new folder")
    if arguments.programs:
        os.environ["PATH"] = f"{arguments.programs}{os.pathsep}{os.environ['PATH']}"
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))

    failed = False
    with ExitStack() as stack:
        root = arguments.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if arguments.pool:
            os.environ["CONDOR_CONFIG"] = str(arguments.pool)
            if not (shutil.which("condor_q") and answers("condor_q", "-totals")):
                parser.error(f"condor_q is not on PATH, or reaches no scheduler with {arguments.pool}")
        else:
            stack.enter_context(private_pool(root / "pool"))
        study = Study(root, arguments.triggers)
        stack.callback(study.remove_jobs)
        for text, passed in checks(study, arguments.may_restart or not arguments.pool, arguments.oldest):
            print({True: "ok  ", False: "FAIL", None: "skip"}[passed], text, flush=True)
            failed |= passed is False
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
