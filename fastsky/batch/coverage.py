"""How much of a trigger's signal some data hold. Times are in seconds from the trigger."""

from collections.abc import Iterable

import numpy as np

from fastsky.conditioning.segment import analysis_span, cut, noise_span
from fastsky.core.arrays import runs
from fastsky.core.event import NANOSECONDS, Event, Template, Trigger
from fastsky.io.strain.pieces import Span
from fastsky.jobs.succession import Basis
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.waveforms import chirp


def signal_span(template: Template) -> tuple[float, float]:
    return chirp.start_time(template, template.f_low), chirp.end_time(template, chirp.top_frequency(template))


def in_gps(trigger: Trigger, span: tuple[float, float]) -> Span:
    return trigger.gps_ns + round(span[0] * NANOSECONDS), trigger.gps_ns + round(span[1] * NANOSECONDS)


def unbroken(extents: Iterable[Span]) -> list[Span]:
    """The extents in order, with those that touch joined."""
    joined: list[Span] = []
    for start, end in sorted(extents):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return joined


def basis_of(event: Event, name: str, settings: ConditioningSettings, *, psd_given: bool) -> Basis:
    """What a detector gives to the event's map."""
    if name not in event.strain:
        return Basis(0.0, True, 0.0)
    template = event.trigger.template
    span = (analysis_span if name in event.spectra else noise_span)(template, settings)
    data = cut(event.strain[name], event.trigger.gps_ns, span)
    times = data.start + runs(np.isfinite(data.samples)) / data.rate
    start, end = signal_span(template)
    held = np.minimum(times[:, 1], end) - np.maximum(times[:, 0], start)
    signal = float(held[held > 0][-1]) if (held > 0).any() else 0.0
    wanted = span[1] - span[0] if name in event.spectra else settings.psd_duration
    support = min(float(np.diff(times).sum()) / wanted, 1.0) + psd_given
    return Basis(round(signal, 3), signal > end - start - 1e-3, round(support, 3))
