"""What has been done, and who is doing what, kept beside the results.

    OUTPUT/.fastsky/records/DIGEST.json    how one job ended
    OUTPUT/.fastsky/scratch/DIGEST/        the unfinished files of a running job
    OUTPUT/.fastsky/claims                 an empty file; a running job locks one byte of it

The kernel drops a lock when its process dies, so a claim cannot go stale.
"""

import errno
import fcntl
import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from fastsky.core.errors import InputError

FORMAT_VERSION = 1
DONE, BAD_INPUT, FAULT = "done", "bad input", "fault"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@dataclass(frozen=True)
class Job:
    key: str  # unique, and the same on every run
    fingerprint: str  # changes whenever the result would
    payload: Any = None  # goes to the work function by pickle
    outputs: tuple[str, ...] = ()  # files in the output folder; the job is done again if one is missing
    # The stamp of each file that the job reads, by path. A new or changed file makes the job run again.
    # One that has gone does not: low-latency frames expire within minutes.
    inputs: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Record:
    """How a job ended."""

    key: str
    fingerprint: str
    status: str  # DONE, BAD_INPUT or FAULT
    result: Mapping[str, Any] = field(default_factory=dict)  # what the work function returned
    error: str = ""
    inputs: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job, status: str, result: Mapping[str, Any] | None = None, error: str = "") -> Self:
        return cls(job.key, job.fingerprint, status, result or {}, " ".join(error.splitlines()), job.inputs)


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
            fields = json.loads(path.read_bytes())
            version = fields.pop("format_version")
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format_version {version}, from a newer fastsky. "
                    "Upgrade, or choose another output folder."
                )
            return Record(**fields)
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError):
            return None  # a damaged record only costs doing its job again

    def outcome(self, job: Job) -> Record | None:
        """The job's record, unless that is of other inputs or its outputs are gone."""
        record = self.read(job.key)
        if record is None or record.fingerprint != job.fingerprint:
            return None
        if not job.inputs.items() <= record.inputs.items():
            return None
        if record.status == DONE and not all((self.output / name).is_file() for name in job.outputs):
            return None
        return record

    def finished(self, job: Job) -> Record | None:
        """The job's record, if it need not run again."""
        record = self.outcome(job)
        return record if record and record.status == DONE else None

    def write(self, job: Job, record: Record) -> None:
        """Store how a job ended. This process must have claimed it."""
        if record.status != DONE:
            # Outputs left from other inputs would pass for this job's, but may be beyond making again.
            for name in job.outputs:
                if (self.output / name).is_file():
                    (self.output / "stale").mkdir(exist_ok=True)
                    (self.output / name).replace(self.output / "stale" / name)
        draft = self.scratch(record.key) / "record"
        fields = {"format_version": FORMAT_VERSION, **asdict(record)}
        draft.write_text(json.dumps(fields, default=lambda value: value.tolist()))
        draft.replace(self._record_path(record.key))

    def forget(self, key: str) -> None:
        self._record_path(key).unlink(missing_ok=True)

    def scratch(self, key: str) -> Path:
        """A claimed job's own folder, on the same file system as the results. It goes with the claim."""
        folder = self.folder / "scratch" / digest(key)
        folder.mkdir(exist_ok=True)
        return folder

    def claim(self, key: str) -> bool:
        """Take a job, unless another process has it."""
        return self._lock(digest(key), fcntl.LOCK_EX | fcntl.LOCK_NB)

    def release(self, key: str) -> None:
        self._release(digest(key))

    @contextmanager
    def holding(self, key: str) -> Iterator[Path]:
        """Wait for a claim, and yield its scratch folder."""
        self._lock(digest(key), fcntl.LOCK_EX)
        try:
            yield self.scratch(key)
        finally:
            self.release(key)

    def _record_path(self, key: str) -> Path:
        return self.folder / "records" / f"{digest(key)}.json"

    def _release(self, name: str) -> None:
        shutil.rmtree(self.folder / "scratch" / name, ignore_errors=True)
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
