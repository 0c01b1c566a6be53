"""How much of a trigger's signal some data hold. Times are in seconds from the trigger."""

from typing import NamedTuple

import numpy as np

from fastsky.conditioning.segment import analysis_span, cut, noise_span
from fastsky.core.arrays import runs
from fastsky.core.event import NANOSECONDS, Event, Template, Trigger
from fastsky.io.strain.pieces import Span
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.waveforms import chirp


class Coverage(NamedTuple):
    """What one detector gave to a map."""

    signal: float  # unbroken seconds of the template that its data hold
    whole: bool  # that is all that was asked for
    support: float  # of the padding and the noise for a spectrum: 1 for all, and 2 if a PSD was given too


def signal_span(template: Template) -> tuple[float, float]:
    return chirp.start_time(template, template.f_low), chirp.end_time(template, chirp.top_frequency(template))


def in_gps(trigger: Trigger, span: tuple[float, float]) -> Span:
    return trigger.gps_ns + round(span[0] * NANOSECONDS), trigger.gps_ns + round(span[1] * NANOSECONDS)


def coverage_of(event: Event, name: str, settings: ConditioningSettings, psd_given: bool) -> Coverage:
    if name not in event.strain:
        return Coverage(0.0, True, 0.0)
    template = event.trigger.template
    span = (analysis_span if name in event.spectra else noise_span)(template, settings)
    data = cut(event.strain[name], event.trigger.gps_ns, span)
    times = data.start + runs(np.isfinite(data.samples)) / data.rate
    start, end = signal_span(template)
    held = np.minimum(times[:, 1], end) - np.maximum(times[:, 0], start)
    signal = float(held[held > 0][-1]) if (held > 0).any() else 0.0
    wanted = span[1] - span[0] if name in event.spectra else settings.psd_duration
    support = min(float(np.diff(times).sum()) / wanted, 1.0) + psd_given
    return Coverage(round(signal, 3), signal > end - start - 1e-3, round(support, 3))
