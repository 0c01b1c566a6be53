"""Runs a C library on files that may crash it, in a child process whose chatter is discarded."""

import faulthandler
import os
import resource
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from fastsky.core.forks import Child, Pipe

Item = TypeVar("Item")
Result = TypeVar("Result")
_CPU_SECONDS = 120  # for one item: a damaged file can send a reader round in circles


def isolated_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results in order. The list stops short at an item that killed the child. Errors are passed on."""
    results: list[Result] = []
    with Child(partial(_serve, work, items)) as child, suppress(EOFError):
        for _ in items:
            result, error = child.pipe.receive()
            if error:
                raise error
            results.append(result)
    return results


def _serve(work: Callable[[Item], Result], items: Sequence[Item], pipe: Pipe) -> None:
    silence = os.open(os.devnull, os.O_WRONLY)
    for stream in {1, 2} - {pipe.reader, pipe.writer}:  # in a program that closed them, the pipe may be there
        os.dup2(silence, stream)
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    for item in items:
        signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
        try:
            answer: tuple[Result | None, Exception | None] = work(item), None
        except Exception as error:
            answer = None, error
        pipe.send(answer)
