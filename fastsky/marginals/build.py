"""Two choices make a posterior: the signal model, and what is integrated over.

Every model but the plain one is imported only when it is used.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.errors import InputError
from fastsky.core.event import Envelope, Event, Template
from fastsky.likelihood.target import Target
from fastsky.models.dominant import dominant_overlaps, dominant_target, known_dominant
from fastsky.sampler.chains import Chains, sample
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings

if TYPE_CHECKING:
    from fastsky.search.fit import Fit


def sample_posterior(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: Settings, fit: "Fit | None" = None
) -> tuple[Chains, Template]:
    """The run that makes the map, and the template that fits best. `fit` is a search of these data.

    Where masses are fitted, the data's template has the heavier body first.
    """
    if not settings.model.refines:
        return _sampled(build_target(data, calibration, settings), settings), data.template
    from fastsky.marginals.intrinsic.posterior import refined, sample_binaries
    from fastsky.search.signal import search

    fit = fit or search(data, settings)
    if "intrinsic" in settings.model.marginals():
        return sample_binaries(fit, calibration, settings)
    data = refined(fit, settings)
    target = _marked_refined(build_target(data, calibration, settings), data.template)
    return _sampled(target, settings), data.template


def sample_series(event: Event, settings: Settings) -> tuple[Chains, Template]:
    """The same from a search's SNR series, which hold only the dominant mode of one template."""
    from fastsky.likelihood.series import overlaps_from_series

    if settings.model.refine or settings.model.marginals(bool(event.calibration)):
        raise InputError(
            "Refining and marginalising need the strain, and only the trigger was given. "
            "Add --strain, or leave out --refine, --marginalize, --calibration and a --config that sets them."
        )
    overlaps, template = overlaps_from_series(event, settings)
    return _sampled(dominant_target(overlaps), settings), template


def build_target(data: ConditionedData, calibration: Mapping[str, Envelope], settings: Settings) -> Target:
    """The posterior for the data's own template, with harmonics and precession if it has them."""
    curves = settings.model.marginals(bool(calibration))
    if not known_dominant(data.template):
        from fastsky.marginals.modes import target_with_curves
        from fastsky.models.mode_model import ModeModel, viewing_angle_density
        from fastsky.models.modes import fit_basis

        if not (basis := fit_basis(data)).layout.dominant:
            model = ModeModel.of(data, basis, settings)
            density = viewing_angle_density(model, settings)
            if curves:
                return target_with_curves(data, model, density, calibration, settings)
            return model.target(density.lattice(model.affordable(model.angle_count)))
    if curves:
        from fastsky.marginals.dominant import MarginalModel

        return MarginalModel(data, calibration, settings).target()
    return dominant_target(dominant_overlaps(data, settings.prior))


def _sampled(target: Target, settings: Settings) -> Chains:
    return sample(Problem.of(target, settings.prior), settings.sampler)


def _marked_refined(target: Target, template: Template) -> Target:
    """Name the refinement, and let each row of the samples hold the values that replaced the trigger's."""
    names = "mass1", "mass2", "spin1z", "spin2z"
    fitted = {name: np.full(len(target.series), float(getattr(template, name))) for name in names}
    name = f"{target.model['name']}, refined template"
    return replace(target, parameters={**fitted, **target.parameters}, model={**target.model, "name": name})
