"""Rounds of work, shared between this process and children that are forked once."""

import math
import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

import numpy as np

from fastsky.core.forks import Child, Pipe

Task = TypeVar("Task")
Result = TypeVar("Result")


def shared_array(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Zeros, which a forked process can fill for its parent."""
    count = math.prod(shape)
    return np.frombuffer(mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1)), dtype, count).reshape(shape)


class Team(Generic[Task, Result]):
    """`work` takes a round's task and the index of a piece. Large results belong in a `shared_array`.

    After a fork each process must copy every page that it writes to, which costs more than the fork itself.
    So the children stay from round to round, until `close`.
    """

    def __init__(self, work: Callable[[Task, int], Result], most_pieces: int, processes: int) -> None:
        self._work, self._processes = work, processes
        self._started = shared_array((most_pieces,), bool)
        self._children: list[Child] = []

    def map(self, task: Task, pieces: int) -> list[Result]:
        """Whatever a child leaves undone is done here, so an error is raised as it would be without them."""
        self._started[:] = False
        with suppress(OSError):  # without a fork, this process does it all
            while len(self._children) + 1 < min(self._processes, pieces):
                self._children.append(Child(self._serve))
        for number, child in enumerate(self._children, start=1):
            with suppress(BrokenPipeError):
                child.send_aside((task, pieces, number * pieces // (len(self._children) + 1)))
        results = self._take_turns(task, pieces, 0)
        for child in list(self._children):
            try:
                results |= child.pipe.receive()
            except EOFError:
                self._children.remove(child)
                child.stop()
        return [results[index] if index in results else self._work(task, index) for index in range(pieces)]

    def close(self) -> None:
        while self._children:
            self._children.pop().stop()
        del self._work  # often its owner's method, and that cycle would keep the owner's arrays alive

    def _serve(self, pipe: Pipe) -> None:
        while True:
            pipe.send(self._take_turns(*pipe.receive()))

    def _take_turns(self, task: Task, pieces: int, first: int) -> dict[int, Result]:
        """Each starts at its own place. Two may now and then do the same piece, which does no harm."""
        results = {}
        for index in [*range(first, pieces), *range(first - 1, -1, -1)]:
            if not self._started[index]:
                self._started[index] = True
                results[index] = self._work(task, index)
        return results
