"""A watcher's housekeeping, done so that no trigger has to wait for it."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fastsky.core.forks import Child, Pipe, readable


class Throttled:
    """Runs at most once a period, and takes at most a tenth of the time, however large the folders grow."""

    def __init__(self, action: Callable[[], None], period: float) -> None:
        self._action, self._period, self._due = action, period, 0.0

    def __call__(self) -> None:
        start = time.monotonic()
        if start >= self._due:
            self._action()
            self._due = start + max(self._period, min(10 * (time.monotonic() - start), 100 * self._period))


class BackgroundCall:
    """Slow work, done in a child of low priority, for at most a fifth of the time."""

    def __init__(self, work: Callable[[], Any], use: Callable[[Any], None]) -> None:
        self._work, self._use, self._started, self._rested = work, use, -math.inf, 0.0
        self._child: Child | None = None

    def start(self, period: float) -> None:
        """Unless it is running, or was started within this many seconds."""
        now = time.monotonic()
        if not self._child and now >= max(self._started + period, self._rested):
            self._started = now
            with suppress(OSError):  # there may be memory for a fork next time
                self._child = Child(self._run)

    def collect(self) -> None:
        """Use its result, if that has come. If it failed or was killed, the need for it remains."""
        if self._child and readable([self._child.pipe], 0):
            with suppress(EOFError):
                result, seconds = self._child.pipe.receive()
                self._rested = self._started + 5 * seconds
                self._use(result)
            self.cancel()

    def cancel(self) -> None:
        if self._child:
            self._child.abandon()
        self._child = None

    def _run(self, pipe: Pipe) -> None:
        os.nice(5)
        pipe.send((self._work(), time.process_time()))
