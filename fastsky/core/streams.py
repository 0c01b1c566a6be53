"""Standard streams that cannot stop a command: a full log or a closed pipe must cost no map."""

import io
import os
import select
import sys
from contextlib import suppress
from typing import Any

_BACKLOG = 1 << 20  # bytes that wait for a stream to take them; later ones are dropped


class _Forgiving(io.RawIOBase):
    """Keeps what it cannot write now, and tries again with each write or flush."""

    def __init__(self, descriptor: int, blocking: bool) -> None:
        self._descriptor, self._timeout = descriptor, None if blocking else 0
        self._backlog, self._owner = bytearray(), os.getpid()

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self.flush()
        if len(self._backlog) < _BACKLOG:
            self._backlog += content
        self.flush()
        return len(content)

    def flush(self) -> None:
        if self._owner != os.getpid():  # a fork must not repeat its parent's lines
            self._backlog, self._owner = bytearray(), os.getpid()
        with suppress(OSError):
            while self._backlog and select.select([], [self._descriptor], [], self._timeout)[1]:
                # A pipe that is ready takes this much without waiting.
                del self._backlog[: os.write(self._descriptor, self._backlog[: select.PIPE_BUF])]


def fill_closed_streams() -> None:
    """Point closed standard streams at the null device. The next file opened would take their place."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
        name = ("stdin", "stdout", "stderr")[descriptor]
        setattr(sys, name, open(descriptor, "w" if descriptor else "r", closefd=False))  # noqa: SIM115
    os.close(descriptor)


def forgive_errors(name: str, *, blocking: bool = True) -> None:
    """From now on, writing to sys.stdout or sys.stderr never fails. Unless `blocking`, it never waits either.

    A stream that the calling program has put there in place of the standard one is left alone.
    """
    stream, descriptor = getattr(sys, name), {"stdout": 1, "stderr": 2}[name]
    with suppress(OSError, AttributeError):
        if stream.fileno() == descriptor:
            stream.flush()
            raw: Any = _Forgiving(descriptor, blocking)
            setattr(
                sys, name, io.TextIOWrapper(raw, stream.encoding, "backslashreplace", line_buffering=True)
            )
