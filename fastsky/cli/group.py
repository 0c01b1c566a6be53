"""The `fastsky` command: finds each subcommand on demand, and turns failures into a line and an exit code."""

import logging
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import click

from fastsky import __version__
from fastsky.cli.overruled import check_repeats
from fastsky.core.errors import InputError
from fastsky.core.notices import log
from fastsky.core.runtime import stopping

# Each command's module in fastsky.cli, and its line in the overview.
COMMANDS = {
    "localize": ("localize", "Make the sky map of one trigger."),
    "localize-coincs": ("bayestar", "Stand in for bayestar-localize-coincs."),
    "batch": ("batch", "Localize many triggers, or watch a folder for new ones."),
    "condor": ("condor", "Write HTCondor jobs for a batch or a campaign."),
    "plot": ("plot", "Draw a sky map."),
    "summary": ("summary", "Areas, volumes, modes, galaxy ranks and exports of a map."),
    "compare": ("compare", "Overlay two maps, say how far they agree, and multiply them."),
    "simulate": ("simulate", "Write strain, PSDs and a trigger for an injection."),
    "validate": ("validate", "Test the maps against injections."),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        command = import_module(f"fastsky.cli.{COMMANDS[name][0]}").command
        taken = {flag for parameter in command.params for flag in parameter.opts}
        command.params += [option for option in _VERBOSITY if taken.isdisjoint(option.opts)]
        return command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple[Any, Any, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            from fastsky.files.config import suggestion

            ctx.fail(f"There is no command {args[0]!r}. {suggestion(args[0], COMMANDS)}")
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            check_repeats(command, rest)
        return name, command, rest

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, line) in COMMANDS.items()])


def _level_flag(flags: list[str], level: int, text: str) -> click.Option:
    def set_level(_ctx: click.Context, _parameter: click.Parameter, given: bool) -> None:
        if given:
            log.setLevel(level)

    return click.Option(flags, is_flag=True, expose_value=False, callback=set_level, help=text)


_VERBOSITY = (
    _level_flag(["-v", "--verbose"], logging.INFO, "Log each step on standard error."),
    _level_flag(["-q", "--quiet"], logging.ERROR, "Leave out warnings and progress."),
)


def _print_completion(ctx: click.Context, _parameter: click.Parameter, shell: str | None) -> None:
    if shell and not ctx.resilient_parsing:
        from click.shell_completion import shell_complete

        ctx.exit(shell_complete(cli, {}, "fastsky", "_FASTSKY_COMPLETE", f"{shell}_source"))


@click.group(
    cls=_LazyGroup,
    params=list(_VERBOSITY),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, message="fastsky %(version)s")
@click.option(
    "--completion",
    type=click.Choice(["bash", "zsh", "fish"]),
    is_eager=True,
    expose_value=False,
    callback=_print_completion,
    help='Print a shell completion script, for eval "$(fastsky --completion bash)".',
)
def cli() -> None:
    """Exact gravitational-wave sky maps from strain, a noise spectrum and a template.

    \b
    Example:
      fastsky simulate paper -o demo
      fastsky localize demo/trigger.json --strain demo -o demo.multiorder.fits --plot demo.png

    Exit codes: 0 success, 2 bad input or usage, 1 any other failure, 130 or 143 stopped by a signal.
    """


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = "Warning: " if record.levelno == logging.WARNING else ""
        print(label + self.format(record), file=sys.stderr)


def dispatch(arguments: Sequence[str]) -> int:
    handler, level = _Lines(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING)
    try:
        code = cli.main(list(arguments), prog_name="fastsky", standalone_mode=False, obj=tuple(arguments))
        return code if isinstance(code, int) else 0
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "fastsky"
        message = " ".join(error.format_message().split())
        return _fail(f"{message}{'' if message.endswith(('.', '?', ')')) else '.'} See {path} --help.", 2)
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except InputError as error:
        return _fail(str(error), 2)
    except Exception as error:
        log.info("The failure in full:", exc_info=True)
        return _fail(_describe(error), 1)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "Out of memory. Allow more, give smaller files, or shorten a long template with --f-low."
    return f"Unexpected {type(error).__name__}: {str(error).rstrip('.')}. Run with -v for the traceback."


def _fail(message: str, code: int) -> int:
    if not stopping():
        print("Error:", " ".join(message.splitlines()), file=sys.stderr)
    return code
