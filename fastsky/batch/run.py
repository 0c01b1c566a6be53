"""A batch, run once."""

import logging
from collections.abc import Sequence
from functools import partial

from fastsky.batch.plan import Planner
from fastsky.batch.sources import Finder
from fastsky.batch.table import write_table
from fastsky.batch.task import Recipe, localize_task, relocate
from fastsky.core.notices import log
from fastsky.jobs.ledger import DONE, Ledger, Record
from fastsky.jobs.parts import Workload
from fastsky.jobs.pool import failure_lines, run_jobs


def batch_workload(finder: Finder, recipe: Recipe, ledger: Ledger) -> Workload:
    """The longest signals come first: no core is then left alone with one at the end."""
    planner = Planner(recipe, finder.shared)
    planned = [planner.plan(entry) for item in finder.items() for entry in finder.entries(item)]
    jobs = [plan.job for plan in sorted(planned, key=lambda plan: -plan.seconds)]
    if not all(map(ledger.finished, jobs)):
        planner.check_shared()
    return Workload(jobs, partial(localize_task, recipe), write_table, "trigger", relocate)


def run_batch(workload: Workload, ledger: Ledger, cores: int | None) -> list[Record]:
    """Make the maps that are missing, write the table, and return the failures."""
    failures = run_jobs(workload.jobs, workload.work, ledger, cores=cores, remarks=remarks)
    write_table(failures, ledger)
    return failures


def remarks(record: Record) -> Sequence[str]:
    """What to say on standard error when a trigger ends: nothing, as a rule."""
    if record.status != DONE or record.attempt:
        return failure_lines(record)
    warnings = record.result["warnings"] if log.isEnabledFor(logging.WARNING) else []
    return [f"Warning: {record.key}: {warning}" for warning in warnings]
