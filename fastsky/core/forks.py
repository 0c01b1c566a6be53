"""Shares work among forked processes: LAL's waveform calls hold Python's lock, so threads would not do."""

import ctypes
import math
import mmap
import os
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np


def shared_array(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Zeros, which a forked process can fill for its parent."""
    count = math.prod(shape)
    return np.frombuffer(mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1)), dtype, count).reshape(shape)


def _without_openmp() -> None:
    """Some builds of LAL use GNU OpenMP, which in a forked process would wait for ever for its threads."""
    with suppress(OSError):
        ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).omp_set_num_threads(1)


def for_each(work: Callable[[int], None], count: int, processes: int) -> None:
    """Call `work` on every index below the count. It must write its results into shared arrays.

    Whatever a child leaves undone is done here, so an error is raised as it would be without them.
    """
    started, done, children = shared_array((count,), bool), shared_array((count,), bool), []

    def take_turns(first: int) -> None:
        # Each starts at its own place. Two may now and then do the same index, which does no harm.
        for index in [*range(first, count), *range(first - 1, -1, -1)]:
            if not started[index]:
                started[index] = True
                work(index)
                done[index] = True

    try:
        processes = min(processes, count)
        with warnings.catch_warnings(), suppress(OSError):  # without a fork, this process does it all
            warnings.simplefilter("ignore", DeprecationWarning)  # about idle BLAS threads
            for number in range(1, processes):
                if not (child := os.fork()):
                    try:
                        _without_openmp()
                        take_turns(number * count // processes)
                    finally:
                        os._exit(0)  # never run the parent's cleanup
                children.append(child)
        take_turns(0)
        while children:
            with suppress(ChildProcessError):  # the caller ignores SIGCHLD
                os.waitpid(children[-1], 0)
            children.pop()
    finally:
        for child in children:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    for index in np.flatnonzero(~done).tolist():
        work(index)
