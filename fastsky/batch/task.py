"""One trigger of a batch: its files, and the work that turns them into a map and a row of the table."""

import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from fastsky.api.results import to_bytes, write_results
from fastsky.batch.coverage import basis_of
from fastsky.core.errors import InputError
from fastsky.core.event import Event, Spectrum, Trigger
from fastsky.core.gps import format_gps
from fastsky.core.notices import Notice, collect_warnings, log
from fastsky.core.runtime import offline
from fastsky.files.atomic import write_file
from fastsky.io.event import read_event
from fastsky.io.products.summary import summarize
from fastsky.io.strain.files import named_file
from fastsky.io.triggers.base import TriggerFile
from fastsky.io.triggers.read import read_triggers
from fastsky.io.triggers.simple import SimpleTrigger
from fastsky.jobs.pool import Turn
from fastsky.localization import Localization
from fastsky.models.dominant import known_dominant
from fastsky.pipeline import localize
from fastsky.settings import Settings
from fastsky.waveforms import chirp
from fastsky.waveforms.generate import aligned

SUFFIXES = {"map": ".multiorder.fits", "summary": ".summary.json", "samples": ".samples.hdf5", "plot": ".png"}
_MASSES = ("mass1", "mass2", "chirp_mass")
Files = Mapping[str, tuple[tuple[str | None, str], ...]]  # by flag: (detector or None, absolute path)


@dataclass(frozen=True)
class Recipe:
    """What all the triggers share."""

    settings: Settings
    template: Mapping[str, Any] = field(default_factory=dict)  # overrides
    products: tuple[str, ...] = ("map",)  # keys of SUFFIXES
    overrule: bool = False  # replace a finished map even by one from less data

    def outputs(self, name: str) -> tuple[str, ...]:
        return tuple(name + SUFFIXES[product] for product in self.products)


@dataclass(frozen=True)
class Task:
    name: str
    trigger: str | SimpleTrigger  # an absolute path, or a row of a manifest
    coinc_id: str | None = None
    files: Files = field(default_factory=dict)
    channels: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    problem: str = ""  # why it cannot run, if that is known already
    # The rest come from a watcher.
    arrived: float | None = None  # when the trigger did, in Unix time
    spectra: Mapping[str, Spectrum] | None = None  # kept current from the frames
    estimated: bool = False  # its spectra, or its event's, are the watcher's own
    event: Event | None = None  # in place of files
    first: bool = False  # it is a first look


def stamp(path: str | Path) -> str:
    """Changes when the file does. Empty if there is no such file."""
    try:
        status = os.stat(path)  # noqa: PTH116 (called for every frame, so spare the Path)
    except (OSError, ValueError):
        return ""
    return f"{status.st_size} {status.st_mtime_ns}"


def open_triggers(path: str) -> TriggerFile:
    """A file of many coincs is parsed once, not once for each."""
    return _parse(path, stamp(path))


@lru_cache(maxsize=1)
def _parse(path: str, _stamp: str) -> TriggerFile:
    return read_triggers(path)


def problem_with(trigger: str | SimpleTrigger, error: Exception) -> str:
    """Triggers are first read outside the workers, where even a reader's bug must not stop the rest."""
    if isinstance(error, InputError):
        return str(error)
    name = trigger if isinstance(trigger, str) else trigger.name
    return f"{name} cannot be used: {type(error).__name__}: {error}"


