"""A quick map with the plain model, from the least data that will do."""

import math
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

from fastsky.batch.coverage import in_gps, signal_span
from fastsky.batch.feed import Feed
from fastsky.batch.plan import Planner, expanded
from fastsky.batch.run import remarks
from fastsky.batch.sources import Entry, Sources
from fastsky.batch.task import (
    SUFFIXES,
    Recipe,
    Task,
    arguments,
    open_triggers,
    plain,
    problem_with,
    quietly,
    stamp,
)
from fastsky.conditioning.segment import analysis_span, least_span
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Spectrum, Trigger
from fastsky.core.notices import Notice, collect_warnings, log
from fastsky.io.spectra.psd import read_spectra
from fastsky.io.triggers.inspiral import without_detectors
from fastsky.jobs.ledger import DONE, FIRST, Job, Ledger, Record
from fastsky.jobs.pool import Pool
from fastsky.settings.model import ModelSettings
from fastsky.waveforms import chirp

PAST_MERGER = 0.3  # seconds of data that a first look waits for
_EFFECTIVE_SAMPLES = 200_000  # their noise is below what the missing data change
# Seconds for which a late detector is waited for. Without a second one there is not even a ring.
_GRACE, _GRACE_ALONE = 0.15, 0.6
_OBSERVING = 10 * NANOSECONDS  # a detector that is further behind is not late, but down
_RECENT = 64 * NANOSECONDS  # the feed may no longer hold an older signal whole
_NEWS = 300.0  # seconds for which a trigger that has its usual map still gets a first look


def first_recipe(recipe: Recipe) -> Recipe:
    settings = recipe.settings
    samples = min(settings.sampler.effective_samples or _EFFECTIVE_SAMPLES, _EFFECTIVE_SAMPLES)
    sampler = replace(settings.sampler, effective_samples=samples)
    return replace(
        recipe, settings=replace(settings, model=ModelSettings(), sampler=sampler), products=("map",)
    )


def needed(trigger: Trigger) -> tuple[int, int]:
    """The GPS span that a detector's frames must cover."""
    template = trigger.template
    start, end = least_span(template)
    # An early warning's band would be cut with less than a quarter of a second for the taper.
    wanted = signal_span(template)[1] + 0.25 if chirp.is_early_warning(template) else PAST_MERGER
    return in_gps(trigger, (start - 1e-3, max(end + 1e-3, wanted)))


@dataclass
class _Look:
    entry: Entry
    job: Job  # whose task names no data yet
    trigger: Trigger
    warnings: tuple[str, ...]
    live: bool  # the feed may have its strain, and has not been tried
    busy: bool = False
    due: float = 0.0  # when to ask the feed again, if it does not change
    version: int = -1
    error: str = ""


