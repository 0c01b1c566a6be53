"""The one way to start a child process.

Children are forked, so whatever was imported or computed before is paid for once. Threads would not do:
LAL's waveform calls hold Python's lock, and a frame library can crash.
"""

import ctypes
import os
import pickle
import select
import signal
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import Any, NoReturn, Self

_PR_SET_PDEATHSIG = 1
# Only Linux has these.
_prctl, _this_core = (getattr(ctypes.CDLL(None), name, None) for name in ("prctl", "sched_getcpu"))
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_LENGTH_BYTES = 8
_abandoned: list["Child"] = []  # killed, and not yet reaped
_open_pipes: set["Pipe"] = set()  # a new child closes its copies, or no reader would see its writer end


class Pipe:
    """One end of a two-way link that carries Python objects."""

    def __init__(self, reader: int, writer: int) -> None:
        self.reader, self.writer = reader, writer
        _open_pipes.add(self)

    def send(self, value: Any) -> None:
        """Raises BrokenPipeError if the other process has ended."""
        content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        left = memoryview(len(content).to_bytes(_LENGTH_BYTES) + content)
        while left:
            left = left[os.write(self.writer, left) :]

    def receive(self) -> Any:
        """Wait for a value. Raises EOFError if the other process has ended."""
        return pickle.loads(self._read(int.from_bytes(self._read(_LENGTH_BYTES))))

    def close(self) -> None:
        if self in _open_pipes:
            _open_pipes.discard(self)
            os.close(self.reader)
            os.close(self.writer)

    def _read(self, size: int) -> bytearray:
        content = bytearray(size)
        left = memoryview(content)
        while left:
            if not (count := os.readv(self.reader, [left])):
                raise EOFError
            left = left[count:]
        return content


def readable(pipes: Iterable[Pipe], timeout: float | None) -> list[Pipe]:
    """Those that hold a value or have ended, after waiting for one at most this many seconds."""
    by_reader, poll = {pipe.reader: pipe for pipe in pipes}, select.poll()
    for reader in by_reader:
        poll.register(reader, select.POLLIN)
    return [by_reader[reader] for reader, _ in poll.poll(None if timeout is None else 1000 * timeout)]


class Child:
    """A fork that runs `work` on its end of a pipe, and never outlives its parent.

    It ends when `work` does, when it is stopped, or when the thread that made it dies, even by SIGKILL.
    With `group` it leads a process group, so that `pause` reaches its own children too.
    """

    def __init__(self, work: Callable[[Pipe], object], *, group: bool = False) -> None:
        self._group = group
        self._code: int | None = None
        _abandoned[:] = [child for child in _abandoned if child.alive()]
        with ExitStack() as always, ExitStack() as on_failure:
            # A stop signal that met the parent's handler in the child would run the parent's cleanup there.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
            always.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            down, up, parent = os.pipe(), os.pipe(), os.getpid()
            self.pipe, theirs = Pipe(up[0], down[1]), Pipe(down[0], up[1])
            always.callback(theirs.close)
            on_failure.callback(self.pipe.close)
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # idle BLAS threads
                self.pid = os.fork()
            if not self.pid:
                _live(work, theirs, parent)
            on_failure.pop_all()
            if group:
                with suppress(OSError):  # it has died already
                    os.setpgid(self.pid, self.pid)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def pause(self, paused: bool) -> None:
        self._signal(signal.SIGSTOP if paused else signal.SIGCONT)

    def send_aside(self, value: Any) -> None:
        """Send it work to do beside ours. Linux would often wake it on our own core, and leave it there."""
        if not _this_core:
            self.pipe.send(value)
            return
        allowed = os.sched_getaffinity(0)
        try:
            self._confine(allowed - {_this_core()})
            self.pipe.send(value)
        finally:
            self._confine(allowed)

    def stop(self) -> int:
        """Kill it, unless it has ended. Returns what `wait` does."""
        self._signal(signal.SIGKILL)
        return self.wait()

    def abandon(self) -> None:
        """Kill it, without the wait: a large process of low priority can take long to give up its memory."""
        self._signal(signal.SIGKILL)
        self.pipe.close()
        _abandoned.append(self)

    def wait(self) -> int:
        """Its exit code, or minus the signal that killed it."""
        self._reap(0)
        return self._code or 0

    def alive(self) -> bool:
        self._reap(os.WNOHANG)
        return self._code is None

    def _confine(self, cores: set[int]) -> None:
        if self._code is None:
            with suppress(OSError):  # there is no such core, or the system refuses
                os.sched_setaffinity(self.pid, cores)

    def _reap(self, options: int) -> None:
        if self._code is None:
            ended, status = self.pid, 0
            with suppress(ChildProcessError):  # the caller ignores SIGCHLD
                ended, status = os.waitpid(self.pid, options)
            if ended:
                self._code = os.waitstatus_to_exitcode(status)
                self.pipe.close()

    def _signal(self, number: int) -> None:
        if self._code is None:
            with suppress(ProcessLookupError, PermissionError):  # it has ended
                os.kill(-self.pid if self._group else self.pid, number)


def _live(work: Callable[[Pipe], object], pipe: Pipe, parent: int) -> NoReturn:
    """The whole life of a child."""
    code = 1
    try:
        _end_with(parent)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent acts on it
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        for other in _open_pipes - {pipe}:
            other.close()
        # Some builds of LAL use GNU OpenMP, which in a fork would wait for ever for its threads.
        with suppress(OSError):
            ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).omp_set_num_threads(1)
        work(pipe)
        code = 0
    finally:
        os._exit(code)  # never run the parent's cleanup


def _end_with(parent: int) -> None:
    def watch() -> NoReturn:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    if not _prctl or _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL):
        import threading

        threading.Thread(target=watch, daemon=True).start()
    elif os.getppid() != parent:  # it died before the kernel was asked
        os._exit(1)
