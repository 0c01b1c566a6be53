"""From an entry to a job: the very files that its trigger will read, and what tells when they change."""

import logging
import math
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path

from fastsky import __version__
from fastsky.batch.sources import Entry, Sources, absolute
from fastsky.batch.task import Recipe, Task, open_triggers, problem_with, stamp
from fastsky.conditioning.segment import needed_span
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Trigger
from fastsky.core.gps import format_gps, whole_seconds
from fastsky.core.notices import Notice, log
from fastsky.files.paths import FILE_FLAGS, expand, split_detector
from fastsky.io.strain.files import StrainFile, list_files
from fastsky.io.strain.pieces import Span
from fastsky.io.triggers.base import TriggerFile
from fastsky.jobs.ledger import Job, digest

_AWAITED_PADDING = 2.0  # seconds after the signal: the least that conditioning may be set to use


@dataclass(frozen=True)
class Planned:
    job: Job
    complete: bool  # every detector has strain to well past the signal, as far as names tell
    seconds: float = 0.0  # of strain analysed, which sets the cost


class _Frames:
    """The files of one strain argument, searchable by time."""

    def __init__(self, pattern: str) -> None:
        files = list_files(pattern)
        self.detectors = {file.detector for file in files}
        self._untimed = [file for file in files if not file.extent]
        self._timed = sorted((file for file in files if file.extent), key=lambda file: file.extent or (0, 0))
        self._starts = [file.extent[0] for file in self._timed if file.extent]
        self._reach = list(accumulate((file.extent[1] for file in self._timed if file.extent), max))

    def within(self, span: Span) -> list[StrainFile]:
        near = self._timed[bisect_left(self._reach, span[0]) : bisect_left(self._starts, span[1])]
        return self._untimed + [file for file in near if file.overlaps(span)]


