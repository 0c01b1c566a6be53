"""Calibration and spectrum fitted around one signal, so that most draws of them carry weight."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.records import record
from fastsky.dsp.panels import Panels
from fastsky.marginals.curves.calibration import CalibrationFit
from fastsky.marginals.curves.gaussian_process import draw_coefficients
from fastsky.marginals.curves.realisations import CurvePriors, Curves
from fastsky.marginals.curves.spectrum import SpectrumFit


@record
class CurveFit:
    """What is held fixed is None. The fit only guides the draws: their weights undo it."""

    priors: CurvePriors
    data: ConditionedData  # with the median calibration, the likeliest spectrum and any rescaling applied
    panels: Panels
    details: Mapping[str, Any]  # for the summary
    spectrum: SpectrumFit | None = None
    calibration: CalibrationFit | None = None
    calibration_mean: Reals | None = None  # (1, detector, coefficient)

    @classmethod
    def around(cls, signal: Complexes, data: ConditionedData, priors: CurvePriors, rescale: float) -> Self:
        """`data` come from `priors.corrected`, and `signal` is the best fit: (detector, frequency)."""
        panels, square, weights = Panels.over(data.band), np.abs(signal) ** 2, data.weights
        details: dict[str, Any] = {}
        spectrum = None
        if priors.spectrum:
            spectrum = SpectrumFit.after(signal, data, priors.spectrum)
            log_scale = priors.spectrum.log_scale(spectrum.mode, panels.frequencies)
            scale = np.exp([np.interp(data.band.frequencies, panels.frequencies, one) for one in log_scale])
            ratios = 1 / np.average(scale, axis=1, weights=weights * square + 1e-300)
            details["psd_scale"] = dict(zip(data.detectors, ratios.round(4).tolist(), strict=True))
            weights = weights * scale
        data = replace(data, weights=weights * rescale**2)
        if not priors.calibration:
            return cls(priors, data, panels, details, spectrum)
        details["calibration"] = dict(priors.calibration.description)
        panels = priors.calibration.resolve(panels, data.weights * square)
        power = panels.compress(data.weights * square)
        residual = panels.compress(data.weights * data.strain * signal.conj()) - power
        calibration = CalibrationFit.around(priors.calibration, panels.frequencies, power)
        mean = calibration.solve(residual[:, None])
        return cls(priors, data, panels, details, spectrum, calibration, mean)

    def on(self, panels: Panels, power: Reals) -> Self:
        """The fit on finer panels, for a signal with this share of SNR^2: (detector, frequency)."""
        assert self.priors.calibration
        calibration = CalibrationFit.around(
            self.priors.calibration, panels.frequencies, panels.compress(power)
        )
        return replace(self, panels=panels, calibration=calibration)

    def draw(self, count: int, rng: np.random.Generator) -> Curves:
        log_weight: Reals = np.zeros(count)
        calibration = spectrum = log_noise = None
        if self.calibration and self.calibration_mean is not None:
            mean = np.broadcast_to(self.calibration_mean, (count, *self.calibration_mean.shape[1:]))
            calibration, log_weight = draw_coefficients(mean, self.calibration.precision, rng)
        if self.spectrum:
            spectrum, log_share, log_noise = self.spectrum.draw(count, rng)
            log_weight = log_weight + log_share
        return Curves(self.priors, log_weight, calibration, spectrum, log_noise)
