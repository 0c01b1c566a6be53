"""Where realisations are drawn from: near their joint posterior, so that most of them carry weight."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastsky.arrays import Complexes, Reals
from fastsky.conditioning.data import ConditionedData
from fastsky.event import Envelope
from fastsky.likelihood.overlaps import matched_filter
from fastsky.models.bestfit import BestFit, best_fit
from fastsky.models.calibration import CalibrationFit, calibration_prior
from fastsky.models.curves import Curves
from fastsky.models.family import Carrier
from fastsky.models.heterodyne import Heterodyne
from fastsky.models.intrinsic import Guide, MassDraws
from fastsky.models.masses import MassPrior
from fastsky.models.panels import MOST_NODES, Panels
from fastsky.models.process import draw_coefficients
from fastsky.models.spectrum import SpectrumFit, spectrum_prior
from fastsky.notices import log, warn
from fastsky.waveform import face_on

if TYPE_CHECKING:
    from fastsky.settings import Settings

GRID_TOLERANCE = 0.03  # of ln L: looser than the plain model's, as every realisation holds its own series
_TOLERANCE = 0.03  # the standard deviation of the expansion's error in ln L, which 99.5% of draws must meet
_LEAST_MASS_DRAWS = 30


class Proposal:
    """Fits the signal once; `draw` then gives any number of realisations."""

    def __init__(
        self,
        data: ConditionedData,
        calibration: Mapping[str, Envelope],
        settings: "Settings",
        waveform: Complexes | None = None,
    ) -> None:
        """`waveform` (frequency,) stands in for the signal in the fit; by default it is the template's h0."""
        model = settings.model
        self.marginals = model.marginals(bool(calibration))
        self.rng = np.random.default_rng([settings.sampler.seed, 2])
        self.panels = Panels.over(data.band)
        self.basis = face_on(data.template, data.band) if waveform is None else waveform
        self.overlaps = matched_filter(data, self.basis, settings.prior.time_window, GRID_TOLERANCE)
        self.calibration = (
            calibration_prior(data, calibration, model) if "calibration" in self.marginals else None
        )
        self.spectrum = spectrum_prior(data, model) if "psd" in self.marginals and model.psd_error else None
        self.masses: MassDraws | None = None
        self.model: dict[str, Any] = {"marginalize": list(self.marginals)}
        data, fit = self._adjust(data, settings)
        if self.calibration:
            power = data.weights * np.abs(fit.amplitudes[:, None] * self.basis) ** 2
            self.panels = self.calibration.resolve(self.panels, power)
        if "intrinsic" in self.marginals:
            self._explore(data, fit, settings)
        elif self.calibration:
            signal = fit.response(data.band) * self.basis
            power = self.panels.compress(data.weights * np.abs(signal) ** 2)
            residual = self.panels.compress(data.weights * data.strain * signal.conj()) - power
            self.calibration_fit = CalibrationFit.around(self.calibration, self.panels.frequencies, power)
            self.calibration_mean = self.calibration_fit.solve(residual[:, None])[0]

    @property
    def smooth_curves_vary(self) -> bool:
        return bool(self.spectrum or (self.calibration and self.calibration.varies))

    def draw(self, count: int) -> Curves:
        """At most this many realisations, whose shares of the prior add up to one on average."""
        if not self.masses and not self.smooth_curves_vary:
            count = 1
        curves = Curves(
            self.panels, np.full(count, -np.log(count)), self.model, self.calibration, self.spectrum
        )
        if self.masses:
            curves, calibration_mean = self._draw_masses(self.masses, curves)
        elif self.calibration:
            calibration_mean = np.repeat(self.calibration_mean, count, axis=0)
        if self.calibration:
            drawn, log_prior = draw_coefficients(calibration_mean, self.calibration_fit.precision, self.rng)
            curves = replace(curves, calibration=drawn, log_prior=curves.log_prior + log_prior)
        if self.spectrum:
            drawn, log_prior, log_noise = self.spectrum_fit.draw(len(curves), self.rng)
            curves = replace(
                curves, spectrum=drawn, log_prior=curves.log_prior + log_prior, log_noise=log_noise
            )
        return curves

    def _adjust(self, data: ConditionedData, settings: "Settings") -> tuple[ConditionedData, BestFit]:
        """The data with the median calibration and the likeliest spectrum applied, and the fit to them."""
        overlaps, nodes, frequencies = self.overlaps, self.panels.frequencies, data.band.frequencies
        if self.calibration:
            self.model["calibration"] = dict(self.calibration.description)
            median = self.calibration.gain(np.zeros((len(data.detectors), self.calibration.size)), nodes)
            if (median != 1).any():
                gain = np.array([np.interp(frequencies, nodes, one) for one in median])
                data = replace(data, strain=data.strain / gain, weights=data.weights * np.abs(gain) ** 2)
                overlaps = matched_filter(data, self.basis, settings.prior.time_window, GRID_TOLERANCE)
        fit = best_fit(overlaps, self.rng)
        if self.spectrum:
            self.spectrum_fit = SpectrumFit.after(fit.response(data.band) * self.basis, data, self.spectrum)
            log_scale = self.spectrum.log_scale(self.spectrum_fit.mode, nodes)
            scale = np.exp([np.interp(frequencies, nodes, one) for one in log_scale])
            power = data.weights * np.abs(self.basis) ** 2
            means = (scale * power).sum(axis=1) / power.sum(axis=1)
            self.model["psd_scale"] = dict(zip(data.detectors, np.round(1 / means, 4).tolist(), strict=True))
            data = replace(data, weights=data.weights * scale)
        return replace(data, weights=data.weights * settings.prior.rescale_loglikelihood**2), fit

    def _explore(self, data: ConditionedData, fit: BestFit, settings: "Settings") -> None:
        """Draw masses and spins; then widen the expansion until it holds where their weight lies."""
        prior = MassPrior.around(data.template, settings.model)
        carrier, start = Carrier.of(data.template, data.band), prior.centre
        masses: MassDraws | None = None
        while True:
            self.heterodyne = Heterodyne.of(data, fit, carrier, prior, self.panels)
            guide = Guide(self.heterodyne, self._fit_calibration(), settings.prior.distance_power)
            masses = masses or MassDraws.explore(guide, start, self.rng)
            points = masses.points[masses.choose(400, self.rng)[0]]
            errors = self.heterodyne.errors(self.heterodyne.shapes(points))
            error = float(np.sqrt(np.quantile(errors.sum(axis=1), 0.995)))
            if error < _TOLERANCE or len(self.panels.frequencies) >= MOST_NODES:
                break
            worst = np.quantile(errors, 0.995, axis=0)
            self.panels = self.panels.split(worst >= min(_TOLERANCE**2 / 4, worst.max() / 2))
            if error > 1:  # the guide itself was misled
                start = masses.points[masses.log_likelihood.argmax()]
                masses = None
        log.info(
            "Masses and spins: %d effective draws, %d terms", masses.effective, len(self.panels.frequencies)
        )
        if error > 0.1:
            warn(f"The expansion over masses and spins is off by up to {error:.1g} in ln L.")
        if masses.effective < _LEAST_MASS_DRAWS:
            warn(f"Only {masses.effective:.0f} draws of masses and spins count: the map may be too narrow.")
        # Any waveform's size does for the unit, which keeps the shapes within single precision.
        self.unit = float(np.abs(carrier.waveform).max())
        self.masses, self.basis = masses, carrier.on_band() * self.unit
        self.model["intrinsic"] = {
            "chirp_mass": list(prior.chirp_mass),
            "min_mass_ratio": (1 - prior.max_asymmetry) / (1 + prior.max_asymmetry),
            "max_spins": list(prior.max_spins),
            "effective_draws": round(masses.effective),
            "terms": len(self.panels.frequencies),
            "expansion_error": round(error, 4),
        }

    def _fit_calibration(self) -> CalibrationFit | None:
        if not self.calibration:
            return None
        power = self.heterodyne.power
        self.calibration_fit = CalibrationFit.around(self.calibration, self.panels.frequencies, power)
        return self.calibration_fit

    def _draw_masses(self, masses: MassDraws, curves: Curves) -> tuple[Curves, Reals]:
        """The curves with masses and spins, and the mean of the calibration's coefficients given them."""
        index, log_prior = masses.choose(len(curves), self.rng)
        distinct, first, which, copies = np.unique(index, True, True, True)
        if not self.smooth_curves_vary:  # copies would be identical
            which, log_prior = np.arange(len(distinct)), log_prior[first] + np.log(copies)
        points = masses.points[distinct]
        shapes = self.heterodyne.shapes(points)
        mean: Reals = np.zeros(len(distinct))
        if self.calibration:
            mean = self.calibration_fit.solve(self.heterodyne.residuals(shapes))[0]
        curves = replace(
            curves,
            log_prior=log_prior,
            masses=self.heterodyne.prior.parameters(points)[which],
            shapes=(shapes.values / self.unit).astype(np.complex64)[which],
            time_shift=shapes.delays[which],
        )
        return curves, mean[which]
