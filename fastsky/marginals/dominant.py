"""One template's dominant mode, marginalised over calibration, the noise spectrum, or both."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.detectors import EARTH_LIGHT_TIME
from fastsky.core.event import Envelope
from fastsky.dsp.timegrid import REALISATION_TOLERANCE, TimeGrid
from fastsky.likelihood.overlaps import Overlaps, matched_filter
from fastsky.likelihood.target import Target
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import CurvePriors, Curves, NodeOverlaps
from fastsky.marginals.pooling import enough_realisations
from fastsky.models.best_fit import best_fit
from fastsky.models.dominant import dominant_target
from fastsky.settings import Settings

_ENOUGH = 0.25  # of the realisations must carry weight, or more are drawn
_RULED_OUT = 50  # times at which a detector's SNR^2 is this far below its peak


class MarginalModel:
    """Fits the signal once, and then draws realisations from near their joint posterior."""

    def __init__(self, data: ConditionedData, envelopes: Mapping[str, Envelope], settings: Settings) -> None:
        self.settings, self.rng = settings, np.random.default_rng([settings.sampler.seed, 2])
        marginals, rescale = settings.model.marginals(bool(envelopes)), settings.prior.rescale_loglikelihood
        basis = data.waveform

        def filtered(some: ConditionedData) -> Overlaps:
            return matched_filter(some, basis, settings.prior.time_window, REALISATION_TOLERANCE)

        overlaps, priors = filtered(data), CurvePriors.of(data, envelopes, settings.model)
        corrected = priors.corrected(data)
        fit = best_fit(overlaps if corrected is data else filtered(corrected), self.rng)
        self.curves = CurveFit.around(fit.response(data.band) * basis, corrected, priors, rescale)
        self.name = f"dominant mode, marginalised over {', '.join(marginals)}"
        self.details = {"marginalize": list(marginals), **self.curves.details}
        self.plain, self.grid = dominant_target(overlaps), _around_peak(overlaps, rescale)
        self.overlaps = NodeOverlaps.of(data, basis[None], self.grid, self.curves.panels)

    def target(self) -> Target:
        count = self.settings.model.realisations

        def batch() -> Target:
            return self.target_of(self.draw(count))

        if not self.curves.priors.vary:
            return batch()
        return enough_realisations(batch, _ENOUGH * count, self.settings, self.rng)

    def draw(self, count: int) -> Curves:
        """At most this many realisations."""
        return self.curves.draw(count if self.curves.priors.vary else 1, self.rng)

    def target_of(self, curves: Curves) -> Target:
        series, gram = self.overlaps.contract(curves, self.curves.panels.frequencies)
        return replace(
            self.plain,
            series=series,
            gram=gram,
            start=self.grid.start,
            window=self.grid.window,
            log_prior=curves.log_prior + np.log(np.ptp(self.grid.window) / np.ptp(self.plain.window)),
            log_noise=curves.log_noise,
            model={"name": self.name, "realisations": len(curves), **self.details},
            plain=self.plain,
        )


def _around_peak(overlaps: Overlaps, rescale: float) -> TimeGrid:
    """The grid without the times that a clear signal rules out, since every realisation holds a copy."""
    grid, power = overlaps.grid, np.abs(rescale * overlaps.snr_series) ** 2
    low, high = grid.window
    for own in power:
        possible = grid.times[own > own.max() - _RULED_OUT]
        low = max(low, possible[0] - EARTH_LIGHT_TIME - grid.step)
        high = min(high, possible[-1] + EARTH_LIGHT_TIME + grid.step)
    if high - low < EARTH_LIGHT_TIME / 4:  # the detectors' peaks can hardly be those of one source
        return grid
    return TimeGrid.covering((float(low), float(high)), grid.step)
