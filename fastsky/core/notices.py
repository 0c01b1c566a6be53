"""Warnings that reach both the log and the summary."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

log = logging.getLogger("fastsky")
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class Notice(str):
    """A sentence that also knows its stable short name, which docs/reference/warnings.md explains."""

    code: str

    @classmethod
    def of(cls, code: str, message: str) -> Self:
        notice = cls(message)
        notice.code = code
        return notice


class _Held(list[str]):
    """Warnings that are not logged."""


def codes_of(warnings: Iterable[str]) -> tuple[str, ...]:
    """Each code once. A sentence that a user's own program added has the code "other"."""
    return tuple(dict.fromkeys(getattr(warning, "code", "other") for warning in warnings))


def warn(code: str, message: str) -> None:
    """Tell the user something that bears on how far to trust the map. Repeats are dropped."""
    collected = _collected.get()
    if collected is not None:
        if message in collected:
            return
        collected.append(Notice.of(code, message))
    if not isinstance(collected, _Held):
        log.warning("%s", message)


def repeat(warnings: Iterable[str]) -> None:
    """Give warnings that were held back."""
    for warning in warnings:
        warn(getattr(warning, "code", "other"), str(warning))


@contextmanager
def collect_warnings(hold: bool = False) -> Iterator[list[str]]:
    """Yield a list that fills with the warnings given inside the block. `hold` keeps them from the log."""
    collected: list[str] = _Held() if hold else []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
