"""`localize` in place of `ligo.skymap.bayestar.localize`: a pipeline changes its import, and nothing else."""

import math
import textwrap
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import lal
import numpy as np

from fastsky import __version__, pipeline
from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Template
from fastsky.core.records import record
from fastsky.io.event import read_event
from fastsky.io.triggers.base import TriggerFile
from fastsky.likelihood.series import has_series, template_filters
from fastsky.localization import Localization
from fastsky.sampler.evidence import incoherent_log_evidence
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings
from fastsky.settings.prior import PriorSettings
from fastsky.settings.sampler import SamplerSettings

if TYPE_CHECKING:
    from astropy.table import Table

__all__ = ["localize"]

_BANKS = ("o1-uberbank", "o2-uberbank")
_EFFECTIVE_SAMPLES = 500_000
_SPARE_TIME = 0.005  # seconds: BAYESTAR's window reaches this far past the light time to any detector
_LOG_TWO_PI = math.log(2 * math.pi)


class _BadValueError(InputError, ValueError):
    """BAYESTAR's callers catch ValueError."""


def localize(
    event: Any,
    waveform: str = "o2-uberbank",
    f_low: float = 30.0,
    min_distance: float | None = None,
    max_distance: float | None = None,
    prior_distance_power: float | None = None,
    cosmology: bool = False,
    mcmc: bool = False,
    chain_dump: str | None = None,
    enable_snr_series: bool = True,
    f_high_truncate: float = 0.95,
    rescale_loglikelihood: float = 0.83,
) -> "Table":
    """The multi-order map of any `ligo.skymap.io.events` event, with Bayes factors in BAYESTAR's convention.

    The arguments, their defaults and the table are BAYESTAR's. fastsky always samples, so `mcmc` has no
    effect, except that `chain_dump` needs it.

    Returns
    -------
    astropy.table.Table
        The map, ready for ``ligo.skymap.io.write_sky_map``.

    Raises
    ------
    ValueError
        If the event or an argument cannot be used.
    """
    arguments = ", ".join(f"{name}={value!r}" for name, value in list(locals().items())[1:])
    from fastsky.io.triggers.via_skymap import SkymapEvents

    started = perf_counter()
    if not event.singles:  # a wrapper that disables detectors raises its own error here
        raise _BadValueError("The event has no detectors, so it cannot be localized.")
    try:
        prior = PriorSettings(
            min_distance=min_distance or 0.0,
            max_distance=max_distance,
            distance_power=2.0 if prior_distance_power is None else prior_distance_power,
            cosmology=bool(cosmology),
            rescale_loglikelihood=rescale_loglikelihood,
        )
        settings = Settings(prior=prior, sampler=SamplerSettings(effective_samples=_EFFECTIVE_SAMPLES))
        file = SkymapEvents({"": event}, "The event")
        ours = read_as_bayestar(file, "", (), settings, waveform, f_low, enable_snr_series, f_high_truncate)
        result = pipeline.localize(ours, settings)
    except InputError as error:
        raise _BadValueError(str(error)) from None

    problem = result._problem
    assert problem is not None
    window = _Window.of(ours, result.template, problem)
    gps_time = ours.trigger.gps_ns / NANOSECONDS + window.middle
    if mcmc and chain_dump:
        _write_chain(result, gps_time, chain_dump)
    log_bsn, log_bci = _bayes_factors(result.log_bsn, problem, window)
    meta = {
        "log_bci": log_bci,
        "log_bsn": log_bsn,
        "distmean": result.skymap.distmean,
        "diststd": result.skymap.diststd,
        "vcs_version": f"fastsky {__version__}",
        "creator": "fastsky",
        "origin": "LIGO/Virgo/KAGRA",
        "gps_time": gps_time,
        "runtime": perf_counter() - started,
        "instruments": set(result.detectors),
        "gps_creation_time": lal.GPSTimeNow(),
        "history": textwrap.wrap(f"fastsky.bayestar.localize(event=..., {arguments})", 72),
        "WARNINGS": ",".join(result.warning_codes),
    }
    return _table(result, meta)


