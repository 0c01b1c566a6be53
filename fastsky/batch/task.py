"""One trigger of a batch: its files, and the work that turns them into a map and a row of the table."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from fastsky.api.results import write_results
from fastsky.core.errors import InputError
from fastsky.core.gps import format_gps
from fastsky.core.notices import collect_warnings
from fastsky.core.runtime import offline
from fastsky.io.event import read_event
from fastsky.io.products.summary import summarize
from fastsky.io.triggers.base import TriggerFile
from fastsky.io.triggers.read import read_triggers
from fastsky.io.triggers.simple import SimpleTrigger
from fastsky.jobs.pool import Turn
from fastsky.pipeline import localize
from fastsky.settings import Settings

SUFFIXES = {"map": ".multiorder.fits", "summary": ".summary.json", "samples": ".samples.hdf5", "plot": ".png"}
Files = Mapping[str, tuple[tuple[str | None, str], ...]]  # by flag: (detector or None, absolute path)


@dataclass(frozen=True)
class Recipe:
    """What all the triggers share."""

    settings: Settings
    template: Mapping[str, Any] = field(default_factory=dict)  # overrides
    products: tuple[str, ...] = ("map",)  # keys of SUFFIXES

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
    arguments = {
        flag: [f"{ifo}:{path}" if ifo else path for ifo, path in held] for flag, held in task.files.items()
    }
    settings = recipe.settings
    with collect_warnings() as parsing:
        file = open_triggers(task.trigger) if isinstance(task.trigger, str) else task.trigger
    event = read_event(
        file,
        **arguments,
        channel=task.channels,
        settings=settings,
        template=recipe.template,
        coinc_id=task.coinc_id,
    )
    event = replace(event, warnings=(*task.warnings, *parsing, *event.warnings))
    localization = localize(event, replace(settings, sampler=replace(settings.sampler, threads=turn.threads)))
    paths = {product: turn.output / (task.name + SUFFIXES[product]) for product in recipe.products}
    with offline() if "plot" in paths else nullcontext():
        write_results(localization, paths.pop("map"), settings=settings, scratch=turn.scratch, **paths)
    summary = summarize(localization)
    return {
        "map": task.name + SUFFIXES["map"],
        "id": summary["id"],
        "gps_time": format_gps(event.trigger.gps_ns),
        "detectors": " ".join(summary["detectors"]),
        "area50_deg2": summary["area_deg2"]["50"],
        "area90_deg2": summary["area_deg2"]["90"],
        **summary["peak"],
        "distance_mpc": summary["distance_mpc"]["mean"],
        "distance_std_mpc": summary["distance_mpc"]["std"],
        "seconds": summary["seconds"]["total"],
        "warning_codes": " ".join(summary["warning_codes"]),
        **{
            key: summary[key]
            for key in ("network_snr", "log_bsn", "log_bci", "effective_samples", "converged", "warnings")
        },
    }