class Planner:
    """Lists each shared folder of frames once, so make a new planner to see new frames."""

    def __init__(self, recipe: Recipe, shared: Sources, *, frames_may_lack: bool = False) -> None:
        self._recipe, self._shared, self._frames_may_lack = recipe, shared, frames_may_lack
        self._frames: dict[str, _Frames] = {}
        settings = recipe.settings
        # A seed gives the same map on any number of threads.
        settings = replace(settings, sampler=replace(settings.sampler, threads=None))
        self._fingerprint = digest(__version__, settings.changes(), recipe.template)

    def check_shared(self, flags: tuple[str, ...] = FILE_FLAGS) -> None:
        """A slip in a flag should give one error, not one for each trigger."""
        for flag in flags:
            for argument in self._shared.get(flag, ()):
                (self._listing if flag == "strain" else expand)(split_detector(argument)[1])

    def plan(self, entry: Entry) -> Planned:
        task = Task(entry.name, entry.trigger, entry.coinc_id, {}, entry.sources.get("channel", ()))
        complete, seconds = False, 0.0
        # Stamped before it is read: a change after that then counts as one.
        inputs = {entry.trigger: stamp(entry.trigger)} if isinstance(entry.trigger, str) else {}
        try:
            if entry.problem:
                raise InputError(entry.problem)
            with _quietly():
                task, complete, seconds = self._with_files(task, entry.sources)
        except Exception as error:
            task = replace(task, problem=problem_with(entry.trigger, error))
        inputs |= {path: stamp(path) for held in task.files.values() for _, path in held}
        identity = entry.trigger if isinstance(entry.trigger, str) else _values(entry.trigger, self._recipe)
        job = Job(
            entry.name,
            digest(self._fingerprint, identity, entry.coinc_id, entry.sources),
            task,
            self._recipe.outputs(entry.name),
            {path: mark for path, mark in inputs.items() if mark},
        )
        return Planned(job, complete, seconds)

    def _with_files(self, task: Task, sources: Sources) -> tuple[Task, bool, float]:
        file = open_triggers(task.trigger) if isinstance(task.trigger, str) else task.trigger
        key = file.select(task.coinc_id)
        trigger = file.trigger(key, self._recipe.template)
        files = {flag: _expanded(sources.get(flag, ())) for flag in FILE_FLAGS if flag != "strain"}
        have_psd = bool(files["psd"] or files["asd"])
        start, end = needed_span(trigger, self._recipe.settings.conditioning, have_psd=True)
        seconds = (end - start) / NANOSECONDS
        if "strain" not in sources:
            if not (have_psd or self._recipe.settings.input.open_data):
                files["psd"] = _referred_spectra(file, key)
            return replace(task, files=files), True, seconds
        span = whole_seconds(
            *needed_span(trigger, self._recipe.settings.conditioning, have_psd)
        )  # as is read
        strain, reach, warnings = self._strain(sources["strain"], trigger, span, file.offsets(key))
        awaited = {ifo for ifo, _ in files["psd"] + files["asd"] if ifo and None not in reach}
        awaited -= set(self._recipe.settings.input.disable_detectors)
        enough = end - round((self._recipe.settings.conditioning.padding - _AWAITED_PADDING) * NANOSECONDS)
        complete = not warnings and awaited <= reach.keys() and min(reach.values(), default=0) >= enough
        return replace(task, files={**files, "strain": strain}, warnings=warnings), complete, seconds

    def _strain(
        self, arguments: tuple[str, ...], trigger: Trigger, span: Span, offsets: dict[str, int]
    ) -> tuple[tuple[tuple[str | None, str], ...], dict[str | None, float], tuple[str, ...]]:
        """The files within the span, how far each detector's go, and warnings about those left out."""
        found: dict[tuple[str | None, str], None] = {}
        reach: dict[str | None, float] = {}
        offered: set[str | None] = set()
        warnings: list[str] = []
        disabled = self._recipe.settings.input.disable_detectors
        for argument in arguments:
            prefix, pattern = split_detector(argument)
            try:
                frames = self._listing(pattern)
            except InputError as error:
                if not self._frames_may_lack:
                    raise
                warnings += [] if prefix in disabled else [Notice.of("detector-left-out", str(error))]
                continue
            offered |= {prefix} if prefix else frames.detectors
            for offset in set(offsets.values()) or {0}:  # a time slide reads each detector at its own time
                for file in frames.within((span[0] - offset, span[1] - offset)):
                    detector = file.detector or prefix
                    if detector not in disabled and (not prefix or detector == prefix or not file.listed):
                        found[prefix, absolute(file.path)] = None
                        last = file.extent[1] + offset if file.extent else math.inf
                        reach[detector] = max(reach.get(detector, 0), last)
        when = f"the trigger at GPS {format_gps(trigger.gps_ns)}"
        if not found and not self._recipe.settings.input.open_data:
            raise InputError(f"No file in {', '.join(arguments)} covers {when}. Add its frames.")
        for name in sorted(filter(None, offered - reach.keys() - set(disabled))):
            message = f"No {name} strain file covers {when}, so {name} is left out."
            warnings.append(Notice.of("detector-left-out", message))
        return tuple(found), reach, tuple(warnings)

    def _listing(self, pattern: str) -> _Frames:
        if not any(argument.endswith(pattern) for argument in self._shared.get("strain", ())):
            return _Frames(pattern)
        if pattern not in self._frames:
            self._frames[pattern] = _Frames(pattern)
        return self._frames[pattern]


def _expanded(arguments: tuple[str, ...]) -> tuple[tuple[str | None, str], ...]:
    pairs = map(split_detector, arguments)
    return tuple((detector, absolute(path)) for detector, pattern in pairs for path in expand(pattern))


def _referred_spectra(file: TriggerFile, key: str) -> tuple[tuple[str | None, str], ...]:
    """The PSD files that an offline search's coincs point to. They are inputs like any other."""
    sources = {name: spectrum.source for name, spectrum in file.spectra(key).items()}
    return tuple((name, absolute(path)) for name, path in sources.items() if Path(path) != Path(file.name))


def _values(row: TriggerFile, recipe: Recipe) -> str:
    """A manifest's row is known by what it says, so that editing one row leaves the others finished."""
    try:
        with _quietly():
            return repr(row.trigger(None, recipe.template))
    except InputError as error:
        return str(error)


@contextmanager
def _quietly() -> Iterator[None]:
    """The worker reads the trigger again, and its warnings then go with the trigger's name."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
