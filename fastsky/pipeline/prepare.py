"""Conditions the data for the signal that they hold, which a poor trigger may not describe."""

from dataclasses import replace
from typing import TYPE_CHECKING

from fastsky.conditioning.condition import condition
from fastsky.conditioning.data import ConditionedData
from fastsky.core.event import Event
from fastsky.core.notices import collect_warnings, log, repeat
from fastsky.settings import Settings

if TYPE_CHECKING:
    from fastsky.search.fit import Fit

_MISSED = 0.1  # of SNR^2: conditioning allows for a template that misses this much, as a search's may
_CHANCE = 15.0  # in SNR^2: noise lets four parameters gain more than this once in 200 tries


def prepare(event: Event, settings: Settings) -> tuple[ConditionedData, "Fit | None"]:
    """The conditioned data; and where masses and spins are fitted, the search's best fit to them.

    The template decides how much data are kept, and what counts as noise in them. So if the search finds a
    far better one, the data are conditioned again with that. So they are with any better one, if the noise
    seemed to drift: what the trigger's template left may have been the cause.
    """
    if not settings.model.refines:
        return condition(event, settings.conditioning, settings.prior.time_window), None
    from fastsky.binaries.waveforms import heavier_first, with_aligned
    from fastsky.search.signal import search

    given = heavier_first(event.trigger.template)
    event = replace(event, trigger=replace(event.trigger, template=given))
    with collect_warnings(hold=True) as held:
        data = condition(event, settings.conditioning, settings.prior.time_window)
    fit = search(data, settings, event.trigger.gps_ns)
    steady = all(factor <= 1 for factor in data.drift.values())
    if fit.snr**2 - fit.start_snr**2 < _CHANCE + steady * (_MISSED * fit.snr**2 + max(fit.excess, 0)):
        repeat(held)
        return data, fit
    best = fit.best(typical=True)[0]
    log.info("Conditioning again, for masses of %.4g and %.4g", best.template.mass1, best.template.mass2)
    trigger = replace(event.trigger, gps_ns=best.gps_ns, template=with_aligned(given, best.template))
    data = condition(replace(event, trigger=trigger), settings.conditioning)
    return data, search(data, settings)
