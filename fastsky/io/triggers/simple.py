"""The simple trigger: a time and a template as keys of a JSON object or a TOML file."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from fastsky.core.errors import InputError
from fastsky.core.event import Origin, Trigger
from fastsky.core.gps import parse_gps, parse_utc
from fastsky.core.notices import warn
from fastsky.files.text import plain
from fastsky.io.triggers.base import (
    TEMPLATE_KEYS,
    Overrides,
    TriggerFile,
    checked_time,
    make_template,
    stated_rate,
)

KEYS = ("gps_time", *TEMPLATE_KEYS, "id", "format_version")
ORIGIN_KEYS = ("far", "pipeline", "search")  # only passed on to an alert
FORMAT_VERSION = 1
# Keys that serve where the ones that they stand in for are absent.
STAND_INS = {"utc_time": ("gps_time",)} | dict.fromkeys(
    ("chirp_mass", "mass_ratio", "symmetric_mass_ratio"), ("mass1", "mass2")
)
SYNONYMS = {
    "utc": "utc_time",
    "time_utc": "utc_time",
    "time": "utc_time",
    "mchirp": "chirp_mass",
    "q": "mass_ratio",
    "eta": "symmetric_mass_ratio",
    "lambda_1": "lambda1",
    "lambda_2": "lambda2",
}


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
    origin: dict[str, str] = {}
    keys = {spelling: re.sub(r"[\s-]+", "_", plain(spelling).strip().lower()) for spelling in given}
    filled = {keys[spelling] for spelling, value in given.items() if value is not None and str(value).strip()}
    for spelling, value in given.items():
        key = SYNONYMS.get(keys[spelling], keys[spelling])
        if key in ORIGIN_KEYS:
            origin[key] = str(value).strip() if isinstance(value, str | int | float) else ""
        elif key not in KEYS and key not in STAND_INS:
            _unknown_key(spelling, key, where)
        elif beaten := sorted(filled.intersection(STAND_INS.get(key, ()))):
            if keys[spelling] in filled:
                warn(
                    "unknown-key", f"{where}: {spelling[:40]!r} is ignored, since it also gives {beaten[0]}."
                )
        elif isinstance(value, bool | list | dict):
            raise InputError(
                f"{where}: {key} must be a single {'name' if key in ('id', 'approximant') else 'number'}."
            )
        elif value is not None and (text := str(value).strip()) and values.setdefault(key, text) != text:
            raise InputError(f"{where} gives {key} twice. Keep one.")
    if values.pop("format_version", "1") not in (f"{FORMAT_VERSION}", f"{FORMAT_VERSION}.0"):
        raise InputError(f"{where} has a format_version other than {FORMAT_VERSION}. Upgrade fastsky.")
    if not (time := values.pop("gps_time", "")) and "utc_time" not in values:
        raise InputError(f"{where} gives no gps_time. A trigger needs it or utc_time, and mass1 and mass2.")
    gps_ns = _time("gps_time", time, where) if time else _time("utc_time", values.pop("utc_time"), where)
    label = values.pop("id", None)
    parsed: dict[str, Any] = {}
    for key, text in values.items():
        try:
            parsed[key] = plain(text) if key == "approximant" else float(plain(text))
        except ValueError:
            raise InputError(f"{where}: {key} = {text[:40]!r} is not a number. Write it like 12.5.") from None
    if others := {key: parsed.pop(key) for key in STAND_INS if key in parsed}:
        parsed |= _component_masses(others, where)
    return Trigger(gps_ns, make_template(parsed, template, where), label, origin=_origin(origin, where))


def _origin(given: Mapping[str, str], where: str) -> Origin | None:
    text = given.get("far", "")
    if (far := stated_rate(plain(text))) is None and text:
        warn("unknown-key", f"{where}: far = {text[:40]!r} is ignored. Give a rate in Hz, like 1.5e-9.")
    return Origin(far, given.get("pipeline", ""), given.get("search", "")) if any(given.values()) else None


def _time(key: str, text: str, where: str) -> int:
    """Either key may hold a date. A bare number under utc_time could count from any epoch."""
    for parse in (parse_gps, parse_utc) if key == "gps_time" else (parse_utc,):
        with suppress(ValueError):
            return checked_time(parse(plain(text)), where)
    raise InputError(
        f"{where}: {key} = {text[:40]!r} is not {'a number or ' * (key == 'gps_time')}a date. "
        "Write gps_time like 1187008882.43, or utc_time like 2017-08-17T12:41:04.43."
    )


def _component_masses(given: Mapping[str, float], where: str) -> dict[str, float]:
    """mass1 is the heavier, whichever way up the ratio is."""
    if "chirp_mass" not in given or len(given) == 1:
        raise InputError(
            f"{where} gives only {' and '.join(given)}. Give mass1 and mass2, or chirp_mass and mass_ratio."
        )
    if "mass_ratio" in given:
        if not 0 < (ratio := given["mass_ratio"]) < math.inf:
            raise InputError(f"{where}: mass_ratio = {ratio:g} must be above 0.")
        ratio = min(ratio, 1 / ratio)
    else:
        if not 0 < (eta := given["symmetric_mass_ratio"]) <= 0.25:
            raise InputError(f"{where}: symmetric_mass_ratio = {eta:g} must be above 0 and at most 0.25.")
        ratio = 4 * eta / (1 + math.sqrt(1 - 4 * eta)) ** 2
    mass1 = given["chirp_mass"] * (1 + ratio) ** 0.2 / ratio**0.6
    return {"mass1": mass1, "mass2": mass1 * ratio}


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
