"""From segments at any sample rates to one frequency grid."""

from functools import lru_cache

import numpy as np

from fastsky.conditioning.segment import Segment
from fastsky.core.arrays import Complexes, Reals
from fastsky.dsp.band import Band, phasors
from fastsky.dsp.timegrid import TimeGrid
from fastsky.dsp.zoom import Zoom

RAMP_POWER = 0.4195  # the mean square of `ramp`


def ramp(position: Reals) -> Reals:
    """A rise from 0 to 1 as the position does, with four vanishing derivatives at each end.

    Real strain is 100 dB louder below 10 Hz than in the band. This ramp's leakage falls as the sixth power
    of frequency, so it does the work of a high-pass filter, and leaves the samples between the tapers alone.
    """
    angle = 2 * np.pi * np.clip(position, 0, 1)
    return (angle - 4 / 3 * np.sin(angle) + np.sin(2 * angle) / 6) / (2 * np.pi)


@lru_cache(maxsize=2)
def _sampled_ramp(count: int) -> Reals:
    return ramp((np.arange(count) + 0.5) / count)


def transform(segment: Segment, band: Band) -> Complexes:
    """d(f) of the tapered segment, with the trigger as time zero and 0 above Nyquist: (frequency,)."""
    samples = segment.samples.copy()
    for side, seconds in zip((samples, samples[::-1]), segment.tapers, strict=True):
        rise = _sampled_ramp(int(seconds * segment.rate))
        side[: len(rise)] *= rise
    size = segment.rate / band.step
    strain = np.zeros(band.count, complex)
    inside: Complexes
    if abs(size - round(size)) < 1e-6:
        inside = np.fft.rfft(samples, round(size))[band.first : band.first + band.count]
    else:  # no FFT has this step, so zoom, with the roles of time and frequency swapped
        bins = TimeGrid(-band.first * band.step, -band.step, band.count)
        inside = Zoom(Band(1 / segment.rate, 0, len(samples)), bins)(samples.astype(complex))
    strain[: len(inside)] = inside
    strain *= phasors(band, -segment.start) / segment.rate
    return strain
