"""How far the noise near the trigger has drifted from its PSD (Zackay et al., arXiv:1908.05644)."""

import math

import numpy as np

from fastsky.conditioning.matched import Matched
from fastsky.conditioning.stream import Stream
from fastsky.core.event import Template
from fastsky.waveforms import chirp

_REACHES = (2.0, 0.75)  # seconds on each side of the trigger: noise swells for seconds, and also flares
_SIGNAL = 0.1  # seconds on each side that are left to the signal
_CLIP = 16.0  # of |z|^2, so that one glitch or side lobe counts for little
_LEAK = 0.03  # of a signal's SNR^2: what a search's template may leave of it, at a match of 98.5%
_FEWEST = 30  # independent values
_LULLS = (0.1, 0.7)  # a milder one is left alone: it costs a little area, and no source
_USUAL = 0.1  # the standard deviation of ln variance in real data


def drift(stream: Stream, template: Template, matched: Matched, threshold: float) -> float:
    """The variance of the residual's SNR series near the trigger, or 1 unless it clearly differs from 1.

    The correction comes in over one standard deviation, from `threshold` on. With 0, it is always made.
    """
    if not stream.holds_noise():
        return 1.0
    if threshold and _factor(stream, template, matched, threshold, 0.0) == 1:
        return 1.0  # steady even with the signal in it, so the residual's transform is spared
    guard = _guard(matched)
    time, power = matched.peak(-guard, guard)
    return _factor(stream, template, matched.residual(time), threshold, _LEAK * power)


def _guard(matched: Matched) -> float:
    return max(_SIGNAL, 2 / matched.bandwidth)


def _factor(stream: Stream, template: Template, matched: Matched, threshold: float, leak: float) -> float:
    """`leak` is the SNR^2 that the signal may have left."""
    if not threshold:
        variance, count = _variance(stream, template, matched, math.inf, leak)
        return float(variance ** (count / (count + _USUAL**-2)))
    factor, strongest = 1.0, threshold
    for reach in _REACHES:
        variance, count = _variance(stream, template, matched, reach, leak)
        # The cube root of a gamma variate is nearly normal.
        deviations = 3 * math.sqrt(count) * abs(variance ** (1 / 3) - 1)
        if deviations > strongest and not _LULLS[1] < variance < 1:
            factor, strongest = variance ** min(deviations - threshold, 1.0), deviations
    return factor


def _variance(
    stream: Stream, template: Template, matched: Matched, reach: float, leak: float
) -> tuple[float, float]:
    """The variance within these seconds of the trigger, and how many independent values it rests on."""
    lowest = (stream.band.first + matched.bins_below(0.02)) * stream.band.step
    first, last = stream.segment.untapered
    # Between these times the whole template lies in the data.
    start = first - chirp.start_time(template, lowest)
    end = last - chirp.end_time(template, stream.segment.f_high)
    times, values = matched.between(max(start, -reach), min(end, reach))
    values = values[np.abs(times) > _guard(matched)]
    count = len(values) / matched.rate * stream.band.step / float(matched.shares @ matched.shares or math.inf)
    if count < _FEWEST:
        return 1.0, 0.0
    variance = float(np.minimum(values, _CLIP * max(float(values.mean()) / 4, 1.0)).mean()) / 2
    if variance > 1:
        return max(variance - leak / (2 * count), 1.0), count
    # A gate lowers the variance, and is allowed for apart.
    gated = any(first < (hole[0] + hole[1]) / 2 < last for hole in stream.holes)
    return (1.0, 0.0) if gated or variance < _LULLS[0] else (variance, count)
