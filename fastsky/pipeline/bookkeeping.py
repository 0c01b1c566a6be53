"""What a run said and how long it took, kept apart from the method."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from time import perf_counter

from fastsky.core.event import Event
from fastsky.core.notices import collect_warnings
from fastsky.localization import Localization
from fastsky.pipeline.notebook import notebook_html
from fastsky.settings import Configs, Settings, as_settings


def with_warnings_and_times(method: Callable[..., Localization]) -> Callable[..., Localization]:
    """Give the result its warnings, and count all but its own sampling and mapping as precomputing.

    The method is always handed `Settings`, even if its caller named a preset.
    """

    @wraps(method)
    def recorded(event: Event, settings: Settings | Configs = None) -> Localization:
        started = perf_counter()
        with collect_warnings() as warnings:
            result = method(event, as_settings(settings))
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
            _html=notebook_html,
        )

    return recorded
