"""The best fit beside each detector's strain. The fit is LAL's own waveform for the best posterior sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastsky.conditioning.data import INPAINTED, ConditionedData, Glitch
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import Network
from fastsky.core.event import NANOSECONDS
from fastsky.dsp.band import Band
from fastsky.likelihood.direct import signal
from fastsky.localization import Localization
from fastsky.observing.page.glitches import data_before_removal, glitches_of
from fastsky.waveforms.generate import aligned, face_on, with_sample

_TRACK_SHARES = np.concatenate([np.linspace(0.01, 0.95, 95), np.linspace(0.955, 0.995, 9)])  # of SNR squared


@dataclass(frozen=True)
class Whitened:
    """One detector's strain over its noise. It repeats after 1 / band.step seconds."""

    band: Band
    values: Complexes  # (frequency,); in noise the mean square is 2
    usable: Reals  # (frequency,): 1 where the detector has data, and otherwise 0
    zero: float  # time zero of the transform, in seconds from the trigger
    holes: Sequence[Glitch] = ()  # stretches that count as empty

    @classmethod
    def of(cls, data: ConditionedData, name: str, strain: Complexes, trigger_ns: int) -> Self:
        """`strain` is (detector, frequency)."""
        row = data.detectors.index(name)
        weights, zero = data.weights[row], (data.gps_ns - trigger_ns) / NANOSECONDS
        return cls(data.band, strain[row] * np.sqrt(weights), 1.0 * (weights > 0), zero)

    def series(self, start: float, seconds: float, rate: int, top: float) -> tuple[Reals, Reals, float]:
        """Times, the strain up to `top` Hz, and its noise's standard deviation: 1 if the band were whole."""
        band, frequencies = self.band, self.band.frequencies
        size = round(rate / band.step)
        low, high = frequencies[self.usable > 0][[0, -1]]
        # A sharp edge would make a loud glitch ring.
        edges = np.minimum((frequencies / low - 1) / 0.1, (1 - frequencies / min(top, high)) / 0.15)
        taper = self.usable * np.sin(np.pi / 2 * np.clip(edges, 0, 1)) ** 2
        whole = np.fft.irfft(np.append(np.zeros(band.first), taper * self.values), size) * np.sqrt(size / 2)
        steps = round((start - self.zero) * rate) + np.arange(round(seconds * rate))
        times, values = self.zero + steps / rate, whole[steps % size]
        for hole in self.holes:
            values[np.abs(times - hole.time) < hole.duration / 2] = 0
        return times, values, float(np.sqrt(2 * (taper @ taper) / size))


@dataclass(frozen=True)
class Track:
    """When the dominant mode passes each frequency. The points lie at even steps of the SNR squared."""

    times: Reals  # (point,), seconds from the trigger
    frequencies: Reals  # (point,), Hz

    def at(self, share: float) -> tuple[float, float]:
        """The time and frequency by which this share of the SNR squared has come."""
        point = np.abs(_TRACK_SHARES - share).argmin()
        return float(self.times[point]), float(self.frequencies[point])


@dataclass(frozen=True)
class DetectorFit:
    name: str
    before: Whitened | None  # with its glitches, if any were removed
    data: Whitened
    fit: Whitened
    residual: Whitened
    track: Track
    glitches: Sequence[Glitch]
    psd: Reals  # as used, and NaN where there are no data: (frequency,), 1/Hz
    power: Reals  # the residual's periodogram over that PSD: (frequency,)


def best_sample(samples: Mapping[str, Reals]) -> dict[str, float]:
    best = int(np.argmax(samples["log_likelihood"]))
    return {name: float(column[best]) for name, column in samples.items()}


def detector_fits(localization: Localization) -> list[DetectorFit]:
    """There are none for a trigger without strain."""
    if localization._data is None:
        return []
    row, zero = best_sample(localization.samples), localization.trigger.gps_ns
    data = replace(localization._data, template=with_sample(localization.template, row))
    model, dominant = signal(data, row), face_on(aligned(data.template), data.band)
    delays = Network.at(data.detectors, zero).delays(np.array(row["ra"]), np.array(row["dec"]))
    arrivals = row["geocent_time"] - zero / NANOSECONDS + delays
    glitches = glitches_of(localization)
    before = data_before_removal(localization) if glitches else None
    fits = []
    for index, name in enumerate(data.detectors):
        own = [glitch for glitch in glitches if glitch.detector == name]
        holes = [glitch for glitch in own if glitch.treatment == INPAINTED]  # the signal went with them
        fit, residual = (
            replace(Whitened.of(data, name, strain, zero), holes=holes)
            for strain in (model, data.strain - model)
        )
        weights = np.where(data.weights[index] > 0, data.weights[index], np.nan)
        share = 1.0 if data.noise_share is None else data.noise_share[index]
        earlier = own and before and name in before.detectors
        fits.append(
            DetectorFit(
                name,
                Whitened.of(before, name, before.strain, zero) if before and earlier else None,
                Whitened.of(data, name, data.strain, zero),
                fit,
                residual,
                _track(data.band, dominant, data.weights[index], arrivals[index]),
                own,
                4 * data.band.step / weights,
                np.abs(residual.values) ** 2 / (2 * share),
            )
        )
    return fits


def _track(band: Band, waveform: Complexes, weights: Reals, arrival: float) -> Track:
    """By stationary phase, the time at a frequency is the slope of the waveform's phase there."""
    gathered = np.cumsum(weights * np.abs(waveform) ** 2)
    bins = np.minimum(np.searchsorted(gathered, _TRACK_SHARES * gathered[-1]), band.count - 2)
    period = 1 / band.step
    slope = -np.angle(waveform[bins + 1] * waveform[bins].conj()) * period / (2 * np.pi)
    # The phase gives the time only modulo the period. No waveform goes on for a second after its merger.
    return Track(arrival + 1 - (1 - slope) % period, band.frequencies[bins])