def read_as_bayestar(
    file: TriggerFile,
    key: str,
    spectra: Any,
    settings: Settings,
    waveform: str,
    f_low: float,
    enable_snr_series: bool,
    f_high_truncate: float,
) -> Event:
    """One coinc, with BAYESTAR's options applied. `spectra` is as `read_event`'s `psd`."""
    bank = waveform.lower() in _BANKS
    chosen = {"f_low": f_low, "approximant": None if bank else waveform}
    event = read_event(file, psd=spectra, settings=settings, template=chosen, coinc_id=key)
    trigger, template = event.trigger, event.trigger.template
    # Those banks' heavy templates are reduced-order models, which need data files: our default serves.
    if bank and template.mass1 + template.mass2 < 4:
        trigger = replace(trigger, template=replace(template, approximant="TaylorF2threePointFivePN"))
    if not enable_snr_series:
        singles = {name: replace(single, series=None) for name, single in trigger.singles.items()}
        trigger = replace(trigger, singles=singles)
    truncated = {}
    for name, spectrum in event.spectra.items():
        keep = spectrum.frequencies <= f_high_truncate * spectrum.frequencies.max(initial=0)
        if keep.sum() < 2:
            raise InputError(f"--f-high-truncate leaves nothing of the {name} PSD. Raise it.")
        truncated[name] = replace(
            spectrum, frequencies=spectrum.frequencies[keep], values=spectrum.values[keep]
        )
    return replace(event, trigger=trigger, spectra=truncated, as_bayestar=True)


@record
class _Window:
    """BAYESTAR's prior on the arrival time at a point among the detectors. Times are from the trigger."""

    place: Reals  # light seconds from the geocentre: (3,)
    middle: float
    length: float  # seconds; each SNR series is cut to this too
    arrivals: Reals  # the middles of the series: (detector,)

    @classmethod
    def of(cls, event: Event, template: Template, problem: Problem) -> "_Window":
        names, positions = problem.target.detectors, problem.network.positions
        singles = [event.trigger.singles[name] for name in names]
        bandwidths = np.array(
            [each.bandwidth for each in template_filters(event, template, names)[1].values()]
        )
        weights = (bandwidths * [single.snr or 1e-6 for single in singles]) ** 2
        weights /= weights.sum()
        place = weights @ positions
        reach = np.linalg.norm(positions - place, axis=1).max() + _SPARE_TIME
        length = 2 * max(reach, np.pi / 2 / bandwidths.min())  # a narrow band's peak is wider still
        arrivals = np.empty(len(names))
        for index, single in enumerate(singles):
            if single.series is None or not has_series(single):
                arrivals[index] = ((single.gps_ns or 0) - event.trigger.gps_ns) / NANOSECONDS
            else:
                start = (single.series_start_ns - event.trigger.gps_ns) / NANOSECONDS
                arrivals[index] = start + (len(single.series) - 1) / 2 * single.series_step
                length = min(length, len(single.series) * single.series_step)
        return cls(place, float(weights @ arrivals), float(length), arrivals)


def _bayes_factors(own_log_bsn: float, problem: Problem, window: _Window) -> tuple[float, float]:
    """log_bsn and log_bci with BAYESTAR's window in time, and with each evidence divided by 2 pi as there."""
    target = problem.target
    # Both windows hold the network's peak. A quiet detector has none, so those evidences are taken again.
    log_bsn = own_log_bsn + math.log((target.window[1] - target.window[0]) / window.length) - _LOG_TWO_PI
    if len(target.detectors) == 1:
        return log_bsn, 0.0
    times = target.start + target.step * np.arange(problem.series.shape[2])
    kept = np.abs(times - window.arrivals[:, None]) <= window.length / 2
    geometry = problem.geometry.copy()
    geometry[:, :3] -= window.place / target.step + 0.01  # never right on a detector
    first = (window.middle - window.length / 2 - target.start) / target.step
    narrowed = replace(
        problem,
        series=problem.series * kept[:, :, None],
        geometry=geometry,
        window=(first, first + window.length / target.step),
    )
    return log_bsn, log_bsn - incoherent_log_evidence(narrowed) + len(target.detectors) * _LOG_TWO_PI


def _table(result: Localization, meta: dict[str, Any]) -> "Table":
    from astropy.table import Table

    names = "UNIQ", "PROBDENSITY", "DISTMU", "DISTSIGMA", "DISTNORM"
    return Table({name: getattr(result.skymap, name.lower()) for name in names}, meta=meta, copy=False)


def _write_chain(result: Localization, gps_time: float, path: str) -> None:
    from astropy.table import Table
    from ligo.skymap.io.hdf5 import write_samples

    samples = result.samples
    columns = {name: samples[name] for name in ("ra", "dec", "distance", "inclination")}
    columns |= {"twopsi": 2 * samples["psi"], "time": samples["geocent_time"] - gps_time}
    write_samples(Table(columns), path, path="/bayestar/posterior_samples", overwrite=True)
