"""`fastsky condor`: the HTCondor files of a batch or a campaign."""

import os
import re
import shutil
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastsky.cli.assignments import names_a_setting
from fastsky.cli.batch import batch_options, parse_batch, verdict
from fastsky.cli.options import FILE, shared_options
from fastsky.core.errors import InputError
from fastsky.core.runtime import quick_imports

if TYPE_CHECKING:
    from fastsky.jobs.dag import Plan


def _queued_campaign(*arguments: Any) -> Any:
    from fastsky.validation.workload import queued_campaign  # slow to import, and a batch has no need of it

    return queued_campaign(*arguments)


def _run_node(ctx: click.Context, _parameter: click.Parameter, node: str | None) -> None:
    """What the DAG's jobs run, each in its own folder."""
    if node is None or ctx.resilient_parsing:
        return
    from fastsky.batch.run import queued_batch
    from fastsky.batch.succession import MapLedger
    from fastsky.jobs import parts

    loaders: parts.Loaders = {"trigger": queued_batch, "event": _queued_campaign}
    if node == "part":
        ctx.exit(verdict(parts.run_part(Path(), loaders), "failed in this part."))
    with MapLedger(Path.cwd().parent) as ledger:
        failures, passed = parts.merge(Path(), ledger, loaders)
    ctx.exit(verdict(failures, f"failed. The other results are in {Path.cwd().parent}.") or int(not passed))


@click.command("condor")
@batch_options
@click.option(
    "--campaign", metavar="NAME|FILE", help="Run a `fastsky validate` campaign, in place of SOURCE."
)
@click.option(
    "--events", type=click.IntRange(1, 1_000_000), metavar="N", help="With --campaign: this many events."
)
@click.option(
    "--analysis", "analyses", multiple=True, metavar="NAME", help="With --campaign: only this analysis."
)
@click.option("--data", type=FILE, metavar="DIR", help="With --campaign: where its recordings of noise are.")
@click.option(
    "--per-job", type=click.IntRange(1), default=50, metavar="N", help="Triggers in a job.  [default: 50]"
)
@click.option("--shared-filesystem", is_flag=True, help="The nodes see these files, so transfer none.")
@click.option("--accounting-group", metavar="TAG", help="The group that the jobs are charged to.")
@click.option(
    "--retries",
    type=click.IntRange(0),
    default=3,
    metavar="N",
    help="Further tries after a fault. Bad input gets none.  [default: 3]",
)
@click.option(
    "--python", type=FILE, metavar="PATH", help="Python, with fastsky, on the nodes.  [default: this one]"
)
@click.option(
    "--set",
    "commands",
    multiple=True,
    metavar="KEY=VALUE",
    help="A submit command of your own, or a setting such as prior.max_distance=500.",
)
@click.option("--submit", is_flag=True, help="Also submit the DAG.")
@click.option(
    "--node",
    type=click.Choice(["part", "merge"]),
    hidden=True,
    is_eager=True,
    expose_value=False,
    callback=_run_node,
)
@shared_options
def command(
    sources: tuple[str, ...],
    output: str,
    campaign: str | None,
    events: int | None,
    analyses: tuple[str, ...],
    data: str | None,
    per_job: int,
    shared_filesystem: bool,
    accounting_group: str | None,
    retries: int,
    python: str | None,
    commands: tuple[str, ...],
    submit: bool,
    **options: Any,
) -> None:
    """Write a DAG that does what `fastsky batch` or `fastsky validate` would, into DIR/condor.

    It covers only what DIR still lacks. One trigger is run here first, to measure what jobs need.

    \b
    Examples:
      fastsky condor triggers --strain frames.lcf -o maps --accounting-group my.group --submit
      fastsky condor --campaign bbh-hlv -o validation --shared-filesystem
    """
    with quick_imports():
        from fastsky.batch.run import batch_workload
        from fastsky.batch.succession import MapLedger
        from fastsky.jobs.dag import Site, write_dag
        from fastsky.jobs.submit import bindings, check_dag_folder, submit_dag, submit_line

    bindings("htcondor2.dags")
    check_dag_folder(Path(output, "condor"))
    options["set"] = tuple(filter(names_a_setting, commands))
    own = _commands([text for text in commands if not names_a_setting(text)], accounting_group)
    site = Site(per_job, not shared_filesystem, retries, _python(python, own), own)
    if campaign is None:
        if events or analyses or data:
            raise click.UsageError("--events, --analysis and --data go with --campaign.")
        workload_in = partial(batch_workload, *parse_batch(sources, output, options))
    else:
        from fastsky.validation.campaign import load_campaign
        from fastsky.validation.workload import campaign_workload

        if sources or any(value not in (None, ()) for value in options.values()):
            raise click.UsageError(
                "A campaign holds its own events and settings: give no SOURCE or settings."
            )
        loaded = load_campaign(campaign, Path(data) if data else None)
        for unknown in sorted(set(analyses) - loaded.analyses.keys()):
            raise InputError(f"{campaign} has no analysis {unknown!r}. It has {', '.join(loaded.analyses)}.")
        workload_in = partial(campaign_workload, loaded.only(analyses, events))
    with MapLedger(Path(output)) as ledger, ledger.holding("/condor") as scratch:
        workload = workload_in(ledger)
        plan = write_dag(workload, ledger, site, scratch)
        if plan is None:
            click.echo(f"Nothing to do: {output} has all {len(workload.jobs)} {workload.unit}s.")
            return
        click.echo(_describe(plan, workload.unit))
        if submit:
            click.echo(f"Submitted as cluster {submit_dag(plan.dag)}.")
        else:
            click.echo(f"To submit: {submit_line('condor_submit_dag', plan.dag)}")


def _python(given: str | None, commands: dict[str, str]) -> str:
    """What jobs run, which have neither this folder nor this PATH. Links stay: they make a virtualenv."""
    if not given:
        return sys.executable
    name = os.path.expanduser(given)  # noqa: PTH111 (a Path would drop a leading ./)
    contained = any(
        re.search("(container|docker|singularity)_?image", key, re.IGNORECASE) for key in commands
    )
    if name.startswith("/") or (contained and "/" not in name):
        return name  # it may exist only on the nodes
    if found := shutil.which(name) or shutil.which(f"./{name}"):
        return str(Path(found).absolute())
    raise InputError(f"--python {given} is not a program here. Give the full path that it has on the nodes.")


def _commands(texts: list[str], accounting_group: str | None) -> dict[str, str]:
    commands = {}
    if accounting_group is not None:
        if not re.fullmatch(r"[\w.-]+", accounting_group, re.ASCII):
            raise InputError(
                f"--accounting-group {accounting_group!r} may hold only letters, digits and . _ -"
            )
        commands["accounting_group"] = accounting_group
    for text in texts:
        match = re.fullmatch(r"\s*(\+?[A-Za-z_][\w.]*)\s*=([^\n\r]*)", text, re.ASCII)
        if not match or match[1].lower() == "queue" or text.rstrip().endswith("\\"):
            raise InputError(f"--set {text!r} must be one submit command on one line, such as priority=5.")
        commands[match[1].replace("+", "MY.") if match[1][0] == "+" else match[1].lower()] = match[2].strip()
    return commands


def _describe(plan: "Plan", unit: str) -> str:
    return (
        f"{unit.title()}s: {plan.jobs}. Jobs: {plan.parts}. One {unit} took {plan.cost.seconds:.2f} s and "
        f"{plan.cost.memory / 2**20:.0f} MB here, so each job requests {plan.memory_mb} MB."
    )
