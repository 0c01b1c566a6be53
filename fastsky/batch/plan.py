"""From an entry to a job: the very files that its trigger will read, and what tells when they change."""

import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fastsky.batch.coverage import in_gps
from fastsky.batch.sources import Entry, Sources
from fastsky.batch.states import Stage
from fastsky.batch.task import Recipe, Task, open_triggers, problem_with, quietly
from fastsky.conditioning.segment import least_span, needed_span
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Trigger
from fastsky.core.gps import format_gps, whole_seconds
from fastsky.files.paths import FILE_FLAGS, absolute, expand, split_detector, stamp
from fastsky.io.strain.frames import Frames, unbroken
from fastsky.io.strain.pieces import Span
from fastsky.io.triggers.base import TriggerFile
from fastsky.jobs.ledger import Job, digest

_AWAITED_PADDING = 2.0  # seconds after the signal: the least that conditioning may be set to use
_OVERTAKEN = 12 * NANOSECONDS  # a frame missing from this much before that may only be late
# The first release had its version in every fingerprint. It stays, so that an upgrade leaves maps finished.
_SALT = "0.1.0"
_ANY_TIME = (0, 2**63)
Strains = tuple[tuple[str | None, str], ...]


class Planned(NamedTuple):
    job: Job
    complete: bool  # every detector has strain to well past the signal, as far as names tell
    seconds: float = 0.0  # of strain analysed, which sets the cost
    trigger: Trigger | None = None  # if it can be read


