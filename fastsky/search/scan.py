"""A small template bank, run over the times near the trigger.

Multiplying both masses by s turns h(f) into h(s f), up to a constant. So LAL is asked only for a few shapes,
which differ in mass ratio and spin, and each shape gives a whole row of templates. The data are cut to a
narrow band, and to the seconds about one chirp, so that a template costs a few short transforms.
"""

import math
from collections.abc import Iterator

import numpy as np

from fastsky.binaries.prior import BinaryPrior, masses_at
from fastsky.binaries.reference import Reference
from fastsky.binaries.waveforms import Chirp, aligned_rows
from fastsky.conditioning.arrivals import light_travel_times
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.records import record
from fastsky.dsp.band import fast_length, padded_ifft, phasor

# Radians rms between neighbours in chirp mass, and between shapes. A signal that lies midway in either loses
# a quarter of the square of that from its SNR^2: 14% and 9%.
_MASS_STEP, _SHAPE_STEP = 0.75, 0.6
_LONGEST_STEP = 0.1  # in ln chirp mass: the heaviest binaries differ in amplitude more than in phase
_CANDIDATES = 96  # for shapes: with 600, none lies further than _SHAPE_STEP from those kept at 4 solar masses
_BAND = (0.03, 0.96)  # the shares of a template's SNR^2 below the scan's first and last frequency
_PULSAR_SPIN = 0.4  # the fastest known
_SPREAD = 0.5  # seconds by which the templates that share one cut of the data may differ in length


@record
class Hits:
    """Every array is (template, ...). SNR^2 is summed over the detectors, at times that one signal allows."""

    binaries: Reals
    power: Reals  # the highest SNR^2 within the time prior, and at any time: (template, 2)
    times: Reals  # of those, seconds from the data's time zero: (template, 2)
    log_volume: Reals  # as in `laplace.Patches`


