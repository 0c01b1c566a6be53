"""The dominant mode, marginalised over any of calibration, noise spectrum, and masses and spins."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fastsky.arrays import Integers, Reals
from fastsky.conditioning.data import ConditionedData
from fastsky.detectors import EARTH_LIGHT_TIME
from fastsky.event import Envelope
from fastsky.likelihood.overlaps import Overlaps
from fastsky.likelihood.target import Columns, Target
from fastsky.likelihood.timegrid import TimeGrid
from fastsky.models.curves import Curves, NodeOverlaps
from fastsky.models.dominant import dominant_target
from fastsky.models.masses import NAMES
from fastsky.models.proposal import Proposal
from fastsky.models.weights import effective_count, normalised, thin
from fastsky.notices import log, warn
from fastsky.sampler.chains import survey

if TYPE_CHECKING:
    from fastsky.settings import Settings

_ENOUGH = 0.1  # of the realisations must carry weight, or more are drawn
_TOO_FEW = 50
_MOST_BATCHES = 6
_RULED_OUT = 50  # times at which a detector's SNR^2 is this far below its peak


def marginal_target(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: "Settings"
) -> Target:
    return MarginalModel(data, calibration, settings).target()


class MarginalModel:
    def __init__(
        self, data: ConditionedData, calibration: Mapping[str, Envelope], settings: "Settings"
    ) -> None:
        self.settings = settings
        self.proposal = proposal = Proposal(data, calibration, settings)
        self.plain = dominant_target(proposal.overlaps)
        self.grid = _around_peak(proposal.overlaps, settings.prior.rescale_loglikelihood)
        self.overlaps = NodeOverlaps.of(data, proposal.basis[None], self.grid, proposal.panels)

    def target(self) -> Target:
        """Draw realisations, ask a short run which carry weight, and draw more if too few do."""
        count = self.settings.model.realisations
        curves = self.proposal.draw(count)
        target = self.target_of(curves)
        if not self.proposal.smooth_curves_vary:
            return target
        log_weights = self._log_weights(target)
        batches = 1
        while effective_count(normalised(log_weights)) < _ENOUGH * count and batches < _MOST_BATCHES:
            del target  # its series are most of the memory
            more = self.proposal.draw(count)
            target = self.target_of(more)
            curves, log_weights = curves.join(more), np.append(log_weights, self._log_weights(target))
            batches += 1
        effective = effective_count(normalised(log_weights))
        log.info("%d of %d realisations carry weight", effective, len(curves))
        if effective < min(_TOO_FEW, _ENOUGH * count):
            warn(
                f"Only {effective:.0f} realisations carry weight, so the map may be too "
                "narrow. Raise model.realisations."
            )
        if batches == 1:
            return target
        del target
        keep, log_chance = thin(log_weights, count, self.proposal.rng)
        curves = curves.take(keep)
        return self.target_of(replace(curves, log_prior=curves.log_prior - log_chance - np.log(batches)))

    def target_of(self, curves: Curves) -> Target:
        series, gram = self.overlaps.contract(curves)
        masses = curves.masses

        def columns(realisation: Integers, orbital_phase: Reals) -> Columns:
            varied = {} if masses is None else dict(zip(NAMES, masses[realisation].T, strict=True))
            return {"phase": orbital_phase, **varied}

        name = f"dominant mode, marginalised over {', '.join(self.proposal.marginals)}"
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
            model={"name": name, "realisations": len(curves), **curves.model},
            plain=self.plain,
        )

    def _log_weights(self, target: Target) -> Reals:
        """Each realisation's part of the evidence."""
        found = survey(target, self.settings.prior, self.settings.sampler)
        return found.log_evidence + np.log(found.realisation_weights + 1e-300)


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
