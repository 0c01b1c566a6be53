"""One trigger of a batch: its files, and the work that turns them into a map and a row of the table."""

import logging
import os
import pickle
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self

from fastsky.api.results import to_bytes, write_results
from fastsky.batch.coverage import coverage_of
from fastsky.batch.states import Run, Stage
from fastsky.core.errors import InputError
from fastsky.core.event import Event, Spectrum, Trigger
from fastsky.core.gps import format_gps
from fastsky.core.notices import Notice, codes_of, collect_warnings, log
from fastsky.core.runtime import offline
from fastsky.files.atomic import write_file
from fastsky.files.paths import stamp
from fastsky.io.event import read_event
from fastsky.io.products.fits import glitch_list
from fastsky.io.products.summary import summarize
from fastsky.io.strain.files import named_file
from fastsky.io.strain.pieces import DamagedFileError
from fastsky.io.triggers.base import TriggerFile
from fastsky.io.triggers.read import read_triggers
from fastsky.io.triggers.simple import SimpleTrigger
from fastsky.jobs.pool import Slot
from fastsky.localization import Localization
from fastsky.models.dominant import known_dominant
from fastsky.pipeline import localize
from fastsky.settings import Settings, load_settings
from fastsky.settings.model import ModelSettings
from fastsky.waveforms import chirp
from fastsky.waveforms.generate import aligned

SUFFIXES = {"map": ".multiorder.fits", "summary": ".summary.json", "samples": ".samples.hdf5", "plot": ".png"}
SUFFIXES["report"] = ".html"
_FIRST_SAMPLES = 200_000  # effective, of a first look: their noise is below what the missing data change
_COPIED = ("id", "network_snr", "log_bsn", "log_bci", "effective_samples", "converged", "warnings")
_MASSES = ("mass1", "mass2", "chirp_mass")
Files = Mapping[str, tuple[tuple[str | None, str], ...]]  # by flag: (detector or None, absolute path)


@dataclass(frozen=True)
class Recipe:
    """What all the triggers share."""

    settings: Settings
    template: Mapping[str, Any] = field(default_factory=dict)  # overrides
    products: tuple[str, ...] = ("map",)  # keys of SUFFIXES
    overrule: bool = False  # replace a finished map even by one from less data
    stages: tuple[Stage, ...] = (Stage.USUAL,)  # all that are wanted, in order
    stage: Stage = Stage.USUAL  # the one that these settings make

    def outputs(self, name: str) -> dict[str, str]:
        """File names by product, the map first."""
        products = ("map",) if self.stage is Stage.FIRST else self.products
        return {product: self.stage.of(name, ".") + SUFFIXES[product] for product in products}

    def at(self, stage: Stage) -> Self:
        """The recipe of a stage, from the usual one."""
        settings = self.settings
        if stage is Stage.FIRST:
            samples = min(settings.sampler.effective_samples or _FIRST_SAMPLES, _FIRST_SAMPLES)
            sampler = replace(settings.sampler, effective_samples=samples)
            settings = replace(settings, model=ModelSettings(), sampler=sampler)
        elif stage is Stage.FULL:
            settings = load_settings("full", settings.changes())
        return replace(self, settings=settings, stage=stage)


@dataclass(frozen=True)
class Task:
    name: str
    trigger: str | SimpleTrigger  # an absolute path, or a row of a manifest
    coinc_id: str | None = None
    files: Files = field(default_factory=dict)
    channels: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # of detectors that are left out
    problem: str = ""  # why it cannot run, if that is known already
    companions: tuple[str, ...] = ()  # the other files of a PyCBC search
    # The rest come from a watcher.
    run: Run | None = None
    arrived: float | None = None  # when the trigger did, in Unix time
    spectra: Mapping[str, Spectrum] | None = None  # kept current from the frames
    estimated: bool = False  # its spectra, or its event's, are the watcher's own
    event: Event | None = None  # in place of files
    kept: Path | None = None  # where the usual stage leaves its task, event and all, for the full one


def open_triggers(trigger: str | SimpleTrigger, companions: tuple[str, ...] = ()) -> TriggerFile:
    """A file of many coincs is parsed once, not once for each."""
    if isinstance(trigger, SimpleTrigger):
        return trigger
    return _parse(*((path, stamp(path)) for path in (trigger, *companions)))


@lru_cache(maxsize=1)
def _parse(*stamped: tuple[str, str]) -> TriggerFile:
    return read_triggers(*(path for path, _ in stamped))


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


def arguments(files: Files) -> dict[str, Any]:
    return {flag: [f"{ifo}:{path}" if ifo else path for ifo, path in held] for flag, held in files.items()}


def relocate(task: Task, prefix: str) -> Task:
    """The same task, for copies of its files under the folder `prefix`."""
    return replace(
        task,
        trigger=prefix + task.trigger if isinstance(task.trigger, str) else task.trigger,
        companions=tuple(prefix + path for path in task.companions),
        files={flag: tuple((ifo, prefix + path) for ifo, path in held) for flag, held in task.files.items()},
    )


