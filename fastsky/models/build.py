"""Choose the signal model from the template and the settings, and build its target.

Every model but the plain one is imported only when it is used.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from fastsky.conditioning.data import ConditionedData
from fastsky.event import Envelope, Template
from fastsky.likelihood.target import Target
from fastsky.models.dominant import dominant_overlaps, dominant_target

if TYPE_CHECKING:
    from fastsky.settings import Settings

_DOMINANT_ONLY = frozenset(
    {"IMRPhenomXAS", "IMRPhenomXAS_NRTidalv2", "IMRPhenomD", "IMRPhenomD_NRTidalv2", "TaylorF2"}
)


def known_dominant(template: Template) -> bool:
    """Whether the (2, 2) mode is known to be all there is. Other templates are put to the test."""
    return template.waveform in _DOMINANT_ONLY and not template.precessing


def build_target(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: "Settings"
) -> tuple[Target, Template]:
    """The posterior for the sampler, and the template that it was built around."""
    if not known_dominant(data.template):
        from fastsky.models.modes import fit_basis

        basis = fit_basis(data)
        if not basis.layout.dominant:
            from fastsky.models.combined import modes_target

            return modes_target(data, basis, calibration, settings)
    return dominant_target(dominant_overlaps(data, settings.prior)), data.template
