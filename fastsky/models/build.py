"""Choose the signal model from the template and the settings, and build its target."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from fastsky.conditioning.data import ConditionedData
from fastsky.errors import InputError
from fastsky.event import Envelope, Template
from fastsky.likelihood.target import Target
from fastsky.models.dominant import dominant_overlaps, dominant_target

if TYPE_CHECKING:
    from fastsky.settings import Settings

# Known to hold the (2, 2) mode alone, so that the usual run spends no waveform on finding that out.
DOMINANT_ONLY = frozenset(
    {"IMRPhenomXAS", "IMRPhenomXAS_NRTidalv2", "IMRPhenomD", "IMRPhenomD_NRTidalv2", "TaylorF2"}
)


def build_target(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: "Settings"
) -> tuple[Target, Template]:
    """The posterior for the sampler, and the template that it was built around."""
    if data.template.precessing or data.template.waveform not in DOMINANT_ONLY:
        raise InputError(f"{data.template.waveform} is not supported. Try --approximant IMRPhenomXAS.")
    return dominant_target(dominant_overlaps(data, settings.prior)), data.template
