"""`fastsky localize`: one trigger to one map."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click

from fastsky.cli.options import FILE, Choices, parse_options, set_option, shared_options
from fastsky.core.errors import InputError
from fastsky.core.runtime import offline, quick_imports
from fastsky.files.atomic import check_outputs, write_file
from fastsky.files.paths import PathLike
from fastsky.observing.canvas import file_title, picture_format

# The help lists these first, by their parameters' names. All other flags follow.
_SECTIONS = {
    "Everyday options": "output strain psd config report plot summary event_name disable_detector gate",
    "More outputs": "alert samples bilby_result counterpart counterpart_samples",
}


class _Sectioned(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = (each for each in self.get_params(ctx) if isinstance(each, click.Option))
        records = {each.name: record for each in options if (record := each.get_help_record(ctx))}
        sections = {
            title: [records.pop(name) for name in names.split()] for title, names in _SECTIONS.items()
        }
        for title, rows in (sections | {"Other options": list(records.values())}).items():
            with formatter.section(title):
                formatter.write_dl(rows)


@click.command("localize", cls=_Sectioned)
@click.argument("trigger", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, metavar="NAME.multiorder.fits", help="The sky map.")
@click.option("--summary", type=FILE, metavar="FILE.json", help="Also write a summary; - prints it.")
@click.option("--samples", type=FILE, metavar="FILE.hdf5", help="Also write posterior samples.")
@click.option("--plot", type=FILE, metavar="FILE.png", help="Also draw the map, once it is on disk.")
@click.option("--report", type=FILE, metavar="FILE.html", help="Also write a page to judge the map by.")
@click.option("--alert", type=FILE, metavar="FILE.json", help="Also write a notice like the public alerts.")
@click.option("--id", "event_name", metavar="NAME", help="The event's name in every output.")
@click.option("--coinc-event-id", type=int, metavar="N", help="The coinc to take from a file of many.")
@click.option(
    "--counterpart",
    multiple=True,
    metavar="[NAME=]RA,DEC[,MPC]",
    help="Weigh a candidate at this position: its credible level, its odds, and the distance there. "
    "Repeat it as needed.",
)
@click.option(
    "--counterpart-samples",
    type=FILE,
    metavar="FILE.hdf5",
    help="Also write the posterior at the one --counterpart.",
)
@click.option(
    "--bilby-result", type=FILE, metavar="FILE.hdf5", help="Also write the posterior as a bilby result."
)
@shared_options
@set_option
def command(
    trigger: str,
    output: str,
    summary: str | None,
    samples: str | None,
    plot: str | None,
    report: str | None,
    alert: str | None,
    counterpart_samples: str | None,
    bilby_result: str | None,
    event_name: str | None,
    coinc_event_id: int | None,
    **options: Any,
) -> None:
    """Make the sky map of TRIGGER: a JSON or TOML template, a coinc.xml or a GraceDB event.

    \b
    Presets, for --config:
      default   Holds the trigger's template fixed. The fastest, and the only one that needs no strain.
      online    Integrates over masses and aligned spins. Use it for a search's trigger.
      thorough  As online, and integrates over the calibration and the PSD too.
      full      The full posterior, with precession and higher harmonics. The slowest.

    \b
    Examples:
      fastsky localize trigger.json --strain 'frames/*.gwf' --psd H1:H1.txt --psd L1:L1.txt \\
          --config online -o event.multiorder.fits --report event.html
      fastsky localize coinc.xml --id S250101a -o event.multiorder.fits --alert notice.json
    """
    with quick_imports():
        from fastsky.api.results import to_bytes, write_results
        from fastsky.core.advice import warning_lines
        from fastsky.files.text import printable
        from fastsky.io.event import read_event
        from fastsky.io.products.summary import summary_text, terminal_lines
        from fastsky.pipeline import localize

    choices = parse_options(options)
    summary_file = None if summary == "-" else summary
    quick = {"summary": summary_file, "samples": samples, "alert": alert}
    quick |= {"counterpart_samples": counterpart_samples, "bilby_result": bilby_result}
    outputs = {"-o": output} | {f"--{name.replace('_', '-')}": path for name, path in quick.items()}
    outputs |= {"--plot": plot, "--report": report}
    check_outputs(outputs, _input_files(trigger, choices))
    drawn = {picture_format(plot or ""): plot, "report": report}
    if event_name is not None and not event_name.strip():
        raise InputError("--id is empty. Give the event's name, or leave the flag out.")
    settings = choices.settings
    if counterpart_samples is not None:
        settings.source.only_candidate()
    if bilby_result is not None:
        from fastsky.io.products.bilby import check_bilby_name

        check_bilby_name(bilby_result)
    event = read_event(
        trigger, **choices.sources, settings=settings, template=choices.template, coinc_id=coinc_event_id
    )
    if event_name:
        event = replace(event, trigger=event.trigger.named(event_name.strip()))
    localization = localize(event, settings)
    write_results(localization, output, **quick, settings=settings)
    if summary == "-":
        click.echo(summary_text(localization, settings), nl=False)
    elif {"/dev/stdout", "/dev/fd/1"}.isdisjoint(outputs.values()):
        name = localization.trigger.name
        lines = [f"Event     {printable(name)}"] if name else []
        lines += [*terminal_lines(localization), *warning_lines(localization.warning_codes)]
        click.echo("\n".join([*lines, f"Map       {output}"]))

    # Drawing takes seconds, so it waits until all else is out.
    if plot or report:
        import shlex

        title = file_title(trigger) or file_title(output)
        typed = shlex.join(["fastsky", *(click.get_current_context().obj or ())])
        with offline():
            for product, path in drawn.items():
                if path is not None:
                    content = to_bytes(localization, product, settings=settings, name=title, command=typed)
                    write_file(path, content)


def _input_files(trigger: str, choices: Choices) -> Iterator[PathLike]:
    """Every file that the arguments stand for, those in folders and caches included."""
    from fastsky.files.paths import FILE_FLAGS, expand, split_detector
    from fastsky.io.strain.files import list_files

    yield from (trigger, *choices.config_files)
    for flag in FILE_FLAGS:
        for argument in choices.sources.get(flag, ()):
            with suppress(InputError):  # its reader will say so
                pattern = split_detector(argument)[1]
                yield from expand(pattern)
                if flag == "strain":
                    yield from (file.path for file in list_files(pattern))
