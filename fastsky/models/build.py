"""Choose the signal model from the template and the settings, and build its target.

Every model but the plain one is imported only when it is used.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastsky.arrays import Integers, Reals
from fastsky.conditioning.data import ConditionedData
from fastsky.event import Envelope, Template
from fastsky.likelihood.target import Columns, Target
from fastsky.models.dominant import dominant_overlaps, dominant_target
from fastsky.settings import Settings

_DOMINANT_ONLY = frozenset(
    {"IMRPhenomXAS", "IMRPhenomXAS_NRTidalv2", "IMRPhenomD", "IMRPhenomD_NRTidalv2", "TaylorF2"}
)


def known_dominant(template: Template) -> bool:
    """Whether the (2, 2) mode is known to be all there is. Other templates are put to the test."""
    return template.waveform in _DOMINANT_ONLY and not template.precessing


def build_target(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: Settings
) -> tuple[Target, Template]:
    """The posterior for the sampler, and the template that it was built around."""
    build = _dominant if known_dominant(data.template) else _with_modes
    target, template = build(data, calibration, settings)
    return _marked_refined(target, template) if settings.model.refines else target, template


def _marked_refined(target: Target, template: Template) -> Target:
    """Name the refinement, and let each row of the samples hold the values that replaced the trigger's."""

    def columns(realisation: Integers, orbital_phase: Reals) -> Columns:
        names = "mass1", "mass2", "spin1z", "spin2z"
        fitted = {name: np.full(len(realisation), float(getattr(template, name))) for name in names}
        return fitted | target.columns(realisation, orbital_phase)

    name = f"{target.model['name']}, refined template"
    return replace(target, columns=columns, model={**target.model, "name": name})


def _dominant(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: Settings
) -> tuple[Target, Template]:
    if settings.model.refines:
        from fastsky.models.refine import refine

        data = refine(data, settings)
    if settings.model.marginals(bool(calibration)):
        from fastsky.models.marginal import MarginalModel

        return MarginalModel(data, calibration, settings).target(), data.template
    return dominant_target(dominant_overlaps(data, settings.prior)), data.template


def _with_modes(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: Settings
) -> tuple[Target, Template]:
    """Harmonics and precession, if the template turns out to have them."""
    from fastsky.models.modes import fit_basis
    from fastsky.models.views import ViewModel, view_density

    basis = fit_basis(data)
    if basis.layout.dominant:
        return _dominant(data, calibration, settings)
    if settings.model.refines:
        from fastsky.models.polish import refine_modes

        data = refine_modes(data, basis.layout, settings)
        basis = fit_basis(data)
    model = ViewModel.of(data, basis, settings)
    density = view_density(model, settings)
    if settings.model.marginals(bool(calibration)):
        from fastsky.models.marginal_views import marginal_view_target

        return marginal_view_target(data, model, density, calibration, settings), data.template
    return model.target(density.views(model.affordable(model.view_count))), data.template
