"""How a command's process starts and ends. Only the standard library is loaded, so that this acts first."""

import atexit
import ctypes
import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from fastsky.core.streams import fill_closed_streams, forgive_errors

_OMP_PAUSE_HARD = 2
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_GRACE_SECONDS = 2  # for cleaning up after a signal
# OMP_NUM_THREADS is left alone: it tells the sampler how many threads it may have. OMP_THREAD_LIMIT
# holds libraries' OpenMP loops to one, so that no idle team spins beside the sampler or is lost in a fork.
_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_THREAD_LIMIT")


class _Stop:
    """A signal handler that unwinds the stack, so that unfinished files are removed."""

    code: int | None = None

    def __call__(self, number: int, _frame: object) -> None:
        if self.code is not None:
            return  # a second signal must not cut the cleaning short
        code = self.code = 128 + number
        # Libraries can swallow the exception, or report it as their own failure.
        sys.unraisablehook = lambda _: None
        signal.signal(signal.SIGALRM, lambda *_: os._exit(code))
        signal.alarm(_GRACE_SECONDS)
        raise SystemExit(code)


_stop = _Stop()


def allowed_threads() -> int:
    """The cores that CPU affinity and OMP_NUM_THREADS leave to this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(asked)) if asked.isdecimal() and int(asked) > 0 else cores


def stopping() -> bool:
    return _stop.code is not None


def exit_if_stopping() -> None:
    if stopping():
        raise SystemExit(_stop.code)


def run_and_exit(program: Callable[[], int]) -> NoReturn:
    """Run the program as the whole life of this process. SIGINT and SIGTERM end it with 130 and 143."""
    code = 1
    try:
        _leave_ascii()
        signal.signal(signal.SIGINT, _stop)
        signal.signal(signal.SIGTERM, _stop)
        os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
        os.environ.setdefault("KMP_WARNINGS", "0")  # Intel's OpenMP complains of that limit
        _keep_freed_memory()
        fill_closed_streams()
        forgive_errors("stderr")
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")  # users' names, in any locale
        code = program()
    except BaseException:
        if not stopping():
            sys.excepthook(*sys.exc_info())
    finally:
        # Tearing down NumPy and LAL module by module would take a tenth of a whole run.
        try:
            atexit._run_exitfuncs()
            _release_openmp()
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, AttributeError):
                    stream.flush()
        finally:
            os._exit(_stop.code or code)


def _leave_ascii() -> None:
    """In an ASCII locale Python cannot spell other file names, and only a new start can change its mind."""
    if sys.getfilesystemencoding() == "ascii" and "utf8" not in sys._xoptions:
        with suppress(OSError):
            os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])


def _keep_freed_memory() -> None:
    """glibc would hand NumPy's temporaries back to the system, and fault their pages in again each time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)


def return_freed_memory() -> None:
    """For a process that falls idle, which would otherwise stay as large as its largest job made it."""
    gc.collect()  # Python counts objects, not bytes, so it can leave large arrays in a cycle for hours
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def _release_openmp() -> None:
    """The OpenMP runtime inside ligo.skymap keeps a file in /dev/shm, which only a slow exit would remove."""
    if core := sys.modules.get("ligo.skymap.core"):
        with suppress(OSError, AttributeError):  # a build without OpenMP 5
            ctypes.CDLL(core.__file__).omp_pause_resource_all(_OMP_PAUSE_HARD)


@contextmanager
def offline() -> Iterator[None]:
    """Libraries first imported inside this block keep their caches in a folder that goes when it ends.

    For commands only: in a user's own program matplotlib should keep that user's settings and fonts.
    """
    import tempfile

    with tempfile.TemporaryDirectory(prefix="fastsky-") as folder:
        changes = dict.fromkeys(("MPLCONFIGDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), folder)
        changes |= {"MPLBACKEND": "agg", "MPL_IGNORE_SYSTEM_FONTS": "1"}  # listing them can take seconds
        before = {name: os.environ[name] for name in changes if name in os.environ}
        os.environ.update(changes)
        try:
            yield
        finally:
            for name in changes:
                os.environ.pop(name, None)
            os.environ.update(before)
            _release_openmp()  # a batch worker has no orderly exit in which to do it


@contextmanager
def quick_imports() -> Iterator[None]:
    """Modules live for ever, so spare the garbage collector from walking them, now and later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
