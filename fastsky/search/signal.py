"""Finds the signal, taking the trigger's masses as a hint.

The search climbs from the trigger to the nearest peak. If that fit is loud and leaves nothing over, it is the
signal. Otherwise a bank is scanned for better peaks. Nothing here depends on the seed.
"""

import math
from dataclasses import replace

import numpy as np

from fastsky.binaries.bounds import near_range, prior_for, search_range
from fastsky.binaries.prior import NEUTRON_STAR_MASS, Range
from fastsky.binaries.reference import Reference
from fastsky.binaries.waveforms import DOMINANT, SignalModel, aligned_rows, with_row
from fastsky.conditioning.data import ConditionedData
from fastsky.core.event import NANOSECONDS
from fastsky.core.masses import chirp_mass
from fastsky.core.notices import log
from fastsky.models.dominant import known_dominant
from fastsky.models.modes import fit_basis
from fastsky.sampler.problem import FAINT
from fastsky.search.fit import Fit, data_for, settled
from fastsky.search.laplace import DEGREES
from fastsky.settings import Settings
from fastsky.waveforms.generate import aligned

_CHANCE = 2 * math.sqrt(2 * DEGREES)  # two standard deviations of the chi-squared
_LEFT_OVER = 0.05  # of SNR^2: what harmonics and precession usually add to it
_TIME_REACH = 0.3  # seconds by which the merger may miss the time of a poor trigger
_TIDES = (400.0, 1200.0, 3000.0)  # deformabilities that the search tries, spread over their prior
_RIVALS = 6  # peaks of the bank that are climbed, at most
_SAME_RIDGE = 0.25  # the share of SNR^2 that the bank's nearest template may miss
# The rest are in ln L. A peak far from the trigger's chirp mass or time is the best of some 50 times more
# trials than a near one, and most triggers are good: ln(50 x 20).
_FAR = 7.0
_CONTENDS = 9.0  # a template of the bank may lose 4 by its mismatch, and a peak 5 below the best is dropped
_MINOR = 4.0  # the ridge of a peak this far below the best is left for the draws to explore


def search(data: ConditionedData, settings: Settings, trigger_ns: int | None = None) -> Fit:
    """`trigger_ns` is the trigger's own time, if conditioning has moved away from it."""
    template, model = data.template, None
    if not settings.model.full:
        model = SignalModel(template, DOMINANT if known_dominant(template) else fit_basis(data).layout)
    if not (model and model.layout.dominant):  # the search takes one that is quick on any frequencies
        template = replace(aligned(template), approximant=None)
    reference = Reference.locate(replace(data, template=template), settings.prior.time_window)
    fit = _best_peak(reference, ((trigger_ns or data.gps_ns) - data.gps_ns) / NANOSECONDS, settings)
    if settings.model.full or "tides" in settings.model.marginalize:
        fit = _with_tides(fit)
    return replace(fit, start_snr=reference.fit.snr, model=model)


def _best_peak(reference: Reference, trigger_time: float, settings: Settings) -> Fit:
    window = reference.time_window
    prior = prior_for(reference.data.template, search_range(reference, settings), settings)
    fit = Fit.starting(reference, prior)
    log.info("From the trigger: SNR %.1f, with %.0f of chi-squared over", fit.snr, fit.excess)
    # A side lobe holds one part of the band, so it leaves a chi-squared of about its own SNR^2. Unless the
    # signal is faint, that is many times the noise's scatter.
    if fit.snr > FAINT and fit.excess < _CHANCE + _LEFT_OVER * fit.snr**2:
        return settled(fit, window)

    reach = max(_TIME_REACH, 2 * window)
    near = near_range(reference, settings)
    fits = _scanned(fit, (min(trigger_time, 0) - reach, max(trigger_time, 0) + reach), near)
    best = settled(fits[0], window)
    if best.snr > FAINT or not near[0] < math.exp(best.ridge.binaries[0, 0]) < near[1]:
        return best
    return replace(best, rivals=tuple(each.ridge for each in fits[1:]), near=near)


def _scanned(fit: Fit, span: Range, near: Range) -> list[Fit]:
    """The trigger's fit, and those from the bank's best peaks on other ridges, with the best first."""
    from fastsky.search.scan import scan

    reference, prior = fit.reference, fit.prior
    hits = scan(reference, prior, span)
    chirp_masses = np.exp(hits.binaries[:, :1])
    far = (chirp_masses < near[0]) | (chirp_masses > near[1]) | [False, True]  # within the time prior, or not
    scores = hits.power / 2 + (prior.log_typical(hits.binaries) + hits.log_volume)[:, None] - _FAR * far
    fits, floor = [(fit.best(typical=True)[1], fit)], scores.max() - _CONTENDS
    for attempt in range(_RIVALS):
        if attempt:  # the first is climbed in any case: the fit from the trigger may have stopped short of it
            known = np.min([each.ridge.mismatch(hits.binaries) for _, each in fits], axis=0) < _SAME_RIDGE
            scores[known] = -np.inf
        top = np.unravel_index(scores.argmax(), scores.shape)
        if scores[top] < floor:
            break
        start = data_for(reference, hits.binaries[top[0]], hits.times[top], centre=bool(top[1]))
        worth = max(score for score, _ in fits) + _FAR * far[top] - _MINOR
        rival = Fit.starting(Reference.locate(start, reference.time_window), prior, worth)
        fits.append((rival.best(typical=True)[1] - _FAR * far[top], rival))
        scores[top[0]] = -np.inf
    log.info("From the scan: SNR %s", ", ".join(f"{each.snr:.1f}" for _, each in fits[1:]) or "no better")
    return [each for _, each in sorted(fits, key=lambda pair: -pair[0])]


def _with_tides(fit: Fit) -> Fit:
    """The fit, or a better one as two neutron stars with other tides. Untold, tides pass for a black hole."""
    (data, score), window = fit.best(typical=True), fit.reference.time_window
    equal = 2**0.2 * chirp_mass(data.template.mass1, data.template.mass2)
    start = aligned_rows(fit.ridge.binaries[:1])[0]  # the end of the ridge that is nearest to equal masses
    for tides in _TIDES if equal < NEUTRON_STAR_MASS else ():
        stars = with_row(replace(data.template, lambda1=tides, lambda2=tides, approximant=None), start)
        rival = settled(
            Fit.starting(Reference.locate(replace(data, template=stars), window), fit.prior), window
        )
        found, own = rival.best(typical=True)
        if own > score + 1 and found.template.mass1 < NEUTRON_STAR_MASS:
            fit, score = replace(rival, rivals=fit.rivals, near=fit.near), own
    return fit
