"""Harmonics and precession, alone or together with whatever is marginalised."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from fastsky.conditioning.data import ConditionedData
from fastsky.event import Envelope, Template
from fastsky.likelihood.target import Target
from fastsky.models.modes import Basis
from fastsky.models.views import ViewModel, view_density

if TYPE_CHECKING:
    from fastsky.settings import Settings


def modes_target(
    data: ConditionedData, basis: Basis, calibration: Mapping[str, Envelope], settings: "Settings"
) -> tuple[Target, Template]:
    model = ViewModel.of(data, basis, settings)
    views = view_density(model, settings).views(model.affordable(model.view_count))
    return model.target(views), data.template
