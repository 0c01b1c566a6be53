"""From the chains to the map, the Bayes factors and the SNRs."""

from functools import partial
from time import perf_counter

from fastsky.conditioning.arrivals import check_arrivals
from fastsky.conditioning.data import ConditionedData
from fastsky.core.event import NANOSECONDS, Event, Template
from fastsky.localization import Localization
from fastsky.pipeline.checks import check_result
from fastsky.sampler.chains import Chains
from fastsky.sampler.draws import posterior_samples, snr_series
from fastsky.sampler.estimate import estimate
from fastsky.sampler.evidence import judge_signal
from fastsky.settings import Settings


def localization_of(
    event: Event, data: ConditionedData | None, template: Template, chains: Chains, settings: Settings
) -> Localization:
    """`data` is None for a trigger without strain."""
    started = perf_counter()
    problem, target = chains.problem, chains.problem.target
    skymap = estimate(chains.mesh, chains.tally)
    log_bsn, log_bci = judge_signal(chains, settings.prior, settings.sampler)
    times, series, peaks = snr_series(problem, chains.states)
    snr = dict(zip(target.detectors, peaks.tolist(), strict=True))
    shift = (target.gps_ns - event.trigger.gps_ns) / NANOSECONDS
    times = shift + times
    if data:
        check_arrivals(target.detectors, times, series)
    checks = {"time_shift": shift, **check_result(event.trigger, data, template, chains, snr, settings)}
    return Localization(
        skymap=skymap,
        trigger=event.trigger,
        template=template,
        detectors=target.detectors,
        snr=snr,
        snr_times=times,
        snr_series=series,
        log_bsn=log_bsn,
        log_bci=log_bci,
        effective_samples=chains.tally.effective_samples,
        converged=chains.converged,
        diagnostics=chains.diagnostics,
        kernel=chains.kernel,
        model=target.model,
        gates=data.gates if data else (),
        checks=checks,
        warnings=(),
        seconds={"sample": chains.seconds, "map": perf_counter() - started},
        _draw_samples=partial(
            posterior_samples, problem, chains.states, settings.sampler.samples, settings.sampler.seed
        ),
        _problem=problem,
        _settings=settings,
        _event=event,
        _data=data,
    )
