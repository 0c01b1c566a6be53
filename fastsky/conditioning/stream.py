"""One detector's data on the common band, and a look at them in time and frequency."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fastsky.conditioning.fourier import RAMP_POWER
from fastsky.conditioning.segment import Hole, Segment
from fastsky.core.arrays import Booleans, Complexes, Reals, median
from fastsky.core.records import record
from fastsky.dsp.band import Band, fast_length, padded_ifft, phasors
from fastsky.dsp.timegrid import TimeGrid
from fastsky.dsp.zoom import Zoom

CELL = 1 / 64  # seconds: the time resolution of a scan
MERGER_REACH = 0.15  # seconds from the trigger within which a merger is sought
_SETTLING = 0.5  # seconds beside a taper in which the whitened data still feel it


@record
class Stream:
    name: str
    segment: Segment
    band: Band
    strain: Complexes  # d(f): (frequency,)
    weights: Reals  # 4 df / S: (frequency,)
    holes: tuple[Hole, ...] = ()  # already inpainted
    kept: float = 1.0  # the share of the template outside the holes, once `strain` and `weights` allow for it

    @property
    def noise_share(self) -> float:
        """The mean of (d|d) in noise, over 2 for each bin."""
        segment = self.segment
        tapered = (1 - RAMP_POWER) * sum(segment.tapers)
        first, last = segment.untapered
        gated = sum(max(min(end, last) - max(start, first), 0.0) for start, end in self.holes)
        return max(segment.end - segment.start - tapered - gated, CELL) * self.band.step / self.kept

    def holding(self, strain: Complexes) -> Self:
        return replace(self, strain=strain)

    def power(self, spectrum: Complexes) -> float:
        """(a|a) for a (frequency,)."""
        return float(self.weights @ (spectrum.real**2 + spectrum.imag**2))

    def periodogram(self) -> Reals:
        """The power over what the PSD promises, in the bins that have weight."""
        return (self.weights * np.abs(self.strain) ** 2)[self.weights > 0] / (2 * self.noise_share)

    def holds_noise(self) -> bool:
        """Whether the power jumps from bin to bin. That of a noise-free signal, however loud, is smooth."""
        power = self.periodogram()
        power = power[power > 0.01][:2000]
        return len(power) > 8 and bool(median(np.abs(np.log(power[3:] / power[:-3]))) > 0.5)

    def best_fit(self, waveform: Complexes) -> Complexes:
        """The waveform (frequency,) at the amplitude, phase and time near the trigger that fit best."""
        step = min(1 / (16 * self.band.frequencies[-1]), 1e-3)
        grid = TimeGrid(-MERGER_REACH, step, int(2 * MERGER_REACH / step))
        series = Zoom(self.band, grid)(self.strain * self.weights * waveform.conj())
        best = np.abs(series).argmax()
        return series[best] / (self.power(waveform) or 1.0) * waveform * phasors(self.band, -grid.times[best])


@record
class Scan:
    """Whitened data through overlapping octave filters. Each filter's output is an SNR, like z(t)."""

    times: Reals  # (cell,), the start of each, in seconds from the trigger
    snr: Reals  # the highest in any filter: (cell,)
    loudness: Reals  # the same, but against the noise found in each filter, if that is higher: (cell,)
    untapered: Booleans  # between the tapers: (cell,)
    centres: Reals  # (filter,), Hz
    levels: Reals  # the noise power over what the PSD promises: (filter,)
    errors: Reals  # the standard deviation of ln(level) in Gaussian noise: (filter,)
    shares: Reals  # of an inspiral's squared SNR: (filter,)

    @classmethod
    def of(cls, stream: Stream) -> Self:
        band, segment = stream.band, stream.segment
        period, frequencies = 1 / band.step, band.frequencies
        times = segment.start + CELL * np.arange(round(period / CELL))
        first, last = segment.untapered
        untapered = (times >= first) & (times <= last)
        quiet = (times >= first + _SETTLING) & (times <= last - _SETTLING)
        for start, end in stream.holes:
            quiet &= (times < start - CELL) | (times > end)
        if not quiet.any():
            quiet = untapered

        white = (stream.strain * np.sqrt(stream.weights) * phasors(band, segment.start)).astype(np.complex64)
        peaks, rows = [], []
        for centre, bins, shape in _filters(frequencies, stream.weights > 0):
            per_cell = fast_length(math.ceil(1.25 * len(shape) / len(times)))
            size = per_cell * len(times)
            series = padded_ifft(white[bins] * (shape * math.sqrt(size)), size)
            power = (series.real**2 + series.imag**2).reshape(len(times), per_cell)
            level = float(median(power[quiet, :: math.ceil(per_cell / 4)].ravel())) / (2 * math.log(2))
            peaks.append(np.ascontiguousarray(power.T).max(axis=0))
            square = shape * shape
            independent = quiet.sum() * CELL * min(band.step / float(square @ square), 4 / CELL)
            low = frequencies[bins].astype(np.float32)
            share = (stream.weights[bins] @ (square / square.max() * low ** np.float32(-7 / 3))).item()
            rows.append((centre, level, 1.44 / math.sqrt(independent), share))
        centres, levels, errors, shares = np.array(rows).T
        snr = np.sqrt(peaks) * (times < segment.end)
        loudness = (snr / np.sqrt(np.maximum(levels, 1.0))[:, None]).max(axis=0)
        return cls(
            times, snr.max(axis=0), loudness, untapered, centres, levels, errors, shares / shares.sum()
        )


def _filters(frequencies: Reals, usable: Booleans) -> list[tuple[float, slice, Reals]]:
    """Each filter's centre in Hz, its bins, and its shape there, which has unit norm and no sharp edge."""
    first, last = int(usable.argmax()), len(usable) - int(usable[::-1].argmax())
    octaves = np.log2((frequencies[first:last] / frequencies[first]).astype(np.float32))
    count = max(1, round(float(octaves[-1])) - 1)
    position = octaves * np.float32((count + 1) / octaves[-1])
    filters = []
    for index in range(count):
        low, high = np.searchsorted(position, np.array([index, index + 2], np.float32)).tolist()
        bins = slice(first + low, first + high)
        shape = np.sin(np.float32(np.pi / 2) * (position[low:high] - index)) * usable[bins]
        if shape.max(initial=0) > 0.1:
            centre = float(frequencies[bins][shape.argmax()])
            filters.append((centre, bins, shape / np.sqrt(shape @ shape)))
    return filters
