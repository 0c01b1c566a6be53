"""A coherent maximum-likelihood fit of masses and aligned spins, starting from the trigger's template."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fastsky.arrays import Reals
from fastsky.conditioning.data import ConditionedData
from fastsky.event import NANOSECONDS
from fastsky.likelihood.overlaps import matched_filter
from fastsky.models.bestfit import best_fit
from fastsky.models.family import Carrier
from fastsky.models.heterodyne import Heterodyne
from fastsky.models.masses import MassPrior
from fastsky.models.panels import Panels
from fastsky.models.patch import Patch, Quadratic
from fastsky.notices import log

if TYPE_CHECKING:
    from fastsky.settings import Settings

_PASSES = 4  # each finds the source's place afresh, then fits the masses and spins
_SETTLED = 0.5  # a pass that adds less to ln L is the last
_SCATTER = (0.7, 1.5, 3.0)  # first try templates as far off as the errors would be at these SNRs
_CLIMBERS = 3
_TETHER = np.array([0.0, 0.4, 0.0, 0.1])  # ln L paid per squared distance from the trigger's template
_OFF_CENTRE = 0.5  # of the time prior's half width: the prior follows a peak that lies further out


def refine(data: ConditionedData, settings: "Settings") -> ConditionedData:
    """The data with the best-fitting template, and with time zero moved if that template peaks elsewhere."""
    rng = np.random.default_rng([settings.sampler.seed, 1])
    prior, panels = MassPrior.around(data.template, settings.model), Panels.over(data.band)
    point, template, moved = prior.centre, data.template, data
    snrs = []
    for attempt in range(_PASSES):
        carrier = Carrier.of(template, data.band)
        fit = best_fit(matched_filter(moved, carrier.waveform, settings.prior.time_window, 0.1), rng)
        heterodyne = Heterodyne.of(moved, fit, carrier, prior, panels)
        before = heterodyne.shapes(point[None])
        snrs.append(fit.snr)
        # A quiet signal's likelihood has side peaks, so the second pass looks around again.
        starts = _scatter(point, heterodyne, rng) if attempt < 2 else point[None]
        point = _best(np.array([point, *(_climb(start, heterodyne, rng) for start in starts)]), heterodyne)[0]
        after = heterodyne.shapes(point[None])
        template = prior.template_at(point)
        peak = (moved.gps_ns - data.gps_ns) / NANOSECONDS + fit.time + float(after.delays[0])
        moved = _moved(data, peak) if abs(peak) > _OFF_CENTRE * settings.prior.time_window else data
        if after.log_likelihood[0] - before.log_likelihood[0] < _SETTLED:
            break
    log.info("Refined the template from SNR %.2f to %.2f", snrs[0], np.sqrt(2 * after.log_likelihood[0]))
    return replace(moved, template=template)


def _scores(points: Reals, heterodyne: Heterodyne) -> Reals:
    """ln L, less a slight pull that keeps what the data do not measure near the trigger's values."""
    return heterodyne.shapes(points).log_likelihood - (points - heterodyne.prior.centre) ** 2 @ _TETHER


def _best(points: Reals, heterodyne: Heterodyne) -> tuple[Reals, float]:
    scores = _scores(points, heterodyne)
    return points[scores.argmax()], float(scores.max())


def _scatter(point: Reals, heterodyne: Heterodyne, rng: np.random.Generator) -> Reals:
    """Where to climb from: the point, and the best of templates strewn around it, well apart."""
    model, prior = Quadratic.at(point, heterodyne), heterodyne.prior
    metric = replace(model, fisher=model.fisher / max(model.snr, 1) ** 2)
    patches = [Patch.of(metric, prior, snr**2, reach=0.3, climb=0) for snr in _SCATTER]
    points = np.vstack([patch.draw(80, prior, rng)[0] for patch in patches])
    scores, starts = _scores(points, heterodyne), [point]
    while len(starts) < _CLIMBERS and np.isfinite(scores).any():
        starts.append(points[scores.argmax()])
        near = replace(patches[-1], centre=starts[-1]).log_density(np.vstack([starts[-1], points]))
        scores[near[1:] > near[0] - 2] = -np.inf
    return np.array(starts)


def _climb(point: Reals, heterodyne: Heterodyne, rng: np.random.Generator) -> Reals:
    """Gauss-Newton steps, each tried at several lengths and jittered so that it can slide along a bound."""
    prior, score, failures = heterodyne.prior, -np.inf, 0
    for _ in range(15):
        model = Quadratic.at(point, heterodyne)
        patch = Patch.of(model, prior, sharpness=10.0, reach=0.05 / 2**failures, climb=1)
        tries = [patch.towards(point, fraction) for fraction in (0, 0.5, 0.85)]
        centres = np.array([one.centre for one in tries])
        jittered = (one.draw(4, prior, rng)[0] for one in tries)
        point, new_score = _best(np.vstack([point, centres[prior.holds(centres)], *jittered]), heterodyne)
        failures += new_score < score + 0.02
        score = new_score
        if failures == 2:
            break
    return point


def _moved(data: ConditionedData, seconds: float) -> ConditionedData:
    """The same data with a later time zero."""
    nanoseconds = round(seconds * NANOSECONDS)
    turn = np.exp(2j * np.pi * (nanoseconds / NANOSECONDS) * data.band.frequencies)
    return replace(data, gps_ns=data.gps_ns + nanoseconds, strain=data.strain * turn)
