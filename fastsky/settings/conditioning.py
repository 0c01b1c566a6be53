"""The choices that turn strain into a frequency series."""

import math
from collections.abc import Mapping
from dataclasses import field

from fastsky.core.errors import InputError
from fastsky.core.event import Gate
from fastsky.core.gps import parse_gps
from fastsky.core.records import frozen
from fastsky.files.paths import detector_name

LONGEST_GATE = 4.0  # seconds


@frozen
class ConditioningSettings:
    padding: float = 4.0  # seconds kept on each side of the signal, for the whitening filter and the taper
    psd_duration: float = 128.0  # seconds of strain from which a missing PSD is estimated
    auto_gate: bool = True  # find glitches and take them out
    glitch_snr: float = 10.0  # a transient this loud in one band counts as a glitch
    gates: tuple[str, ...] = ()  # stretches to inpaint in any case, each IFO:GPS:SECONDS (centre and length)
    strict_noise: bool = True  # stop, and not just warn, when a PSD is far from the noise in the strain
    find_signal: bool = True  # look within a second of the trigger, and move to a signal clearly elsewhere
    drift_correction: bool = True  # rescale a PSD where the SNR series' variance is clearly not 1
    drift_threshold: float = 3.5  # standard deviations from which it is clear; 0: always rescale
    fit_glitches: bool = True  # near the merger, fit wavelets to them beside the signal, and subtract those
    # By detector: where its band starts, if that is later, in Hz.
    f_low: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, low, high in (("padding", 2, 64), ("psd_duration", 8, 2048), ("glitch_snr", 7, 1e6)):
            if not low <= getattr(self, name) <= high:
                raise InputError(f"{name} = {getattr(self, name):g} must lie between {low:g} and {high:g}.")
        if not 0 <= self.drift_threshold < math.inf:
            raise InputError(f"drift_threshold = {self.drift_threshold:g} must be 0 or more.")
        object.__setattr__(self, "f_low", {detector_name(key, "f_low"): hz for key, hz in self.f_low.items()})
        for text in self.gates:
            parse_gate(text)


def parse_gate(text: str) -> Gate:
    try:
        detector, centre, length = text.split(":")
        gate = Gate(detector.strip().upper(), parse_gps(centre), float(length))
    except (ValueError, AttributeError):
        gate = Gate("", 0, math.nan)
    if not (gate.detector and 0 < gate.duration <= LONGEST_GATE):
        raise InputError(
            f"The gate {text!r} must be IFO:GPS:SECONDS, its centre and a length of at most "
            f"{LONGEST_GATE:g} s, such as L1:1187008881.39:0.2."
        )
    return gate
