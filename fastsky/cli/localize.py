"""`fastsky localize`: one trigger to one map."""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import Any

import click

from fastsky.cli.options import FILE, Choices, parse_options, shared_options
from fastsky.core.errors import InputError
from fastsky.core.runtime import offline, quick_imports
from fastsky.files.atomic import check_outputs
from fastsky.files.paths import PathLike
from fastsky.observing.canvas import picture_format


@click.command("localize")
@click.argument("trigger", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, metavar="NAME.multiorder.fits", help="The sky map.")
@click.option("--summary", type=FILE, metavar="FILE.json", help="Also write a summary; - prints it.")
@click.option("--samples", type=FILE, metavar="FILE.hdf5", help="Also write posterior samples.")
@click.option("--plot", type=FILE, metavar="FILE.png", help="Also draw the map, once it is on disk.")
@click.option("--coinc-event-id", type=int, metavar="N", help="The coinc to take from a file of many.")
@click.option(
    "--counterpart",
    metavar="RA,DEC[,MPC]",
    help="Also give the distance and viewing angle at this position, and the odds that it is the source.",
)
@shared_options
def command(
    trigger: str,
    output: str,
    summary: str | None,
    samples: str | None,
    plot: str | None,
    coinc_event_id: int | None,
    **options: Any,
) -> None:
    """Make the sky map of TRIGGER: a JSON or TOML template, a coinc.xml or a GraceDB event.

    \b
    Examples:
      fastsky localize trigger.json --strain 'frames/*.gwf' --psd H1:H1.txt --psd L1:L1.txt \\
          -o event.multiorder.fits --summary event.json --plot event.png
      fastsky localize coinc.xml -o event.multiorder.fits
    """
    with quick_imports():
        from fastsky.api.results import write_results
        from fastsky.io.event import read_event
        from fastsky.io.products.summary import summary_text, terminal_lines
        from fastsky.pipeline import localize

    choices = parse_options(options)
    summary_file = None if summary == "-" else summary
    check_outputs(
        {"-o": output, "--summary": summary_file, "--samples": samples, "--plot": plot},
        _input_files(trigger, options["config"], choices),
    )
    if plot is not None:
        picture_format(plot)
    settings = choices.settings
    event = read_event(
        trigger, **choices.sources, settings=settings, template=choices.template, coinc_id=coinc_event_id
    )
    localization = localize(event, settings)
    with offline() if plot else nullcontext():
        write_results(
            localization, output, summary=summary_file, samples=samples, plot=plot, settings=settings
        )
    if summary == "-":
        click.echo(summary_text(localization, settings), nl=False)
    elif not {"/dev/stdout", "/dev/fd/1"} & {output, summary, samples}:
        click.echo("\n".join([*terminal_lines(localization), f"Map       {output}"]))


def _input_files(trigger: str, config: str | None, choices: Choices) -> Iterator[PathLike]:
    """Every file that the arguments stand for, those in folders and caches included."""
    from fastsky.files.paths import FILE_FLAGS, expand, split_detector
    from fastsky.io.strain.files import list_files

    yield from (trigger, config or "")
    for flag in FILE_FLAGS:
        for argument in choices.sources.get(flag, ()):
            with suppress(InputError):  # its reader will say so
                pattern = split_detector(argument)[1]
                yield from expand(pattern)
                if flag == "strain":
                    yield from (file.path for file in list_files(pattern))
