"""Data that are ready for inner products."""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import Self

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.event import NANOSECONDS, Gate, Template
from fastsky.core.records import record
from fastsky.dsp.band import Band, phasors
from fastsky.waveforms.generate import face_on

SUBTRACTED, INPAINTED, LEFT_IN = "subtracted", "inpainted", "left in"


@record
class Glitch:
    detector: str
    time: float  # of its middle, seconds from the data's time zero
    duration: float  # seconds
    snr: float | None  # None for a stretch that the user named
    treatment: str  # one of the three above


@record
class ConditionedData:
    """Every detector on one frequency grid, so that (a|b) = Re sum(weights * a * conj(b))."""

    gps_ns: int  # the trigger, or the signal if that was found elsewhere: time zero of the Fourier transform
    template: Template  # with f_low, f_high and f_ref as used
    detectors: tuple[str, ...]
    band: Band
    strain: Complexes  # d(f): (detector, frequency), 1/Hz
    weights: Reals  # 4 df / S(f), and 0 where a detector has no usable data: (detector, frequency)
    gates: tuple[Gate, ...] = ()
    glitches: tuple[Glitch, ...] = ()  # those that wavelets were fitted to
    # Noise gives (d|d) this share of the 2 a bin that an untapered, unpadded segment would: (detector,).
    noise_share: Reals | None = None  # None: all of it
    drift: Mapping[str, float] = field(default_factory=dict)  # the factor that each PSD was multiplied by
    made: tuple[Template, Band, Complexes] | None = None  # the h0 that conditioning used, and what it is for

    @property
    def waveform(self) -> Complexes:
        """h0 of the template: (frequency,)."""
        if self.made and self.made[:2] == (self.template, self.band):
            return self.made[2]
        return face_on(self.template, self.band)

    def later(self, seconds: float) -> Self:
        """The same data with a later time zero."""
        nanoseconds = round(seconds * NANOSECONDS)
        moved = tuple(replace(each, time=each.time - seconds) for each in self.glitches)
        turn = phasors(self.band, nanoseconds / NANOSECONDS)
        return replace(self, gps_ns=self.gps_ns + nanoseconds, strain=self.strain * turn, glitches=moved)

    def undoing(self, gain: Complexes, scale: Reals | float = 1.0) -> Self:
        """The data whose overlaps with h are ours with gain x h, under our weights times `scale`."""
        return replace(self, strain=self.strain / gain, weights=self.weights * scale * np.abs(gain) ** 2)
