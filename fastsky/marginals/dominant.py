"""The dominant mode, marginalised over any of calibration, noise spectrum, and masses and spins."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.detectors import EARTH_LIGHT_TIME
from fastsky.core.event import Envelope
from fastsky.dsp.timegrid import REALISATION_TOLERANCE, TimeGrid
from fastsky.likelihood.overlaps import Overlaps, matched_filter
from fastsky.likelihood.target import Columns, Target
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import CurvePriors, Curves, NodeOverlaps
from fastsky.marginals.intrinsic.fit import MassFit
from fastsky.marginals.intrinsic.prior import NAMES
from fastsky.marginals.pooling import enough_realisations
from fastsky.models.best_fit import best_fit
from fastsky.models.dominant import dominant_target
from fastsky.settings import Settings
from fastsky.waveforms.generate import face_on

_ENOUGH = 0.25  # of the realisations must carry weight, or more are drawn
_HEARD = 0.9  # of the realisations, which reach into the posterior's tails, lie within the horizon
_RULED_OUT = 50  # times at which a detector's SNR^2 is this far below its peak


class MarginalModel:
    """Fits the signal once, and then draws realisations from near their joint posterior."""

    def __init__(self, data: ConditionedData, envelopes: Mapping[str, Envelope], settings: Settings) -> None:
        self.settings, self.rng = settings, np.random.default_rng([settings.sampler.seed, 2])
        marginals, rescale = settings.model.marginals(bool(envelopes)), settings.prior.rescale_loglikelihood
        basis = face_on(data.template, data.band)

        def filtered(some: ConditionedData) -> Overlaps:
            return matched_filter(some, basis, settings.prior.time_window, REALISATION_TOLERANCE)

        overlaps, priors = filtered(data), CurvePriors.of(data, envelopes, settings.model)
        corrected = priors.corrected(data)
        fit = best_fit(overlaps if corrected is data else filtered(corrected), self.rng)
        self.curves = CurveFit.around(fit.response(data.band) * basis, corrected, priors, rescale)
        self.name = f"dominant mode, marginalised over {', '.join(marginals)}"
        self.details = {"marginalize": list(marginals), **self.curves.details}
        self.masses: MassFit | None = None
        if "intrinsic" in marginals:
            self.masses = MassFit.explore(fit, self.curves, settings, self.rng)
            self.curves, basis = self.masses.curves, self.masses.basis
            self.details["intrinsic"] = self.masses.report(settings)
        self.plain, self.grid = dominant_target(overlaps), _around_peak(overlaps, rescale)
        self.overlaps = NodeOverlaps.of(data, basis[None], self.grid, self.curves.panels)

    def target(self) -> Target:
        count = self.settings.model.realisations

        def batch() -> Target:
            return self.target_of(self.draw(count))

        if not self.curves.priors.vary:  # another batch would repeat the same masses and spins
            return batch()
        return enough_realisations(batch, _ENOUGH * count, self.settings, self.rng)

    def draw(self, count: int) -> Curves:
        """At most this many realisations."""
        if self.masses:
            return self.masses.draw(count, self.rng)
        return self.curves.draw(count if self.curves.priors.vary else 1, self.rng)

    def target_of(self, curves: Curves) -> Target:
        series, gram = self.overlaps.contract(curves)
        masses = curves.masses

        def columns(realisation: Integers, orbital_phase: Reals) -> Columns:
            varied = {} if masses is None else dict(zip(NAMES, masses[realisation].T, strict=True))
            return {"phase": orbital_phase, **varied}

        return replace(
            self.plain,
            series=series,
            gram=gram,
            start=self.grid.start,
            window=self.grid.window,
            log_prior=curves.log_prior + np.log(np.ptp(self.grid.window) / np.ptp(self.plain.window)),
            log_noise=curves.log_noise,
            time_shift=curves.time_shift,
            columns=columns,
            model={"name": self.name, "realisations": len(curves), **self.details},
            horizon=self.plain.horizon if masses is None else self._horizon(gram),
            plain=self.plain,
        )

    def _horizon(self, gram: Complexes) -> float:
        """Heavier binaries than the template are seen further, and the distance limit must hold them too."""
        sigma = np.sort(np.sqrt(gram[:, :, 0, 0].real.max(axis=1)))
        return max(self.plain.horizon, float(sigma[int(_HEARD * len(sigma))]))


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
