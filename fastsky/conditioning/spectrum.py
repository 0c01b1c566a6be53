"""From a PSD as it was given to the weights of the inner product."""

import math
from functools import lru_cache

import numpy as np

from fastsky.core.arrays import Booleans, Reals, median
from fastsky.core.errors import InputError
from fastsky.core.event import Spectrum, Template
from fastsky.core.notices import log, warn
from fastsky.dsp.band import Band
from fastsky.waveforms import chirp

PLAUSIBLE = (1e-54, 1e-34)  # 1/Hz: the best sensitivity of any ground-based detector lies well within
_CELL = 0.01  # in ln f: the resolution at which a roll-off is sought
_LOOK_BACK = 35  # cells, half an octave
# Above 300 Hz real noise only rises, so a small drop gives a filter away. Lower down it takes a cliff.
_DROP, _CLIFF = math.log(2.5), math.log(20)
_SINGLE_FLOORS = ((0.99e-45, 1.41e-45), (1.17e-38, 2e-38))  # 2^-149 may be printed as 1e-45


def _known(spectrum: Spectrum) -> Booleans:
    return (spectrum.values > 0) & (spectrum.values < np.inf) & (spectrum.frequencies > 0)


def _known_part(spectrum: Spectrum) -> tuple[Reals, Reals]:
    """The frequencies and values of those bins."""
    known = _known(spectrum)
    return spectrum.frequencies[known], np.asarray(spectrum.values[known], float)


def usable_band(
    name: str, spectrum: Spectrum, template: Template, f_low: float, f_high: float
) -> tuple[float, float]:
    """The part of f_low to f_high in which this PSD can be believed, in Hz."""
    frequencies, values = _known_part(spectrum)
    label = f"{name}'s PSD ({spectrum.source})"
    if len(frequencies) < 2:
        raise InputError(
            f"{label} has no positive, finite values, as happens when a PSD passes through single precision. "
            f"Give another with --psd {name}:FILE."
        )
    _check_underflow(label, spectrum, float(values.min()), f_low, f_high)
    low, high = without_roll_off(spectrum)
    covered = f"{low:g} to {high:g} Hz"
    if not max(low, f_low) * 1.01 < min(high, f_high):
        raise InputError(
            f"{label} is usable from {covered}, which leaves nothing of the band {f_low:g} to {f_high:g} Hz. "
            "Give a wider PSD, or change --f-low."
        )
    _check_magnitude(name, label, float(median(values[(frequencies >= low) & (frequencies <= high)])))
    # A PSD commonly stops a bin short of a round number, and an open-ended band asks for no particular top.
    asked = min(f_high, chirp.last_frequency(template), f_high if template.f_high else 400.0)
    if low > f_low + 1.001 * min(frequencies[1] - frequencies[0], 1.0) or frequencies[-1] < 0.99 * asked:
        warn(
            "band-cut",
            f"{label} is usable only from {covered}, so the rest of {f_low:g} to {f_high:g} Hz is left out.",
        )
    elif high < min(f_high, frequencies[-1]):
        log.info("%s rolls off above %g Hz, so the band ends there.", label, high)
    return max(low, f_low), min(high, f_high)


def _check_underflow(label: str, spectrum: Spectrum, least: float, f_low: float, f_high: float) -> None:
    """A PSD in single precision ends at that type's smallest number, or smallest normal one, then at 0."""
    if not any(low < least < high for low, high in _SINGLE_FLOORS):
        return
    inside = spectrum.values[(spectrum.frequencies >= f_low) & (spectrum.frequencies <= f_high)]
    lost = np.count_nonzero((inside == 0) | (inside == least))
    if lost > max(0.05 * len(inside), 2):
        raise InputError(
            f"{label} has underflowed in {lost / len(inside):.0%} of the band: it passed through single "
            "precision (float32), which cannot hold 1e-46. Make it again in double precision."
        )


def _check_magnitude(name: str, label: str, typical: float) -> None:
    if typical > PLAUSIBLE[1]:
        cause = f"far too large for a PSD. If the file holds an ASD, pass it as --asd {name}:FILE"
        cause += "; if it was scaled, as by PyCBC's DYN_RANGE_FAC squared, undo that"
    elif typical < PLAUSIBLE[0]:
        cause = f"far too small. If a PSD was given with --asd, pass it as --psd {name}:FILE"
    else:
        return
    raise InputError(f"{label} is about {typical:.0e} /Hz, which is {cause}.")


