"""Finding the signal when the trigger's time is off, without running after a glitch or a noise peak."""

import math
from collections.abc import Mapping

import numpy as np

from fastsky.conditioning.arrivals import light_travel_times
from fastsky.conditioning.matched import DEGREES, Matched
from fastsky.core.arrays import median
from fastsky.core.detectors import EARTH_LIGHT_TIME
from fastsky.core.gps import rough_gps
from fastsky.core.notices import log, warn
from fastsky.core.records import record

REACH = 1.0 + 2 * EARTH_LIGHT_TIME  # seconds from the trigger
_PEAKS = 3  # tried in each detector
_LEAST_PEAK = 18.0  # SNR^2
_RAISED = 1.3  # a variance that is beyond chance
_STRAY = 42.0  # SNR^2 at another time in a detector that misses the signal, as with a bad clock


@record
class Candidate:
    times: list[float]  # of each detector's peak, seconds from the trigger
    powers: list[float]  # each detector's SNR^2, marked down where its chi-squared is poor

    @property
    def power(self) -> float:
        return sum(self.powers)

    @property
    def loudest(self) -> int:
        return self.powers.index(max(self.powers))

    @property
    def time(self) -> float:
        return self.times[self.loudest]


@record
class Finding:
    """A signal-like peak outside the time prior that beats what is inside, in one detector at least."""

    time: float  # seconds from the trigger
    detector: str  # in which it is loudest
    snr: float  # there
    convincing: bool  # enough to leave the trigger's time
    far: bool  # further than another convention for a template's time zero could explain


def find_signal(
    filters: Mapping[str, Matched], span: tuple[float, float], time_window: float
) -> Finding | None:
    """Look between the times in `span`. The prior reaches `time_window` seconds from the trigger."""
    count, series = len(filters), list(filters.values())
    width = 1 / (2 * math.pi * max(each.bandwidth for each in series))  # of a peak, seconds
    own = max(time_window, EARTH_LIGHT_TIME + width)
    span = min(span[0], -own), max(span[1], own)
    reaches = light_travel_times(tuple(filters)) + width * (1 - np.eye(count))
    # A PSD that is too low, or the ringing of a glitch, raises every peak.
    levels = [float(median(each.between(-REACH, REACH)[1])) / (2 * math.log(2)) for each in series]
    levels = [level if level > _RAISED else 1.0 for level in levels]

    def coincident(anchor: int, time: float) -> list[tuple[float, float]]:
        peaks = (each.peak(time - r, time + r) for each, r in zip(series, reaches[anchor], strict=True))
        return [(at, height / level) for (at, height), level in zip(peaks, levels, strict=True)]

    def judged(anchor: int, time: float) -> Candidate:
        peaks = coincident(anchor, time)
        rows = zip(series, peaks, levels, strict=True)
        powers = [_reweighted(top, each.at(at)[1] / level) for each, (at, top), level in rows]
        return Candidate([at for at, _ in peaks], powers)

    clear = 28 + 8 * count  # Gaussian noise reaches this within the span about once in a thousand tries
    outside = [
        (anchor, time)
        for anchor, each in enumerate(series)
        for time in _peaks(each, span, _LEAST_PEAK * levels[anchor], 2 * EARTH_LIGHT_TIME + width)
        if abs(time) > own and sum(height for _, height in coincident(anchor, time)) > clear
    ]
    if not outside:
        return None
    best = max((judged(*peak) for peak in outside), key=lambda candidate: candidate.power)
    if best.power < clear:
        return None
    rivals = (judged(anchor, each.peak(-own, own)[0]) for anchor, each in enumerate(series))
    here = max(rivals, key=lambda candidate: candidate.power)
    name, snr = list(filters)[best.loudest], math.sqrt(best.powers[best.loudest])
    convincing = _outweighs(best, here, clear)
    if convincing is None:
        return None
    return Finding(round(best.time, 4), name, snr, convincing, abs(best.time) > 2 * own)


def _outweighs(best: Candidate, here: Candidate, clear: float) -> bool | None:
    """Whether to leave the trigger's own peak for this one, or None if it is not even worth a word."""
    if abs(best.time - here.time) < 2 * EARTH_LIGHT_TIME:  # one signal, astride the prior's edge
        return best.power >= here.power or None
    if best.power <= here.power:
        stray = best.powers[best.loudest] > _STRAY and here.powers[best.loudest] < _LEAST_PEAK
        return False if stray else None
    # A glitch is in one detector. It may take the map only from a time that holds no more than noise does.
    count = len(best.powers)
    witnessed = best.power - max(best.powers) > 10 + 4 * count
    return here.power < (clear if witnessed else 10 + 7 * count)


def report_finding(found: Finding, gps_ns: int) -> None:
    side = "after" if found.time > 0 else "before"
    where = f"{abs(found.time):.3f} s {side} the trigger, at GPS {rough_gps(gps_ns, found.time)}"
    if found.convincing and not found.far:
        log.info("The signal peaks %s.", where)
    elif found.convincing:
        warn(
            "time-shifted",
            f"The signal lies {where}, so the map is made there. Check the trigger's time and masses, "
            "or pass --no-find-signal to keep its time.",
        )
    else:
        warn(
            "louder-peak",
            f"{found.detector} has a louder peak, of SNR {found.snr:.1f}, {where}. It may be a glitch, so "
            "the map keeps the trigger's time. If it is the signal, correct that time or the strain's.",
        )


def _peaks(matched: Matched, span: tuple[float, float], least: float, apart: float) -> list[float]:
    """The times of the highest peaks above `least`, at least these seconds apart."""
    times, values = matched.between(*span)
    found: list[float] = []
    while len(found) < _PEAKS and values.max() > least:
        found.append(float(times[values.argmax()]))
        values[np.abs(times - found[-1]) < apart] = 0
    return [time for time in found if span[0] < time < span[1]]


def _reweighted(power: float, chi_squared: float) -> float:
    """The square of the searches' reweighted SNR (Babak et al., arXiv:1208.3491), sparing likely values."""
    excess = max(chi_squared / (1.5 * DEGREES), 1.0)
    return float(power / ((1 + excess**3) / 2) ** (1 / 3))
