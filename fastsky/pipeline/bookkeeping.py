"""What a run said and how long it took, kept apart from the method."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from time import perf_counter

from fastsky.core.event import Event
from fastsky.core.notices import collect_warnings
from fastsky.localization import Localization
from fastsky.settings import Settings


def with_warnings_and_times(method: Callable[..., Localization]) -> Callable[..., Localization]:
    """Give the result its warnings, and count all but its own sampling and mapping as precomputing."""

    @wraps(method)
    def recorded(event: Event, settings: Settings | None = None) -> Localization:
        started = perf_counter()
        with collect_warnings() as warnings:
            result = method(event, settings)
        elapsed = perf_counter() - started
        return replace(
            result,
            warnings=tuple(dict.fromkeys([*event.warnings, *warnings])),
            seconds={
                "read": event.read_seconds,
                "precompute": elapsed - sum(result.seconds.values()),
                **result.seconds,
                "total": event.read_seconds + elapsed,
            },
        )

    return recorded