class Planner:
    """Lists each shared folder of frames once, unless a watcher gives it `listings` that are kept current."""

    def __init__(self, recipe: Recipe, shared: Sources, listings: dict[str, Frames] | None = None) -> None:
        self._recipe, self._shared, self._frames_may_lack = recipe, shared, listings is not None
        self._frames = {} if listings is None else listings
        settings = recipe.settings
        # A seed gives the same map on any number of threads.
        settings = replace(settings, sampler=replace(settings.sampler, threads=None))
        self._fingerprint = digest(_SALT, settings.changes(), recipe.template)

    def check_shared(self, flags: tuple[str, ...] = FILE_FLAGS) -> None:
        """A slip in a flag should give one error, not one for each trigger."""
        for flag in flags:
            patterns = [split_detector(argument)[1] for argument in self._shared.get(flag, ())]
            for pattern in patterns:
                if flag != "strain":
                    expand(pattern)
                elif (problem := self._listing(pattern).problem) and not (
                    _emptied(pattern) and any(self._listing(other).files for other in patterns)
                ):
                    raise InputError(problem)

    def plan(self, entry: Entry) -> Planned:
        task = entry.task()
        complete, seconds, trigger = False, 0.0, None
        try:
            if entry.problem:
                raise InputError(entry.problem)
            with quietly():
                file = open_triggers(task.trigger, task.companions)
                key = file.select(task.coinc_id)
                trigger = file.trigger(key, self._recipe.template)
                task, complete, seconds = self._with_files(task, entry.sources, file, key, trigger)
        except Exception as error:
            task = replace(task, problem=problem_with(entry.trigger, error))
        inputs = {path: stamp(path) for held in task.files.values() for _, path in held}
        job = self.job(entry, task, trigger.gps_ns if trigger else None, inputs)
        return Planned(job, complete, seconds, trigger)

    def job(self, entry: Entry, task: Task, gps_ns: int | None, inputs: Mapping[str, str]) -> Job:
        """A first look is made once for each version of its trigger, whatever data come later."""
        recipe = self._recipe
        identity = entry.trigger if isinstance(entry.trigger, str) else _values(entry.trigger, recipe)
        inputs = {**(inputs if recipe.stage is not Stage.FIRST else {}), **entry.stamps}
        terms = {"gps_ns": gps_ns, "stamps": entry.stamps, "row": entry.row, "overrule": recipe.overrule}
        return Job(
            recipe.stage.of(entry.name),
            digest(self._fingerprint, identity, entry.coinc_id, entry.sources),
            task,
            tuple(recipe.outputs(entry.name).values()),
            {path: mark for path, mark in inputs.items() if mark},
            terms | {"waived": recipe.settings.input.disable_detectors},
        )

    def _with_files(
        self, task: Task, sources: Sources, file: TriggerFile, key: str, trigger: Trigger
    ) -> tuple[Task, bool, float]:
        files = {flag: expanded(sources.get(flag, ())) for flag in FILE_FLAGS if flag != "strain"}
        have_psd, conditioning = bool(files["psd"] or files["asd"]), self._recipe.settings.conditioning
        start, end = needed_span(trigger, conditioning, have_psd=True)
        seconds = (end - start) / NANOSECONDS
        if "strain" not in sources:
            if not (have_psd or self._recipe.settings.input.open_data):
                files["psd"] = _referred_spectra(file, key)
            return replace(task, files=files), True, seconds
        span = whole_seconds(*needed_span(trigger, conditioning, have_psd))  # as is read
        strain, held, warnings = self._strain(sources["strain"], trigger, span, file.offsets(key))
        awaited = {ifo for ifo, _ in files["psd"] + files["asd"] if ifo and None not in held}
        awaited -= set(self._recipe.settings.input.disable_detectors)
        enough = end - round((conditioning.padding - _AWAITED_PADDING) * NANOSECONDS)
        reached = all(
            stretches[-1][1] >= enough
            and not any(enough - _OVERTAKEN < last < enough for _, last in stretches)
            for stretches in held.values()
        )
        complete = bool(held) and reached and not warnings and awaited <= held.keys()
        return replace(task, files={**files, "strain": strain}, warnings=warnings), complete, seconds

    def _strain(
        self, arguments: tuple[str, ...], trigger: Trigger, span: Span, offsets: dict[str, int]
    ) -> tuple[Strains, dict[str | None, list[Span]], tuple[str, ...]]:
        """The files within the span, each detector's unbroken stretches, and warnings about the rest."""
        found: dict[tuple[str | None, str], str | None] = {}
        extents: dict[str | None, list[Span]] = defaultdict(list)
        offered: set[str | None] = set()
        warnings: list[str] = []
        disabled = self._recipe.settings.input.disable_detectors
        for argument in arguments:
            prefix, pattern = split_detector(argument)
            frames = self._listing(pattern)
            if frames.problem:
                if not (self._frames_may_lack or (len(arguments) > 1 and _emptied(pattern))):
                    raise InputError(frames.problem)
                warnings += [] if prefix in disabled else [frames.problem]
                continue
            offered |= {prefix} if prefix else frames.detectors
            named = Path(pattern).is_file()  # outright or in a cache: such a file does not just expire
            for offset in set(offsets.values()) or {0}:  # a time slide reads each detector at its own time
                for path, file in frames.within((span[0] - offset, span[1] - offset)).items():
                    detector = file.detector or prefix
                    if detector in disabled or (prefix and detector != prefix and file.listed):
                        continue
                    if os.path.lexists(path):
                        found[prefix, path] = detector
                        start, end = file.extent or _ANY_TIME
                        extents[detector].append((start + offset, end + offset))
                    elif named:
                        raise InputError(f"{path}: no such file. Check the path.")
        when = f"the trigger at GPS {format_gps(trigger.gps_ns)}"
        if not found and not self._recipe.settings.input.open_data:
            raise InputError(f"No file in {', '.join(arguments)} covers {when}. Add its frames.")
        held = {name: unbroken(each) for name, each in extents.items()}
        # A detector that stopped before the signal, or started after it, must not cost the others their map.
        first, last = in_gps(trigger, least_span(trigger.template))
        useful = {name for name, each in held.items() if each[0][0] <= first and last <= each[-1][1]}
        if useful and None not in held:
            held = {name: each for name, each in held.items() if name in useful}
        for name in sorted(filter(None, offered - held.keys() - set(disabled))):
            warnings.append(f"No {name} strain file covers {when}, so {name} is left out.")
        return tuple(file for file, name in found.items() if name in held), held, tuple(warnings)

    def _listing(self, pattern: str) -> Frames:
        if not any(argument.endswith(pattern) for argument in self._shared.get("strain", ())):
            return Frames(pattern)
        if pattern not in self._frames:
            self._frames[pattern] = Frames(pattern)
        return self._frames[pattern]


def _emptied(pattern: str) -> bool:
    """A detector's folder is empty once it has been down for longer than its frames are kept."""
    with suppress(OSError), os.scandir(pattern) as scan:
        return all(entry.name.startswith(".") for entry in scan)
    return False


def expanded(arguments: tuple[str, ...]) -> tuple[tuple[str | None, str], ...]:
    pairs = map(split_detector, arguments)
    return tuple((detector, absolute(path)) for detector, pattern in pairs for path in expand(pattern))


def _referred_spectra(file: TriggerFile, key: str) -> tuple[tuple[str | None, str], ...]:
    """The PSD files that an offline search's coincs point to. They are inputs like any other."""
    sources = {name: spectrum.source for name, spectrum in file.spectra(key).items()}
    return tuple((name, absolute(path)) for name, path in sources.items() if Path(path) != Path(file.name))


def _values(row: TriggerFile, recipe: Recipe) -> str:
    """A manifest's row is known by what it says, so that editing one row leaves the others finished."""
    try:
        with quietly():
            return repr(row.trigger(None, recipe.template))
    except InputError as error:
        return str(error)
