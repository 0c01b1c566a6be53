"""What a run took out of the strain, and the strain before it did."""

from dataclasses import dataclass, replace

from fastsky.conditioning.condition import condition
from fastsky.conditioning.data import ConditionedData
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.core.notices import collect_warnings
from fastsky.localization import Localization

INPAINTED = "inpainted"


@dataclass(frozen=True)
class Glitch:
    detector: str
    time: float  # its centre, in seconds from the trigger
    duration: float  # seconds
    snr: float | None  # None for a stretch that the user named
    treatment: str  # completes "It was ..."


def glitches_of(localization: Localization) -> list[Glitch]:
    zero = localization.trigger.gps_ns
    return [
        Glitch(gate.detector, (gate.gps_ns - zero) / NANOSECONDS, gate.duration, gate.loudness, INPAINTED)
        for gate in localization.gates
    ]


def data_before_removal(localization: Localization) -> ConditionedData | None:
    """The strain with its glitches still in. None if it is too spoiled to be conditioned that way."""
    event, data = localization._event, localization._data
    assert event is not None and data is not None
    settings = replace(
        localization._settings.conditioning,
        auto_gate=False,
        gates=(),
        strict_noise=False,
        drift_correction=False,
    )
    try:
        with collect_warnings(hold=True):
            return condition(replace(event, trigger=replace(event.trigger, gps_ns=data.gps_ns)), settings)
    except InputError:
        return None
