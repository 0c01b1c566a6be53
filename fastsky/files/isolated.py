"""Runs a C library on files that may crash it, in a child process whose chatter is discarded."""

import faulthandler
import os
import resource
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TypeVar

from fastsky.core.forks import Child, Pipe

Item = TypeVar("Item")
Result = TypeVar("Result")
_CPU_SECONDS = 120  # for one item: a damaged file can send a reader round in circles
_MOST_ITEMS = 200  # for one child, so that nothing which the library leaks can pile up
# By the process that keeps it: at most one idle child, and the items that it has had. A fork has no entry.
_idle: dict[int, list[tuple[Child, int]]] = {}


@contextmanager
def keeping_child() -> Iterator[None]:
    """Within this block one child serves many calls. A fork costs several times what a short frame does."""
    idle = _idle[os.getpid()] = []
    try:
        yield
    finally:
        del _idle[os.getpid()]
        for child, _ in idle:
            child.stop()


def isolated_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results in order. The list stops short at an item that killed a new child. Errors are passed on."""
    if idle := _idle.get(os.getpid()):
        child, served = idle.pop()
        with suppress(BrokenPipeError):
            child.pipe.send((work, items))
        if len(results := _results(child, len(items), served)) == len(items):
            return results
    return _results(Child(partial(_serve, work, items)), len(items), 0)


def _results(child: Child, count: int, served: int) -> list:
    """The child is kept only if all went well. A result that is an exception may have left it unsound."""
    results = []
    with ExitStack() as ending, suppress(EOFError):
        ending.enter_context(child)
        for _ in range(count):
            result, error = child.pipe.receive()
            if error:
                raise error
            results.append(result)
        sound = not any(isinstance(each, Exception) for each in results)
        if sound and served + count < _MOST_ITEMS and os.getpid() in _idle:
            _idle[os.getpid()].append((child, served + count))
            ending.pop_all()
    return results


def _serve(work: Callable[[Item], Result], items: Sequence[Item], pipe: Pipe) -> None:
    silence = os.open(os.devnull, os.O_WRONLY)
    for stream in {1, 2} - {pipe.reader, pipe.writer}:  # in a program that closed them, the pipe may be there
        os.dup2(silence, stream)
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    while True:
        for item in items:
            signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
            try:
                answer: tuple[Result | None, Exception | None] = work(item), None
            except Exception as error:
                answer = None, error
            pipe.send(answer)
        work, items = pipe.receive()
