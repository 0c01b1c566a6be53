"""What a run took out of the strain, and the strain before it did."""

from dataclasses import replace

from fastsky.conditioning.condition import condition
from fastsky.conditioning.data import INPAINTED, ConditionedData, Glitch
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.core.notices import collect_warnings
from fastsky.localization import Localization


def glitches_of(localization: Localization) -> list[Glitch]:
    """With the stretches that the user named, and with times from the trigger."""
    zero, data = localization.trigger.gps_ns, localization._data
    fitted = (
        [replace(each, time=each.time + (data.gps_ns - zero) / NANOSECONDS) for each in data.glitches]
        if data
        else []
    )
    return fitted + [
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
