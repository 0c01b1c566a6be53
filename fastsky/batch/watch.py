"""A resident batch, which localizes triggers as they appear.

It polls. Notifications from the kernel would miss files written by other machines, and one look at a
folder's modification time every few milliseconds costs next to nothing.
"""

import gc
import os
import sys
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NoReturn

from fastsky.batch.chores import Chore, Errand
from fastsky.batch.feed import Feed
from fastsky.batch.first_look import FirstLooks, first_recipe
from fastsky.batch.plan import Planned, Planner
from fastsky.batch.run import remarks
from fastsky.batch.sources import Entry, Finder
from fastsky.batch.table import write_table
from fastsky.batch.task import Recipe, Task, localize_task, stamp
from fastsky.conditioning.segment import needed_span
from fastsky.core.errors import InputError
from fastsky.core.gps import whole_seconds
from fastsky.core.notices import log
from fastsky.core.runtime import return_freed_memory
from fastsky.io.strain.files import named_file
from fastsky.jobs.ledger import DONE, FAULT, Job, Ledger, Record
from fastsky.jobs.pool import Pool

_TICK = 0.004  # seconds between looks at the sources' modification times
_STILL = 1.0  # seconds for which an item must rest, if its format cannot show that it is whole
_WHOLE = (".json", ".xml", ".gz")  # cut short, these do not parse


@dataclass
class _Pending:
    """A trigger without a verdict."""

    item: str
    entry: Entry
    arrived: float  # Unix time
    seen: float  # on the monotonic clock, as is `due`
    job: Job | None = None  # as last tried
    failure: Record | None = None  # of that try: a file may just have been half-written
    due: float = 0.0  # when to plan it again, if the feed does not change
    version: int = -1


