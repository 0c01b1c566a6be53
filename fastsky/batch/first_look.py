"""What a first look is made from before the usual map's files are there: SNR series, or the feed."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache

from fastsky.batch.coverage import in_gps, signal_span
from fastsky.batch.feed import Feed
from fastsky.batch.plan import expanded
from fastsky.batch.sources import Entry, Sources
from fastsky.batch.task import Recipe, Task, arguments, open_triggers, plain
from fastsky.conditioning.segment import analysis_span, least_span
from fastsky.core.event import NANOSECONDS, Event, Spectrum, Trigger
from fastsky.core.notices import Notice, collect_warnings, log
from fastsky.files.paths import stamp
from fastsky.io.spectra.psd import read_spectra
from fastsky.io.triggers.inspiral import without_detectors
from fastsky.waveforms import chirp

PAST_MERGER = 0.3  # seconds of data that a first look waits for
# Seconds for which a late detector is waited for. Without a second one there is not even a ring.
_GRACE, _GRACE_ALONE = 0.15, 0.6
_OBSERVING = 10 * NANOSECONDS  # a detector that is further behind is not late, but down
_RECENT = 64 * NANOSECONDS  # of strain held after a signal: with more, the feed may have dropped its start


def needed(trigger: Trigger) -> tuple[int, int]:
    """The GPS span that a detector's frames must cover."""
    template = trigger.template
    start, end = least_span(template)
    # An early warning's band would be cut with less than a quarter of a second for the taper.
    wanted = signal_span(template)[1] + 0.25 if chirp.is_early_warning(template) else PAST_MERGER
    return in_gps(trigger, (start - 1e-3, max(end + 1e-3, wanted)))


class FirstLook:
    def __init__(self, entry: Entry, recipe: Recipe, shared: Sources, feed: Feed) -> None:
        self._sources, self._settings, self._feed = entry.sources, recipe.settings, feed
        self._given = bool(entry.sources.keys() & {"psd", "asd"})
        self._task = replace(entry.task(), estimated=not self._given)
        self._due, self._feed_version = 0.0, -1  # when to look again, if the feed does not change
        with collect_warnings(hold=True) as self._warnings:
            file = open_triggers(entry.trigger, entry.companions)
            key = file.select(entry.coinc_id)
            trigger, disabled = file.trigger(key, recipe.template), self._settings.input.disable_detectors
            self.trigger = plain(without_detectors(trigger, disabled, file.name))
            self._series = any(single.series is not None for single in self.trigger.singles.values())
            self._from_file = self._series and (
                self._given or file.spectra(key) or file.convention_problem(key)
            )
        self._live = not any(file.offsets(key).values()) and all(
            entry.sources.get(flag) == shared.get(flag) for flag in ("strain", "channel")
        )

    def ready(self, wanted: Callable[[str], bool]) -> tuple[str, Task] | None:
        """The name of the best data that are there and are wanted, and the task that uses them."""
        task = self._task
        try:
            if self._series and wanted("series"):
                if self._from_file:
                    return "series", replace(task, files=_spectrum_files(self._sources))
                spectra, notes = self._spectra(list(self.trigger.singles))
                event = Event(self.trigger, {}, spectra, {}, (*self._warnings, *notes))
                return "series", replace(task, event=event)
            if self._live and wanted("feed") and (held := self._from_feed(time.monotonic())):
                return "feed", replace(task, event=held)
        except Exception as error:  # the usual map's files may still do
            log.info("%s: no first look yet: %s", task.name, error)
            self._series = self._live = False
        return None

    def _from_feed(self, now: float) -> Event | None:
        """The event, once every detector's data have come or the late ones have had their moment."""
        trigger, feed = self.trigger, self._feed
        if self._feed_version == feed.version and now < self._due:
            return None
        self._feed_version, self._due = feed.version, math.inf
        start, end = needed(trigger)
        ready, late = {}, []
        for name in sorted(feed.blocks):
            stretches = feed.stretches(name)
            if sum(max(last - max(first, end), 0) for first, last in stretches) > _RECENT:
                self._live = False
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
        self._due = arrivals[1] + _GRACE if len(ready) > 1 else arrivals[0] + _GRACE_ALONE
        if late and now < self._due:
            return None
        spectra, notes = self._spectra(list(ready))
        if not spectra:
            self._due = math.inf
            return None
        first, last = in_gps(trigger, analysis_span(trigger.template, self._settings.conditioning))
        strain = {
            name: feed.strain(name, (max(first, ready[name][0]), min(last, ready[name][1])))
            for name in spectra
        }
        notes += [warning for name in strain for block in near[name] for warning in block.warnings]
        for name in sorted(feed.blocks.keys() - strain.keys()):
            lack = "it has no spectrum yet" if name in ready else "its frames are late or damaged"
            notes.append(Notice.of("detector-left-out", f"{name} is left out of the first look: {lack}."))
        self._due = now  # if this try is interrupted, the next need not wait
        return Event(replace(trigger, singles={}), strain, spectra, {}, (*self._warnings, *notes))

    def _spectra(self, names: list[str]) -> tuple[dict[str, Spectrum], list[str]]:
        """The given spectra of these detectors, or else the feed's, and any warnings about them."""
        if self._given:
            given = given_spectra(self._sources)
            return {name: given[name] for name in names if name in given}, []
        running = self._feed.spectra(self.trigger, clean=False)
        running = {name: running[name] for name in names if name in running}
        notes = [warning for each in running.values() for warning in each.warnings]
        return {name: each.spectrum for name, each in running.items()}, notes


def _spectrum_files(sources: Sources) -> dict[str, tuple[tuple[str | None, str], ...]]:
    return {flag: expanded(sources.get(flag, ())) for flag in ("psd", "asd")}


def given_spectra(sources: Sources) -> Mapping[str, Spectrum]:
    """Read again only when a file changes."""
    files = _spectrum_files(sources)
    stamps = tuple(stamp(path) for held in files.values() for _, path in held)
    return _read_spectra(*map(tuple, arguments(files).values()), stamps)


@lru_cache(maxsize=1)
def _read_spectra(psd: tuple[str, ...], asd: tuple[str, ...], _stamps: object) -> Mapping[str, Spectrum]:
    return read_spectra(psd, asd)
