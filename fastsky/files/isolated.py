"""Runs a C library on files that may crash it, in a child process whose chatter is discarded."""

import faulthandler
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NoReturn, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")
_CPU_SECONDS = 120  # for one job: a damaged file can send a reader round in circles


def isolated_map(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """The results in order. The list stops short at a job that killed the child; exceptions are passed on."""
    reader, writer = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about BLAS threads, which the child never uses
        child = os.fork()
    if child == 0:
        _serve(work, jobs, reader, writer)
    try:
        os.close(writer)
        return list(_receive(reader))
    finally:
        with suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def _receive(reader: int) -> Iterator[Result]:
    with os.fdopen(reader, "rb") as pipe:
        while True:
            try:
                result = pickle.load(pipe)
            except (EOFError, pickle.UnpicklingError):
                return
            if isinstance(result, Exception):
                raise result
            yield result


def _serve(work: Callable[[Job], Result], jobs: Iterable[Job], reader: int, writer: int) -> NoReturn:
    try:
        os.close(reader)
        silence = os.open(os.devnull, os.O_WRONLY)
        for stream in {1, 2} - {writer}:
            os.dup2(silence, stream)
        faulthandler.disable()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGPROF):
            signal.signal(number, signal.SIG_DFL)
        with os.fdopen(writer, "wb") as pipe:
            for job in jobs:
                signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
                try:
                    result: Result | Exception = work(job)
                except Exception as error:
                    result = error
                pickle.dump(result, pipe, pickle.HIGHEST_PROTOCOL)
                pipe.flush()
    finally:
        os._exit(0)  # never run the parent's cleanup
