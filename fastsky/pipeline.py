"""From an event to its sky map."""

from functools import partial
from time import perf_counter

import numpy as np

from fastsky.conditioning.condition import condition
from fastsky.conditioning.data import Gate
from fastsky.errors import InputError
from fastsky.event import Event, Template
from fastsky.likelihood.arrivals import check_arrivals
from fastsky.likelihood.target import Target
from fastsky.localization import Localization
from fastsky.models.build import build_target
from fastsky.models.dominant import dominant_target
from fastsky.notices import collect_warnings
from fastsky.sampler.chains import sample
from fastsky.sampler.draws import posterior_samples, snr_series
from fastsky.sampler.evidence import judge_signal
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings
from fastsky.skymap.estimate import estimate


def localize(event: Event, settings: Settings | None = None) -> Localization:
    """Sample the event's posterior and make its map. Bad input raises InputError."""
    settings = settings or Settings()
    with collect_warnings() as warnings:
        started = perf_counter()
        target, template, gates = (_from_strain if event.strain else _from_series)(event, settings)
        problem = Problem.of(target, settings.prior)
        precomputed = perf_counter()
        chains = sample(problem, settings.sampler)
        sampled = perf_counter()
        skymap = estimate(chains.mesh, chains.tally)
        log_bsn, log_bci = judge_signal(chains, settings.prior, settings.sampler)
        series, peaks = snr_series(problem, chains.states)
        times = target.start + target.step * np.arange(series.shape[1])
        if event.strain:
            check_arrivals(target.detectors, times, series)
        mapped = perf_counter()
    return Localization(
        skymap=skymap,
        trigger=event.trigger,
        template=template,
        detectors=target.detectors,
        snr=dict(zip(target.detectors, peaks.tolist(), strict=True)),
        snr_times=times,
        snr_series=series,
        log_bsn=log_bsn,
        log_bci=log_bci,
        effective_samples=chains.tally.effective_samples,
        converged=chains.converged,
        diagnostics=chains.diagnostics,
        kernel=chains.kernel,
        model=target.model,
        gates=gates,
        warnings=tuple(dict.fromkeys([*event.warnings, *warnings])),
        seconds={
            "read": event.read_seconds,
            "precompute": precomputed - started,
            "sample": sampled - precomputed,
            "map": mapped - sampled,
            "total": event.read_seconds + mapped - started,
        },
        _draw_samples=partial(
            posterior_samples, problem, chains.states, settings.sampler.samples, settings.sampler.seed
        ),
    )


def _from_strain(event: Event, settings: Settings) -> tuple[Target, Template, tuple[Gate, ...]]:
    data = condition(event, settings.conditioning)
    return *build_target(data, event.calibration, settings), data.gates


def _from_series(event: Event, settings: Settings) -> tuple[Target, Template, tuple[Gate, ...]]:
    from fastsky.likelihood.series import overlaps_from_series

    if settings.model.refine or settings.model.marginals(bool(event.calibration)):
        raise InputError(
            "Refining and marginalising need the strain, and only the trigger was given. "
            "Add --strain, or leave out --refine, --marginalize and --calibration."
        )
    overlaps, template = overlaps_from_series(event, settings)
    return dominant_target(overlaps), template, ()
