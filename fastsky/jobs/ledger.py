"""What has been done, and who is doing what, kept beside the results.

    OUTPUT/.fastsky/records/DIGEST.json    how one job ended
    OUTPUT/.fastsky/scratch/DIGEST/        the unfinished files of a running job
    OUTPUT/.fastsky/claims                 an empty file; a running job locks one byte of it
    OUTPUT/stale/, stale/2/, ...           every output that has been replaced

The kernel drops a lock when its process dies, so a claim cannot go stale. A job writes in its scratch folder,
and only the ledger moves files to the output folder. Their record is put beside them first, so that whoever
next takes the claim can finish a move that was cut short.
"""

import errno
import fcntl
import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from itertools import count
from pathlib import Path
from typing import Any, Self

from fastsky.core.errors import InputError
from fastsky.files.atomic import write_file

FORMAT_VERSION = 1
DONE, BAD_INPUT, FAULT = "done", "bad input", "fault"
_STALE = "stale"
_STAGE, _JOURNAL = "new", "record.json"  # in a scratch folder
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@dataclass(frozen=True)
class Job:
    key: str  # unique, and the same on every run
    fingerprint: str  # changes whenever the result would
    payload: Any = None  # goes to the work function by pickle
    outputs: tuple[str, ...] = ()  # in the output folder, the chief one first; without one, the job is redone
    # The stamp of each file that the job reads, by path. A new or changed file makes the job run again.
    # One that has gone does not: inputs may expire.
    inputs: Mapping[str, str] = field(default_factory=dict)
    terms: Mapping[str, Any] = field(default_factory=dict)  # JSON, for a ledger with rules of its own

    @classmethod
    def from_fields(cls, given: Mapping[str, Any]) -> Self:
        """From what was queued. An earlier release had its terms among the fields."""
        own = {each.name: given[each.name] for each in fields(cls) if each.name in given}
        own.setdefault("terms", {key: value for key, value in given.items() if key not in own})
        return cls(**own)


@dataclass(frozen=True)
class Record:
    """How a job ended."""

    key: str
    fingerprint: str
    status: str  # DONE, BAD_INPUT or FAULT
    result: Mapping[str, Any] = field(default_factory=dict)  # what the work function returned
    error: str = ""  # with DONE: why the result does not follow a later change
    inputs: Mapping[str, str] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()
    # The fields of the latest try that left this result standing. Its status is DONE if that settles it.
    attempt: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, job: Job, status: str, result: Mapping[str, Any] | None = None, error: str = "") -> Self:
        error = " ".join(error.splitlines())
        return cls(job.key, job.fingerprint, status, result or {}, error, job.inputs, job.outputs)

    def answers(self, job: Job) -> bool:
        return self.fingerprint == job.fingerprint and job.inputs.items() <= self.inputs.items()


