"""`fastsky localize-coincs`: the command line of bayestar-localize-coincs."""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastsky import __version__
from fastsky.cli.options import FILE, parse_options, prior_options, run_options, set_option
from fastsky.core.errors import InputError
from fastsky.core.notices import log
from fastsky.core.runtime import quick_imports
from fastsky.core.streams import forgive_errors
from fastsky.files.atomic import check_outputs, make_folder

if TYPE_CHECKING:
    from fastsky.io.triggers.base import TriggerFile

_LIST_FLAGS = ("-d", "--disable-detector", "--coinc-event-id")
_READING = ("waveform", "f_low", "enable_snr_series", "f_high_truncate")
_ARGUMENTS = "fastsky.arguments"


class _ArgparseCommand(click.Command):
    """Takes what argparse does and click does not: shortened flags, and lists after one flag."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        flags = [flag for each in self.get_params(ctx) for flag in each.opts + each.secondary_opts]
        spelled: list[str] = []
        listing = None
        for index, word in enumerate(args):
            if word == "--":
                spelled += args[index:]
                break
            if word.startswith("--"):
                name, equals, value = word.partition("=")
                matches = [flag for flag in flags if flag.startswith(name)]
                word = matches[0] + equals + value if len(matches) == 1 else word
            if word.startswith("-") or (listing and not _is_item(word)):
                listing = None
            if word in _LIST_FLAGS:
                listing = word
                if word != "--coinc-event-id" and not any(map(_is_item, args[index + 1 : index + 2])):
                    raise click.UsageError(f"{word} needs a detector, such as V1.", ctx)
            else:
                spelled += [listing, word] if listing else [word]
        ctx.meta[_ARGUMENTS] = spelled
        return super().parse_args(ctx, list(spelled))


def _is_item(word: str) -> bool:
    """Whether this is a coinc ID or a detector, and not the file that follows a list of them."""
    return word.isdigit() or all(len(name) == 2 and name.isalnum() for name in word.split(","))


def _level(_ctx: click.Context, _parameter: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    level = int(text) if text.isdecimal() else logging.getLevelNamesMapping().get(text.upper())
    if level is None:
        raise click.BadParameter(f"{text!r} is not a number, DEBUG, INFO, WARNING, ERROR or CRITICAL.")
    return max(level, 1)  # 0 would defer to the root logger


@click.command("localize-coincs", cls=_ArgparseCommand)
@click.argument("inputs", metavar="COINC.xml [PSD.xml]", nargs=-1, required=True, type=FILE)
@click.option(
    "-o",
    "--output",
    default=".",
    type=FILE,
    metavar="DIR",
    help="The folder for each coinc's <id>.fits.  [default: .]",
)
@click.option("--f-low", default=30.0, metavar="HZ", show_default=True, help="Start of the band.")
@click.option(
    "--f-high-truncate",
    default=0.95,
    type=click.FloatRange(0, 1, min_open=True),
    metavar="X",
    show_default=True,
    help="Drop each PSD above this share of its top frequency.",
)
@click.option(
    "--waveform",
    default="o2-uberbank",
    metavar="NAME",
    help="An approximant.  [default: o2-uberbank, here TaylorF2 below 4 solar masses, else IMRPhenomXAS]",
)
@prior_options
@click.option("-d", "--disable-detector", multiple=True, metavar="IFO...", help="Leave these detectors out.")
@click.option("--coinc-event-id", multiple=True, type=int, metavar="N...", help="Only these coincs.")
@click.option("-k", "--keep-going", is_flag=True, help="After a failure do the other coincs, then fail.")
@click.option(
    "--enable-snr-series/--disable-snr-series",
    default=True,
    help="Use the file's SNR series, or rebuild them.",
)
@click.option("--chain-dump", is_flag=True, help="Also write the samples, as ./<id>.hdf5.")
@click.option("--condor-submit", is_flag=True, help="Submit one HTCondor job for each coinc.")
@click.option("--mcmc", is_flag=True, expose_value=False, help="No effect: fastsky always samples.")
@click.option("--pycbc-sample", default="foreground", metavar="NAME", help="The group of PyCBC's coincs.")
@click.option("-l", "--loglevel", callback=_level, metavar="LEVEL", help="A name or a number, as in Python.")
@run_options
@set_option
@click.version_option(__version__, message="fastsky %(version)s")
@click.pass_context
def command(ctx: click.Context, /, inputs: Sequence[str], output: str, **options: Any) -> int:
    """Localize each coinc from its SNR series, with the arguments of bayestar-localize-coincs.

    The coincs may also be an SQLite database, or PyCBC's coinc, bank, trigger and PSD files in any order.
    Unlike BAYESTAR's, the likelihood is not rescaled unless you ask.

    \b
    Example:
      fastsky-localize-coincs coinc.xml psd.xml.gz --f-low 20 -o maps
    """
    if options["loglevel"]:
        log.setLevel(options["loglevel"])
    with quick_imports():
        from fastsky.api.results import write_results
        from fastsky.bayestar import read_as_bayestar
        from fastsky.io.products.summary import rounded
        from fastsky.io.triggers.read import is_hdf5, read_triggers
        from fastsky.pipeline import localize

    settings = parse_options({**options, "f_low": None}).settings  # here --f-low is BAYESTAR's
    coinc, *spectra = dict.fromkeys(
        "/dev/stdin" if name == "-" else os.path.normpath(name) for name in inputs
    )
    more, spectra = (spectra, []) if is_hdf5(coinc) else ([], spectra)
    file = read_triggers(coinc, *more, sample=options["pycbc_sample"])
    keys = list(dict.fromkeys(map(file.select, options["coinc_event_id"]))) or file.ids
    _check_disabled(file, settings.input.disable_detectors)
    make_folder(output)
    if options["condor_submit"]:
        return _submit(ctx.meta[_ARGUMENTS], keys, Path(output))

    forgive_errors("stdout")  # as when `head` has left
    log.addFilter(_reword)
    ctx.call_on_close(lambda: log.removeFilter(_reword))
    failures = 0
    for key in keys:
        name = key if key.isdigit() else "0"
        path, samples = Path(output, f"{name}.fits"), f"{name}.hdf5" if options["chain_dump"] else None
        try:
            check_outputs({"-o": path, "--chain-dump": samples}, inputs)
            event = read_as_bayestar(file, key, spectra, settings, *(options[name] for name in _READING))
            localization = localize(event, settings)
        except InputError as error:
            if not options["keep_going"]:
                raise InputError(_with_own_flags(str(error))) from None
            log.error("Failed: coinc %s: %s", key, error)
            failures += 1
        else:
            write_results(localization, path, samples=samples, settings=settings)
            click.echo(f"{path}: {rounded(localization.skymap.area(0.9))} deg2 (90%)")
    if failures:
        raise InputError(f"{failures} of the {len(keys)} coincs in {file.name} gave no map.")
    return 0


def _reword(record: logging.LogRecord) -> bool:
    record.msg, record.args = _with_own_flags(record.getMessage()), ()
    return True


def _with_own_flags(message: str) -> str:
    """Errors and warnings advise the flags of `fastsky localize`, some of which this command lacks."""
    message = message.replace("--approximant", "--waveform")
    lacking = dict.fromkeys(re.findall(r"--(?:strain|psd|asd|gate|refine|samples)\b", message))
    if not lacking:
        return message
    second = " Here, PSD files follow the coinc file." * bool(lacking.keys() & {"--psd", "--asd"})
    return f"{message}{second} Only fastsky localize takes {' and '.join(lacking)}."


def _check_disabled(file: "TriggerFile", disabled: Sequence[str]) -> None:
    """Disabling only detectors that are absent from the whole file is most likely a slip."""
    present: set[str] = set()
    for key in file.ids if disabled else ():
        with suppress(InputError):  # reported when its turn comes
            present.update(file.trigger(key).singles)
        if present.intersection(disabled):
            return
    if present:
        raise InputError(
            f"--disable-detector {' '.join(disabled)} changes nothing: "
            f"{file.name} has only {', '.join(sorted(present))}."
        )


def _submit(arguments: Sequence[str], keys: Sequence[str], output: Path) -> int:
    from fastsky.jobs.submit import submit_commands

    if "-" in arguments:
        raise InputError("Jobs cannot read standard input. Give --condor-submit a file.")
    kept = [
        word
        for before, word in zip(["", *arguments], arguments, strict=False)
        if before != "--coinc-event-id" and not word.startswith(("--coinc-event-id", "--condor-submit"))
    ]
    jobs = {key: ["localize-coincs", f"--coinc-event-id={key}", *kept] for key in keys}
    click.echo(f"Submitted {len(jobs)} jobs as cluster {submit_commands(jobs, output)}.")
    return 0
