"""The whitened seconds about the trigger in one detector, and the loudest wavelet in them.

A wavelet is a row of (time, ln frequency, ln width). It is a Gaussian of that width in ln f, in the whitened
data. Wide ones are short, as a blip is, and narrow ones are long, as the arches of scattered light are.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Self

import numpy as np

from fastsky.conditioning.stream import Stream
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.records import record
from fastsky.dsp.band import fast_length, padded_ifft, phasor

REACH = 1.5  # seconds on each side of the trigger. Half a second more is kept, and tapered
WIDTHS = (0.012, 0.9)  # the least and the most
_TOP = 1024.0  # Hz: no signal has a useful share of its SNR above
# The scan's widths, and the top frequency of each in Hz. Neighbours in width or frequency match to 0.89.
_ROWS = ((0.6, 512.0), (0.3, 512.0), (0.15, 512.0), (0.075, 256.0), (0.0375, 128.0), (0.019, 64.0))


@record
class Excerpt:
    """Inner products are plain sums over `frequencies`, and noise has a mean square of 2 in each."""

    frequencies: Reals
    data: Complexes
    template: Complexes  # of unit norm, with its time zero at the trigger
    share: float  # of the template's SNR^2 that lies within these seconds
    weights: Reals  # the square root of the stream's, less any narrow line: (frequency,)
    notches: Reals  # what the lines and the band's edges leave of a smooth curve: (frequency,)
    span: tuple[float, float]  # the times at which a wavelet may lie

    @classmethod
    def of(cls, stream: Stream, waveform: Complexes) -> Self:
        band, (first, last) = stream.band, stream.segment.untapered
        used = min(band.count, max(int(_TOP / band.step) - band.first, 16))
        size, root = fast_length(used), np.sqrt(stream.weights[:used])
        count = min(fast_length(math.ceil(2 * (REACH + 0.5) * size * band.step)), size)
        index = np.fft.ifftshift(np.arange(count) - count // 2)
        taper = np.sin(np.pi / 2 * np.clip(4 * (1 - np.abs(index) * 2 / count), 0, 1)) ** 2
        white = np.array([stream.strain[:used], waveform[:used]]) * root
        places = np.arange(0, used, size / count)
        series = padded_ifft(white, size)[:, index]
        data, template = np.fft.fft(series * taper, norm="ortho")[:, : len(places)]
        running = np.interp(
            np.append(places, places[-1] + size / count) - size / count / 2,
            np.arange(used + 1) - 0.5,
            np.append(0, np.cumsum(root)),
        )
        local = np.diff(running) * count / size
        # Lines only ever lower the weights, so the highest in each few hertz follow the smooth curve.
        starts = np.arange(0, len(places), 8)
        smooth = (
            np.interp(np.arange(len(places)), starts + 3.5, np.maximum.reduceat(local, starts))
            + 1e-3 * local.max()
        )
        norm, span = float(np.linalg.norm(template)) or 1.0, (max(first, -REACH), min(last, REACH))
        share = norm**2 / (stream.power(waveform) or 1.0)
        return cls(
            (band.first + places) * band.step, data, template / norm, share, smooth, local / smooth, span
        )

    @property
    def step(self) -> float:
        return float(self.frequencies[1] - self.frequencies[0])

    def shapes(self, wavelets: Reals) -> Complexes:
        """(wavelet, frequency), not normalised."""
        return self.notches * wavelet_shapes(wavelets, self.frequencies)

    def delayed(self, seconds: float) -> Complexes:
        return self.template * phasor(-2 * np.pi * seconds * self.frequencies)

    def correlation(self, products: Complexes, window: tuple[float, float]) -> tuple[Reals, Complexes]:
        """Times within the window, and the sums of products x exp(2 pi i f t) there, up to a phase."""
        size = fast_length(max(len(self.frequencies), round(2000 / self.step)))
        index = np.arange(
            math.floor(window[0] * size * self.step), math.ceil(window[1] * size * self.step) + 1
        )
        series = padded_ifft(products, size)[..., index]
        return index / (size * self.step), series * math.sqrt(size)

    def loudest(self, residual: Complexes, least: float) -> tuple[float, Reals]:
        """The SNR^2 and the wavelet that fit the residual best. It is 0 if none reaches `least`."""
        best, found = 0.0, np.zeros(3)
        for rows, (heights,), (scales,) in _scanned([self], [residual]):
            if (heights.max(axis=1) ** 2 * scales).max() < max(least, best):
                continue
            power, size = heights**2 * scales[:, None], heights.shape[1]
            # Where the PSD is too low, a whole row is loud. A quarter of noise's values lie below 0.575.
            times = np.fft.fftfreq(size, self.step)
            level = np.sort(power[:, np.abs(np.fft.fftfreq(size)) < 0.4])
            power /= np.maximum(level[:, level.shape[1] // 4] / 0.575 / 1.5, 1)[:, None]
            power *= (times > self.span[0]) & (times < self.span[1])
            row, at = np.unravel_index(power.argmax(), power.shape)
            if power[row, at] > max(least, best):
                best, found = float(power[row, at]), np.array([times[at], *rows[row]])
        return best, found


def highest_powers(excerpts: Sequence[Excerpt], residuals: Sequence[Complexes]) -> Reals:
    """For each, a bound on the SNR^2 that `loudest` finds. Several detectors cost little more than one."""
    powers = (heights.max(axis=2) ** 2 * scales for _, heights, scales in _scanned(excerpts, residuals))
    return np.hstack([np.zeros((len(excerpts), 1)), *powers]).max(axis=1)


def _scanned(excerpts: Sequence[Excerpt], residuals: Sequence[Complexes]) -> Iterator[tuple[Reals, ...]]:
    """Each group of the bank: its rows, the sizes of their overlaps (excerpt, row, time), and what turns the
    squares of those into SNR^2 (excerpt, row). The excerpts are of one band.
    """
    notches, frequencies = np.array([each.notches for each in excerpts], np.float32), excerpts[0].frequencies
    terms, squares = np.array(residuals, np.complex64) * notches, notches**2
    for rows, bins, envelopes, size in _bank(float(frequencies[0]), excerpts[0].step, len(frequencies)):
        norms = squares[:, bins] @ (envelopes**2).T
        scales = 1.05 * size / (norms + 0.05 * norms.max(axis=1, keepdims=True) + 1e-9)
        yield rows, np.abs(padded_ifft(terms[:, None, bins] * envelopes, size)), scales


def wavelet_shapes(wavelets: Reals, frequencies: Reals) -> Complexes:
    time, centre, width = wavelets.T[..., None]
    envelopes = np.exp(-0.5 * np.minimum(((np.log(frequencies) - centre) / np.exp(width)) ** 2, 120))
    return envelopes * phasor(-2 * np.pi * time * frequencies)


@lru_cache(maxsize=2)
def _bank(first: float, step: float, count: int) -> list[tuple[Reals, slice, Reals, int]]:
    """The scan's wavelets by octaves: their (ln frequency, ln width), bins, envelopes and count of times."""
    logs, groups = np.log(first + step * np.arange(count)).astype(np.float32), []
    for width, top in _ROWS:
        centres = np.arange(logs[0] + width / 2, min(logs[-1], math.log(top)), width * 0.95)
        rows = np.column_stack([centres, np.full(len(centres), math.log(width))])
        for part in np.array_split(rows, math.ceil(len(rows) * width / 0.7)) if len(rows) else ():
            ends = np.array([part[0, 0] - 2.3 * width, part[-1, 0] + 2.3 * width], np.float32)
            bins = slice(*logs.searchsorted(ends).tolist())
            if bins.stop - bins.start > 3:
                envelopes = np.exp(-0.5 * ((logs[bins] - part[:, :1].astype(np.float32)) / width) ** 2)
                groups.append((part, bins, envelopes, fast_length(envelopes.shape[1] * 5 // 4)))
    return groups
