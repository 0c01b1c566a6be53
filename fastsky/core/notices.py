"""Warnings that reach both the log and the summary."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("fastsky")
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    """Tell the user something that bears on how far to trust the map. Repeats are dropped."""
    collected = _collected.get()
    if collected is not None:
        if message in collected:
            return
        collected.append(message)
    log.warning("%s", message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that fills with the warnings given inside the block."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
