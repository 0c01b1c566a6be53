"""A batch as a workload, to run once here or to queue on HTCondor."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from fastsky.batch.plan import Planner
from fastsky.batch.sources import Finder
from fastsky.batch.states import Stage
from fastsky.batch.table import write_table
from fastsky.batch.task import Recipe, Task, localize_task, relocate
from fastsky.core.notices import log
from fastsky.io.triggers.simple import SimpleTrigger
from fastsky.jobs.ledger import DONE, Job, Ledger, Record
from fastsky.jobs.parts import Workload
from fastsky.jobs.pool import failure_lines, run_jobs
from fastsky.settings import load_settings


def batch_workload(finder: Finder, recipe: Recipe, ledger: Ledger) -> Workload:
    """The longest signals come first: no core is then left alone with one at the end."""
    planner = Planner(recipe, finder.shared)
    planned = [planner.plan(entry) for item in finder.items() for entry in finder.entries(item)]
    jobs = [plan.job for plan in sorted(planned, key=lambda plan: -plan.seconds)]
    if not all(map(ledger.finished, jobs)):
        planner.check_shared()
    description = {
        "settings": recipe.settings.changes(),
        "template": recipe.template,
        "products": recipe.products,
    }
    return Workload(jobs, partial(localize_task, recipe), write_table, "trigger", description, _task_data)


def _task_data(task: Task) -> dict[str, Any]:
    row = task.trigger
    trigger = row if isinstance(row, str) else {"values": row._values, "name": row.name}
    return {key: value for key, value in vars(task).items() if value} | {"trigger": trigger}


def queued_batch(description: Mapping[str, Any], jobs: Sequence[Job], prefix: str) -> Workload:
    """The workload again, from what was queued. Its files are under the folder `prefix`."""

    def task(data: dict[str, Any]) -> Task:
        trigger = data["trigger"] if isinstance(data["trigger"], str) else SimpleTrigger(**data["trigger"])
        return relocate(replace(Task(**data), trigger=trigger), prefix)

    settings = load_settings(None, description["settings"])
    recipe = Recipe(settings, description["template"], tuple(description["products"]))
    jobs = [replace(job, payload=job.payload and task(job.payload)) for job in jobs]
    return Workload(jobs, partial(localize_task, recipe), write_table, "trigger")


def run_batch(finder: Finder, recipe: Recipe, ledger: Ledger) -> tuple[int, list[Record]]:
    """Make the maps that are missing, and write the table. Returns how many triggers, and the failures."""
    workload, cores = batch_workload(finder, recipe, ledger), recipe.settings.sampler.threads
    run = partial(run_jobs, ledger=ledger, cores=cores, unit=workload.unit, remarks=remarks)
    failures = run(workload.jobs, workload.work)
    write_table(failures, ledger)
    if Stage.FULL in recipe.stages:
        full, failed = batch_workload(finder, recipe.at(Stage.FULL), ledger), {each.key for each in failures}
        jobs = [job for job in full.jobs if job.payload.name not in failed]
        failures += run([job for job in jobs if finder.has_room(job.payload.name, Stage.FULL)], full.work)
        write_table(failures, ledger)
    return len(workload.jobs), failures


def remarks(record: Record) -> Sequence[str]:
    """What to say on standard error when a stage ends: nothing, as a rule."""
    name, _, stage = record.key.partition("/")
    if record.status != DONE and stage == Stage.FIRST:
        warnings, record = [f"It has no first look. {record.error}"], replace(record, key=name)
    elif record.status != DONE or record.attempt:
        return failure_lines(record)
    else:
        warnings = record.result["warnings"]
    return [f"Warning: {record.key}: {each}" for each in warnings if log.isEnabledFor(logging.WARNING)]