@contextmanager
def quietly() -> Iterator[None]:
    """For reading outside a worker. The worker's warnings then go with the trigger's name."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def plain(trigger: Trigger) -> Trigger:
    if known_dominant(trigger.template):
        return trigger
    return replace(trigger, template=replace(aligned(trigger.template), approximant=None))


def for_first_look(event: Event) -> Event:
    """The plain model. Its band ends where the dominant mode has rung down, as the rest only costs time."""
    trigger = plain(event.trigger)
    template = trigger.template
    top = chirp.last_frequency(template) / 2
    limits = [0.4 * strain.rate for strain in event.strain.values()]
    limits += [chirp.top_frequency(template), *(each.frequencies[-1] for each in event.spectra.values())]
    if event.strain and 2 * template.f_low < top < min(limits):
        trigger = replace(trigger, template=replace(template, f_high=top))
    return replace(event, trigger=trigger)


def arguments(files: Files) -> dict[str, list[str]]:
    return {flag: [f"{ifo}:{path}" if ifo else path for ifo, path in held] for flag, held in files.items()}


def relocate(task: Task, prefix: str) -> Task:
    """The same task, for copies of its files under the folder `prefix`."""
    return replace(
        task,
        trigger=prefix + task.trigger if isinstance(task.trigger, str) else task.trigger,
        files={flag: tuple((ifo, prefix + path) for ifo, path in held) for flag, held in task.files.items()},
    )


def localize_task(recipe: Recipe, task: Task, turn: Turn) -> dict[str, Any]:
    """Write the task's files, and return its row."""
    if task.problem:
        raise InputError(task.problem)
    event = task.event or _read(recipe, task)
    if task.spectra:
        event = replace(event, spectra=task.spectra)
    if task.first:
        event = for_first_look(event)
    settings = recipe.settings
    run = replace(settings, sampler=replace(settings.sampler, threads=turn.threads))
    if task.estimated:  # as with any estimate, unsteady noise only warns
        run = replace(run, conditioning=replace(run.conditioning, strict_noise=False))
    localization = localize(event, run)
    paths = {product: turn.output / (task.name + SUFFIXES[product]) for product in recipe.products}
    picture = paths.pop("plot", None)
    write_results(localization, paths.pop("map"), settings=settings, scratch=turn.scratch, **paths)
    given = bool(task.files.get("psd") or task.files.get("asd"))
    row = _row(task, event.trigger.gps_ns, localization) | {
        "basis": {
            name: basis_of(event, name, settings.conditioning, psd_given=given)
            for name in localization.detectors
        }
    }
    if task.arrived is not None:
        row["latency"] = round(time.time() - task.arrived, 3)
    if picture:
        turn.publish(row)
        with offline():
            write_file(picture, to_bytes(localization, "png"), turn.scratch)
    return row


def _read(recipe: Recipe, task: Task) -> Event:
    """The event, without any frames that have expired since the task was planned."""
    with collect_warnings() as notes:
        file = open_triggers(task.trigger) if isinstance(task.trigger, str) else task.trigger
    files = planned = task.files
    while True:
        try:
            event = read_event(
                file,
                **arguments(files),
                channel=task.channels,
                settings=recipe.settings,
                template=recipe.template,
                coinc_id=task.coinc_id,
            )
            break
        except InputError:
            left = tuple(frame for frame in files.get("strain", ()) if os.path.lexists(frame[1]))
            if not 0 < len(left) < len(files.get("strain", ())):
                raise
            files = {**files, "strain": left}
    if files is not planned:
        names = {ifo or named_file(Path(path)).detector for ifo, path in planned["strain"]}
        for name in sorted(filter(None, names - event.strain.keys())):
            notes.append(Notice.of("detector-left-out", f"{name} is left out: its frames have expired."))
    return replace(event, warnings=(*task.warnings, *notes, *event.warnings))


def _row(task: Task, gps_ns: int, localization: Localization) -> dict[str, Any]:
    summary = summarize(localization)
    return {
        "map": task.name + SUFFIXES["map"],
        "id": summary["id"],
        "gps_time": format_gps(gps_ns),
        "detectors": " ".join(summary["detectors"]),
        "area50_deg2": summary["area_deg2"]["50"],
        "area90_deg2": summary["area_deg2"]["90"],
        **summary["peak"],
        "distance_mpc": summary["distance_mpc"]["mean"],
        "distance_std_mpc": summary["distance_mpc"]["std"],
        "seconds": summary["seconds"]["total"],
        **summary.get("properties", {}),
        **{f"{name}_source": summary["source"][name]["median"] for name in _MASSES if "source" in summary},
        "warning_codes": " ".join(summary["warning_codes"]),
        **{
            key: summary[key]
            for key in ("network_snr", "log_bsn", "log_bci", "effective_samples", "converged", "warnings")
        },
    }
