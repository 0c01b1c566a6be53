"""Sends a running job's files to the folder that it was submitted from, by HTCondor's Chirp protocol.

HTCondor transfers nothing from a job that is held or killed, or whose node dies. The bindings have a client,
but nodes need not have the bindings, and it never returns from a connection that was closed.
"""

import os
import re
import socket
from collections import deque
from collections.abc import Iterable
from io import BufferedRWPair
from pathlib import Path

from fastsky.core.notices import log

_TIMEOUT_SECONDS = 60


class ChirpSender:
    """Files arrive whole and in order. Failure is no error: a site may forbid this, or be restarting."""

    def __init__(self) -> None:
        self._config = os.environ.get("_CONDOR_CHIRP_CONFIG")  # holds the address of this job's starter
        self._waiting: deque[Path] = deque()

    def send(self, paths: Iterable[Path]) -> None:
        """Send these, by their paths from the job's folder, after any that could not be sent before."""
        if not self._config:
            return
        self._waiting.extend(paths)
        try:
            host, port, cookie = Path(self._config).read_text().split()
            with (
                socket.create_connection((host, int(port)), _TIMEOUT_SECONDS) as link,
                link.makefile("rwb") as stream,
            ):
                _ask(stream, _line("cookie", cookie))
                while self._waiting:
                    _put(stream, self._waiting[0])
                    self._waiting.popleft()
        except (OSError, ValueError) as error:
            log.info("%d files wait for the end of the job: %s", len(self._waiting), error)
            if isinstance(error, TimeoutError):
                self._config = None  # waiting again would cost more than it might save


def _put(stream: BufferedRWPair, path: Path) -> None:
    content, draft = path.read_bytes(), path.with_name(".fastsky-chirp.tmp")
    _ask(stream, _line("putfile", draft, path.stat().st_mode & 0o777, len(content)))
    if content and _ask(stream, content) != len(content):
        raise OSError(f"{path} arrived in part")
    _ask(stream, _line("rename", draft, path))


def _line(*words: object) -> bytes:
    return b" ".join(re.sub(rb"([\s\\])", rb"\\\1", os.fsencode(str(word))) for word in words) + b"\n"


def _ask(stream: BufferedRWPair, message: bytes) -> int:
    stream.write(message)
    stream.flush()
    if (answer := int(stream.readline())) < 0:
        raise OSError(f"Chirp error {answer}")
    return answer
