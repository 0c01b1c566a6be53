"""The best fit that can be reached from one template by climbing."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fastsky.binaries.prior import BinaryPrior, Range
from fastsky.binaries.reference import Reference
from fastsky.binaries.relative_binning import RelativeBinning
from fastsky.binaries.waveforms import SignalModel, aligned_rows, with_row
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.event import Template
from fastsky.core.masses import chirp_mass
from fastsky.core.records import record
from fastsky.dsp.panels import Panels
from fastsky.sampler.problem import FAINT
from fastsky.search.climb import climb, ridge
from fastsky.search.laplace import DEGREES, Patches

_TRUSTED_SNR = 13.0  # `Fit.trusted_snr` for a source with the usual harmonics and precession
_POLISHED = 0.003  # in ln L: a tenth of the likelihood's own tolerance
_RESTARTS, _STREWN_AT = 10, 4.0  # refinement starts again as far off as the errors would be at this SNR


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
        scores = self._scores
        index = (scores if typical else self.ridge.log_likelihood).argmax()
        time = self.reference.fit.time + self.ridge.delays[index]
        return data_for(self.reference, self.ridge.binaries[index], time), float(scores[index])


def settled(fit: Fit, window: float) -> Fit:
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


def data_for(reference: Reference, binary: Reals, time: float, centre: bool = True) -> ConditionedData:
    """The data with this template. If it peaks in the outer half of the time prior, that is centred on it."""
    data = replace(reference.data, template=with_row(reference.data.template, aligned_rows(binary[None])[0]))
    return data.later(time) if centre and abs(time) > reference.time_window / 2 else data
