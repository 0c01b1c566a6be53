"""A watcher's housekeeping, done so that no trigger has to wait for it."""

import math
import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any


class Chore:
    """Runs at most once a period, and takes at most a tenth of the time, however large the folders grow."""

    def __init__(self, action: Callable[[], None], period: float) -> None:
        self._action, self._period, self._due = action, period, 0.0

    def __call__(self) -> None:
        start = time.monotonic()
        if start >= self._due:
            self._action()
            self._due = start + max(self._period, min(10 * (time.monotonic() - start), 100 * self._period))


class Errand:
    """Slow work, done in a fork of low priority, for at most a fifth of the time."""

    def __init__(self, work: Callable[[], Any], use: Callable[[Any], None] = lambda _: None) -> None:
        self.started = -math.inf  # when it was last sent
        self._work, self._use, self._rested = work, use, 0.0
        self._away: tuple[BaseProcess, Connection] | None = None

    def send(self, period: float) -> bool:
        """Start it, unless it is away or was sent within this many seconds."""
        now = time.monotonic()
        if self._away or now < max(self.started + period, self._rested):
            return False
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=self._run, args=(ours, theirs))
        process.start()
        theirs.close()
        self._away, self.started = (process, ours), now
        return True

    def collect(self) -> None:
        """Use its result, if that has come. What it raised is raised here."""
        if not (self._away and self._away[1].poll()):
            return
        pipe = self._away[1]
        try:
            result, seconds = pipe.recv()
        except (EOFError, OSError):
            return  # it was killed, and will be sent again
        finally:
            self.recall()
        self._rested = self.started + 5 * seconds
        if isinstance(result, Exception):
            raise result
        self._use(result)

    def recall(self) -> None:
        if self._away:
            self._away[0].kill()  # the next fork reaps it
            self._away[1].close()
        self._away = None

    def _run(self, ours: Connection, theirs: Connection) -> None:
        ours.close()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        os.nice(5)
        try:
            result = self._work()
        except Exception as error:
            result = error
        with suppress(BrokenPipeError):
            theirs.send((result, time.process_time()))
