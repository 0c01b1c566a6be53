"""A resident batch. It tells each trigger's state what happens, and does what that state says."""

import errno
import gc
import os
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import NoReturn

from fastsky.batch import states
from fastsky.batch.feed import Feed
from fastsky.batch.first_look import FirstLook, given_spectra
from fastsky.batch.housekeeping import BackgroundCall, Throttled
from fastsky.batch.inbox import Inbox, arrival
from fastsky.batch.plan import Planner
from fastsky.batch.run import remarks
from fastsky.batch.sources import Entry, Finder, is_outdated
from fastsky.batch.states import INTERRUPTED, Run, Stage, TriggerState, Verb
from fastsky.batch.succession import was_damaged
from fastsky.batch.table import write_table
from fastsky.batch.task import Recipe, localize_task
from fastsky.core.errors import InputError
from fastsky.core.notices import log
from fastsky.core.runtime import return_freed_memory
from fastsky.core.streams import forgive_errors
from fastsky.files.isolated import keeping_child
from fastsky.jobs.ledger import DONE, Job, Ledger, Record, digest
from fastsky.jobs.pool import Result, WorkerPool

_TICK = 0.004  # seconds between looks at the sources and the frames
_NEWS = 300.0  # seconds for which a trigger that has its usual map still gets a first look
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REST = 1.0  # seconds until an interrupted run is tried again


@dataclass
class _Watched:
    """A trigger's state, and what the watcher needs in order to serve its latest version."""

    entry: Entry
    arrived: float  # Unix time
    news: bool  # it has come or changed while we watched, so its paths are printed whoever makes them
    old: bool  # it has long had its usual map, so it is too late for a first look
    state: TriggerState = field(default_factory=TriggerState)
    seen: float = field(default_factory=time.monotonic)
    kept: Path | None = None  # see `Task`
    look: FirstLook | None = None  # unless the trigger is old, or cannot be read
    records: dict[Stage, Record] = field(default_factory=dict)
    touched: bool = False  # its item was read again meanwhile, so it needs another look when it settles
    rests_until: float = 0.0
    due: float = 0.0  # when to plan it again, if the feed does not change
    feed_version: int = -1