def scan(reference: Reference, prior: BinaryPrior, span: tuple[float, float]) -> Hits:
    """The templates within the prior that beat their neighbours in chirp mass. `span` is in seconds."""
    data, (lightest, heaviest) = reference.data, np.log(prior.chirp_mass)
    centre, top = (lightest + heaviest) / 2, math.log(data.band.frequencies[-1])
    shapes, chirps = _shapes(data, prior, centre)
    zero, rows, first = _lateness(reference.chirp, top), [], lightest
    while first < heaviest:
        logs, share = _band(data, chirps[0], first - centre)
        kept, step = _distinct(
            np.array([chirp.phase(logs + first - centre) for chirp in chirps]), logs, share
        )
        lengths = [_lateness(chirps[k], logs[0] + first - centre) * math.exp(first - centre) for k in kept]
        width = min(max(_SPREAD * 1.2 / abs(float(lengths[0])), step), 0.4, float(heaviest - first))
        count = math.ceil(width / step)
        shifts = first - centre + width * (np.arange(count) + 0.5) / count
        # All templates reach the top of the data's band together: an early warning's merger is far off.
        delays = [zero - _lateness(chirps[k], top + shifts) * np.exp(shifts) for k in kept]
        reach = max(map(abs, span)) + _SPREAD + float(np.abs(np.subtract(lengths, lengths[0])).max())
        cut = _Cut.of(data, chirps[0], shifts[count // 2], delays[0][count // 2], logs[[0, -1]], reach)
        for k, delay in zip(kept, delays, strict=True):
            binaries = shapes[k] + np.outer(shifts, [1, 0, 0, 0])
            power, times, norms = cut.filtered(chirps[k], shifts, delay, span, reference.overlaps.grid.window)
            padded = np.pad(power, ((1, 1), (0, 0)))
            best = ((power >= padded[:-2]) & (power >= padded[2:])).any(axis=1)
            volume = 1.5 * np.log(norms + 1e-30) + 6 * shifts
            rows.append((binaries[best], power[best], (times + delay[:, None])[best], volume[best]))
        first += width
    return Hits(*map(np.concatenate, zip(*rows, strict=True)))


def _shapes(data: ConditionedData, prior: BinaryPrior, centre: float) -> tuple[Reals, list[Chirp]]:
    """Binaries at one chirp mass, spread evenly over the usual mass ratios and spins, and their chirps."""
    spread = (np.outer(np.arange(_CANDIDATES), [0.7548777, 0.5698403]) + [0, 0.5]) % 1  # the R2 sequence
    grid = np.linspace(*prior.asymmetry, 64)
    usual = grid[masses_at(centre, grid)[:, 1] > 0.7 * min(masses_at(centre, grid[:1])[0, 1], 1.3)]
    asymmetry = usual[0] + np.ptp(usual) * spread[:, 0] ** 0.7
    fast = prior.fast_shares(masses_at(math.log(prior.chirp_mass[1]), asymmetry))
    limits = np.where(fast > 0, np.minimum(np.maximum(fast, _PULSAR_SPIN), prior.limits[1]), prior.limits[0])
    shapes = np.column_stack([np.full(_CANDIDATES, centre), asymmetry, (2 * spread[:, 1:] - 1) * limits])
    low, high = data.band.frequencies[[0, -1]] * np.divide(prior.chirp_mass, math.exp(centre))
    chirps = Chirp.each(data.template, aligned_rows(shapes), low, 1.01 * high, 96)
    return shapes[list(chirps)], list(chirps.values())


def _lateness(chirp: Chirp, log_frequency: Reals | float) -> Reals:
    """The time at which the chirp passes a frequency, in seconds from its time zero."""
    above, below = (chirp.phase(np.asarray(log_frequency) - step) for step in (0, 1e-3))
    return (below - above) / (2e-3 * np.pi * np.exp(np.asarray(log_frequency) - 5e-4))


def _band(data: ConditionedData, chirp: Chirp, shift: float) -> tuple[Reals, Reals]:
    """ln of frequencies that each stand for an equal share of the template's SNR^2, and those shares."""
    stride = data.band.count // 2000 + 1
    logs = np.log(data.band.frequencies[::stride])
    running = np.cumsum(data.weights[:, ::stride].sum(axis=0) * chirp.amplitude(logs + shift) ** 2 + 1e-300)
    return np.interp(np.linspace(*_BAND, 48) * running[-1], running, logs), np.full(48, 1 / 48)


def _distinct(phases: Reals, logs: Reals, share: Reals) -> tuple[list[int], float]:
    """Which shapes (shape, frequency) no other can mimic at another mass; and the step in ln chirp mass."""
    free = np.linalg.qr(np.column_stack([np.ones(len(logs)), np.exp(logs), np.gradient(phases[0], logs)]))
    rest = (phases - phases @ free.Q @ free.Q.T) * np.sqrt(share)
    kept = [0]
    for index, own in enumerate(rest):
        if ((rest[kept] - own) ** 2).sum(axis=1).min() > _SHAPE_STEP**2:
            kept.append(index)
    return kept, min(_MASS_STEP * math.sqrt(len(logs)) / abs(free.R[2, 2]), _LONGEST_STEP)


@record
class _Cut:
    """The weighted data with one chirp's phase taken out, on frequencies as coarse as its seconds allow."""

    frequencies: Reals
    phase: Reals  # what was taken out: (frequency,)
    terms: Complexes  # (detector, frequency)
    weights: Reals  # (detector, frequency)
    travel: Reals  # seconds of light between the sites: (detector, detector)

    @classmethod
    def of(
        cls, data: ConditionedData, chirp: Chirp, shift: float, delay: float, ends: Reals, reach: float
    ) -> "_Cut":
        first, last = np.searchsorted(data.band.frequencies, np.exp(ends)).tolist()
        fine, size = data.band.frequencies[first : last + 1], fast_length(last + 1 - first)
        count = min(fast_length(math.ceil(2 * reach * size * data.band.step)), size)
        frequencies = fine[0] + np.arange(count) * (size / count * data.band.step)
        phase = [chirp.phase(np.log(each) + shift) - 2 * np.pi * delay * each for each in (fine, frequencies)]
        weights = 1e-40 * data.weights[:, first : last + 1]
        series = np.fft.ifft(1e20 * weights * data.strain[:, first : last + 1] * phasor(-phase[0]), size)
        terms = np.fft.fft(series[:, np.fft.ifftshift(np.arange(count) - count // 2)]) * (size / count)
        edges = np.append(frequencies, 2 * frequencies[-1] - frequencies[-2]) - np.diff(frequencies[:2]) / 2
        summed = np.diff([np.interp(edges, fine + data.band.step / 2, np.cumsum(own), 0) for own in weights])
        return cls(
            frequencies, phase[1], terms.astype(np.complex64), summed, light_travel_times(data.detectors)
        )

    def filtered(
        self,
        chirp: Chirp,
        shifts: Reals,
        delays: Reals,
        span: tuple[float, float],
        window: tuple[float, float],
    ) -> tuple[Reals, Reals, Reals]:
        """For one shape at these masses: `Hits.power`, its times, and (h|h) but for the mass's own factor."""
        logs = np.log(self.frequencies) + shifts[:, None]
        amplitudes = 1e20 * chirp.amplitude(logs)
        templates = phasor(self.phase - chirp.phase(logs) + 2 * np.pi * np.outer(delays, self.frequencies))
        norms = amplitudes**2 @ self.weights.T  # (template, detector)
        templates *= amplitudes.astype(np.float32)
        size = fast_length(2 * len(self.frequencies))
        rate = size * (self.frequencies[1] - self.frequencies[0])
        index = np.arange(math.floor(span[0] * rate), math.ceil(span[1] * rate) + 1)
        series = padded_ifft(templates[:, None] * self.terms, size)[..., index]
        squares = (series.real**2 + series.imag**2) * (size / (norms + 1e-30)).astype(np.float32)[..., None]
        power = np.maximum.reduce(list(self._coincident(squares, rate)))
        near = np.abs(index / rate - np.mean(window)) < np.ptp(window) / 2 + 0.02
        at = np.column_stack([(power * near).argmax(axis=1), power.argmax(axis=1)])
        return np.take_along_axis(power, at, axis=1), index[at] / rate, norms.sum(axis=1)

    def _coincident(self, squares: Reals, rate: float) -> Iterator[Reals]:
        """From each detector in turn: its SNR^2, plus the others' highest within the light's travel time."""
        reach, widest = math.ceil(self.travel.max() * rate), squares.copy()
        for _ in range(reach):
            widest[..., 1:] = np.maximum(widest[..., 1:], widest[..., :-1])
            widest[..., :-1] = np.maximum(widest[..., :-1], widest[..., 1:])
        yield from (widest.sum(axis=1, keepdims=True) - widest + squares).swapaxes(0, 1)
