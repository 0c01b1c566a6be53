"""From an event's strain and spectra to data that are ready for inner products."""

from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.conditioning.fourier import common_band, transform
from fastsky.conditioning.segment import choose_segment
from fastsky.conditioning.settings import ConditioningSettings
from fastsky.conditioning.spectrum import inner_product_weights, usable_band
from fastsky.event import Event


def condition(event: Event, settings: ConditioningSettings) -> ConditionedData:
    trigger, template = event.trigger, event.trigger.template
    segments = {
        name: choose_segment(name, event.strain[name], trigger, settings) for name in sorted(event.strain)
    }
    limits = {
        name: usable_band(name, event.spectra[name], template, s.f_low, min(s.f_high, 0.45 * s.rate))
        for name, s in segments.items()
    }
    f_low, f_high = min(x[0] for x in limits.values()), max(x[1] for x in limits.values())
    band = common_band(max(s.end - s.start for s in segments.values()), f_low, f_high)
    return ConditionedData(
        trigger.gps_ns,
        replace(template, f_low=float(f_low), f_high=float(f_high), f_ref=template.reference_frequency),
        tuple(segments),
        band,
        np.array([transform(s, band) for s in segments.values()]),
        np.array([inner_product_weights(event.spectra[name], band, *limits[name]) for name in segments]),
    )
