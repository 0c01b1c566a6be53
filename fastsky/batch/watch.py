"""A resident batch, which localizes triggers as they appear.

It polls. Notifications from the kernel would miss files written by other machines, and one look at a
folder's modification time every few milliseconds costs next to nothing.
"""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

from fastsky.batch.plan import Planner
from fastsky.batch.run import remarks
from fastsky.batch.sources import Entry, Finder
from fastsky.batch.table import write_table
from fastsky.batch.task import Recipe, localize_task, stamp
from fastsky.core.errors import InputError
from fastsky.core.notices import log
from fastsky.jobs.ledger import DONE, FAULT, Job, Ledger, Record
from fastsky.jobs.pool import Pool

_TICK = 0.004  # seconds between looks at the sources' modification times
_STILL = 1.0  # seconds for which an item must rest, if its format cannot show that it is whole
_WHOLE = (".json", ".xml", ".gz")  # cut short, these do not parse


class _Chore:
    """Runs at most once a period, and takes at most a tenth of the time, however large the folders grow."""

    def __init__(self, action: Callable[[], None], period: float) -> None:
        self._action, self._period, self._due = action, period, 0.0

    def __call__(self, urgent: bool = False) -> None:
        start = time.monotonic()
        if urgent or start >= self._due:
            self._action()
            self._due = start + max(self._period, min(10 * (time.monotonic() - start), 100 * self._period))


@dataclass
class _Pending:
    """A trigger without a verdict."""

    item: str
    entry: Entry
    deadline: float
    job: Job | None = None  # as last tried
    failure: Record | None = None  # of that try: a file may just have been half-written


class Watcher:
    def __init__(self, finder: Finder, recipe: Recipe, ledger: Ledger, pool: Pool, wait: float) -> None:
        self._finder, self._recipe, self._ledger, self._pool, self._wait = finder, recipe, ledger, pool, wait
        self._source_stamps: list[str] = []
        self._read: dict[str, object] = {}  # each item's state when it was last read
        self._recent: dict[str, tuple[object, float]] = {}  # items that changed lately: state, since when
        self._pending: dict[str, _Pending] = {}
        self._failures: dict[str, Record] = {}
        self._table_is_old = True
        self._complaint = ""
        self._chores = (
            _Chore(partial(self._scan, everything=True), 2.0),  # finds files rewritten in place
            _Chore(self._follow_recent, 0.02),
            _Chore(self._follow_pending, 0.01),
        )
        self._table = _Chore(self.write_table, 1.0)

    def step(self) -> None:
        stamps = [stamp(source) for source in self._finder.sources]
        # A folder's time moves in steps of some milliseconds, so two arrivals can share one.
        if stamps != self._source_stamps or any(_age(source) < 3 * _TICK for source in self._finder.sources):
            self._source_stamps = stamps
            self._scan(everything=False)
        for chore in self._chores:
            chore()
        for record in self._pool.step(_TICK):
            self._receive(record)
        if self._table_is_old:
            self._table()

    def write_table(self) -> None:
        write_table(self._failures.values(), self._ledger)
        self._table_is_old = False

    def _scan(self, everything: bool) -> None:
        try:
            items = list(self._finder.items())
        except InputError as error:
            self._complain(error)
            return
        for item in self._read.keys() - set(items):
            del self._read[item]
            self._drop(item)
        self._look([item for item in items if everything or item not in self._read])

    def _follow_recent(self) -> None:
        self._look(list(self._recent))

    def _look(self, items: list[str]) -> None:
        """Read each item that has changed and seems whole."""
        fresh = []
        for item in items:
            now, (state, age) = time.monotonic(), _state(item)
            if state == self._read.get(item) or not state:
                if now - self._recent.get(item, (None, now))[1] > self._wait + _STILL:
                    del self._recent[item]
                continue
            if self._recent.get(item, (None,))[0] != state:
                self._recent[item] = state, now - max(age, 0)  # the writer's clock may be ahead of ours
            if item.lower().endswith(_WHOLE) or now - self._recent[item][1] >= _STILL:
                if item in self._read:
                    self._drop(item)
                self._read[item] = state
                try:
                    fresh += [_Pending(item, entry, now + self._wait) for entry in self._finder.entries(item)]
                except InputError as error:
                    self._complain(error)
        self._pending |= {pending.entry.name: pending for pending in fresh}
        self._advance(fresh)

    def _drop(self, item: str) -> None:
        self._pending = {name: pending for name, pending in self._pending.items() if pending.item != item}
        for name in self._finder.forget(item):
            self._table_is_old |= self._failures.pop(name, None) is not None

    def _follow_pending(self) -> None:
        self._advance([pending for pending in self._pending.values() if pending.failure or not pending.job])

    def _advance(self, waiting: list[_Pending]) -> None:
        """Start the triggers whose data have come, and give up on those that are out of time."""
        if not waiting:
            return
        planner = Planner(self._recipe, self._finder.shared, frames_may_lack=True)
        for pending in waiting:
            late = time.monotonic() >= pending.deadline
            planned = planner.plan(pending.entry)
            failure = pending.failure
            if self._ledger.finished(planned.job):
                del self._pending[pending.entry.name]
            elif failure and failure.inputs == planned.job.inputs and not (late and failure.status == FAULT):
                if late:
                    self._conclude(failure)
            elif planned.complete or late:  # a fault gets one more try at the deadline
                pending.job, pending.failure = planned.job, None
                self._pool.waiting.appendleft(planned.job)  # news goes before a backlog

    def _receive(self, record: Record) -> None:
        pending = self._pending.get(record.key)
        self._table_is_old = True
        if not pending or not pending.job or pending.job in self._pool.waiting:
            return  # its files changed while it ran
        if record.status == DONE or time.monotonic() >= pending.deadline:
            self._conclude(record)
        else:
            pending.failure = record

    def _conclude(self, record: Record) -> None:
        del self._pending[record.key]
        self._table_is_old = True
        if record.status == DONE:
            print(self._ledger.output / record.result["map"], flush=True)
        else:
            self._failures[record.key] = record
        for line in remarks(record):
            print(line, file=sys.stderr)

    def _complain(self, error: InputError) -> None:
        if str(error) != self._complaint:
            self._complaint = str(error)
            log.warning("%s", error)


