"""A process pool that can be killed and resumed, and can share its jobs with other runs.

    def work(payload, turn):                # in a worker; InputError means bad input, anything else a fault
        return {"area": ...}                # JSON types, or NumPy's

    with Ledger(output) as ledger:
        failures = run_jobs(jobs, work, ledger)
        records = [ledger.outcome(job) for job in jobs]

Workers are forked, so whatever was imported before is paid for once.
"""

import ctypes
import logging
import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Self

from fastsky.core.errors import InputError
from fastsky.core.notices import log
from fastsky.core.runtime import allowed_threads, exit_if_stopping, return_freed_memory
from fastsky.jobs.ledger import BAD_INPUT, DONE, FAULT, Job, Ledger, Record

_RETRY_SECONDS = 0.05  # between looks at a job that another run has claimed
_IDLE_SECONDS = 3.0  # without a job
_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class Turn:
    """What one job may use."""

    threads: int
    output: Path  # for results, which the ledger then moves to the output folder
    scratch: Path  # for unfinished files; removed afterwards, even if the run is killed
    # Given the result, has the files so far put in place while the job goes on to slower ones.
    publish: Callable[[Mapping[str, Any]], None] = lambda _: None


Work = Callable[[Any, Turn], Mapping[str, Any]]


@dataclass
class _Worker:
    process: BaseProcess
    pipe: Connection
    job: Job | None = None
    threads: int = 0
    verdict: Record | None = None  # the ledger's, on what the job has published


class Pool:
    """Runs jobs on at most ``cores`` threads in all. With fewer jobs than cores, each gets several.

    `announce` is called as soon as a job's first output is in place.
    """

    def __init__(
        self,
        work: Work,
        ledger: Ledger,
        cores: int | None = None,
        announce: Callable[[Record], None] = lambda _: None,
    ) -> None:
        self.waiting: deque[Job] = deque()
        self.cores = cores or allowed_threads()
        self._work, self._ledger, self._announce = work, ledger, announce
        self._workers: list[_Worker] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.process.kill()
        for worker in list(self._workers):
            self._dismiss(worker)
            if worker.job:
                self._ledger.release(worker.job.key)

    @property
    def running(self) -> list[Job]:
        return [worker.job for worker in self._workers if worker.job]

    def start_workers(self) -> None:
        """Fork now, so that no job has to wait for it."""
        while len(self._workers) < self.cores:
            self._new_worker()

    def step(self, timeout: float | None = None) -> list[Record]:
        """Start waiting jobs, then wait until one ends or time is up.

        Returns the records of jobs that ended, and of those that turned out to be finished already.
        """
        records = self._start_jobs()
        exit_if_stopping()  # Python swallows a signal's exception if it comes during a fork
        if records:
            timeout = 0
        elif self.waiting and self._free_cores():
            timeout = _RETRY_SECONDS if timeout is None else min(timeout, _RETRY_SECONDS)
        while True:
            ready = wait([worker.pipe for worker in self._workers if worker.job], timeout)
            heard = [self._hear(worker) for worker in list(self._workers) if worker.pipe in ready]
            records += filter(None, heard)
            if records or timeout is not None:
                return records

    def pause(self, paused: bool) -> None:
        """Make the running jobs give way to something urgent, or go on. Do not `step` in between."""
        for worker in self._workers:
            if worker.job and worker.process.pid:
                with suppress(ProcessLookupError):
                    os.kill(worker.process.pid, signal.SIGSTOP if paused else signal.SIGCONT)

    def _free_cores(self) -> int:
        return self.cores - sum(worker.threads for worker in self._workers)

    def _start_jobs(self) -> list[Record]:
        finished, starting = [], list[Job]()
        keys, free = {job.key for job in self.running}, self._free_cores()
        for _ in range(len(self.waiting)):
            if len(starting) == free:
                break
            job = self.waiting.popleft()
            if job.key in keys or not self._ledger.claim(job.key):
                self.waiting.append(job)
            elif record := self._ledger.finished(job):
                self._ledger.release(job.key)
                finished.append(record)
            else:
                keys.add(job.key)
                starting.append(job)
        for index, job in enumerate(starting):
            worker = self._idle_worker()
            worker.job, worker.threads = job, (free + index) // len(starting)
            with suppress(BrokenPipeError):  # a dead worker is found when its pipe is read
                worker.pipe.send((job, worker.threads, self._ledger.stage(job.key)))
        return finished

    def _idle_worker(self) -> _Worker:
        for worker in [worker for worker in self._workers if not worker.job]:
            if worker.process.is_alive():
                return worker
            self._dismiss(worker)
        return self._new_worker()

    def _new_worker(self) -> _Worker:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        inherited = [ours, *(worker.pipe for worker in self._workers)]
        process = context.Process(target=_serve, args=(self._work, theirs, inherited, os.getpid()))
        process.start()
        theirs.close()
        self._workers.append(_Worker(process, ours))
        return self._workers[-1]

    def _hear(self, worker: _Worker) -> Record | None:
        """Store what a worker has sent. Returns the record to report, if its job has ended."""
        job = worker.job
        assert job
        try:
            record, ended = worker.pipe.recv()
        except (EOFError, ConnectionError):
            code = self._dismiss(worker)
            cause = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"
            record, ended = Record.of(job, FAULT, error=f"The worker process {cause}."), True
        verdict = worker.verdict
        if verdict is None or (record.status != DONE and not verdict.attempt):
            verdict = self._ledger.write(job, record)
            if verdict.status == DONE and not verdict.attempt:
                self._announce(verdict)
        elif not verdict.attempt:
            verdict = replace(verdict, result={**record.result, **verdict.result})
            self._ledger.amend(verdict)
        if not ended:
            worker.verdict = verdict
            with suppress(BrokenPipeError):
                worker.pipe.send(None)
            return None
        self._ledger.release(job.key)
        worker.job, worker.threads, worker.verdict = None, 0, None
        return verdict

    def _dismiss(self, worker: _Worker) -> int:
        worker.process.join()
        worker.pipe.close()
        self._workers.remove(worker)
        return worker.process.exitcode or 0


