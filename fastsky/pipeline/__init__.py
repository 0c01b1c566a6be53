"""From an event to its sky map: the method, top to bottom."""

from fastsky.conditioning.condition import condition
from fastsky.core.event import Event
from fastsky.localization import Localization
from fastsky.marginals.build import build_target, target_from_series
from fastsky.pipeline.bookkeeping import with_warnings_and_times
from fastsky.pipeline.result import localization_of
from fastsky.sampler.chains import sample
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings


@with_warnings_and_times
def localize(event: Event, settings: Settings | None = None) -> Localization:
    """Sample the event's posterior and make its map. Bad input raises InputError."""
    settings = settings or Settings()
    if event.strain:
        data = condition(event, settings.conditioning, settings.prior.time_window)
        target, template = build_target(data, event.calibration, settings)
    else:
        data = None
        target, template = target_from_series(event, settings)
    chains = sample(Problem.of(target, settings.prior), settings.sampler)
    return localization_of(event, data, template, chains, settings)
