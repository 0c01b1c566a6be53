"""Whether the same binary with other masses fits the data much better than the trigger's template.

Multiplying both masses by s turns h(f) into h(s f), up to a constant. So every rival is read off the
template's own amplitude and phase, and filtered on a few hundred sums of the data against that phase.
"""

import math

import numpy as np

from fastsky.conditioning.arrivals import light_travel_times
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.dsp.band import fast_length, padded_ifft, phasor

_NODES = 320
_STEPS = 14  # on each side of the template
FAR_REACH = 4  # times as many, at most
_PHASE_STEP = 0.7  # radians rms between rivals: one midway loses 12% of its SNR^2
_LONGEST_STEP = 0.07  # in ln s


def best_rival(data: ConditionedData, far: bool = False) -> tuple[float, float, float]:
    """The best factor on the masses, its network SNR^2, and the template's own by the same measure.

    `far` looks up to FAR_REACH times further, within a factor of e.
    """
    frequencies, waveform = data.band.frequencies, data.waveform
    size = np.abs(waveform)
    # What came t seconds before time zero turns by t / period from bin to bin, and t is over -1.
    turns = np.angle(waveform[1:] * waveform[:-1].conj())
    phase = np.append(0.0, np.cumsum(np.where(turns < -2 * np.pi * data.band.step, turns + 2 * np.pi, turns)))

    inspiral = np.cumsum(data.weights.sum(axis=0) / (frequencies * frequencies))
    width = max(int(np.searchsorted(inspiral, 0.97 * inspiral[-1])) // _NODES, 1) | 1
    count = min(_NODES, data.band.count // width)
    used, centres = slice(count * width), slice(width // 2, count * width, width)
    carrier = np.where(size[used] > 0, waveform[used].conj() / (size[used] + 1e-300), 0.0)
    sums = (data.strain[:, used] * data.weights[:, used] * carrier).reshape(-1, count, width).sum(axis=2)
    weights = (data.weights[:, used] * (size[used] > 0)).reshape(-1, count, width).sum(axis=2)
    nodes, power = frequencies[centres], weights.sum(axis=0) * size[centres] ** 2
    if count < 16 or not power.any():
        return 1.0, 0.0, 0.0

    slope = _without_line(nodes * np.gradient(phase[centres], nodes), nodes, power)  # of the phase, by ln s
    step = min(_PHASE_STEP / math.sqrt(power @ slope**2 / power.sum() + 1e-30), _LONGEST_STEP)
    steps = min(FAR_REACH * _STEPS, int(1 / step)) if far else _STEPS
    scales = np.exp(step * np.arange(-steps, steps + 1))
    scaled = np.outer(scales, nodes)
    amplitudes = np.interp(scaled, frequencies, size, 0.0, 0.0)  # (rival, node)
    lag = np.interp(scaled, frequencies, phase) - phase[centres]
    norms = np.sqrt(weights @ (amplitudes * amplitudes).T) + 1e-300  # (detector, rival)
    terms = sums[:, None] * (amplitudes * phasor(-lag)) / norms[..., None]

    length = fast_length(3 * count)
    series = padded_ifft(terms * math.sqrt(length), length)
    # Further from the trigger than this, the sums lose the signal.
    sizes = np.abs(series[..., np.arange(-length // 4, length // 4)]).astype(float)
    network = _coincident(sizes**2, data.detectors, length * width * data.band.step).max(axis=1)
    return float(scales[network.argmax()]), float(network.max()), float(network[steps])


def _without_line(values: Reals, nodes: Reals, weights: Reals) -> Reals:
    """Less the part that a change of time and phase takes up."""
    weights = weights / weights.sum()
    nodes, values = nodes - weights @ nodes, values - weights @ values
    return values - nodes * (weights @ (nodes * values)) / (weights @ nodes**2 + 1e-30)


def _coincident(power: Reals, detectors: tuple[str, ...], rate: float) -> Reals:
    """The sum over detectors of (detector, rival, time), in blocks that any one signal's peaks share."""
    block = math.ceil(float(light_travel_times(detectors).max()) * rate) + 1
    blocks = np.maximum.reduceat(power, np.arange(0, power.shape[2], block), axis=2)
    return np.maximum(blocks, np.roll(blocks, 1, axis=2)).sum(axis=0)