def _serve(work: Work, pipe: Connection, inherited: list[Connection], parent: int) -> None:
    for other in inherited:
        other.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent acts on it
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "linux":  # elsewhere an orphan ends with its job, when it finds the pipe closed
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if not log.isEnabledFor(logging.INFO):
        log.setLevel(logging.ERROR)  # a warning belongs in its job's result, where it has a name
    with suppress(EOFError, ConnectionError):
        while os.getppid() == parent:
            if not pipe.poll(_IDLE_SECONDS):
                return_freed_memory()
            job, threads, stage = pipe.recv()
            turn = Turn(threads, stage, stage.parent, partial(_publish, pipe, job))
            pipe.send((_attempt(work, job, turn), True))


def _publish(pipe: Connection, job: Job, result: Mapping[str, Any]) -> None:
    pipe.send((Record.of(job, DONE, result), False))
    pipe.recv()  # the ledger is at work in the job's folders until then


def _attempt(work: Work, job: Job, turn: Turn) -> Record:
    try:
        return Record.of(job, DONE, work(job.payload, turn))
    except InputError as error:
        return Record.of(job, BAD_INPUT, error=str(error))
    except Exception as error:
        log.info("%s failed", job.key, exc_info=True)
        return Record.of(job, FAULT, error=f"{type(error).__name__}: {error}")


def failure_lines(record: Record) -> Sequence[str]:
    """A failure, or else the warning that an earlier map was kept."""
    if record.status != DONE:
        return [f"Failed: {record.key}: {record.error}"]
    return (
        [f"Warning: {record.key}: {record.error}"]
        if record.error and log.isEnabledFor(logging.WARNING)
        else []
    )


def run_jobs(
    jobs: Iterable[Job],
    work: Work,
    ledger: Ledger,
    *,
    cores: int | None = None,
    unit: str = "trigger",
    remarks: Callable[[Record], Sequence[str]] = failure_lines,
) -> list[Record]:
    """Run each job that is missing, changed or failed, and return the failures.

    Each record's remarks go to standard error as it comes. Jobs claimed by another run are waited for.
    """
    failures = []
    with Pool(work, ledger, cores) as pool:
        total = 0
        for job in jobs:
            total += 1
            if not ledger.finished(job):
                pool.waiting.append(job)
        with _progress(total - len(pool.waiting), total, unit) as advance:
            while pool.waiting or pool.running:
                for record in pool.step():
                    advance(remarks(record))
                    if record.status != DONE:
                        failures.append(record)
    return failures


def exit_code(failures: Sequence[Record]) -> int:
    """2 if only bad input failed, and 1 if anything might pass on another try."""
    return min((2 if record.status == BAD_INPUT else 1 for record in failures), default=0)


@contextmanager
def _progress(done: int, total: int, unit: str) -> Iterator[Callable[[Sequence[str]], None]]:
    """Yield a function to call with the remarks on each job. Only a terminal gets a bar."""
    bar = None
    if sys.stderr.isatty() and done < total and log.isEnabledFor(logging.WARNING):
        from tqdm import tqdm

        tqdm.monitor_interval = 0  # its thread would be alive while we fork
        bar = tqdm(total=total, initial=done, unit=unit, dynamic_ncols=True)

    def advance(lines: Sequence[str]) -> None:
        for line in lines:
            (print if bar is None else bar.write)(line, file=sys.stderr)
        if bar is not None:
            bar.update()

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