def log_levels(spectrum: Spectrum) -> tuple[Reals, Reals]:
    """Frequencies 1% apart, and the mean of ln S from each to the next."""
    frequencies, values = _known_part(spectrum)
    first, last = np.floor(np.log(frequencies[[0, -1]]) / _CELL)
    edges = np.exp(np.arange(first, last + 1) * _CELL)
    starts = np.append(0, np.searchsorted(frequencies, edges[1:]))
    counts = np.diff(starts, append=len(values))
    filled = np.flatnonzero(counts)
    means = np.add.reduceat(np.log(values), starts[filled]) / counts[filled]
    return edges, np.interp(np.arange(len(edges)), filled, means)


def running_median(levels: Reals, width: int) -> Reals:
    """Of each run of this many cells. The last few are remembered, as a batch's triggers share their PSDs."""
    return _running_median(levels.tobytes(), width)


@lru_cache(maxsize=16)
def _running_median(levels: bytes, width: int) -> Reals:
    return median(np.lib.stride_tricks.sliding_window_view(np.frombuffer(levels), width)).copy()


def without_roll_off(spectrum: Spectrum) -> tuple[float, float]:
    """The range left once the stop bands of any high-pass and anti-alias filters are cut off.

    A filter takes away the signal with the noise, so those bins would get huge weights and hold nothing.
    """
    frequencies = spectrum.frequencies[_known(spectrum)]
    edges, levels = log_levels(spectrum)
    below = len(edges) - _kept_cells(levels[::-1], np.where(edges[::-1] < 50, _CLIFF, np.inf))
    above = _kept_cells(levels, np.select([edges > 300, edges > 80], [_DROP, _CLIFF], np.inf))
    return (
        float(edges[below] if 0 < below < len(edges) else frequencies[0]),
        float(edges[above] if above < len(edges) else frequencies[-1]),
    )


def _kept_cells(levels: Reals, falls: Reals) -> int:
    """How many cells of ln S come before it drops by `falls` (cell,) below its recent level, for good."""
    if len(levels) <= _LOOK_BACK:
        return len(levels)
    recent = running_median(levels[:-1], _LOOK_BACK)
    for index in np.flatnonzero(levels[_LOOK_BACK:] < recent - falls[_LOOK_BACK:]):
        cell = index + _LOOK_BACK
        # The far side of a broad bump also drops, but only to a level seen before.
        before = min(recent[index], median(levels[max(cell - 3 * _LOOK_BACK, 0) : cell]))
        if median(levels[cell:]) < before - falls[cell]:
            shoulder = recent[max(index - _LOOK_BACK, 0) : index + 1].max()
            return int(np.flatnonzero(levels[:cell] >= shoulder - 0.1)[-1]) + 1
    return len(levels)


def inner_product_weights(name: str, spectrum: Spectrum, band: Band, f_low: float, f_high: float) -> Reals:
    """4 df / S between these frequencies, and 0 outside them or beside a bad bin: (frequency,)."""
    (given, values), frequencies = _known_part(spectrum), band.frequencies
    noise = np.exp(np.interp(np.log(frequencies), np.log(given), np.log(values)))
    if np.diff(given).min() < band.step / 1.5:
        # Sampling a finer PSD could step over a narrow line, whose power falls in our bin all the same.
        bins = np.rint(given / band.step).astype(int) - band.first
        inside = (bins >= 0) & (bins < band.count)
        counts = np.bincount(bins[inside], minlength=band.count)
        means = np.bincount(bins[inside], values[inside], band.count) / np.maximum(counts, 1)
        noise = np.where(counts > 1, means, np.maximum(noise, means))
    slack = 1e-6 * band.step
    usable = (frequencies >= f_low - slack) & (frequencies <= f_high + slack)
    if len(given) < len(spectrum.values):
        usable &= np.interp(frequencies, spectrum.frequencies, _known(spectrum)) > 1 - 1e-6
    if np.count_nonzero(usable) < 8:
        raise InputError(
            f"{name}'s PSD ({spectrum.source}) has almost no positive, finite values from {f_low:g} to "
            f"{f_high:g} Hz. Give another with --psd {name}:FILE, or change --f-low."
        )
    return np.where(usable, 4 * band.step / noise, 0.0)
