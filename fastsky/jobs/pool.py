"""A process pool that can be killed and resumed, and can share its jobs with other runs.

def work(payload, slot):                # in a worker; InputError means bad input, anything else a fault
    return {"area": ...}                # JSON types, or NumPy's

with Ledger(output) as ledger:
    failures = run_jobs(jobs, work, ledger)
    records = [ledger.outcome(job) for job in jobs]
"""

import logging
import signal
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from fastsky.core.errors import InputError
from fastsky.core.forks import Child, Pipe, readable
from fastsky.core.notices import log
from fastsky.core.progress import counter
from fastsky.core.runtime import allowed_threads, exit_if_stopping, return_freed_memory
from fastsky.jobs.ledger import BAD_INPUT, DONE, FAULT, Job, Ledger, Record

_RETRY_SECONDS = 0.05  # between looks at a job that another run has claimed
_IDLE_SECONDS = 3.0  # without a job


@dataclass(frozen=True)
class Slot:
    """What one job may use."""

    threads: int
    output: Path  # for results, which the ledger then moves to the output folder
    scratch: Path  # for unfinished files; removed afterwards, even if the run is killed
    # Given the result, has the files so far put in place while the job goes on to slower ones.
    publish: Callable[[Mapping[str, Any]], None] = lambda _: None


Work = Callable[[Any, Slot], Mapping[str, Any]]


class Result(NamedTuple):
    """What a job has produced. None of it is in place until the pool's owner stores it."""

    job: Job
    record: Record
    final: bool = True  # or else the job goes on, once this is stored


@dataclass
class _Worker:
    child: Child
    job: Job | None = None
    threads: int = 0
    ended: bool = False  # its job has, and waits to be stored or cancelled
    stored: Record | None = None  # what the ledger made of its job's early result


class WorkerPool:
    """Runs jobs on at most ``cores`` threads in all. With fewer jobs than cores, each gets several."""

    def __init__(self, work: Work, ledger: Ledger, cores: int | None = None, pausable: bool = False) -> None:
        self.waiting: OrderedDict[str, Job] = OrderedDict()  # by key, so a newer job takes an older's place
        # What a worker calls when it falls idle, to let go of what it inherited and does not need.
        self.on_idle: Callable[[], None] = lambda: None
        self._work, self._ledger, self._cores = work, ledger, cores or allowed_threads()
        self._workers: list[_Worker] = []
        self._pausable, self._paused = pausable, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.child.stop()
            self._free(worker)

    @property
    def running(self) -> list[str]:
        return [worker.job.key for worker in self._workers if worker.job]

    def start_workers(self) -> None:
        """Fork now, so that no job has to wait for it."""
        while len(self._workers) < self._cores:
            self._new_worker()

    def submit(self, job: Job) -> None:
        """It goes before those that wait: news is more urgent than a backlog."""
        self.waiting[job.key] = job
        self.waiting.move_to_end(job.key, last=False)

    def cancel(self, key: str) -> None:
        """Forget a job, and whatever it has made that is not yet stored. If it runs, it is killed."""
        self.waiting.pop(key, None)
        for worker in [worker for worker in self._workers if worker.job and worker.job.key == key]:
            if not worker.ended:
                worker.child.abandon()
                self._workers.remove(worker)
            self._free(worker)

    def pause(self, paused: bool) -> None:
        """Make the running jobs give way to something urgent, or go on. Do not `step` in between."""
        for worker in self._workers if paused != self._paused else ():
            worker.child.pause(paused)
        self._paused = paused

    def step(self, timeout: float | None = None) -> list[Result]:
        """Start waiting jobs, then wait for a result or until time is up. Store or cancel each result."""
        results = self._start_jobs()
        exit_if_stopping()  # a library may have swallowed the signal's exception
        if results:
            timeout = 0
        elif self.waiting and self._free_cores():
            timeout = _RETRY_SECONDS if timeout is None else min(timeout, _RETRY_SECONDS)
        busy = {worker.child.pipe: worker for worker in self._workers if worker.job}
        return results + [_result_of(busy[pipe]) for pipe in readable(busy, timeout)]

    def store(self, result: Result) -> Record:
        """Hand a result to the ledger, and return the record to report."""
        job, record, final = result
        for worker in [worker for worker in self._workers if worker.job is job]:  # none if it never started
            early = worker.stored
            if early and (early.status != DONE or early.attempt):  # the ledger has turned it down
                record = early
            elif early and record.status == DONE:
                self._ledger.amend(record := replace(early, result={**record.result, **early.result}))
            else:
                record = worker.stored = self._ledger.write(job, record)
            if final:
                self._free(worker)
            else:
                with suppress(BrokenPipeError):
                    worker.child.pipe.send(None)
        return record

    def _free_cores(self) -> int:
        return self._cores - sum(worker.threads for worker in self._workers)

    def _free(self, worker: _Worker) -> None:
        job, worker.job, worker.threads, worker.ended, worker.stored = worker.job, None, 0, False, None
        if job:
            self._ledger.release(job.key)

    def _start_jobs(self) -> list[Result]:
        """Returns the results of those that need not run, or cannot."""
        running, free, results, starting = self.running, self._free_cores(), list[Result](), list[_Worker]()
        for _ in range(len(self.waiting)):
            if len(starting) + len(results) == free:
                break
            key, job = self.waiting.popitem(last=False)
            try:
                if key in running or not self._ledger.claim(key):
                    self.waiting[key] = job
                    continue
                if not (record := self._ledger.finished(job)):
                    self._ledger.stage(key)
                    starting.append(self._idle_worker())
                    starting[-1].job = job
                    continue
            except OSError as error:
                record = _fault(job, error)
            self._ledger.release(key)
            results.append(Result(job, record))
        for index, worker in enumerate(starting):
            assert worker.job
            worker.threads = (free + index) // len(starting)
            with suppress(BrokenPipeError):  # a dead worker is found when its pipe is read
                worker.child.pipe.send((worker.job, worker.threads, self._ledger.stage(worker.job.key)))
        return results

    def _idle_worker(self) -> _Worker:
        for worker in [worker for worker in self._workers if not worker.job]:
            if worker.child.alive():
                return worker
            self._workers.remove(worker)
        return self._new_worker()

    def _new_worker(self) -> _Worker:
        self._workers.append(_Worker(Child(partial(_serve, self._work, self.on_idle), group=self._pausable)))
        return self._workers[-1]


