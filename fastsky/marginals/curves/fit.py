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
        mean = calibration.solve(residual[:, None])[0]
        return cls(priors, data, panels, details, spectrum, calibration, mean)

    def on(self, panels: Panels, power: Reals) -> Self:
        """The fit on finer panels, where the signal has this share of SNR^2: (detector, node)."""
        prior = self.priors.calibration
        calibration = CalibrationFit.around(prior, panels.frequencies, power) if prior else None
        return replace(self, panels=panels, calibration=calibration)

    def draw(self, count: int, rng: np.random.Generator, calibration_mean: Reals | None = None) -> Curves:
        """Realisations whose shares of the prior add up to one on average. Each may have its own mean."""
        log_prior = np.full(count, -np.log(count))
        calibration = spectrum = log_noise = None
        mean = self.calibration_mean if calibration_mean is None else calibration_mean
        if self.calibration and mean is not None:
            mean = np.broadcast_to(mean, (count, *mean.shape[1:]))
            calibration, log_share = draw_coefficients(mean, self.calibration.precision, rng)
            log_prior += log_share
        if self.spectrum:
            spectrum, log_share, log_noise = self.spectrum.draw(count, rng)
            log_prior += log_share
        return Curves(self.priors, self.panels, log_prior, calibration, spectrum, log_noise)
