"""An uncertain noise spectrum: 1/S = B(f)/S_ref in each detector, with ln B a Gaussian process."""

from typing import Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.records import record
from fastsky.dsp.panels import Panels
from fastsky.marginals.curves.gaussian_process import GaussianProcess, draw_coefficients
from fastsky.settings.model import ModelSettings

_LEAST_NOISE = 0.1  # of the reference spectrum: with less, the strain is not noise of this kind


@record
class SpectrumPrior:
    process: GaussianProcess
    error: float  # the standard deviation of ln B

    def slopes(self, frequencies: Reals) -> Reals:
        """The derivatives of ln B: (coefficient, frequency)."""
        return self.error * self.process.modes(frequencies)

    def log_scale(self, coefficients: Reals, frequencies: Reals) -> Reals:
        """ln B: (..., coefficient) to (..., frequency)."""
        return coefficients @ self.slopes(frequencies)


def spectrum_prior(data: ConditionedData, settings: ModelSettings) -> SpectrumPrior:
    return SpectrumPrior(GaussianProcess.over(data.band, settings.psd_crossings), settings.psd_error)


@record
class NoiseLikelihood:
    """sum(ln B - (B - 1) weights |x|^2 / 2) over the bins, for a series x that is taken to be noise."""

    slopes: Reals  # of ln B: (coefficient, node)
    bins: Reals  # how many independent bins each node stands for: (detector, node)
    power: Reals  # weights |x|^2 / 2: (detector, node)

    def __call__(self, coefficients: Reals) -> Reals:
        """(..., detector, coefficient) to (...)."""
        log_scale = coefficients @ self.slopes
        return (self.bins * log_scale - self.power * np.expm1(log_scale)).sum(axis=(-1, -2))

    def peak(self) -> tuple[Reals, Reals]:
        """The posterior's mode (detector, coefficient) and its precision there, by Newton's method."""
        mode = np.zeros((len(self.bins), len(self.slopes)))
        for _ in range(100):
            power = self.power * np.exp(mode @ self.slopes)
            precision = np.eye(len(self.slopes)) + (np.abs(power)[:, None] * self.slopes) @ self.slopes.T
            gradient = (self.bins - power) @ self.slopes.T - mode
            step = np.linalg.solve(precision, gradient[..., None])[..., 0]
            # B is exponential in the step, so a long one would overshoot.
            mode = mode + step / max(1.0, np.abs(step @ self.slopes).max())
            if (gradient * step).sum() < 1e-6:
                break
        return mode, precision


@record
class SpectrumFit:
    """B given the residual after the best-fit signal. Thousands of bins make that nearly Gaussian."""

    mode: Reals  # (detector, coefficient)
    precision: Reals  # (detector, coefficient, coefficient)
    noise: NoiseLikelihood  # of the data themselves
    log_evidence: float  # of noise alone, so that Bayes factors still set signal against noise

    @classmethod
    def after(cls, signal: Complexes, data: ConditionedData, prior: SpectrumPrior) -> Self:
        """`signal` is the best fit: (detector, frequency)."""
        panels = Panels.over(data.band)
        share = np.ones(len(data.detectors)) if data.noise_share is None else data.noise_share
        bins = panels.compress((data.weights > 0) * share[:, None])
        slopes = prior.slopes(panels.frequencies)
        noise, residual = (
            NoiseLikelihood(slopes, bins, panels.compress(data.weights * np.abs(series) ** 2 / 2))
            for series in (data.strain, data.strain - signal)
        )
        for name, level in zip(data.detectors, residual.power.sum(axis=1) / bins.sum(axis=1), strict=True):
            if not level > _LEAST_NOISE:
                raise InputError(
                    f"{name} strain holds {level:.1g} of the noise power that its PSD states, too little "
                    "to fit a spectrum to. Leave psd out of --marginalize."
                )
        mode, precision = noise.peak()
        log_evidence = noise(mode) - 0.5 * ((mode**2).sum() + np.linalg.slogdet(precision)[1].sum())
        return cls(*residual.peak(), noise, float(log_evidence))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Reals, Reals, Reals]:
        """Coefficients (draw, detector, coefficient), ln of prior over draw density, and the noise's ln L."""
        mean = np.broadcast_to(self.mode, (count, *self.mode.shape))
        coefficients, log_prior = draw_coefficients(mean, self.precision, rng)
        return coefficients, log_prior, self.noise(coefficients) - self.log_evidence
