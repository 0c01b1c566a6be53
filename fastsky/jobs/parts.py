"""Split a pool's jobs into parts that run on other machines, and merge what comes back.

    OUTPUT/condor/plan.pickle          every job, and how to report on them
    OUTPUT/condor/parts/N/part.pickle  the jobs of one part
    OUTPUT/condor/parts/N/jobs.json    the same without their payloads, for gathering the results
    OUTPUT/condor/parts/N/files/       with file transfer: links to its inputs, each under its own full path
    OUTPUT/condor/parts/N/results/     an output folder like any other, so a retried part resumes

The pickles only carry jobs to the nodes of a running DAG. Their first line says which version wrote them:
that version and later ones run them. Gathering needs no pickle.
"""

import json
import pickle
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from fastsky import __version__
from fastsky.core.errors import InputError
from fastsky.files.atomic import write_file
from fastsky.jobs.chirp import Courier
from fastsky.jobs.ledger import DONE, FAULT, Job, Ledger, Record, digest
from fastsky.jobs.moved import unpickle
from fastsky.jobs.pool import Work, failure_lines, run_jobs

FORMAT_VERSION = 1
_HEADER = f"fastsky {__version__} format_version {FORMAT_VERSION}\n".encode()
_MIRROR = "files"
_SIZES = "bytes"  # in a part's results: the size of each output


@dataclass(frozen=True)
class Workload:
    """A batch or a campaign. The functions must be picklable."""

    jobs: Sequence[Job]
    work: Work
    report: Callable[[list[Record], Ledger], bool | None]  # writes the table; False if it fails a test
    unit: str  # what one job is, in a word
    # Puts a prefix before each path in a payload. None: payloads name no files.
    relocate: Callable[[Any, str], Any] | None = None


class _PartLedger(Ledger):
    """Records each output's size: HTCondor transfers in place, so an interruption can leave half a map."""

    def amend(self, record: Record) -> None:
        if record.status == DONE:
            paths = (each / name for each in (self.output, self.stage(record.key)) for name in record.outputs)
            sizes = {path.name: path.stat().st_size for path in paths if path.is_file()}
            record = replace(record, result={**record.result, _SIZES: sizes})
        super().amend(record)

    def drop_if_cut_short(self, job: Job) -> None:
        if record := self.finished(job):
            sizes = record.result.get(_SIZES, {})
            if any((self.output / name).stat().st_size != size for name, size in sizes.items()):
                self.drop(job)

    def drop(self, job: Job) -> None:
        self.forget(job.key)
        for name in job.outputs:
            (self.output / name).unlink(missing_ok=True)


def save(workload: Workload, path: Path) -> None:
    write_file(path, _HEADER + pickle.dumps(workload))


def _load(path: Path) -> Workload:
    try:
        with path.open("rb") as file:
            if header := re.fullmatch(r"fastsky (\S+) format_version (\d+)\n", file.readline().decode()):
                if _numbers(header[1]) > _numbers(__version__) or int(header[2]) > FORMAT_VERSION:
                    raise InputError(
                        f"{path} is from a newer fastsky, {header[1]}, and {sys.executable} has "
                        f"{__version__}. Upgrade it, or name another Python with --python."
                    )
                return unpickle(file)
    except (FileNotFoundError, EOFError, UnicodeDecodeError, pickle.UnpicklingError):
        pass
    raise InputError(f"{path} is missing or damaged. Run `fastsky condor` again to write it.")


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def write_part(workload: Workload, folder: Path, *, transfer: bool) -> int:
    """Make the folder of one part, and return the bytes that go to the job."""
    (folder / "results/.fastsky/records").mkdir(parents=True)
    size = 0
    if transfer:
        (folder / _MIRROR).mkdir()
        for path in {Path(name) for job in workload.jobs for name in job.inputs}:
            if path.is_file():  # a dangling link would put the whole part on hold
                link = folder / _MIRROR / path.relative_to("/")
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(path)
                size += path.stat().st_size
    jobs = [asdict(replace(job, payload=None)) for job in workload.jobs]
    write_file(folder / "jobs.json", json.dumps({"format_version": FORMAT_VERSION, "jobs": jobs}).encode())
    save(workload if transfer else replace(workload, relocate=None), folder / "part.pickle")
    return size + (folder / "part.pickle").stat().st_size


def run_part(folder: Path) -> list[Record]:
    """Run a part's jobs, and return the failures."""
    part = _load(folder / "part.pickle")
    jobs = part.jobs
    if part.relocate:
        jobs = [replace(job, payload=part.relocate(job.payload, f"{folder / _MIRROR}")) for job in jobs]
    with _PartLedger(folder / "results") as ledger:
        for job in jobs:
            ledger.drop_if_cut_short(job)
        remarks = partial(_send_home, Courier(), ledger) if (folder / _MIRROR).is_dir() else failure_lines
        return run_jobs(jobs, part.work, ledger, unit=part.unit, remarks=remarks)


def _send_home(courier: Courier, ledger: Ledger, record: Record) -> Sequence[str]:
    if record.status == DONE:
        paths = [ledger.output / name for name in record.outputs]
        courier.send([*paths, ledger.folder / "records" / f"{digest(record.key)}.json"])
    return failure_lines(record)


def gather(folder: Path, ledger: Ledger) -> None:
    """Hand the ledger what the parts have finished. It decides what may replace a map."""
    for path in sorted(folder.glob("parts/*/jobs.json")):
        with _PartLedger(path.parent / "results") as returned:
            for job in _listed_jobs(path):
                returned.drop_if_cut_short(job)
                if record := returned.outcome(job):
                    _adopt(job, record, returned.output, ledger)
                    returned.drop(job)


def _listed_jobs(path: Path) -> list[Job]:
    with suppress(ValueError, LookupError, TypeError):
        listing = json.loads(path.read_bytes())
        if listing["format_version"] <= FORMAT_VERSION:
            return [Job(**fields) for fields in listing["jobs"]]
    raise InputError(f"{path} is damaged, or from a newer fastsky. Upgrade, or delete it to redo its jobs.")


def _adopt(job: Job, record: Record, source: Path, ledger: Ledger) -> None:
    error = record.error
    for name in job.inputs:  # messages should name the user's files, not their copies
        error = error.replace(_MIRROR + name, name)
    result = {key: value for key, value in record.result.items() if key != _SIZES}
    with ledger.holding(job.key):
        if not ledger.finished(job):
            standing = ledger.write(job, replace(record, result=result, error=error), source)
            if standing.status == DONE:
                _remark(standing)


def _remark(record: Record) -> None:
    for line in failure_lines(record):
        print(line, file=sys.stderr)


def merge(folder: Path) -> tuple[list[Record], bool]:
    """Gather the parts and write the report. Returns the failures, and whether the report is good."""
    with Ledger(folder.absolute().parent) as ledger:
        gather(folder, ledger)
        plan = _load(folder / "plan.pickle")
        lost = "Its HTCondor job gave no result. See job.err and job.log under condor/parts."
        records = [ledger.outcome(job) or Record.of(job, FAULT, error=lost) for job in plan.jobs]
        passed = plan.report(records, ledger) is not False
    failures = [record for record in records if record.status != DONE]
    for record in failures:
        _remark(record)
    return failures, passed
