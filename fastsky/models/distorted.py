"""Harmonics or precession, together with uncertain calibration, spectrum, or masses and spins."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastsky.arrays import Complexes
from fastsky.conditioning.data import ConditionedData
from fastsky.event import Envelope
from fastsky.likelihood.target import Target
from fastsky.models.batches import enough_realisations
from fastsky.models.calibration import CalibrationFit, calibration_prior
from fastsky.models.curves import Curves, NodeOverlaps
from fastsky.models.neighbours import explore
from fastsky.models.panels import Panels
from fastsky.models.placement import ViewDensity
from fastsky.models.polish import Fit
from fastsky.models.process import draw_coefficients
from fastsky.models.spectrum import SpectrumFit, spectrum_prior
from fastsky.models.views import Variants, ViewModel

if TYPE_CHECKING:
    from fastsky.settings import Settings

_VIEWS_PER_POINT = 4  # with masses and spins, where a variant costs far more than a view
_CHUNK = 32  # variants contracted at once


def distorted_target(
    data: ConditionedData,
    model: ViewModel,
    density: ViewDensity,
    calibration: Mapping[str, Envelope],
    settings: "Settings",
) -> Target:
    marginals = settings.model.marginals(bool(calibration))
    fit, count = Fit.best(data, model, density, settings), model.affordable(settings.model.realisations)
    rng, points = np.random.default_rng([settings.sampler.seed, 2]), None
    details: dict[str, Any] = {"marginalize": list(marginals)}
    if "intrinsic" in marginals:
        points, density, effective = explore(
            fit, model, density, settings, min(count // _VIEWS_PER_POINT, 256)
        )
        details["intrinsic"] = {"effective_draws": round(effective)}

    def batch() -> Target:
        curves = _draw_curves(fit, calibration, settings, len(points.points) if points else count, rng)
        details.update(curves.model)
        if points:
            variants = points.variants(None if marginals == ("intrinsic",) else _distorted(data, curves))
            log_prior = variants.log_prior + curves.log_prior + np.log(len(curves))
            variants = replace(variants, log_prior=log_prior, log_noise=curves.log_noise)
        else:
            variants = Variants(_contracted(data, model, curves), curves.log_prior, curves.log_noise)
        return model.target(density.views(count, rng.random()), variants)

    target = enough_realisations(batch, settings, rng)
    name = f"{target.model['name']}, marginalised over {', '.join(marginals)}"
    plain = model.coarse().target(density.views(model.affordable(model.view_count) // 2))
    return replace(target, plain=plain, model={**target.model, "name": name, **details})


def _draw_curves(
    fit: Fit, calibration: Mapping[str, Envelope], settings: "Settings", count: int, rng: np.random.Generator
) -> Curves:
    """Calibration and spectrum, drawn around the best fit. Each detector sees its own mix of the modes."""
    data, signal, panels = fit.data, fit.signal, Panels.over(fit.data.band)
    marginals, weights = settings.model.marginals(bool(calibration)), data.weights
    curves = Curves(panels, np.full(count, -np.log(count)), {})
    if "psd" in marginals and settings.model.psd_error:
        spectrum = spectrum_prior(data, settings.model)
        spectrum_fit = SpectrumFit.after(signal, data, spectrum)
        drawn, log_prior, log_noise = spectrum_fit.draw(count, rng)
        curves = replace(curves, spectrum_prior=spectrum, spectrum=drawn, log_noise=log_noise)
        curves = replace(curves, log_prior=curves.log_prior + log_prior)
        weights = weights * np.exp(spectrum.log_scale(spectrum_fit.mode, data.band.frequencies))
    if "calibration" in marginals:
        prior = calibration_prior(data, calibration, settings.model)
        signal = signal * prior.gain(np.zeros((len(signal), prior.size)), data.band.frequencies)
        panels = prior.resolve(panels, weights * np.abs(signal) ** 2)
        weights = weights * settings.prior.rescale_loglikelihood**2
        power = panels.compress(weights * np.abs(signal) ** 2)
        residual = panels.compress(weights * data.strain * signal.conj()) - power
        around = CalibrationFit.around(prior, panels.frequencies, power)
        mean = np.repeat(around.solve(residual[:, None])[0], count, axis=0)
        drawn, log_prior = draw_coefficients(mean, around.precision, rng)
        curves = replace(curves, panels=panels, calibration_prior=prior, calibration=drawn)
        curves = replace(
            curves, log_prior=curves.log_prior + log_prior, model={"calibration": dict(prior.description)}
        )
    return curves


def _contracted(
    data: ConditionedData, model: ViewModel, curves: Curves
) -> Iterator[tuple[Complexes, Complexes]]:
    """The template's overlaps under each curve, through the Chebyshev expansion."""
    nodes = NodeOverlaps.of(data, model.basis.functions, model.grid, curves.panels)
    for first in range(0, len(curves), _CHUNK):
        yield from zip(*nodes.contract(curves.take(slice(first, first + _CHUNK))), strict=True)


def _distorted(data: ConditionedData, curves: Curves) -> Iterator[ConditionedData]:
    """For each curve, the data whose overlaps with a signal are those of the true data with the bent one."""
    for index in range(len(curves)):
        one = curves.take(slice(index, index + 1))
        gain, scale = one.gain(data.band.frequencies)[0], one.scale(data.band.frequencies)[0]
        yield replace(data, strain=data.strain / gain, weights=data.weights * scale * np.abs(gain) ** 2)
