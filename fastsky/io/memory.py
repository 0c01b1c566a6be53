"""Triggers, strain and spectra that a Python caller holds already.

gwpy's series are known by their attributes, so that reading files never has to import gwpy.
"""

import io
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.event import Spectrum, Strain, Trigger
from fastsky.core.gps import format_gps, format_span, whole_seconds
from fastsky.files.paths import detector_name
from fastsky.io.strain.channels import channel_detector
from fastsky.io.strain.pieces import Span, check_size, float_start, strain_axis
from fastsky.io.strain.read import NoStrainError
from fastsky.io.triggers.base import Overrides, TriggerFile, make_template
from fastsky.io.triggers.gracedb import GraceEvent, find_event
from fastsky.io.triggers.simple import SimpleTrigger


class HeldTrigger(TriggerFile):
    def __init__(self, trigger: Trigger) -> None:
        self.name = f"Trigger {trigger.id}" if trigger.id else "The trigger"
        self.ids = [trigger.id or ""]
        self._trigger = trigger

    def _build(self, key: str, template: Overrides) -> Trigger:
        return replace(
            self._trigger, template=make_template(asdict(self._trigger.template), template, self.name)
        )


def keyed_trigger(values: Mapping[Any, Any]) -> TriggerFile:
    """From what a trigger's JSON file would hold."""
    named = {str(key): value for key, value in values.items()}
    event = find_event(named)
    return GraceEvent(event, "The trigger") if event else SimpleTrigger(named, "The trigger")


def detector_of(key: str | None, series: Any, keyword: str) -> str:
    """From a series' key in a mapping, or else from its own name. Either may be a channel's name."""
    if key is not None:
        return detector_name(str(key).partition(":")[0], keyword)
    names = (str(getattr(series, attribute, "")) for attribute in ("channel", "name"))
    if found := next(filter(None, map(channel_detector, names)), None):
        return found
    raise InputError(
        f"This {type(series).__name__} in {keyword} names no detector. Give it as {{'H1': series}}."
    )


def held_strain(name: str, series: Any, span: Span, trigger_ns: int) -> Strain:
    """A copy of the part in the span, from a gwpy `TimeSeries` or a `Strain`."""
    where: Any = f"strain[{name!r}]"
    if isinstance(series, Strain):
        values = np.asarray(series.samples)
        start_ns = series.start_ns
        step = 1 / series.rate
        gaps = series.gaps
    else:
        try:
            values, step, gaps = np.asarray(series.value), float(series.dt.to_value("s")), ()
            start_ns = float_start(float(series.t0.to_value("s")), step)
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"{where} must be a path or a regular gwpy TimeSeries, not this {type(series).__name__}."
            ) from None
    if values.ndim != 1 or values.dtype.kind != "f":
        raise InputError(f"{where} is not one channel of floating-point strain. Check it.")
    axis = strain_axis(start_ns, step, len(values), where)
    part = axis.within(whole_seconds(*span))
    if part.stop <= part.start:
        raise NoStrainError(
            f"{where} covers {format_span(*axis.extent)}, not the trigger at GPS {format_gps(trigger_ns)}. "
            "Check its t0 and the trigger's time."
        )
    check_size(part.stop - part.start, where)
    return Strain(np.array(values[part], float), axis.time(part.start), axis.rate, where, gaps)


def spectrum_text(series: Any, where: str) -> bytes:
    """A gwpy `FrequencySeries` or a `Spectrum` as two exact columns, to pass the same checks as a file."""
    try:
        if isinstance(series, Spectrum):
            columns = np.array([series.frequencies, series.values])
        else:
            columns = np.array([series.frequencies.to_value("Hz"), series.value])
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"{where} must be a path or a gwpy FrequencySeries, not this {type(series).__name__}."
        ) from None
    if columns.dtype.kind == "c":
        raise InputError(f"{where} is complex, so it is no noise spectrum. Give the strain's psd() or asd().")
    text = io.BytesIO()
    np.savetxt(text, columns.T, "%.17g")
    return text.getvalue()
