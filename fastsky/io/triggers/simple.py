"""The simple trigger: a time and a template as keys of a JSON object or a TOML file."""

import re
from collections.abc import Mapping
from typing import Any

from fastsky.core.errors import InputError
from fastsky.core.event import Trigger
from fastsky.core.gps import parse_gps
from fastsky.core.notices import warn
from fastsky.files.text import plain
from fastsky.io.triggers.base import TEMPLATE_KEYS, Overrides, TriggerFile, checked_time, make_template

KEYS = ("gps_time", *TEMPLATE_KEYS, "id", "format_version")
FORMAT_VERSION = 1


class SimpleTrigger(TriggerFile):
    def __init__(self, values: Mapping[str, Any], name: str) -> None:
        self.name = name
        self._values = values
        label = values.get("id")
        self.ids = ["" if label is None else str(label).strip()]

    def _build(self, key: str, template: Overrides) -> Trigger:
        return simple_trigger(self._values, self.name, template)


def simple_trigger(given: Mapping[str, Any], where: str, template: Overrides = None) -> Trigger:
    """A trigger from keys and values. Numbers may be text, which keeps every digit of the time.

    Blank values count as absent. `where` names the input in messages.
    """
    values: dict[str, str] = {}
    for spelling, value in given.items():
        key = re.sub(r"[\s-]+", "_", plain(spelling).strip().lower())
        if key not in KEYS:
            _unknown_key(spelling, key, where)
        elif isinstance(value, bool | list | dict):
            raise InputError(
                f"{where}: {key} must be a single {'name' if key in ('id', 'approximant') else 'number'}."
            )
        elif value is not None and (text := str(value).strip()) and values.setdefault(key, text) != text:
            raise InputError(f"{where} gives {key} twice. Keep one.")
    if values.pop("format_version", "1") not in (f"{FORMAT_VERSION}", f"{FORMAT_VERSION}.0"):
        raise InputError(f"{where} has a format_version other than {FORMAT_VERSION}. Upgrade fastsky.")
    if "gps_time" not in values:
        raise InputError(f"{where} gives no gps_time. A trigger needs gps_time, mass1 and mass2.")
    label = values.pop("id", None)
    parsed: dict[str, Any] = {}
    for key, text in values.items():
        try:
            text = plain(text)
            parsed[key] = (
                text if key == "approximant" else parse_gps(text) if key == "gps_time" else float(text)
            )
        except ValueError:
            raise InputError(f"{where}: {key} = {text[:40]!r} is not a number. Write it like 12.5.") from None
    gps_ns = checked_time(parsed.pop("gps_time"), where)
    return Trigger(gps_ns, make_template(parsed, template, where), label)


def _unknown_key(spelling: str, key: str, where: str) -> None:
    """A slip such as spin_1z would change the map, so it stops the run. Other keys are only named."""
    from difflib import get_close_matches

    if close := get_close_matches(key[:40], KEYS, n=1, cutoff=0.7):
        raise InputError(f"{where} has the unknown key {spelling[:40]!r}. Did you mean {close[0]}?")
    if not key.startswith(("_", "#", "$", "comment")):
        warn(
            "unknown-key",
            f"{where}: the unknown key {spelling[:40]!r} is ignored. A trigger has {', '.join(KEYS[:-1])}.",
        )
