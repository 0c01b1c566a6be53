"""A coherent maximum-likelihood fit of masses and aligned spins, starting from the trigger's template."""

from dataclasses import replace

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.event import NANOSECONDS
from fastsky.core.notices import log
from fastsky.core.records import record
from fastsky.dsp.panels import Panels
from fastsky.likelihood.overlaps import matched_filter
from fastsky.marginals.intrinsic.aligned_waveforms import Carrier
from fastsky.marginals.intrinsic.bounds import QUIET, scouts, widest
from fastsky.marginals.intrinsic.prior import MassPrior
from fastsky.marginals.intrinsic.proposal import MixtureComponent, Quadratic
from fastsky.marginals.intrinsic.relative_binning import Heterodyne
from fastsky.models.best_fit import best_fit
from fastsky.settings import Settings

_PASSES = 4  # each finds the source's place afresh, then fits the masses and spins
_SETTLED = 0.5  # a pass that adds less to ln L is the last
# Templates are tried as far off as the errors would be at these SNRs: at first, and once near the peak.
_FAR, _NEAR = (0.7, 1.5, 3.0), (1.5, 3.0, 6.0)
_CLIMBERS = 4
_HASTY = 3  # steps of a climb that only tests the template
_LITTLE_GAIN = 1.06  # a factor in ln L, which is the 3% in SNR that a bank may lose
_TETHER = np.array([0.0, 0.4, 0.0, 0.1])  # ln L paid per squared distance from the trigger's template
_PRIOR_SLOPE = np.array([4.5, 0.0, 0.0, 0.0])  # of what the prior adds to a quiet signal's score, roughly
_OFF_CENTRE = 0.5  # of the time prior's half width: the prior follows a peak that lies further out


@record
class _Candidate:
    point: Reals
    score: float
    peak: float  # its time at the geocentre, seconds from the trigger


def refine(data: ConditionedData, settings: Settings) -> ConditionedData:
    """The data with the best-fitting template, and with time zero moved if that template peaks elsewhere."""
    rng = np.random.default_rng([settings.sampler.seed, 1])
    prior = widest(MassPrior.around(data.template, settings.model), data, settings)
    panels = Panels.over(data.band)

    def centred(candidate: _Candidate) -> ConditionedData:
        far = abs(candidate.peak) > _OFF_CENTRE * settings.prior.time_window
        template = prior.template_at(candidate.point)
        return replace(_moved(data, candidate.peak) if far else data, template=template)

    def locate(candidate: _Candidate) -> tuple[Heterodyne, float]:
        """The likelihood around where this candidate puts the source, and the source's time."""
        own = centred(candidate)
        carrier = Carrier.of(own.template, data.band)
        fit = best_fit(matched_filter(own, carrier.waveform, settings.prior.time_window, 0.1), rng)
        time = fit.time + (own.gps_ns - data.gps_ns) / NANOSECONDS
        return Heterodyne.of(own, fit, carrier, prior, panels), time

    draws_follow = "intrinsic" in settings.model.marginals()
    best = _Candidate(prior.centre, 0.0, 0.0)
    for attempt in range(_PASSES):
        here = locate(best)
        quiet = 2 * _judged(best.point, *here).score < QUIET**2
        before = _judged(best.point, *here, quiet)
        starts = _scatter(best.point, here[0], _NEAR if attempt and not quiet else _FAR, quiet, rng)
        if draws_follow and not (quiet or attempt):
            # They need only start on the right peak. If little can be gained, the template is on it.
            hasty = (_judged(_climb(start, here[0], quiet, rng, _HASTY), *here) for start in starts[:2])
            near = max(hasty, key=lambda candidate: candidate.score)
            if near.score < _LITTLE_GAIN * before.score:
                return centred(near)
        found = []
        for index, start in enumerate(starts):
            # A quiet signal's place is fitted to the noise as much as to the signal, so rivals get their own.
            there = locate(_judged(start, *here)) if index and quiet else here
            found.append(_judged(_climb(start, there[0], quiet, rng), *there, quiet))
        best = max(found, key=lambda candidate: candidate.score)
        log.info("Refining: the fit gains %.2f in ln L", best.score - before.score)
        if attempt and best.score - before.score < _SETTLED:
            break
    return centred(best)


def _judged(point: Reals, heterodyne: Heterodyne, time: float, quiet: bool = False) -> _Candidate:
    delay = float(heterodyne.shapes(point[None]).delays[0])
    return _Candidate(point, float(_scores(point[None], heterodyne, quiet)[0]), time + delay)


def _scores(points: Reals, heterodyne: Heterodyne, quiet: bool) -> Reals:
    """ln L, less a slight pull that keeps what the data do not measure near the trigger's values.

    A quiet signal's likelihood can peak where the posterior has no mass, so there the prior has a say too:
    it goes as the chirp mass squared, times the volume in which the template is seen.
    """
    shapes = heterodyne.shapes(points)
    scores = heterodyne.log_likelihood(shapes) - (points - heterodyne.prior.centre) ** 2 @ _TETHER
    return scores + 2 * points[:, 0] + 1.5 * np.log(shapes.norms) if quiet else scores


def _best(points: Reals, heterodyne: Heterodyne, quiet: bool) -> tuple[Reals, float]:
    scores = _scores(points, heterodyne, quiet)
    return points[scores.argmax()], float(scores.max())


def _scatter(
    point: Reals, heterodyne: Heterodyne, snrs: tuple[float, ...], quiet: bool, rng: np.random.Generator
) -> Reals:
    """Where to climb from: the point, and the best of templates strewn around it, well apart."""
    model, prior = Quadratic.at(point, heterodyne), heterodyne.prior
    metric = replace(model, fisher=model.fisher / max(model.snr, 1) ** 2)
    components = [MixtureComponent.of(metric, prior, snr**2, reach=0.4, climb=0) for snr in snrs]
    drawn = [component.draw(240 if quiet else 60, prior, rng)[0] for component in components]
    for far in scouts(prior, point, model.snr):
        drawn.append(replace(components[0], centre=far).draw(30, prior, rng)[0])
    points = np.vstack(drawn)
    scores, starts = _scores(points, heterodyne, quiet), [point]
    while len(starts) < _CLIMBERS and np.isfinite(scores).any():
        starts.append(points[scores.argmax()])
        near = replace(components[-1], centre=starts[-1]).log_density(np.vstack([starts[-1], points]))
        scores[near[1:] > near[0] - 2] = -np.inf
    return np.array(starts)


def _climb(
    point: Reals, heterodyne: Heterodyne, quiet: bool, rng: np.random.Generator, steps: int = 15
) -> Reals:
    """Gauss-Newton steps, each tried at several lengths and jittered so that it can slide along a bound."""
    prior, score, failures = heterodyne.prior, -np.inf, 0
    for _ in range(steps):
        model = Quadratic.at(point, heterodyne)
        model = replace(model, gradient=model.gradient + quiet * _PRIOR_SLOPE)
        component = MixtureComponent.of(model, prior, sharpness=10.0, reach=0.05 / 2**failures, climb=1)
        tries = [component.towards(point, fraction) for fraction in (0, 0.5, 0.85)]
        centres = np.array([one.centre for one in tries])
        jittered = (one.draw(4, prior, rng)[0] for one in tries)
        points = np.vstack([point, centres[prior.holds(centres)], *jittered])
        point, new_score = _best(points, heterodyne, quiet)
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