class Watcher:
    def __init__(
        self, finder: Finder, recipe: Recipe, ledger: Ledger, exits: ExitStack, wait: float, first_look: bool
    ) -> None:
        """`exits` stops its processes, and writes the table a last time."""
        self._finder, self._recipe, self._ledger, self._wait = finder, recipe, ledger, wait
        self._source_stamps: list[str] = []
        self._read: dict[str, object] = {}  # each item's state when it was last read
        self._recent: dict[str, tuple[object, float]] = {}  # items that changed lately: state, since when
        self._pending: dict[str, _Pending] = {}
        self._failures: dict[str, Record] = {}
        self._printed: set[str] = set()  # pending triggers whose paths are out
        self._table_is_old = True
        self._complaint = ""
        self._rescan = Chore(partial(self._scan, everything=True), 2.0)  # finds files rewritten in place
        self._reread = Chore(self._follow_recent, 0.02)
        self._trim = Chore(return_freed_memory, 10.0)
        self._table = Errand(self._write_table)
        self._exits = exits
        exits.callback(self._write_table)
        exits.callback(self._table.recall)
        self._pool = self._new_pool(recipe)
        quick = self._new_pool(first_recipe(recipe)) if first_look else None
        self._feed = self._exits.enter_context(closing(Feed(finder.shared, recipe.settings, hold=first_look)))
        self._planner = Planner(recipe, finder.shared, self._feed.listings)
        self._looks = FirstLooks(recipe, finder.shared, ledger, quick, self._feed) if quick else None
        self._paused = False

    def step(self) -> None:
        stamps = [stamp(source) for source in self._finder.sources]
        # A folder's time moves in steps of some milliseconds, so two arrivals can share one.
        if stamps != self._source_stamps or any(_age(source) < 3 * _TICK for source in self._finder.sources):
            self._source_stamps = stamps
            self._scan(everything=False)
        self._reread()
        self._feed.follow()
        if self._step_first_looks():
            return
        self._feed.keep_up(hurry=any(not pending.job for pending in self._pending.values()))
        self._rescan()
        self._advance()
        if self._step_first_looks():
            return
        for record in self._pool.step(_TICK):
            self._receive(record)
        if not self._pending:
            self._trim()
        self._table.collect()
        if self._table_is_old and self._table.send(1.0):
            self._table_is_old = False

    def _new_pool(self, recipe: Recipe) -> Pool:
        pool = Pool(
            partial(localize_task, recipe), self._ledger, recipe.settings.sampler.threads, self._announce
        )
        self._exits.enter_context(pool).start_workers()
        return pool

    def _step_first_looks(self) -> bool:
        """Whether one is being made. Until it is done, everything else stands still."""
        if not self._looks:
            return False
        self._looks.start_ready()
        pool = self._looks.pool
        if pool.waiting or pool.running:
            for record in pool.step(_TICK if self._paused else 0):
                self._looks.receive(record)
        if self._paused != bool(pool.running):
            self._paused = not self._paused
            self._pool.pause(self._paused)
        return self._paused

    def _announce(self, record: Record) -> None:
        print(self._ledger.output / record.result["map"], flush=True)
        self._printed |= {record.key} & self._pending.keys()
        self._table_is_old = True

    def _write_table(self) -> None:
        write_table(self._failures.values(), self._ledger)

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
                    for entry in self._finder.entries(item):
                        self._add(_Pending(item, entry, _arrival(entry, item), now))
                except InputError as error:
                    self._complain(error)

    def _add(self, pending: _Pending) -> None:
        name = pending.entry.name
        self._pending[name] = pending
        if self._looks and not self._finder.holds(f"{name}.first"):
            self._looks.add(pending.entry, pending.arrived)

    def _drop(self, item: str) -> None:
        for name in self._finder.forget(item):
            self._forget(name)
            self._table_is_old |= self._failures.pop(name, None) is not None

    def _forget(self, name: str, *, mapped: bool = False) -> None:
        self._pending.pop(name, None)
        self._printed.discard(name)
        if self._looks:
            self._looks.drop(name, mapped=mapped)

    def _advance(self) -> None:
        """Start the triggers whose data have come, and give up on those that are out of time."""
        started = time.monotonic()
        for pending in sorted(self._pending.values(), key=lambda pending: (pending.due, -pending.seen)):
            now = time.monotonic()
            if now > started + _TICK:
                break  # a first look may be waiting
            if (pending.failure or not pending.job) and (
                now >= pending.due or pending.version != self._feed.version
            ):
                self._consider(pending)
                pending.due, pending.version = (
                    now + max(0.02, 30 * (time.monotonic() - now)),
                    self._feed.version,
                )

    def _consider(self, pending: _Pending) -> None:
        name, failure, late = pending.entry.name, pending.failure, self._is_late(pending)
        planned = self._planner.plan(pending.entry)
        finished = self._ledger.finished(planned.job)
        if finished and not (planned.complete or late) and time.time() < pending.arrived + self._wait:
            return  # made from part of the data, by cron perhaps: the rest may yet come
        if not finished:
            if failure and failure.inputs == planned.job.inputs and not (late and failure.status == FAULT):
                if late:
                    self._conclude(failure)
                return
            if not (planned.complete or late):  # a fault gets one more try at the deadline
                return
        task = self._task(planned, pending.arrived)
        if self._looks:
            self._looks.offer(task, name)
        if finished:
            self._forget(name)
        else:
            pending.job, pending.failure = replace(planned.job, payload=task), None
            self._pool.waiting.appendleft(pending.job)  # news goes before a backlog

    def _is_late(self, pending: _Pending) -> bool:
        return time.monotonic() >= pending.seen + self._wait and self._feed.listed >= pending.seen

    def _task(self, planned: Planned, arrived: float) -> Task:
        """With the feed's spectra, if it has them, and then only the frames around the signal."""
        task: Task = replace(planned.job.payload, arrived=arrived)
        files = task.files
        if not (planned.trigger and files.get("strain")) or files["psd"] or files["asd"]:
            return task
        listings = self._feed.listings.values()
        frames = {(ifo, path): named_file(Path(path)) for ifo, path in files["strain"]}
        running = self._feed.spectra(planned.trigger, clean=True)
        names = {file.detector or ifo for (ifo, _), file in frames.items()}
        if not (
            names <= running.keys()
            and all(any(path in each.files for each in listings) for _, path in frames)
        ):
            return task
        span = whole_seconds(*needed_span(planned.trigger, self._recipe.settings.conditioning, have_psd=True))
        near = tuple(key for key, file in frames.items() if file.overlaps(span))
        spectra = {name: running[name].spectrum for name in running if name in names}
        return (
            replace(task, files={**files, "strain": near}, spectra=spectra, estimated=True) if near else task
        )

    def _receive(self, record: Record) -> None:
        pending = self._pending.get(record.key)
        self._table_is_old = True
        if not pending or not pending.job or any(job is pending.job for job in self._pool.waiting):
            return  # its files changed while it ran
        if record.status == DONE or self._is_late(pending):
            self._conclude(record)
        else:
            pending.failure = record

    def _conclude(self, record: Record) -> None:
        self._table_is_old = True
        if record.status != DONE:
            self._failures[record.key] = record
        elif record.key not in self._printed and not record.attempt:
            self._announce(record)  # another run has made it
        self._forget(record.key, mapped=record.status == DONE)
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


def _arrival(entry: Entry, item: str) -> float:
    """When the trigger's file got its name or its content, whichever was later."""
    with suppress(OSError, ValueError):
        return min(
            Path(entry.trigger if isinstance(entry.trigger, str) else item).stat().st_ctime, time.time()
        )
    return time.time()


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

    import fastsky.io.strain.gwf
    import fastsky.io.strain.hdf5
    import fastsky.likelihood.series  # noqa: F401
    from fastsky.core.event import Template
    from fastsky.io.products.fits import map_bytes
    from fastsky.pipeline import localize
    from fastsky.settings import load_settings
    from fastsky.simulation.injection import simulate

    event, _ = simulate(Template(30, 25), ("H1", "L1"), snr=20)
    map_bytes(localize(event, load_settings(None, {"sampler": {"effective_samples": 20_000}})))


def watch(finder: Finder, recipe: Recipe, ledger: Ledger, wait: float, first_look: bool = False) -> NoReturn:
    """Run until a signal stops us."""
    Planner(recipe, finder.shared).check_shared(("psd", "asd", "calibration"))  # frames may be yet to come
    _warm_up()
    gc.collect()
    gc.freeze()  # a later collection would give each worker its own copy of every object
    with ExitStack() as exits:
        watcher = Watcher(finder, recipe, ledger, exits, wait, first_look)
        log.info("Watching %s", ", ".join(finder.sources))
        while True:
            watcher.step()
