"""Whether the peaks in the detectors can be one signal."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import Network
from fastsky.core.notices import warn
from fastsky.core.records import record

CLEAR_SNR = 6.0  # noise alone reaches this within a second about once in 100,000 tries


@record
class Peak:
    time: float  # seconds from the trigger
    snr: float
    width: float  # seconds within which the true arrival time surely lies


def find_peak(times: Reals, series: Complexes) -> Peak:
    """The loudest point of z(t), with a width that takes in every point whose likelihood rivals it."""
    power = np.abs(series) ** 2
    best = power.argmax()
    rivals = times[power > power[best] - 16]
    width = np.abs(rivals - times[best]).max() + times[1] - times[0]
    return Peak(float(times[best]), math.sqrt(power[best]), float(width))


def light_travel_times(detectors: tuple[str, ...]) -> Reals:
    """Seconds between the sites: (detector, detector)."""
    positions = Network.at(detectors, 10**18).positions  # any date will do for distances
    return np.linalg.norm(positions[:, None] - positions, axis=-1)


def check_network(detectors: Sequence[str]) -> None:
    if len(detectors) == 1:
        warn(
            "one-detector",
            f"Only {detectors[0]} has data. One detector measures no time delay, so the map is as broad as "
            "its antenna pattern.",
        )


def check_delays(peaks: Mapping[str, Peak]) -> None:
    """Warn of each pair of peaks that are further apart than light takes between their detectors."""
    names = tuple(peaks)
    if len(names) < 2:
        return
    limits = light_travel_times(names)
    for (i, one), (j, other) in combinations(enumerate(peaks.values()), 2):
        delay = abs(one.time - other.time)
        if delay > limits[i, j] + one.width + other.width:
            warn(
                "impossible-delay",
                f"The peaks in {names[i]} and {names[j]} are {1e3 * delay:.1f} ms apart, but light takes "
                f"only {1e3 * limits[i, j]:.1f} ms between them, so they are not one signal and the map is "
                "not to be trusted. Check the times, or leave one out with --disable-detector.",
            )


def check_arrivals(detectors: tuple[str, ...], times: Reals, snr_series: Complexes) -> None:
    """`check_delays` for the clear peaks of z(t): (detector, time)."""
    peaks = {name: find_peak(times, series) for name, series in zip(detectors, snr_series, strict=True)}
    check_delays({name: peak for name, peak in peaks.items() if peak.snr > CLEAR_SNR})
