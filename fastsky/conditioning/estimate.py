"""A PSD from the strain itself.

Scatter in a PSD makes the likelihood overconfident, so this is Welch's method made as quiet as it can be:
a mean, not a median, with the signal and any glitches masked out, and smoothed between the lines.
"""

import math

import numpy as np

from fastsky.conditioning.segment import cut, noise_span
from fastsky.conditioning.spectrum import PLAUSIBLE
from fastsky.core.arrays import Booleans, Reals, median, runs
from fastsky.core.errors import InputError
from fastsky.core.event import Spectrum, Strain, Template, Trigger
from fastsky.core.notices import log, warn
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.waveforms import chirp

_LENGTHS = ((4.0, 11), (2.0, 9), (1.0, 9))  # seconds in a piece, and the fewest pieces for which it is used
_OVERLAP_LOSS = 1.056  # half-overlapping Hann pieces that are worth one independent piece
_BIN_LOSS = 1.94  # neighbouring Hann bins that are worth one independent bin
_QUIETEST = 1e-51  # 1/Hz: below any detector yet planned
_BUCKET = 250.0  # Hz: above this, band-passed strain may hold nothing


def estimate_spectrum(
    name: str, strain: Strain, trigger: Trigger, settings: ConditioningSettings
) -> Spectrum:
    template = trigger.template
    data = cut(strain, trigger.gps_ns, noise_span(template, settings))
    usable = np.isfinite(data.samples)
    for hole in data.zeroed:
        usable[slice(*(round((time - data.start) * data.rate) for time in hole))] = False
    valid = runs(usable)
    advice = f"Give one with --psd {name}:FILE"
    for seconds, fewest in _LENGTHS:
        size = 2 * round(seconds * data.rate / 2)
        firsts = np.array([i for first, last in valid for i in range(last - size, first - 1, -size // 2)])
        if len(firsts) >= fewest:
            break
    else:
        raise InputError(
            f"{name} has no PSD, and its strain ({strain.source}) has too few unbroken seconds to estimate "
            f"one: it takes 5, and 30 or more do well. {advice}, or add data."
        )
    starts = data.start + firsts / data.rate
    nearest = np.argsort(np.abs(starts))[: int(2 * settings.psd_duration / seconds) - 1]

    step = data.rate / size
    lowest = max(2, int(0.6 * template.f_low / step))
    bins = slice(lowest, min(size // 2, int(1.2 * chirp.top_frequency(template) / step) + 8))
    frequencies = np.arange(size // 2)[bins] * step
    window = np.sin(np.pi * np.arange(size) / size) ** 2
    window *= math.sqrt(2 / (data.rate * (window @ window)))
    power = np.array(
        [np.abs(np.fft.rfft(data.samples[i : i + size] * window)[bins]) for i in firsts[nearest]]
    )
    power *= power
    typical = median(power.T)
    level = float(median(typical[frequencies < max(_BUCKET, 4 * template.f_low)]))
    if not (typical.min() > 0 and _QUIETEST < level < PLAUSIBLE[1]):
        raise InputError(
            f"{name} has no PSD, and its strain ({strain.source}) does not hold detector noise to estimate "
            f"one from: its level is {level:.0e} /Hz. {advice}, or check the channel."
        )

    clean = ~_signal_track(template, starts[nearest], seconds, frequencies)
    clean &= ~_transients(np.where(clean, power / typical, 1 / math.log(2)), frequencies)
    clean[:, clean.sum(axis=0) < 5] = True  # where the signal lingers throughout, it is faint in any one bin
    counts = clean.sum(axis=0)
    values, averages = _smooth(frequencies, (power * clean).sum(axis=0) / counts, counts / _OVERLAP_LOSS)

    used = (len(nearest) + 1) * seconds / 2
    log.info("%s: PSD estimated from %g s of strain, in steps of %g Hz.", name, used, step)
    if used < 16:
        warn(
            "rough-psd",
            f"{name}'s PSD is estimated from only {used:g} s of strain, so it is rough. "
            f"{advice}, or add data.",
        )
    # With weights c / S from N averages, the scatter of ln L matches its curvature only if c = (N - 2) / N.
    return Spectrum(frequencies, values * averages / (averages - 2), f"estimated from {strain.source}")


def _signal_track(template: Template, starts: Reals, seconds: float, frequencies: Reals) -> Booleans:
    """Where the template passes: (piece, frequency). Left in, a signal would be weighted against itself."""
    nodes = np.geomspace(frequencies[0], frequencies[-1], 40)
    spread = 2 / seconds  # the main lobe of the window
    arrives = np.interp(frequencies - spread, nodes, [chirp.start_time(template, f) for f in nodes])
    leaves = np.interp(frequencies + spread, nodes, [chirp.end_time(template, f) for f in nodes])
    return (arrives < starts[:, None] + seconds) & (leaves > starts[:, None])


def _transients(whitened: Reals, frequencies: Reals) -> Booleans:
    """The octaves in which a piece is much louder than the others: (piece, frequency)."""
    firsts = np.flatnonzero(np.diff(np.floor(np.log2(frequencies)), prepend=-np.inf))
    sizes = np.diff(firsts, append=len(frequencies))
    levels = np.add.reduceat(whitened, firsts, axis=1)
    excess = levels / median(levels.T)
    loud = excess > 1.2 + 6 * np.sqrt(_BIN_LOSS / sizes)
    return np.repeat(loud, sizes, axis=1)


def _smooth(frequencies: Reals, raw: Reals, averages: Reals) -> tuple[Reals, Reals]:
    """The PSD averaged over neighbouring bins except at lines, and the independent averages in each bin."""
    step, index = frequencies[1] - frequencies[0], np.arange(len(raw))
    width = min(max(0.35 / math.sqrt(averages.max()), 0.05), 0.1)  # fewer pieces call for more bins
    reach = np.maximum(width * np.minimum(frequencies, 160.0) / step, 2).astype(int)
    nodes = [0]
    while nodes[-1] < index[-1]:
        nodes.append(min(nodes[-1] + int(reach[nodes[-1]]), len(raw) - 1))
    halves = np.minimum(2 * reach, np.minimum(index, index[::-1]))
    floor = np.exp(
        np.interp(index, nodes, np.log([median(raw[i - halves[i] : i + halves[i] + 1]) for i in nodes]))
    )
    ratio = raw / floor
    # Four standard deviations of a gamma variate, by the cube-root approximation.
    line = np.convolve(ratio > (1 + 4 / (3 * np.sqrt(averages))) ** 3, np.ones(3), "same") > 0

    def nearby(values: Reals) -> Reals:
        total = np.concatenate([[0.0], np.cumsum(np.where(line, 0.0, values))])
        return total[np.minimum(index + reach + 1, len(raw))] - total[np.maximum(index - reach, 0)]

    weight = np.maximum(nearby(averages), 1.0)
    smooth = floor * nearby(ratio * averages) / weight
    return (
        np.where(line, np.maximum(raw, floor), smooth),
        np.where(line, averages, np.maximum(weight / _BIN_LOSS, averages)),
    )
