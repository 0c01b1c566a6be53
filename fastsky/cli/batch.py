"""`fastsky batch`: many triggers to a folder of maps and one table."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastsky.cli.options import FILE, F, parse_options, set_option, shared_options, split_commas
from fastsky.core.errors import InputError
from fastsky.core.runtime import quick_imports

if TYPE_CHECKING:
    from fastsky.batch.sources import Finder
    from fastsky.batch.task import Recipe
    from fastsky.jobs.ledger import Record


def batch_options(function: F) -> F:
    """The arguments that `batch` and `condor` have in common, besides `shared_options`."""
    decorators: list[Callable[[F], F]] = [
        click.option(
            "--also",
            multiple=True,
            metavar="LIST",
            help="Also write, beside each map, any of summary,samples,plot,report.",
        ),
        click.option(
            "--replace", is_flag=True, default=None, help="Let a map from less data replace a finished one."
        ),
        click.option(
            "-o", "--output", type=FILE, required=True, metavar="DIR", help="The folder for results."
        ),
        click.argument("sources", nargs=-1, type=FILE, metavar="SOURCE..."),
    ]
    for decorate in decorators:
        function = decorate(function)
    return function


@click.command("batch")
@batch_options
@click.option("--watch", is_flag=True, help="Stay resident, and localize triggers as they appear.")
@click.option(
    "--wait",
    type=click.FloatRange(0, 86400),
    metavar="SECONDS",
    help="With --watch: how long a trigger waits for its frames.  [default: 30]",
)
@click.option(
    "--first-look", is_flag=True, help="With --watch: write NAME.first.multiorder.fits as early as possible."
)
@click.option(
    "--then",
    type=click.Choice(["full"], case_sensitive=False),
    help="After the usual map, write the full posterior's as NAME.full.multiorder.fits.",
)
@shared_options
@set_option
def command(
    sources: tuple[str, ...],
    output: str,
    watch: bool,
    wait: float | None,
    first_look: bool,
    then: str | None,
    **options: Any,
) -> int:
    """Make a map for each trigger in SOURCE, and one table. A rerun does only what is missing or changed.

    SOURCE is a folder of trigger files, a folder with one folder for each trigger, a file of many coincs,
    or a manifest (a CSV table, or one path a line).

    \b
    Examples:
      fastsky batch triggers --strain frames --psd H1:H1.txt --psd L1:L1.txt -o maps
      fastsky batch coincs.xml.gz -o maps
      fastsky batch incoming --watch --strain /dev/shm/frames -o maps
    """
    if wait is not None and not (watch and wait >= 0):
        raise click.UsageError("--wait takes a number of seconds, and goes with --watch.")
    if first_look and not watch:
        raise click.UsageError("--first-look goes with --watch.")
    with quick_imports():
        from fastsky.batch.run import run_batch
        from fastsky.batch.states import Stage
        from fastsky.batch.succession import MapLedger
        from fastsky.batch.table import TABLE

    finder, recipe = parse_batch(sources, output, options)
    wanted = {Stage.FIRST: first_look, Stage.USUAL: True, Stage.FULL: then}
    recipe = replace(recipe, stages=tuple(stage for stage in Stage if wanted[stage]))
    if then:
        recipe.at(Stage.FULL)  # settings that do not suit it are refused now, and not after the usual maps
    with MapLedger(Path(output)) as ledger:
        if watch:
            from fastsky.batch.watch import watch as stay

            stay(finder, recipe, ledger, 30 if wait is None else wait)
        total, failures = run_batch(finder, recipe, ledger)
    table = Path(output, TABLE)
    if sys.stdout.isatty():  # under cron, any output is a mail
        click.echo(f"{total - len(failures)} of {total} triggers have maps. Table: {table}")
    return verdict(failures, f"of {total} triggers failed. See {table}.")


def parse_batch(sources: Sequence[str], output: str, options: dict[str, Any]) -> tuple["Finder", "Recipe"]:
    from fastsky.batch.sources import Finder
    from fastsky.batch.table import TABLE
    from fastsky.batch.task import SUFFIXES, Recipe
    from fastsky.files.atomic import check_outputs

    if not sources:
        raise click.UsageError("Give a SOURCE: a folder of triggers, a file of coincs or a manifest.")
    products = tuple(dict.fromkeys(["map", *map(str.lower, split_commas(options.pop("also")))]))
    for unknown in sorted(set(products) - SUFFIXES.keys()):
        raise InputError(f"--also {unknown} is unknown. Choose from summary, samples, plot and report.")
    overrule = bool(options.pop("replace", None))
    choices = parse_options(options)
    ignore = [output, f"{output}/condor", f"{output}/stale", *choices.config_files]
    finder = Finder(sources, choices.sources, ignore)
    if Path(output).is_dir():
        check_outputs({"the table": Path(output, TABLE)}, sources)
    return finder, Recipe(choices.settings, choices.template, products, overrule)


def verdict(failures: Sequence["Record"], what: str) -> int:
    """The exit code, and a last line that explains it."""
    from fastsky.jobs.pool import exit_code

    if failures:
        click.echo(f"Error: {len(failures)} {what}", err=True)
    return exit_code(failures)
