"""Choose the signal model from the template and the settings, and build its target.

Every model but the plain one is imported only when it is used.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Integers, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import Envelope, Event, Template
from fastsky.likelihood.target import Columns, Target
from fastsky.models.dominant import dominant_overlaps, dominant_target, known_dominant
from fastsky.settings import Settings


def build_target(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: Settings
) -> tuple[Target, Template]:
    """The posterior for the sampler, and the template that it was built around."""
    if settings.model.full:
        from fastsky.marginals.full.target import full_target

        return full_target(data, None, calibration, settings)
    build = _dominant if known_dominant(data.template) else _with_modes
    target, template = build(data, calibration, settings)
    return _marked_refined(target, template) if settings.model.refines else target, template


def target_from_series(event: Event, settings: Settings) -> tuple[Target, Template]:
    """The same from a search's SNR series, which hold only the dominant mode of one template."""
    from fastsky.likelihood.series import overlaps_from_series

    if settings.model.refine or settings.model.marginals(bool(event.calibration)):
        raise InputError(
            "Refining and marginalising need the strain, and only the trigger was given. "
            "Add --strain, or leave out --refine, --marginalize, --calibration and a --config that sets them."
        )
    overlaps, template = overlaps_from_series(event, settings)
    return dominant_target(overlaps), template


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
        from fastsky.marginals.intrinsic.refine import refine

        data = refine(data, settings)
    if settings.model.marginals(bool(calibration)):
        from fastsky.marginals.dominant import MarginalModel

        return MarginalModel(data, calibration, settings).target(), data.template
    return dominant_target(dominant_overlaps(data, settings.prior)), data.template


def _with_modes(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: Settings
) -> tuple[Target, Template]:
    """Harmonics and precession, if the template turns out to have them."""
    from fastsky.models.mode_model import ModeModel, viewing_angle_density
    from fastsky.models.modes import fit_basis

    basis = fit_basis(data)
    if basis.layout.dominant:
        return _dominant(data, calibration, settings)
    if "intrinsic" in settings.model.marginalize:
        from fastsky.marginals.full.target import full_target

        return full_target(data, basis.layout, calibration, settings)
    if settings.model.refine:
        from fastsky.marginals.full.target import refine_modes

        data = refine_modes(data, basis.layout, settings)
        basis = fit_basis(data)
    model = ModeModel.of(data, basis, settings)
    density = viewing_angle_density(model, settings)
    if settings.model.marginals(bool(calibration)):
        from fastsky.marginals.modes import target_with_curves

        return target_with_curves(data, model, density, calibration, settings), data.template
    return model.target(density.lattice(model.affordable(model.angle_count))), data.template
