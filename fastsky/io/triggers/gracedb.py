"""A GraceDB event in JSON, bare or inside an alert. It holds no PSD and no SNR series."""

from collections.abc import Mapping
from typing import Any

from fastsky.core.errors import InputError
from fastsky.core.event import Origin, Trigger
from fastsky.files.text import plain
from fastsky.io.triggers.base import Overrides, TriggerFile, stated_rate
from fastsky.io.triggers.inspiral import inspiral_trigger, is_conjugated


def find_event(values: Any) -> dict[str, Any] | None:
    """The event in a JSON object, with its keys in lower case. None if it is not from GraceDB."""
    event = _lowered(values)
    for wrapper in ("object", "preferred_event_data"):
        if inner := _lowered(event.get(wrapper)):
            event = inner | {"superevent": inner.get("superevent") or event.get("superevent_id")}
    marks = {"graceid", "extra_attributes", "superevent_id"}
    return event if marks & event.keys() and "gps_time" not in event else None


class GraceEvent(TriggerFile):
    def __init__(self, event: Mapping[str, Any], name: str) -> None:
        self.name = name
        self.ids = [_text(event.get("graceid"))]
        self._pipeline = _text(event.get("pipeline"))
        self._origin = Origin(
            stated_rate(_text(event.get("far"))),
            self._pipeline,
            _text(event.get("search")),
            _text(event.get("superevent")),
        )
        rows = _lowered(event.get("extra_attributes")).get("singleinspiral")
        if not isinstance(rows, list) or not rows:
            group = _text(event.get("group"))
            kind = f"is a {group[:20]!r} event with" if group else "has"
            raise InputError(
                f"{name} {kind} no SingleInspiral rows, so it holds no template. "
                "Give a CBC event, or a trigger with gps_time, mass1 and mass2."
            )
        self._rows = [{key: _text(value) for key, value in _lowered(row).items()} for row in rows]

    def convention_problem(self, key: str) -> str | None:
        if is_conjugated(self._pipeline) is not None:
            return None
        return (
            f"{self.name} comes from the pipeline {self._pipeline[:40]!r}, whose phase convention is "
            "unknown. Give --strain."
        )

    def _build(self, key: str, template: Overrides) -> Trigger:
        return inspiral_trigger(
            self._rows,
            [None] * len(self._rows),
            label=key or None,
            origin=self._origin,
            conjugated=bool(is_conjugated(self._pipeline)),
            offsets={},
            template=template,
            where=self.name,
        )


def _lowered(values: Any) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in values.items()} if isinstance(values, dict) else {}


def _text(value: Any) -> str:
    return "" if value is None else plain(str(value)).strip()
