"""The console scripts."""

import sys
from collections.abc import Sequence
from typing import NoReturn

from fastsky.core.runtime import quick_imports, run_and_exit


def run(arguments: Sequence[str]) -> int:
    """Run one command line in this process, and return its exit code."""
    with quick_imports():
        from fastsky.cli.group import dispatch
    return dispatch(arguments)


def main() -> NoReturn:
    run_and_exit(lambda: run(sys.argv[1:]))


def localize_coincs() -> NoReturn:
    run_and_exit(lambda: run(["localize-coincs", *sys.argv[1:]]))