def localize_task(recipe: Recipe, task: Task, slot: Slot) -> dict[str, Any]:
    """Write the task's files, and return its row."""
    if task.kept and recipe.stage is Stage.FULL:
        os.setpriority(os.PRIO_PROCESS, 0, 19)  # the watcher pauses it for other maps, not for its own work
        with suppress(Exception):  # there is none, or another version wrote it
            task = replace(pickle.loads(task.kept.read_bytes()), arrived=task.arrived)
    if task.problem:
        raise InputError(task.problem)
    event = task.event or _read(recipe, task)
    event = replace(event, spectra=task.spectra or event.spectra)
    if recipe.stage is Stage.FIRST:
        event = for_first_look(event)
    settings = recipe.settings
    run = replace(settings, sampler=replace(settings.sampler, threads=slot.threads))
    if task.estimated:  # as with any estimate, unsteady noise only warns
        run = replace(run, conditioning=replace(run.conditioning, strict_noise=False))
    localization = localize(event, run)
    paths = {product: slot.output / name for product, name in recipe.outputs(task.name).items()}
    given = bool(task.files.get("psd") or task.files.get("asd"))
    basis = {ifo: coverage_of(event, ifo, settings.conditioning, given) for ifo in localization.detectors}
    row = _row(event.trigger.gps_ns, localization) | {"map": paths["map"].name, "basis": basis}
    slow = {"png": paths.pop("plot", None), "report": paths.pop("report", None)}
    write_results(localization, paths.pop("map"), settings=settings, scratch=slot.scratch, **paths)
    if task.arrived is not None:
        row["latency"] = round(time.time() - task.arrived, 3)
    if (task.kept and recipe.stage is Stage.USUAL) or any(slow.values()):
        slot.publish(row)
    if task.kept and recipe.stage is Stage.USUAL and not task.kept.exists():
        with suppress(OSError):  # the full stage will read the files
            task.kept.parent.mkdir(exist_ok=True)
            write_file(task.kept, pickle.dumps(replace(task, event=event)), slot.scratch)
    for kind, path in slow.items():
        if path:
            with offline():
                content = to_bytes(localization, kind, settings=settings, name=task.name)
            write_file(path, content, slot.scratch)
    return row


def _read(recipe: Recipe, task: Task) -> Event:
    """The event, without any frames that have expired since the task was planned.

    In a watcher a damaged frame fails a run that is not overdue, as it may be half-written, and no other.
    """
    with collect_warnings() as notes:
        file = open_triggers(task.trigger, task.companions)
    files = {**task.files, "calibration": ()} if recipe.stage is Stage.FIRST else dict(task.files)
    read = partial(read_event, file, channel=task.channels, template=recipe.template, coinc_id=task.coinc_id)
    while True:
        try:
            event = read(**arguments(files), settings=recipe.settings)
            break
        except InputError as error:
            damaged = error.path if task.run and isinstance(error, DamagedFileError) else None
            frames = files.get("strain", ())
            files["strain"] = tuple(each for each in frames if each[1] != damaged and stamp(each[1]))
            if not 0 < len(files["strain"]) < len(frames):
                raise
            notes += [Notice.of("damaged-frame", str(error))] * bool(damaged)
    dropped = set(task.files.get("strain", ())) - set(files.get("strain", ()))
    names = {ifo or named_file(Path(path)).detector or "" for ifo, path in dropped} - {"", *event.strain}
    lacking = [f"{name} is left out: its frames have expired or are damaged." for name in sorted(names)]
    left_out = [Notice.of("detector-left-out", each) for each in (*task.warnings, *lacking)]
    event = replace(event, warnings=(*left_out, *notes, *event.warnings))
    if task.run and not task.run.overdue and "damaged-frame" in codes_of(event.warnings):
        raise InputError("A frame is damaged or unfinished.")
    return event


def _row(gps_ns: int, localization: Localization) -> dict[str, Any]:
    summary = summarize(localization)
    measured = "source" in summary and "no-signal" not in summary["warning_codes"]  # or they are the prior
    return {
        **{key: summary[key] for key in _COPIED},
        "gps_time": format_gps(gps_ns),
        "detectors": " ".join(summary["detectors"]),
        "area50_deg2": summary["area_deg2"]["50"],
        "area90_deg2": summary["area_deg2"]["90"],
        **summary["peak"],
        "distance_mpc": summary["distance_mpc"]["mean"],
        "distance_std_mpc": summary["distance_mpc"]["std"],
        "seconds": summary["seconds"]["total"],
        **(summary.get("properties", {}) if measured else {}),
        **{f"{name}_source": summary["source"][name]["median"] for name in _MASSES if measured},
        "warning_codes": " ".join(summary["warning_codes"]),
        "glitches": glitch_list(localization),
    }
