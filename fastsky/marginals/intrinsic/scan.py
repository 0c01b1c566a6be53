"""A rough, wide search of masses and aligned spins for a signal with harmonics or precession.

The dominant mode alone is pulled aside by the other harmonics, and it can lock on to the wrong precession
harmonic. A climb from there can end on a side peak, so this looks further.
"""

from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.dsp.band import Band
from fastsky.dsp.timegrid import TimeGrid
from fastsky.likelihood.overlaps import precompute
from fastsky.marginals.intrinsic.aligned_waveforms import own_waveform, waveforms
from fastsky.marginals.intrinsic.prior import MassPrior, values_of
from fastsky.models.modes import QUADRUPOLE, Layout, fit_functions
from fastsky.models.precession import precession_angle
from fastsky.waveforms.generate import duration

_LOST_POWER = 1e-3  # of the dominant mode, above the top of the shortened band
_AFTER = 0.4  # seconds kept past the trigger
_REACH = np.array([0.2, 0.15, 0.3, 0.3])  # how far to scatter where the phase does not hold a point back
_SHARPNESS = (1.0, 2.0, 4.0, 8.0)  # each generation scatters as far as the errors would be at this SNR
_PARENTS, _CHILDREN = 5, 8


def shortened(data: ConditionedData) -> ConditionedData:
    """Nearly the same likelihood on far fewer bins: good for finding the way, and not for the map."""
    waveform = own_waveform(data.template, data.band.frequencies)
    power = np.cumsum(data.weights.sum(axis=0) * np.abs(waveform) ** 2)
    # Higher harmonics reach further.
    top = min(int(1.3 * np.searchsorted(power, (1 - _LOST_POWER) * power[-1])), data.band.count)
    factor = max(1, min(int(1 / data.band.step / (duration(data.template) + 2 * _AFTER)), top // 64))
    skip = -data.band.first % factor
    count = (top - skip) // factor
    kept = slice(skip, skip + count * factor)
    band = Band(data.band.step * factor, (data.band.first + skip) // factor, count)
    times = np.fft.ifft((data.weights * data.strain)[:, kept])
    after = int(_AFTER * band.step * count)
    filtered = np.fft.fft(np.hstack([times[:, :after], times[:, after - count :]])) * factor
    weights = data.weights[:, kept].reshape(len(times), count, factor).sum(axis=2)
    strain = np.divide(filtered, weights, out=np.zeros_like(filtered), where=weights > 0)
    return replace(data, band=band, strain=strain, weights=weights)


class Alignment:
    """The turn of the orbit and the delay that bring a nearby template's dominant mode into step."""

    def __init__(self, data: ConditionedData) -> None:
        low, high = data.band.frequencies[[0, -1]]
        self.template, self.frequencies = data.template, np.geomspace(low, high, 512)
        self.reference = own_waveform(data.template, self.frequencies)
        smooth = np.interp(self.frequencies, data.band.frequencies, data.weights.sum(axis=0))
        self.weights = smooth * self.frequencies

    def __call__(self, template: Template) -> tuple[float, float]:
        phase, weights = self.compare(values_of(template))
        if np.count_nonzero(weights) < 3:
            return 0.0, 0.0
        slope, offset = np.polyfit(self.frequencies, phase, 1, w=np.sqrt(weights))
        return -offset / 2, slope / (2 * np.pi)

    def compare(self, parameters: Reals) -> tuple[Reals, Reals]:
        """The phase gained over the reference at these values of NAMES, and each frequency's weight."""
        product = waveforms(self.template, parameters[None], self.frequencies)[0] * self.reference.conj()
        return np.unwrap(np.angle(product)), self.weights * np.abs(product)


def scan(data: ConditionedData, layout: Layout, prior: MassPrior, rng: np.random.Generator) -> list[Template]:
    """The two best templates found around the data's own, well apart."""
    align, centre = Alignment(data), prior.point_of(data.template)
    slopes, harmonic = _phase_slopes(align, prior, centre)
    grid = TimeGrid.covering((-0.03, 0.03), 0.5 / data.band.frequencies[-1])

    def spread(snr: float) -> Reals:
        return np.linalg.inv(snr**2 * slopes @ slopes.T + np.diag(_REACH**-2))

    leap = spread(10.0) @ slopes @ harmonic * 10.0**2
    parents: Reals = centre + np.outer([0, 1, -1, 2, -2], leap)
    points, scores = np.empty((0, 4)), np.empty(0)
    for snr in _SHARPNESS:
        steps = rng.multivariate_normal(np.zeros(4), spread(snr), (len(parents), _CHILDREN), method="eigh")
        children = np.vstack([*(parents[:, None] + steps), *([] if len(points) else [parents])])
        templates = [prior.nearest(child) for child in children]
        points = np.vstack([points, *map(prior.point_of, templates)])
        scores = np.append(scores, [_score(data, layout, one, align(one)[1], grid) for one in templates])
        parents = _apart(points[np.argsort(-scores)], np.linalg.inv(spread(3.0)))
    return [prior.nearest(point) for point in parents[:2]]


def _apart(points: Reals, metric: Reals) -> Reals:
    """The first few points that lie more than a unit from all before them, so that no one peak takes over."""
    kept: list[Reals] = []
    while len(points) and len(kept) < _PARENTS:
        kept.append(points[0])
        offsets = points - points[0]
        points = points[(offsets @ metric * offsets).sum(axis=1) > 1]
    return np.array(kept)


def _phase_slopes(align: Alignment, prior: MassPrior, centre: Reals) -> tuple[Reals, Reals]:
    """The phase's slopes (4, frequency) and the precession angle, whitened and free of time and phase."""
    step, weights = 1e-5, align.weights * np.abs(align.reference) ** 2
    changes = [align.compare(values)[0] / step for values in prior.parameters(centre - step * np.eye(4))]
    root = np.sqrt(weights / weights.sum())
    curves = np.vstack([np.negative(changes), precession_angle(align.template, align.frequencies)]) * root
    free = np.linalg.qr(np.column_stack([root, root * align.frequencies]))[0]
    curves -= curves @ free @ free.T
    return curves[:4], curves[4]


def _score(data: ConditionedData, layout: Layout, template: Template, delay: float, grid: TimeGrid) -> float:
    """SNR^2 with any mixture of the basis in each detector, which forgives the view."""
    if layout.precessing:  # the dominant mode's five functions are enough to find the way
        template, layout = replace(template, approximant=None), Layout(QUADRUPOLE, precessing=True)
    try:
        functions = fit_functions(template, data.band, layout)
    except InputError:
        return 0.0
    found = precompute(data, functions * np.exp(-2j * np.pi * delay * data.band.frequencies), grid)
    # The ridge keeps noise from being fitted by harmonics that are too faint to be seen.
    ridge = 0.02 * np.einsum("dkk->d", found.gram).real[:, None, None] * np.eye(len(functions)) + 1e-300
    power = (found.series.conj() * np.linalg.solve(found.gram + ridge, found.series)).real.sum(axis=1)
    return float(power.max(axis=1).sum())
