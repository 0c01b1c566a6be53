"""The dominant mode of a binary with aligned spins: a basis of one function, h0."""

from fastsky.conditioning.data import ConditionedData
from fastsky.core.event import Template
from fastsky.likelihood.overlaps import Overlaps, matched_filter
from fastsky.likelihood.target import Target
from fastsky.settings.prior import PriorSettings

_DOMINANT_ONLY = frozenset(
    {"IMRPhenomXAS", "IMRPhenomXAS_NRTidalv2", "IMRPhenomD", "IMRPhenomD_NRTidalv2", "TaylorF2"}
)


def known_dominant(template: Template) -> bool:
    """Whether the (2, 2) mode is known to be all there is. Other templates are put to the test."""
    return template.waveform in _DOMINANT_ONLY and not template.precessing


def dominant_overlaps(data: ConditionedData, prior: PriorSettings) -> Overlaps:
    return matched_filter(data, data.waveform, prior.time_window)


def dominant_target(overlaps: Overlaps) -> Target:
    return Target(
        gps_ns=overlaps.gps_ns,
        detectors=overlaps.detectors,
        series=overlaps.series.transpose(0, 2, 1)[None].astype("complex64"),
        gram=overlaps.gram[None],
        start=overlaps.grid.start,
        step=overlaps.grid.step,
        window=overlaps.grid.window,
        horizon=float(overlaps.sigma.max()),
        model={"name": "dominant mode"},
    )