def _result_of(worker: _Worker) -> Result:
    assert worker.job
    try:
        record, worker.ended = worker.child.pipe.receive()
    except EOFError:
        code = worker.child.wait()
        cause = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"
        record, worker.ended = Record.of(worker.job, FAULT, error=f"The worker process {cause}."), True
    return Result(worker.job, record, worker.ended)


def _serve(work: Work, on_idle: Callable[[], None], pipe: Pipe) -> None:
    def publish(result: Mapping[str, Any]) -> None:
        pipe.send((Record.of(job, DONE, result), False))
        pipe.receive()  # the ledger is at work in the job's folders until then

    if not log.isEnabledFor(logging.INFO):
        log.setLevel(logging.ERROR)  # a warning belongs in its job's result, where it has a name
    while True:
        if not readable([pipe], _IDLE_SECONDS):
            on_idle()
            return_freed_memory()
        job, threads, stage = pipe.receive()
        try:
            record = Record.of(job, DONE, work(job.payload, Slot(threads, stage, stage.parent, publish)))
        except InputError as error:
            record = Record.of(job, BAD_INPUT, error=str(error))
        except Exception as error:
            record = _fault(job, error)
        pipe.send((record, True))


def _fault(job: Job, error: Exception) -> Record:
    log.info("%s failed", job.key, exc_info=True)
    result = {"errno": error.errno} if isinstance(error, OSError) else {}
    return Record.of(job, FAULT, result, f"{type(error).__name__}: {error}")


def failure_lines(record: Record) -> Sequence[str]:
    """A failure, or else the ledger's note on a result that stands."""
    if record.status != DONE:
        return [f"Failed: {record.key}: {record.error}"]
    told = record.error and log.isEnabledFor(logging.WARNING)
    return [f"Warning: {record.key}: {record.error}"] if told else []


def run_jobs(
    jobs: Iterable[Job],
    work: Work,
    ledger: Ledger,
    *,
    cores: int | None = None,
    unit: str = "job",
    remarks: Callable[[Record], Sequence[str]] = failure_lines,
) -> list[Record]:
    """Run each job that is missing, changed or failed, and return the failures.

    Each record's remarks go to standard error as it comes. Jobs claimed by another run are waited for.
    """
    jobs, failures = list(jobs), []
    with WorkerPool(work, ledger, cores) as pool:
        pool.waiting.update((job.key, job) for job in jobs if not ledger.finished(job))
        with counter(len(jobs) - len(pool.waiting), len(jobs), unit) as advance:
            while pool.waiting or pool.running:
                for result in pool.step():
                    record = pool.store(result)
                    if result.final:
                        advance(remarks(record))
                        failures += [record] * (record.status != DONE)
    return failures


def exit_code(failures: Sequence[Record]) -> int:
    """2 if only bad input failed, and 1 if anything might pass on another try."""
    return min((2 if record.status == BAD_INPUT else 1 for record in failures), default=0)
