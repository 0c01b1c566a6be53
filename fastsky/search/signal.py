"""Finds the signal, taking the trigger's masses as a hint.

The search climbs from the trigger to the nearest peak. If that fit is loud and leaves nothing over, it is the
signal. Otherwise a bank is scanned for better peaks. Nothing here depends on the seed.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fastsky.binaries.bounds import near_range, prior_for, search_range
from fastsky.binaries.prior import NEUTRON_STAR_MASS, BinaryPrior, Range
from fastsky.binaries.reference import Reference
from fastsky.binaries.relative_binning import RelativeBinning
from fastsky.binaries.waveforms import DOMINANT, SignalModel, aligned_rows, with_row
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.event import NANOSECONDS, Template
from fastsky.core.masses import chirp_mass
from fastsky.core.notices import log
from fastsky.core.records import record
from fastsky.dsp.panels import Panels
from fastsky.models.dominant import known_dominant
from fastsky.models.modes import fit_basis
from fastsky.search.climb import climb, ridge
from fastsky.search.laplace import DEGREES, Patches
from fastsky.settings import Settings
from fastsky.waveforms.generate import aligned

# A side lobe holds one part of the band, so it leaves a chi-squared of about its own SNR^2. Above this SNR
# that is many times the noise's scatter. Below it, rival peaks may also hold a share of the posterior.
FAINT = 11.0
_CHANCE = 2 * math.sqrt(2 * DEGREES)  # two standard deviations of the chi-squared
_LEFT_OVER = 0.05  # of SNR^2: what harmonics and precession usually add to it
_TRUSTED_SNR = 13.0  # that is so for a source with the usual harmonics and precession
_POLISHED = 0.003  # in ln L: a tenth of the likelihood's own tolerance
_RESTARTS, _STREWN_AT = 10, 4.0  # refinement starts again as far off as the errors would be at this SNR
_TIDES = (400.0, 1200.0, 3000.0)  # deformabilities that the search tries, spread over their prior
_TIME_REACH = 0.3  # seconds by which the merger may miss the time of a poor trigger
# In ln L. A peak far from the trigger's chirp mass or time is the best of some 50 times more trials than a
# near one, and most triggers are good: ln(50 x 20).
_FAR = 7.0
_CONTENDS = (
    9.0  # in ln L: a template of the bank may lose 4 by its mismatch, and a peak 5 below the best is dropped
)
_MINOR = 4.0  # in ln L: a peak this far below the best is left for the draws to explore
_RIVALS = 6  # peaks that are climbed, at most
_SAME_RIDGE = 0.25  # the share of SNR^2 that the bank's nearest template may miss


@record
class Fit:
    """The peak that was reached from one template, and the ridge through it."""

    binning: RelativeBinning  # around that template
    prior: BinaryPrior  # within which it was sought
    ridge: Patches
    near: Range = (math.inf, 0.0)  # chirp masses near the trigger's, if the signal is too faint to leave them
    start_snr: float = 0.0  # of the trigger's template
    model: SignalModel | None = None  # the trigger's own, unless the full posterior is wanted
    rivals: tuple[Patches, ...] = ()  # other peaks, if the signal is faint

    @classmethod
    def starting(cls, reference: Reference, prior: BinaryPrior, worth: float = -math.inf) -> Self:
        """The ridge is followed only from a peak that scores at least `worth`, as in `best`."""
        data, template = reference.data, reference.data.template
        binning = RelativeBinning(
            data, reference, SignalModel(template), Panels.over(data.band), reference.overlaps.grid
        )
        start = Patches.at(prior.nearest(_binary(template)), binning)
        peak = cls(binning, prior, climb(start, binning, prior))
        return peak if peak._scores[0] < worth else replace(peak, ridge=ridge(peak.ridge, binning, prior))

    @property
    def reference(self) -> Reference:
        return self.binning.reference

    @property
    def snr(self) -> float:
        return math.sqrt(2 * max(self.ridge.log_likelihood.max(), 0))

    @property
    def excess(self) -> float:
        """How far the best fit's chi-squared lies above its mean in noise."""
        return float(self.ridge.chi_squared[self.ridge.log_likelihood.argmax()] - DEGREES)

    @property
    def trusted_snr(self) -> float:
        """The SNR at which what the dominant mode lacks would move its fit by about the posterior's width."""
        return min(_TRUSTED_SNR, max(self.snr, 1) * math.sqrt(8 / max(self.excess - 15, 1)))

    @property
    def _scores(self) -> Reals:
        return self.ridge.log_likelihood + self.prior.log_typical(self.ridge.binaries) + self.ridge.log_volume

    def best(self, typical: bool) -> tuple[ConditionedData, float]:
        """The data with the best fit as their template, and that fit's ln L with the prior's say."""
        scores = (
            self.ridge.log_likelihood + self.prior.log_typical(self.ridge.binaries) + self.ridge.log_volume
        )
        index = (scores if typical else self.ridge.log_likelihood).argmax()
        time = self.reference.fit.time + self.ridge.delays[index]
        return _at(self.reference, self.ridge.binaries[index], time), float(scores[index])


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
    if fit.snr > FAINT and fit.excess < _CHANCE + _LEFT_OVER * fit.snr**2:
        return _settled(fit, window)

    reach = max(_TIME_REACH, 2 * window)
    near = near_range(reference, settings)
    fits = _scanned(fit, (min(trigger_time, 0) - reach, max(trigger_time, 0) + reach), near)
    best = _settled(fits[0], window)
    if best.snr > FAINT or not near[0] < math.exp(best.ridge.binaries[0, 0]) < near[1]:
        return best
    return replace(best, rivals=tuple(each.ridge for each in fits[1:]), near=near)


