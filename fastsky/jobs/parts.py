"""Split a pool's jobs into parts that run on other machines, and merge what comes back.

    OUTPUT/condor/plan.json          the workload's description, and every job without its payload
    OUTPUT/condor/parts/N/jobs.json  the description, and the jobs of one part
    OUTPUT/condor/parts/N/files/     with file transfer: links to its inputs, each under its own full path
    OUTPUT/condor/parts/N/results/   an output folder like any other, so a retried part resumes

These say which version wrote them: that version and later ones run them.
"""

import json
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from fastsky import __version__
from fastsky.core.errors import InputError
from fastsky.files.atomic import write_file
from fastsky.jobs.chirp import ChirpSender
from fastsky.jobs.ledger import DONE, FAULT, Job, Ledger, Record, digest
from fastsky.jobs.pickles import read_pickled
from fastsky.jobs.pool import Work, failure_lines, run_jobs

FORMAT_VERSION = 2  # 1 had pickles
_MIRROR = "files"
_SIZES = "bytes"  # in a part's results: the size of each output


@dataclass(frozen=True)
class Workload:
    jobs: Sequence[Job]
    work: Work
    report: Callable[[list[Record], Ledger], bool | None]  # writes the table; False if it fails a test
    unit: str  # what one job is, in a word
    description: Mapping[str, Any] = field(default_factory=dict)  # JSON: what the jobs share
    encode: Callable[[Any], Any] = lambda payload: payload  # as JSON
    files: Sequence[str] = ()  # that every job reads


# By unit: makes a workload from its description, its jobs as queued, and a prefix for each path in them.
Loaders = Mapping[str, Callable[[Mapping[str, Any], Sequence[Job], str], Workload]]


class _PartLedger(Ledger):
    """Records each output's size: HTCondor transfers in place, so an interruption can leave half a file."""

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


def save(workload: Workload, path: Path, *, payloads: bool) -> None:
    jobs = [
        {**vars(job), "payload": workload.encode(job.payload) if payloads else None} for job in workload.jobs
    ]
    header = {"format_version": FORMAT_VERSION, "fastsky": __version__, "unit": workload.unit}
    write_file(path, json.dumps(header | {"description": workload.description, "jobs": jobs}).encode())


def _read(path: Path, *, to_run: bool) -> tuple[dict[str, Any], list[Job]]:
    with suppress(FileNotFoundError, ValueError, LookupError, TypeError):
        data = json.loads(path.read_bytes())
        version = data.get("fastsky", __version__)
        if data["format_version"] > FORMAT_VERSION or (to_run and _numbers(version) > _numbers(__version__)):
            raise InputError(
                f"{path} is from a newer fastsky, {version}, and {sys.executable} has {__version__}. "
                "Upgrade it, or name another Python with --python."
            )
        return data, [Job.from_fields(fields) for fields in data["jobs"]]
    raise InputError(f"{path} is missing or damaged. Delete it, and run `fastsky condor` again.")


def _load(path: Path, pickled: Path, loaders: Loaders, prefix: str = "") -> Workload:
    if pickled.exists():
        return read_pickled(pickled, prefix)
    data, jobs = _read(path, to_run=True)
    return loaders[data["unit"]](data["description"], jobs, prefix)


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def write_part(workload: Workload, folder: Path, *, transfer: bool) -> int:
    """Make the folder of one part, and return the bytes that go to the job."""
    (folder / "results/.fastsky/records").mkdir(parents=True)
    size = 0
    if transfer:
        (folder / _MIRROR).mkdir()
        for path in {
            *map(Path, workload.files),
            *(Path(name) for job in workload.jobs for name in job.inputs),
        }:
            if path.is_file():  # a dangling link would put the whole part on hold
                link = folder / _MIRROR / path.relative_to("/")
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(path)
                size += path.stat().st_size
    save(workload, folder / "jobs.json", payloads=True)
    return size + (folder / "jobs.json").stat().st_size


def run_part(folder: Path, loaders: Loaders) -> list[Record]:
    """Run a part's jobs, and return the failures."""
    prefix = str(folder / _MIRROR) if (folder / _MIRROR).is_dir() else ""
    part = _load(folder / "jobs.json", folder / "part.pickle", loaders, prefix)
    with _PartLedger(folder / "results") as ledger:
        for job in part.jobs:
            ledger.drop_if_cut_short(job)
        remarks = partial(_send_home, ChirpSender(), ledger) if prefix else failure_lines
        return run_jobs(part.jobs, part.work, ledger, unit=part.unit, remarks=remarks)


def _send_home(sender: ChirpSender, ledger: Ledger, record: Record) -> Sequence[str]:
    if record.status == DONE:
        paths = [ledger.output / name for name in record.outputs]
        sender.send([*paths, ledger.folder / "records" / f"{digest(record.key)}.json"])
    return failure_lines(record)


def gather(folder: Path, ledger: Ledger) -> None:
    """Hand the ledger what the parts have finished. It decides what may replace a result."""
    for path in sorted(folder.glob("parts/*/jobs.json")):
        with _PartLedger(path.parent / "results") as returned:
            for job in _read(path, to_run=False)[1]:
                returned.drop_if_cut_short(job)
                if record := returned.outcome(job):
                    _adopt(job, record, returned.output, ledger)
                    returned.drop(job)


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


def merge(folder: Path, ledger: Ledger, loaders: Loaders) -> tuple[list[Record], bool]:
    """Gather the parts and write the report. Returns the failures, and whether the report is good."""
    gather(folder, ledger)
    plan = _load(folder / "plan.json", folder / "plan.pickle", loaders)
    lost = "Its HTCondor job gave no result, or an outdated one. See job.err and job.log under condor/parts."
    records = [ledger.outcome(job) or Record.of(job, FAULT, error=lost) for job in plan.jobs]
    passed = plan.report(records, ledger) is not False
    failures = [record for record in records if record.status != DONE]
    for record in failures:
        _remark(record)
    return failures, passed