class FirstLooks:
    """Each is tried from the trigger's SNR series, then from the feed, then from the usual map's files."""

    def __init__(self, recipe: Recipe, shared: Sources, ledger: Ledger, pool: Pool, feed: Feed) -> None:
        self._recipe, self._shared, self._ledger, self._feed = first_recipe(recipe), shared, ledger, feed
        self.pool = pool
        self._planner = Planner(self._recipe, shared)
        self._looks: dict[str, _Look] = {}
        with suppress(InputError):
            _given_spectra(shared)

    def add(self, entry: Entry, arrived: float) -> None:
        if entry.problem or (
            time.time() - arrived > _NEWS and (self._ledger.output / (entry.name + SUFFIXES["map"])).exists()
        ):
            return
        with suppress(Exception), quietly():  # the usual map will report it
            self._add(entry, arrived)

    def _add(self, entry: Entry, arrived: float) -> None:
        name = f"{entry.name}.first"
        task = Task(name, entry.trigger, entry.coinc_id, arrived=arrived, first=True)
        task = replace(task, estimated=not entry.sources.keys() & {"psd", "asd"})
        inputs = {entry.trigger: stamp(entry.trigger)} if isinstance(entry.trigger, str) else {}
        with collect_warnings() as warnings:
            file = open_triggers(entry.trigger) if isinstance(entry.trigger, str) else entry.trigger
            key = file.select(entry.coinc_id)
            trigger = file.trigger(key, self._recipe.template)
        trigger = without_detectors(trigger, self._recipe.settings.input.disable_detectors, file.name)
        job = replace(self._planner.job(entry, task, inputs, trigger.gps_ns), key=entry.name + FIRST)
        if self._ledger.finished(job):
            return
        live = not any(file.offsets(key).values()) and all(
            entry.sources.get(flag) == self._shared.get(flag) for flag in ("strain", "channel")
        )
        look = self._looks[entry.name] = _Look(entry, job, plain(trigger), tuple(warnings), live)
        if any(single.series is not None for single in trigger.singles.values()):
            files = {flag: expanded(entry.sources.get(flag, ())) for flag in ("psd", "asd")}
            if any(files.values()) or file.spectra(key) or file.convention_problem(key):
                self._start(look, replace(task, files=files))
            else:
                spectra, notes = self._spectra(look, list(trigger.singles))
                self._start(look, replace(task, event=Event(trigger, {}, spectra, {}, (*warnings, *notes))))

    def drop(self, name: str, *, mapped: bool = False) -> None:
        look = self._looks.pop(name, None)
        if look and look.error and mapped and not look.busy:
            log.warning("%s has no first look: %s", name, look.error)

    def offer(self, usual: Task, name: str) -> None:
        """The usual map's files are there, so a first look that has not been made can use them."""
        look = self._looks.get(name)
        if look and not look.busy and not usual.problem:
            files = {flag: held for flag, held in usual.files.items() if flag != "calibration"}
            task = replace(usual, name=look.job.payload.name, files=files, first=True)
            self._start(look, task, urgent=False)

    def start_ready(self) -> None:
        now = time.monotonic()
        for look in self._looks.values():
            if look.live and not look.busy and (look.version != self._feed.version or now >= look.due):
                look.version, look.due = self._feed.version, math.inf
                try:
                    if event := self._from_feed(look, now):
                        look.live = False
                        self._start(look, replace(look.job.payload, event=event))
                except Exception as error:
                    look.live, look.error = False, problem_with(look.entry.trigger, error)

    def receive(self, record: Record) -> None:
        name = record.key.removesuffix(FIRST)
        if record.status == DONE:
            for line in remarks(record):
                print(line, file=sys.stderr)
        look = self._looks.get(name)
        if look and record.answers(look.job) and record.status != DONE:
            look.busy, look.error = False, record.error
        elif look and self._ledger.finished(look.job):
            del self._looks[name]

    def _start(self, look: _Look, task: Task, urgent: bool = True) -> None:
        look.busy = True
        (self.pool.waiting.appendleft if urgent else self.pool.waiting.append)(
            replace(look.job, payload=task)
        )

    def _from_feed(self, look: _Look, now: float) -> Event | None:
        """The event, once every detector's data have come or the late ones have had their moment."""
        trigger, feed = look.trigger, self._feed
        start, end = needed(trigger)
        ready, late = {}, []
        for name in sorted(feed.blocks):
            stretches = feed.stretches(name)
            if stretches and stretches[-1][1] > end + _RECENT:
                look.live = False
                return None
            if holding := [each for each in stretches if each[0] <= start and end <= each[1]]:
                ready[name] = holding[0]
            elif any(each[0] <= start and each[1] > end - _OBSERVING for each in stretches):
                late.append(name)
        if not ready:
            return None
        near = {
            name: [block for at, block in feed.blocks[name].items() if at[0] < end and at[1] > start]
            for name in ready
        }
        arrivals = sorted(max(block.arrived for block in blocks) for blocks in near.values())
        patience = arrivals[1] + _GRACE if len(ready) > 1 else arrivals[0] + _GRACE_ALONE
        if late and now < patience:
            look.due = patience
            return None
        spectra, notes = self._spectra(look, list(ready))
        if not spectra:
            return None
        first, last = in_gps(trigger, analysis_span(trigger.template, self._recipe.settings.conditioning))
        strain = {
            name: feed.strain(name, (max(first, ready[name][0]), min(last, ready[name][1])))
            for name in spectra
        }
        notes += [warning for name in strain for block in near[name] for warning in block.warnings]
        for name in sorted(feed.blocks.keys() - strain.keys()):
            lack = "it has no spectrum yet" if name in ready else "its frames have not come"
            notes.append(Notice.of("detector-left-out", f"{name} is left out of the first look: {lack}."))
        return Event(replace(trigger, singles={}), strain, spectra, {}, (*look.warnings, *notes))

    def _spectra(self, look: _Look, names: list[str]) -> tuple[dict[str, Spectrum], list[str]]:
        """The given spectra of these detectors, or else the feed's, and any warnings about them."""
        if look.entry.sources.keys() & {"psd", "asd"}:
            given = _given_spectra(look.entry.sources)
            return {name: given[name] for name in names if name in given}, []
        running = self._feed.spectra(look.trigger, clean=False)
        running = {name: running[name] for name in names if name in running}
        notes = [warning for each in running.values() for warning in each.warnings]
        return {name: each.spectrum for name, each in running.items()}, notes


def _given_spectra(sources: Sources) -> Mapping[str, Spectrum]:
    """Read again only when a file changes."""
    files = {flag: expanded(sources.get(flag, ())) for flag in ("psd", "asd")}
    stamps = tuple(stamp(path) for held in files.values() for _, path in held)
    return _read_spectra(*map(tuple, arguments(files).values()), stamps)


@lru_cache(maxsize=1)
def _read_spectra(
    psd: tuple[str, ...], asd: tuple[str, ...], _stamps: tuple[str, ...]
) -> Mapping[str, Spectrum]:
    return read_spectra(psd, asd)
