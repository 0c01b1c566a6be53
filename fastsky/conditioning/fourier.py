"""From segments at any sample rates to one frequency grid."""

import math

import numpy as np

from fastsky.arrays import Complexes, Reals
from fastsky.conditioning.data import Band
from fastsky.conditioning.segment import Segment
from fastsky.likelihood.overlaps import Zoom, fast_length
from fastsky.likelihood.timegrid import TimeGrid

RAMP_POWER = 0.4195  # the mean square of `ramp`


def common_band(seconds: float, f_low: float, f_high: float) -> Band:
    """The grid of a transform at least this long: whole seconds, so whole samples at any whole rate."""
    period = fast_length(math.ceil(seconds))
    first = math.ceil(f_low * period - 1e-6)
    return Band(1 / period, first, math.floor(f_high * period + 1e-6) - first + 1)


def ramp(position: Reals) -> Reals:
    """A rise from 0 to 1 as the position does, with four vanishing derivatives at each end.

    Real strain is 100 dB louder below 10 Hz than in the band. This ramp's leakage falls as the sixth power
    of frequency, so it does the work of a high-pass filter, and leaves the samples between the tapers alone.
    """
    angle = 2 * np.pi * np.clip(position, 0, 1)
    return (angle - 4 / 3 * np.sin(angle) + np.sin(2 * angle) / 6) / (2 * np.pi)


def phasors(band: Band, time: float) -> Complexes:
    """exp(2 pi i f time) on the band, as an outer product, which needs few exponentials: (frequency,)."""
    width = math.isqrt(band.count) + 1
    steps = np.arange(width)
    turn = 2j * np.pi * band.step * time
    return np.outer(np.exp(turn * (band.first + width * steps)), np.exp(turn * steps)).ravel()[: band.count]


def transform(segment: Segment, band: Band) -> Complexes:
    """d(f) of the tapered segment, with the trigger as time zero and 0 above Nyquist: (frequency,)."""
    samples = segment.samples.copy()
    for side, seconds in zip((samples, samples[::-1]), segment.tapers, strict=True):
        count = int(seconds * segment.rate)
        side[:count] *= ramp((np.arange(count) + 0.5) / count)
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