class Watcher:
    def __init__(self, finder: Finder, recipe: Recipe, ledger: Ledger, exits: ExitStack, wait: float) -> None:
        """`exits` stops its processes, and writes the table a last time."""
        self._finder, self._recipe, self._ledger, self._wait = finder, recipe, ledger, wait
        self._entries: dict[str, Entry] = {}
        self._active: dict[str, _Watched] = {}  # those that have not settled
        self._failures: dict[str, Record] = {}
        self._versions, self._started, self._complaint = count(1), time.time(), ""
        self._changes, self._tabled = 1, 0  # the table is old while they differ
        self._inbox = Inbox(finder, wait, self._arrive, self._complain)
        self._idle = Throttled(self._tidy, 10.0)
        self._table = BackgroundCall(self._write_table, self._table_written)
        exits.callback(self._write_table)
        exits.callback(self._table.cancel)
        # Frames may expire before the full stage's turn, so the usual stage leaves it a copy of its event.
        self._kept = ledger.folder / "kept"
        for orphan in self._kept.glob("*"):  # of a trigger that changed while no watcher ran
            if arrival([orphan]) < time.time() - 86400:
                orphan.unlink(missing_ok=True)
        recipes = {stage: recipe.at(stage) for stage in recipe.stages}
        self._pools: dict[Stage, WorkerPool] = {}
        for stage, own in recipes.items():
            pool = WorkerPool(partial(localize_task, own), ledger, own.settings.sampler.threads, True)
            self._pools[stage] = exits.enter_context(pool)
        self._tidy()
        exits.enter_context(keeping_child())  # for the feed's frames
        self._feed = Feed(finder.shared, recipe.settings, hold=Stage.FIRST in recipes)
        exits.callback(self._feed.close)
        for pool in self._pools.values():  # for the workers that replace these
            pool.on_idle = self._feed.forget
        self._planners = {key: Planner(recipes[key], finder.shared, self._feed.listings) for key in recipes}

    def step(self) -> None:
        self._inbox.follow()
        self._feed.follow()
        self._offer_first_looks()
        if self._work(Stage.FIRST):
            return
        self._feed.keep_up(hurry=any(each.state.wants(Stage.USUAL) for each in self._active.values()))
        self._inbox.rescan()
        self._offer_files()
        if self._work(Stage.FIRST):
            return
        self._table.collect()
        if self._changes != self._tabled:
            self._table.start(1.0)
        if not (self._work(Stage.USUAL) or self._work(Stage.FULL)):
            self._idle()
            sys.stdout.flush()  # lines that a full pipe or disk would not take
            sys.stderr.flush()
            time.sleep(_TICK)

    def _arrive(self, name: str, entry: Entry | None) -> None:
        watched, changed = self._active.get(name), entry != self._entries.pop(name, None)
        if entry:
            self._entries[name] = entry
        if watched and not changed:  # as when another row of its manifest is edited
            watched.touched = True
            return
        if watched:
            watched.touched = False
            self._handle(watched, states.Arrived(next(self._versions), ()))
        self._changes += sum(bool(self._failures.pop(stage.of(name), None)) for stage in Stage)
        if not entry:
            return
        arrived, usual = arrival([*entry.stamps, *entry.row[:1]]), self._recipe.outputs(name)["map"]
        old = (not changed or time.time() > arrived + _NEWS) and (self._ledger.output / usual).exists()
        watched = self._active[name] = _Watched(entry, arrived, changed and arrived > self._started, old)
        stages = tuple(stage for stage in self._recipe.stages if self._finder.has_room(name, stage))
        self._handle(watched, states.Arrived(next(self._versions), stages))
        if Stage.FIRST in stages and not old:
            with suppress(Exception):  # the usual map will report it
                watched.look = FirstLook(entry, self._recipe, self._finder.shared, self._feed)

    def _offer_first_looks(self) -> None:
        """From SNR series or from the feed, which are there before the usual map's files."""
        now = time.monotonic()
        for watched in [each for each in self._active.values() if each.look and now >= each.rests_until]:
            look, wants = watched.look, partial(watched.state.wants, Stage.FIRST)
            if look and wants() and not watched.state.overdue and (found := look.ready(wants)):
                job = self._planners[Stage.FIRST].job(watched.entry, found[1], look.trigger.gps_ns, {})
                self._offer(watched, Stage.FIRST, job, found[0], True)

    def _offer_files(self) -> None:
        started = time.monotonic()
        waiting = [each for each in self._active.values() if any(map(each.state.wants, Stage))]
        for watched in sorted(waiting, key=lambda each: (each.due, -each.seen)):
            if (now := time.monotonic()) > started + _TICK:
                break  # a first look may be waiting
            due = now >= watched.due or watched.feed_version != self._feed.version
            if due and now >= watched.rests_until:
                if now >= watched.seen + self._wait and self._feed.listed >= watched.seen:
                    self._handle(watched, states.Overdue(watched.state.version))
                self._plan(watched)
                watched.due = now + max(0.02, 30 * (time.monotonic() - now))
                watched.feed_version = self._feed.version

    def _plan(self, watched: _Watched) -> None:
        usual, complete, _, trigger = self._planners[Stage.USUAL].plan(watched.entry)
        if is_outdated(usual):
            return  # the inbox is about to find that too
        # A map that cron made from part of the data is not the last word while the rest may yet come.
        finished = self._ledger.finished(usual)
        complete &= not was_damaged(finished)
        complete |= bool(finished) and time.time() > watched.arrived + self._wait
        if not (complete or watched.state.overdue or watched.state.wants(Stage.FULL)):
            return
        if Stage.FULL in watched.state.phases:
            watched.kept = self._kept / digest(usual.key, usual.fingerprint, watched.entry.stamps)
        task, data = self._feed.with_spectra(usual.payload, trigger), digest(usual.inputs)
        for stage in filter(watched.state.wants, Stage):
            if stage is Stage.FIRST and finished and watched.old:
                self._handle(watched, states.Offered(stage, data, complete, finished=True))
            else:
                job = self._planners[stage].job(watched.entry, task, usual.terms["gps_ns"], usual.inputs)
                self._offer(watched, stage, job, data, complete)

    def _offer(self, watched: _Watched, stage: Stage, job: Job, data: str, complete: bool) -> None:
        if (finished := self._ledger.finished(job)) and watched.news:
            self._note(watched, stage, finished)
        self._handle(watched, states.Offered(stage, data, complete, bool(finished)), job)

    def _work(self, stage: Stage) -> bool:
        """Whether this stage has a job running. While it has, the later stages stand still."""
        if not (pool := self._pools.get(stage)):
            return False
        pool.pause(False)
        for timeout in (0, _TICK):
            for result in pool.step(timeout) if pool.waiting or pool.running else ():
                record, task = result.record, result.job.payload
                if no_room := record.result.get("errno") in _NO_ROOM:
                    self._complain(OSError(record.result["errno"], ""))
                outcome = INTERRUPTED if no_room or is_outdated(result.job) else record.status
                self._handle(self._active[task.name], states.Computed(task.run, outcome), result)
            if not (timeout or pool.running):
                return False
            for later in self._recipe.stages[self._recipe.stages.index(stage) + 1 :]:
                self._pools[later].pause(True)
        return True

    def _handle(self, watched: _Watched, event: states.Event, subject: Job | Result | None = None) -> None:
        """Pass an event to a trigger's state and do what it says, with the job or the result in question."""
        name, kept = watched.entry.name, watched.kept
        if isinstance(event, states.Computed):
            watched.due, watched.rests_until = 0.0, time.monotonic() + _REST * (event.outcome == INTERRUPTED)
        for verb, run in watched.state.handle(event):
            if verb is Verb.START and isinstance(subject, Job):
                task = replace(subject.payload, run=run, arrived=watched.arrived, kept=kept)
                self._pools[run.stage].submit(replace(subject, payload=task))
            elif verb is Verb.CANCEL:
                self._pools[run.stage].cancel(run.stage.of(name))
            elif verb is Verb.PUBLISH and isinstance(subject, Result):
                self._publish(watched, run, subject)
            elif verb is Verb.REPORT and run.stage in watched.records:
                for line in remarks(watched.records[run.stage]):
                    print(line, file=sys.stderr)
        if watched.state.settled and self._active.get(name) is watched:
            del self._active[name]
            if kept:
                kept.unlink(missing_ok=True)
            if watched.touched:
                self._arrive(name, watched.entry)

    def _publish(self, watched: _Watched, run: Run, result: Result) -> None:
        try:
            record = self._pools[run.stage].store(result)
        except OSError as error:
            self._complain(error)
            self._handle(watched, states.Computed(run, INTERRUPTED))
            return
        self._note(watched, run.stage, record)
        if result.final:
            self._handle(watched, states.Published(run, record.status))

    def _note(self, watched: _Watched, stage: Stage, record: Record) -> None:
        """Print the path of each map of this version once, even one that cron made and ours did not beat."""
        same = record.attempt and record.attempt["fingerprint"] == record.fingerprint
        current = not record.attempt or (same and watched.entry.stamps.items() <= record.inputs.items())
        if record.status != DONE:
            self._failures[record.key] = record
        elif current and stage not in watched.records and (watched.news or not record.attempt):
            print(self._ledger.output / record.result["map"], flush=True)
        watched.records[stage] = record
        self._changes += 1

    def _write_table(self) -> int | OSError:
        try:
            write_table(self._failures.values(), self._ledger)
        except OSError as error:
            return error
        return self._changes

    def _table_written(self, result: int | OSError) -> None:
        if isinstance(result, OSError):
            self._complain(result)
        else:
            self._tabled, self._complaint = result, ""

    def _tidy(self) -> None:
        return_freed_memory()
        for pool in self._pools.values():
            with suppress(OSError):  # a job will ask again
                pool.start_workers()

    def _complain(self, problem: object) -> None:
        """Each cause once, and not once for each file and try."""
        if isinstance(problem, OSError):
            problem = f"{self._ledger.output}: {os.strerror(problem.errno or 0)}. The watcher will try again."
        if str(problem) != self._complaint:
            self._complaint = str(problem)
            log.warning("%s", problem)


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


def watch(finder: Finder, recipe: Recipe, ledger: Ledger, wait: float) -> NoReturn:
    """Run until a signal stops us."""
    Planner(recipe, finder.shared).check_shared(("psd", "asd", "calibration"))  # frames may be yet to come
    for name in ("stdout", "stderr"):
        forgive_errors(name, blocking=False)
    _warm_up()
    with suppress(InputError):  # each trigger will report it
        given_spectra(finder.shared)
    gc.collect()
    gc.freeze()  # a later collection would give each worker its own copy of every object
    with ExitStack() as exits:
        watcher = Watcher(finder, recipe, ledger, exits, wait)
        log.info("Watching %s", ", ".join(finder.sources))
        while True:
            watcher.step()
