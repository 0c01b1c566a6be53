"""Harmonics or precession, marginalised over any of calibration, noise spectrum, and masses and spins."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes
from fastsky.core.event import Envelope
from fastsky.likelihood.target import Target
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import CurvePriors, Curves, NodeOverlaps
from fastsky.marginals.intrinsic.neighbours import explore
from fastsky.marginals.intrinsic.polish import Fit
from fastsky.marginals.pooling import enough_realisations
from fastsky.models.mode_model import ModeModel, Variants
from fastsky.models.viewing_angles import ViewingAngleDensity
from fastsky.settings import Settings

_ENOUGH = 100  # effective realisations
_VIEWS_PER_POINT = 4  # with masses and spins, where a variant costs far more than a view
_CHUNK = 32  # variants contracted at once


def marginal_view_target(
    data: ConditionedData,
    model: ModeModel,
    density: ViewingAngleDensity,
    calibration: Mapping[str, Envelope],
    settings: Settings,
) -> Target:
    marginals = settings.model.marginals(bool(calibration))
    fit, count = Fit.best(data, model, density, settings), model.affordable(settings.model.realisations)
    priors = CurvePriors.of(data, calibration, settings.model)
    around = CurveFit.around(fit.signal, priors.corrected(data), priors, settings.prior.rescale_loglikelihood)
    rng, points = np.random.default_rng([settings.sampler.seed, 2]), None
    details = {"marginalize": list(marginals), **around.details}
    if "intrinsic" in marginals:
        wanted = min(count // _VIEWS_PER_POINT, 256)
        points, density, effective = explore(fit, model, density, settings, wanted)
        details["intrinsic"] = {"effective_draws": round(effective)}

    def batch() -> Target:
        curves = around.draw(len(points.points) if points else count, rng)
        if points:
            variants = points.variants(None if marginals == ("intrinsic",) else _distorted(data, curves))
            log_prior = variants.log_prior + curves.log_weight
            variants = replace(variants, log_prior=log_prior, log_noise=curves.log_noise)
        else:
            variants = Variants(_contracted(data, model, curves), curves.log_prior, curves.log_noise)
        return model.target(density.lattice(count, rng.random()), variants)

    target = enough_realisations(batch, min(_ENOUGH, count / 8), settings, rng)
    name = f"{target.model['name']}, marginalised over {', '.join(marginals)}"
    plain = model.coarse().target(model.survey_angles(density))
    return replace(target, plain=plain, model={**target.model, "name": name, **details})


def _contracted(
    data: ConditionedData, model: ModeModel, curves: Curves
) -> Iterator[tuple[Complexes, Complexes]]:
    """The template's overlaps under each curve, through the Chebyshev expansion."""
    nodes = NodeOverlaps.of(data, model.basis.functions, model.grid, curves.panels)
    for first in range(0, len(curves), _CHUNK):
        yield from zip(*nodes.contract(curves.take(slice(first, first + _CHUNK))), strict=True)


def _distorted(data: ConditionedData, curves: Curves) -> Iterator[ConditionedData]:
    for index in range(len(curves)):
        one = curves.take(slice(index, index + 1))
        yield data.undoing(one.gain(data.band.frequencies)[0], one.scale(data.band.frequencies)[0])