def digest(*values: Any) -> str:
    """A short hash of anything that JSON, or else ``repr``, can spell."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=repr).encode()).hexdigest()[:24]


class Ledger:
    """The state of one output folder. Open it once per process: locks belong to the process."""

    def __init__(self, output: Path) -> None:
        self.output = output
        self.folder = output / ".fastsky"
        try:
            for name in ("records", "scratch"):
                (self.folder / name).mkdir(parents=True, exist_ok=True)
            self._claims = os.open(self.folder / "claims", os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"Cannot write in {output}: {error.strerror}. Choose another folder.") from None
        # Clear up after runs that were killed.
        for scratch in list((self.folder / "scratch").iterdir()):
            if self._lock(scratch.name, fcntl.LOCK_EX | fcntl.LOCK_NB):
                self._release(scratch.name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._claims)

    def read(self, key: str) -> Record | None:
        return self._parse(self._record_path(key))

    def records(self) -> Iterator[Record]:
        return filter(None, map(self._parse, (self.folder / "records").glob("*.json")))

    def _parse(self, path: Path) -> Record | None:
        try:
            values = json.loads(path.read_bytes())
            version = values.pop("format_version")
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format_version {version}, from a newer fastsky. "
                    "Upgrade, or choose another output folder."
                )
            return Record(**values)
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError):
            return None  # a damaged record only costs doing its job again

    def outcome(self, job: Job) -> Record | None:
        """The job's record, unless that is of other inputs or its outputs are gone."""
        record = self.read(job.key)
        usable = record and record.answers(job) and (record.status != DONE or self._has(job.outputs))
        return record if usable else None

    def finished(self, job: Job) -> Record | None:
        """The job's record, if it need not run again."""
        record = self.outcome(job)
        return record if record and record.status == DONE else None

    def write(self, job: Job, record: Record, source: Path | None = None) -> Record:
        """Store how a job ended, and put its files in place. Returns the record to report.

        This process must have claimed the job. Its files are in `stage`, or else in `source`.
        """
        old, stage = self.read(job.key), self.stage(job.key)
        if record.status != DONE:
            self._empty_stage(job.key)
        elif source:
            for name in job.outputs:
                if (source / name).is_file():
                    _duplicate(source / name, stage / name)
        # Outputs left from other inputs would pass for this job's.
        earlier = {*job.outputs, *(old.outputs if old else ())}
        if record.status == DONE:
            earlier -= {name for name in job.outputs[:1] if not (stage / name).is_file()}
        self._retire(earlier, stage)
        self.amend(record)
        return record

    def amend(self, record: Record) -> None:
        """Store a record, and move in the files that its job has staged since `write` accepted it."""
        scratch = self.scratch(record.key)
        values = {"format_version": FORMAT_VERSION, **vars(record)}
        write_file(scratch / _JOURNAL, json.dumps(values, default=lambda value: value.tolist()).encode())
        self._move_in(scratch)

    def _retire(self, names: Iterable[str], stage: Path) -> None:
        """Keep these outputs in the first stale folder that has room. One with a successor never vanishes."""
        if not (names := [name for name in names if self._has([name])]):
            return
        folders = (self.output / _STALE / (str(number) if number > 1 else "") for number in count(1))
        folder = next(each for each in folders if not any(os.path.lexists(each / name) for name in names))
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            _duplicate(self.output / name, folder / name)
            if not (stage / name).is_file():
                (self.output / name).unlink()

    def _move_in(self, scratch: Path) -> None:
        if (scratch / _JOURNAL).is_file():
            for path in (scratch / _STAGE).glob("[!.]*"):
                path.replace(self.output / path.name)
            (scratch / _JOURNAL).replace(self.folder / "records" / f"{scratch.name}.json")

    def _has(self, names: Iterable[str]) -> bool:
        return all((self.output / name).is_file() for name in names)

    def _empty_stage(self, key: str) -> None:
        for path in self.stage(key).iterdir():
            path.unlink()

    def forget(self, key: str) -> None:
        self._record_path(key).unlink(missing_ok=True)

    def scratch(self, key: str) -> Path:
        """A claimed job's own folder, on the same file system as the results. It goes with the claim."""
        folder = self.folder / "scratch" / digest(key)
        folder.mkdir(exist_ok=True)
        return folder

    def stage(self, key: str) -> Path:
        """Where a claimed job puts its outputs."""
        folder = self.scratch(key) / _STAGE
        folder.mkdir(exist_ok=True)
        return folder

    def claim(self, key: str) -> bool:
        """Take a job, unless another process has it."""
        taken = self._lock(digest(key), fcntl.LOCK_EX | fcntl.LOCK_NB)
        if taken:
            self._tidy(digest(key))
        return taken

    def release(self, key: str) -> None:
        self._release(digest(key))

    @contextmanager
    def holding(self, key: str) -> Iterator[Path]:
        """Wait for a claim, and yield its scratch folder."""
        self._lock(digest(key), fcntl.LOCK_EX)
        try:
            self._tidy(digest(key))
            yield self.scratch(key)
        finally:
            self.release(key)

    def _record_path(self, key: str) -> Path:
        return self.folder / "records" / f"{digest(key)}.json"

    def _tidy(self, name: str) -> None:
        scratch = self.folder / "scratch" / name
        self._move_in(scratch)
        shutil.rmtree(scratch, ignore_errors=True)

    def _release(self, name: str) -> None:
        with suppress(OSError):  # the next claim will finish the move, or say why it cannot
            self._tidy(name)
        self._lock(name, fcntl.LOCK_UN)

    def _lock(self, name: str, operation: int) -> bool:
        try:
            fcntl.lockf(self._claims, operation, 1, int.from_bytes(os.fsencode(name)[:15]) % (2**61 - 1))
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                return False
            if error.errno not in _NO_LOCKS:  # without locks, a lone run still works
                raise
        return True


def _duplicate(path: Path, copy: Path) -> None:
    with suppress(OSError):
        copy.hardlink_to(path.resolve())
        return
    shutil.copy2(path, copy)
