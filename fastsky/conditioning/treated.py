"""Strain that its user has scaled, whitened, gated or band-passed."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastsky.conditioning.segment import Segment
from fastsky.conditioning.spectrum import log_levels, running_median
from fastsky.conditioning.stream import Stream
from fastsky.core.arrays import Reals, median
from fastsky.core.errors import InputError
from fastsky.core.event import Spectrum
from fastsky.core.notices import warn
from fastsky.dsp.band import Band

_LARGEST = 1e-13  # raw strain stays below 1e-16, even with its seismic noise
_PYCBC_SCALE = 2.0**69
_SMOOTHING = 17  # cells of 1% on each side, so that no line or forest of lines counts
_MATTERS = 0.03  # of an inspiral's weight: a stop band with less does no harm
_CELL_BINS = 24
_WALL = 35.0  # Hz: noise is at least (this / f)^4 times that at 90 Hz. Design curves have 2.5 times as much
_NEXT_GENERATION = math.log(1e-48)  # 1/Hz at 90 Hz: quieter detectors will have a lower wall
_STOPPED = 0.2  # of the PSD


def require_strain_units(name: str, segment: Segment, source: str) -> None:
    size = float(median(np.abs(segment.samples[:: len(segment.samples) // 512 + 1])))
    if size < _LARGEST:
        return
    if _is_white(segment.samples / size, segment.rate):
        cause = "it has been whitened. Give the strain as it was before"
    elif 1e-24 < size / _PYCBC_SCALE < 1e-16:
        cause = "it has been scaled, perhaps by PyCBC's DYN_RANGE_FAC of 2^69, or whitened. Undo that"
    else:
        cause = "it has been scaled or whitened, or is another channel. Give the calibrated strain"
    raise InputError(f"{name} strain ({source}) is about {size:.0e} in size, not near 1e-21: {cause}.")


def _is_white(samples: Reals, rate: float) -> bool:
    power = np.abs(np.fft.rfft(samples * np.hanning(len(samples)))) ** 2
    edges = (np.array([22, 30, 60, 120, 240]) * len(samples) / rate).astype(int)
    levels = [median(part) for part in np.split(power, edges)[1:-1] if len(part)]
    return len(levels) > 2 and bool(max(levels) < 2 * min(levels))


def within_passband(
    streams: Sequence[Stream], spectra: Mapping[str, Spectrum], given: Collection[str]
) -> list[Stream]:
    """The streams without the stop bands of a filter that any of them shows: all will have gone through it.

    A filter takes the signal away with the noise, so the template would expect power that is not there.
    `given` names the spectra that are the user's, and not our estimates.
    """
    band, frequencies = streams[0].band, streams[0].band.frequencies
    inspiral = 1 / (frequencies * frequencies * np.cbrt(frequencies))
    first, last, filtered = 0, band.count, {}
    for stream in streams:
        shares = stream.weights * inspiral
        shaped = _shaped_by_filter(spectra[stream.name], stream.name not in given)
        for edges in (shaped, _short_of_psd(stream)):
            low, high = np.searchsorted(frequencies, edges).tolist()
            if shares[:low].sum() > _MATTERS * shares.sum():
                first, filtered[stream.name] = max(first, low), True
            if shares[high:].sum() > _MATTERS * shares.sum():
                last, filtered[stream.name] = min(last, high), True
    if not filtered:
        return list(streams)
    subject = f"The strain of {' and '.join(filtered)} has been through a band-pass filter"
    if any(np.count_nonzero(stream.weights[first:last]) < _CELL_BINS for stream in streams):
        raise InputError(f"{subject} that leaves too little of the template's band. Give unfiltered strain.")
    warn(
        "band-passed",
        f"{subject}, so only {frequencies[first]:.0f} to {frequencies[last - 1]:.0f} Hz is used. "
        "Unfiltered strain gives a smaller map and a truer distance.",
    )
    kept = Band(band.step, band.first + first, last - first)
    return [
        replace(each, band=kept, strain=each.strain[first:last], weights=each.weights[first:last])
        for each in streams
    ]


def _shaped_by_filter(spectrum: Spectrum, measured: bool) -> tuple[float, float]:
    """The passband in Hz of a PSD made from filtered strain.

    A detector's noise rises all the way down from 200 Hz, and above 60 Hz it never falls as fast as 1/f^2.
    """
    frequencies, levels = log_levels(spectrum)
    levels = running_median(np.pad(levels, _SMOOTHING, "edge"), 2 * _SMOOTHING + 1)
    low, high = 0.0, math.inf
    bass = levels[frequencies < 200]
    if len(bass) and bass[: bass.argmax() + 1].min() < bass.max() - math.log(3):
        low = 1.15 * float(frequencies[np.argmax(bass > bass.max() - 0.35)])
    bucket = float(np.interp(90, frequencies, levels))
    if measured and frequencies[-1] > 90 and bucket > _NEXT_GENERATION and np.ptp(bass) > math.log(2):
        # A gentle filter only flattens the wall of seismic noise, to less than any of today's detectors has.
        sunk = frequencies[(frequencies < _WALL) & (levels < bucket + 4 * np.log(_WALL / frequencies))]
        reach = 1.5 if low else 1.8  # one that turned the wall over is steep, and lets go sooner
        low = max(low, reach * float(sunk.max(initial=0.0)))
    tilted = np.where(frequencies > 60, levels + 2 * np.log(frequencies), -np.inf)
    if tilted[-1] < tilted.max() - math.log(3):
        high = float(frequencies[tilted.argmax()])
    return low, high


def _short_of_psd(stream: Stream) -> tuple[float, float]:
    """The passband in Hz of filtered strain that came with the PSD of the unfiltered."""
    used = np.flatnonzero(stream.weights)
    edges = [0]
    while True:
        step = int(max(_CELL_BINS, (stream.band.first + used[edges[-1]]) // 16))
        if 2 * step > len(used) - edges[-1]:
            break
        edges.append(edges[-1] + step)
    # The mean of the log is deaf to lines. For an exponential variate it is low by Euler's constant.
    means = np.add.reduceat(np.log(stream.periodogram() + 1e-30), edges) / np.diff(edges, append=len(used))
    levels = np.exp(means + np.euler_gamma)
    passed = np.flatnonzero(levels > 0.6)
    if min(levels[0], levels[-1]) > _STOPPED or not stream.holds_noise():
        return 0.0, math.inf
    if np.count_nonzero(levels[passed] < 1.6) < max(5, len(passed) / 2):  # the PSD fits nowhere
        return 0.0, math.inf
    starts = (stream.band.first + used[edges]) * stream.band.step
    return (
        float(starts[passed[0]]) if levels[0] < _STOPPED else 0.0,
        float(starts[passed[-1] + 1]) if levels[-1] < _STOPPED else math.inf,
    )
