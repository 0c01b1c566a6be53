"""From an event to its sky map: the method, top to bottom."""

from fastsky.core.event import Event
from fastsky.localization import Localization
from fastsky.marginals.build import sample_posterior, sample_series
from fastsky.pipeline.bookkeeping import with_warnings_and_times
from fastsky.pipeline.prepare import prepare
from fastsky.pipeline.result import localization_of
from fastsky.settings import Settings


@with_warnings_and_times
def localize(event: Event, settings: Settings | None = None) -> Localization:
    """Sample the event's posterior and make its map.

    Parameters
    ----------
    event
        From `read_event`, or built in memory.
    settings
        From `load_settings`; or a preset's name, a config file, or a list of them. By default the trigger's
        template is taken as exact.

    Returns
    -------
    Localization
        The map, the samples, and the warnings that bear on them.

    Raises
    ------
    InputError
        If the data cannot be used. The message names the cause.
    """
    settings = settings or Settings()
    if event.strain:
        data, fit = prepare(event, settings)
        chains, template = sample_posterior(data, event.calibration, settings, fit)
    else:
        data = None
        chains, template = sample_series(event, settings)
    return localization_of(event, data, template, chains, settings)
