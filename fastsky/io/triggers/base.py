"""What every trigger format offers, and the checks that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from fastsky.core.errors import InputError
from fastsky.core.event import Spectrum, Template, Trigger
from fastsky.core.gps import format_gps, is_gps

Overrides = Mapping[str, Any] | None  # fields of Template; None values change nothing
TEMPLATE_KEYS = tuple(field.name for field in fields(Template))


class TriggerFile(ABC):
    """A parsed file. Each trigger is built and checked only when asked for, so a bad one spoils no other."""

    name: str
    ids: list[str]  # coinc IDs in the file's order; the only ID of a JSON or TOML file may be ""

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Trigger]:
        return (self.trigger(key) for key in self.ids)

    def trigger(self, coinc_id: int | str | None = None, template: Overrides = None) -> Trigger:
        """One trigger. The ID may be left out if there is only one."""
        return self._build(self.select(coinc_id), template)

    def select(self, coinc_id: int | str | None) -> str:
        """The ID as `ids` spells it."""
        if coinc_id is None and len(self.ids) == 1:
            return self.ids[0]
        for key in (str(coinc_id), row_id(str(coinc_id))):
            if coinc_id is not None and key in self.ids:
                return key
        listing = ", ".join(key or "one without an ID" for key in self.ids[:5]) + ", ..." * (len(self) > 5)
        if coinc_id is None:
            raise InputError(
                f"{self.name} holds {len(self)} coincs ({listing}). Pick one with --coinc-event-id, "
                "or run them all with fastsky batch."
            )
        raise InputError(f"{self.name} holds no coinc {coinc_id}. It has {listing}.")

    def spectra(self, key: str) -> dict[str, Spectrum]:
        """The PSDs that the file holds or points to for this ID, by detector."""
        return {}

    def offsets(self, key: str) -> dict[str, int]:
        """Nanoseconds by which a time slide moved each detector's data. The trigger's times include them."""
        return {}

    def convention_problem(self, key: str) -> str | None:
        """Why this trigger's phases cannot be trusted, if so. That matters only without strain."""
        return None

    @abstractmethod
    def _build(self, key: str, template: Overrides) -> Trigger: ...


def row_id(text: str) -> str:
    """7 and sngl_inspiral:event_id:7 are the same ID."""
    return text.rpartition(":")[2].strip()


def make_template(values: Mapping[str, Any], overrides: Overrides, where: str) -> Template:
    """Overrides come before the checks, so that a flag can mend a file's value."""
    changes = {key: value for key, value in (overrides or {}).items() if value is not None}
    for key in changes.keys() - TEMPLATE_KEYS:
        raise InputError(f"A template has no {key!r}. It has {', '.join(TEMPLATE_KEYS)}.")
    merged = {**values, **changes}
    for key in ("mass1", "mass2"):
        if key not in merged:
            raise InputError(f"{where} gives no {key}. A trigger needs both masses of its template.")
    try:
        return Template(**merged)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def stated_rate(text: str) -> float | None:
    """A search's false-alarm rate, or None if it is blank or impossible. The map does not depend on it."""
    try:
        return rate if 0 <= (rate := float(text)) < math.inf else None
    except ValueError:
        return None


def checked_time(gps_ns: int, where: str) -> int:
    if not is_gps(gps_ns):
        raise InputError(
            f"{where}: {format_gps(gps_ns)[:30]} is not a GPS time. Give seconds such as 1187008882.43."
        )
    return gps_ns
