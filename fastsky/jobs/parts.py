"""Split a pool's jobs into parts that run on other machines, and merge what comes back.

    OUTPUT/condor/plan.pickle          every job, and how to report on them
    OUTPUT/condor/parts/N/part.pickle  the jobs of one part
    OUTPUT/condor/parts/N/jobs.json    the same without their payloads, for gathering the results
    OUTPUT/condor/parts/N/files/       with file transfer: links to its inputs, each under its own full path
    OUTPUT/condor/parts/N/results/     an output folder like any other, so a retried part resumes

The pickles only carry jobs to the nodes of a running DAG, and their first line says which version wrote
them. Gathering needs none, so a later version still finds what an earlier one's jobs have finished.
"""

import json
import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from fastsky import __version__
from fastsky.core.errors import InputError
from fastsky.jobs.ledger import DONE, FAULT, Job, Ledger, Record
from fastsky.jobs.moved import moved
from fastsky.jobs.pool import Work, failure_lines, run_jobs

FORMAT_VERSION = 1
_HEADER = f"fastsky {__version__} format_version {FORMAT_VERSION}\n".encode()
_MIRROR = "files"


@dataclass(frozen=True)
class Workload:
    """A batch or a campaign. The functions must be picklable."""

    jobs: Sequence[Job]
    work: Work
    report: Callable[[list[Record], Ledger], bool | None]  # writes the table; False if it fails a test
    unit: str  # what one job is, in a word
    # Puts a prefix before each path in a payload. None: payloads name no files.
    relocate: Callable[[Any, str], Any] | None = None


class _Unpickler(pickle.Unpickler):
    """Finds a name that has moved, so that a DAG which was queued before an upgrade still runs."""

    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(moved(module), name)


def save(workload: Workload, path: Path) -> None:
    path.write_bytes(_HEADER + pickle.dumps(workload))


def _load(path: Path) -> Workload:
    try:
        with path.open("rb") as file:
            if file.readline() != _HEADER:
                raise InputError(
                    f"{path} was not written by fastsky {__version__}. Use one version on every machine."
                )
            return _Unpickler(file).load()
    except FileNotFoundError:
        raise InputError(f"{path} is missing. Run `fastsky condor` again to write it.") from None


def write_part(workload: Workload, folder: Path, *, transfer: bool) -> int:
    """Make the folder of one part, and return the bytes that go to the job."""
    (folder / "results").mkdir(parents=True)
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
    (folder / "jobs.json").write_text(json.dumps({"format_version": FORMAT_VERSION, "jobs": jobs}))
    save(workload if transfer else replace(workload, relocate=None), folder / "part.pickle")
    return size + (folder / "part.pickle").stat().st_size


def run_part(folder: Path) -> list[Record]:
    """Run a part's jobs, and return the failures."""
    part = _load(folder / "part.pickle")
    jobs = part.jobs
    if part.relocate:
        jobs = [replace(job, payload=part.relocate(job.payload, f"{folder / _MIRROR}")) for job in jobs]
    with Ledger(folder / "results") as ledger:
        return run_jobs(jobs, part.work, ledger, unit=part.unit)


def gather(folder: Path, ledger: Ledger) -> None:
    """Move what the parts have finished into the ledger's output folder."""
    for path in sorted(folder.glob("parts/*/jobs.json")):
        with Ledger(path.parent / "results") as returned:
            for job in _listed_jobs(path):
                if record := returned.outcome(job):
                    _adopt(job, record, returned, ledger)


def _listed_jobs(path: Path) -> list[Job]:
    with suppress(ValueError, LookupError, TypeError):
        listing = json.loads(path.read_bytes())
        if listing["format_version"] <= FORMAT_VERSION:
            return [Job(**fields) for fields in listing["jobs"]]
    raise InputError(f"{path} is damaged, or from a newer fastsky. Upgrade, or delete it to redo its jobs.")


def _adopt(job: Job, record: Record, returned: Ledger, ledger: Ledger) -> None:
    with ledger.holding(job.key):
        if not ledger.finished(job):
            # Messages should name the user's files, not their copies.
            error = record.error
            for name in job.inputs:
                error = error.replace(_MIRROR + name, name)
            ledger.write(job, replace(record, error=error), returned.output)
    returned.forget(job.key)


def merge(folder: Path) -> tuple[list[Record], bool]:
    """Gather the parts and write the report. Returns the failures, and whether the report is good."""
    plan = _load(folder / "plan.pickle")
    with Ledger(folder.absolute().parent) as ledger:
        gather(folder, ledger)
        lost = "Its HTCondor job gave no result. See job.err and job.log under condor/parts."
        records = [ledger.outcome(job) or Record.of(job, FAULT, error=lost) for job in plan.jobs]
        passed = plan.report(records, ledger) is not False
    failures = [record for record in records if record.status != DONE]
    for record in failures:
        print(*failure_lines(record), file=sys.stderr)
    return failures, passed
