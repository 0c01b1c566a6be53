"""One template's harmonics or precession, marginalised over calibration, the noise spectrum, or both."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.event import Envelope
from fastsky.likelihood.target import Target
from fastsky.marginals.best_signal import best_signal
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import CurvePriors, Curves, NodeOverlaps
from fastsky.marginals.pooling import enough_realisations
from fastsky.models.mode_model import ModeModel, Variants
from fastsky.models.viewing_angles import ViewingAngleDensity
from fastsky.settings import Settings

_ENOUGH = 100  # effective realisations
_CHUNK = 32  # variants contracted at once


def target_with_curves(
    data: ConditionedData,
    model: ModeModel,
    density: ViewingAngleDensity,
    calibration: Mapping[str, Envelope],
    settings: Settings,
) -> Target:
    marginals = settings.model.marginals(bool(calibration))
    plain = model.coarse().target(model.survey_angles(density))
    count = model.affordable(settings.model.realisations)
    priors, signal = CurvePriors.of(data, calibration, settings.model), best_signal(data, plain, settings)
    around = CurveFit.around(signal, priors.corrected(data), priors, settings.prior.rescale_loglikelihood)
    nodes = NodeOverlaps.of(data, model.basis.functions, model.grid, around.panels)
    rng = np.random.default_rng([settings.sampler.seed, 2])

    def batch() -> Target:
        curves = around.draw(count, rng)
        variants = Variants(
            _contracted(nodes, curves, around.panels.frequencies), curves.log_prior, curves.log_noise
        )
        return model.target(density.lattice(count, rng.random()), variants)

    target = enough_realisations(batch, min(_ENOUGH, count / 8), settings, rng)
    name = f"{target.model['name']}, marginalised over {', '.join(marginals)}"
    details = {"name": name, "marginalize": list(marginals), **around.details}
    return replace(target, plain=plain, model={**target.model, **details})


def _contracted(
    nodes: NodeOverlaps, curves: Curves, frequencies: Reals
) -> Iterator[tuple[Complexes, Complexes]]:
    """The template's overlaps under each curve, through the Chebyshev expansion."""
    for first in range(0, len(curves), _CHUNK):
        yield from zip(*nodes.contract(curves.take(slice(first, first + _CHUNK)), frequencies), strict=True)