def _scanned(fit: Fit, span: Range, near: Range) -> list[Fit]:
    """The trigger's fit, and those from the bank's best peaks on other ridges, with the best first."""
    from fastsky.search.scan import scan

    reference, prior = fit.reference, fit.prior
    hits = scan(reference, prior, span)
    far = (
        (hits.binaries[:, :1] < math.log(near[0]))
        | (hits.binaries[:, :1] > math.log(near[1]))
        | [False, True]
    )
    scores = hits.power / 2 + (prior.log_typical(hits.binaries) + hits.log_volume)[:, None] - _FAR * far
    fits, floor = [(fit.best(typical=True)[1], fit)], scores.max() - _CONTENDS
    for attempt in range(_RIVALS):
        if attempt:  # the first is climbed in any case: the fit from the trigger may have stopped short of it
            scores[
                np.min([each.ridge.mismatch(hits.binaries) for _, each in fits], axis=0) < _SAME_RIDGE
            ] = -np.inf
        top = np.unravel_index(scores.argmax(), scores.shape)
        if scores[top] < floor:
            break
        start = _at(reference, hits.binaries[top[0]], hits.times[top], centre=bool(top[1]))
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
        rival = _settled(
            Fit.starting(Reference.locate(replace(data, template=stars), window), fit.prior), window
        )
        found, own = rival.best(typical=True)
        if own > score + 1 and found.template.mass1 < NEUTRON_STAR_MASS:
            fit, score = replace(rival, rivals=fit.rivals, near=fit.near), own
    return fit


def _settled(fit: Fit, window: float) -> Fit:
    """Start again from the best fit until that gains little, since another template prefers another place."""
    for _ in range(4):
        data = fit.best(typical=True)[0]
        if fit.reference.fit.snr**2 > 0.98 * fit.snr**2 - 8 and data.gps_ns == fit.reference.data.gps_ns:
            break
        fit = Fit.starting(Reference.locate(data, window), fit.prior)
    return fit


def polished(fit: Fit) -> ConditionedData:
    """The data with the likeliest template. The likelihood of a faint signal can peak far from its posterior,
    so there the prior has a say.
    """
    rng = np.random.default_rng(0)
    for _ in range(3):
        # Noise leaves small peaks side by side, so the climb starts again from points strewn about the ridge.
        before, prior, power = fit.snr**2, fit.prior, min((_STREWN_AT / fit.snr) ** 2, 1)
        strewn = fit.ridge.draw(prior, fit.ridge.log_evidences(prior, power), power, _RESTARTS, rng)[0]
        starts = Patches.at(prior.nearest(strewn), fit.binning)
        peaks = [climb(starts.take([k]), fit.binning, prior, _POLISHED) for k in range(_RESTARTS)]
        data = replace(fit, ridge=Patches.joined([fit.ridge, *peaks])).best(typical=fit.snr < FAINT)[0]
        fit = Fit.starting(Reference.locate(data, fit.reference.time_window), prior)
        if fit.snr**2 < before + 0.5:
            break
    return data


def _binary(template: Template) -> Reals:
    mass1, mass2 = template.mass1, template.mass2
    asymmetry = (mass1 - mass2) / (mass1 + mass2)
    return np.array([[math.log(chirp_mass(mass1, mass2)), asymmetry, template.spin1z, template.spin2z]])


def _at(reference: Reference, binary: Reals, time: float, centre: bool = True) -> ConditionedData:
    """The data with this template. If it peaks in the outer half of the time prior, that is centred on it."""
    data = replace(reference.data, template=with_row(reference.data.template, aligned_rows(binary[None])[0]))
    return data.later(time) if centre and abs(time) > reference.time_window / 2 else data
