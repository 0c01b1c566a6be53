"""Harmonics and precession, alone or together with refinement and whatever is marginalised."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from fastsky.conditioning.data import ConditionedData
from fastsky.event import Envelope, Template
from fastsky.likelihood.target import Target
from fastsky.models.modes import Basis, fit_basis
from fastsky.models.views import ViewModel, view_density

if TYPE_CHECKING:
    from fastsky.settings import Settings


def modes_target(
    data: ConditionedData,
    basis: Basis,
    calibration: Mapping[str, Envelope],
    settings: "Settings",
    refined: bool,
) -> tuple[Target, Template]:
    if refined:
        from fastsky.models.polish import refine_modes

        data = refine_modes(data, basis.layout, settings)
        basis = fit_basis(data)
    model = ViewModel.of(data, basis, settings)
    density = view_density(model, settings)
    if settings.model.marginals(bool(calibration)):
        from fastsky.models.distorted import distorted_target

        return distorted_target(data, model, density, calibration, settings), data.template
    return model.target(density.views(model.affordable(model.view_count))), data.template