def _age(path: str) -> float:
    """Seconds since a file changed; infinite if it is gone or dated in the future."""
    with suppress(OSError):
        if (age := time.time() - Path(path).stat().st_mtime) > -_TICK:
            return age
    return float("inf")


def _state(item: str) -> tuple[dict[str, str], float]:
    """The stamps of an item's files, and the seconds since the latest change."""
    paths = [item]
    with suppress(OSError), os.scandir(item) as scan:
        paths += [entry.path for entry in scan]
    stamps = {path: mark for path in paths if (mark := stamp(path))}
    latest = max((int(mark.split()[1]) for mark in stamps.values()), default=0)
    return stamps, (time.time_ns() - latest) / 1e9


def _warm_up() -> None:
    """Localize a made-up event, so that the workers inherit every import and every table."""
    import h5py  # noqa: F401

    import fastsky.io.gwf
    import fastsky.io.hdf5_strain
    import fastsky.likelihood.series  # noqa: F401
    from fastsky.core.event import Template
    from fastsky.io.products.fits import map_bytes
    from fastsky.pipeline import localize
    from fastsky.settings import load_settings
    from fastsky.simulation.injection import simulate

    event, _ = simulate(Template(30, 25), ("H1", "L1"), snr=20)
    map_bytes(localize(event, load_settings(None, {"sampler": {"effective_samples": 20_000}})))


def watch(finder: Finder, recipe: Recipe, ledger: Ledger, wait: float) -> NoReturn:
    """Run until a signal stops us."""
    Planner(recipe, finder.shared).check_shared(("psd", "asd", "calibration"))  # frames may be yet to come
    _warm_up()
    with Pool(partial(localize_task, recipe), ledger, recipe.settings.sampler.threads) as pool:
        pool.start_workers()
        watcher = Watcher(finder, recipe, ledger, pool, wait)
        log.info("Watching %s", ", ".join(finder.sources))
        try:
            while True:
                watcher.step()
        finally:
            watcher.write_table()
