"""Data that are ready for inner products."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastsky.arrays import Complexes, Reals
from fastsky.event import Template
from fastsky.records import record


@record
class Band:
    """The frequencies (first + k) * step, for k below count."""

    step: float  # Hz
    first: int
    count: int

    @property
    def frequencies(self) -> Reals:
        return np.arange(self.first, self.first + self.count) * self.step


@dataclass(frozen=True)
class Gate:
    """A stretch of one detector's data that was removed by inpainting."""

    detector: str
    gps_ns: int  # its centre
    duration: float  # seconds
    loudness: float | None = None  # the glitch's SNR in its loudest octave; None for a manual gate


@record
class ConditionedData:
    """Every detector on one frequency grid, so that (a|b) = Re sum(weights * a * conj(b))."""

    gps_ns: int  # the trigger: time zero of the Fourier transform
    template: Template  # with f_low, f_high and f_ref as used
    detectors: tuple[str, ...]
    band: Band
    strain: Complexes  # d(f): (detector, frequency), 1/Hz
    weights: Reals  # 4 df / S(f), and 0 where a detector has no usable data: (detector, frequency)
    gates: tuple[Gate, ...] = ()
    # Noise gives (d|d) this share of the 2 a bin that an untapered, unpadded segment would: (detector,).
    noise_share: Reals | None = None  # None: all of it

    def undoing(self, gain: Complexes, scale: Reals | float = 1.0) -> Self:
        """The data whose overlaps with h are ours with gain x h, under our weights times `scale`."""
        return replace(self, strain=self.strain / gain, weights=self.weights * scale * np.abs(gain) ** 2)
