"""Bayes factors: is there a signal, and do the detectors agree on it?"""

import numpy as np

from fastsky.core.notices import warn
from fastsky.sampler.adapt import adapt
from fastsky.sampler.chains import Chains, survey
from fastsky.sampler.engine import Engine
from fastsky.sampler.problem import Problem
from fastsky.settings.prior import PriorSettings
from fastsky.settings.sampler import SamplerSettings

_DISAGREEMENT = -8  # a real source scores this low at most once in exp(8) = 3000 times
CLEAR_SIGNAL = 2  # ln Bayes factor against noise
_NODES = 12  # in each of four angles


def judge_signal(chains: Chains, prior: PriorSettings, settings: SamplerSettings) -> tuple[float, float]:
    """ln Bayes factors of signal against noise and of coherent against incoherent. Warns if either is low."""
    problem, target = chains.problem, chains.problem.target
    coherent = incoherent = reconciled = log_bsn = chains.tally.log_evidence
    if len(target.detectors) > 1:
        # Realisations fitted to the network would misjudge one detector alone, so both take just one.
        if target.time_shift is not None:
            coherent, incoherent = _of_best_fit(chains, prior, settings)
            reconciled = coherent
        elif target.plain is not None:
            coherent = survey(target.plain, prior, settings, 1000).log_evidence
            incoherent = _incoherent(Problem.of(target.plain, prior), prior, settings)
        else:
            incoherent = _incoherent(problem, prior, settings)
    log_bci = coherent - incoherent
    if log_bsn < CLEAR_SIGNAL:
        warn(
            "no-signal",
            f"The data show no clear signal of this template at this time (ln Bayes factor {log_bsn:.1f}), "
            "so the map is mostly the prior. Check the trigger's time and masses.",
        )
    elif max(coherent, reconciled) - incoherent < _DISAGREEMENT:  # calibration or spectrum may reconcile them
        warn(
            "incoherent",
            f"The detectors disagree: separate signals fit better than one source (ln Bayes factor "
            f"{-log_bci:.1f}). Do not trust the map; look for a glitch, a timing error or a wrong spectrum.",
        )
    return log_bsn, log_bci


def _of_best_fit(chains: Chains, prior: PriorSettings, settings: SamplerSettings) -> tuple[float, float]:
    """The coherent and incoherent ln evidences, with the masses, spins and curves of the likeliest draw."""
    problem, target, weights = chains.problem, chains.problem.target, chains.tally.realisation
    own = np.where(weights > 0.1 * weights.max(), np.log(weights + 1e-300) - problem.log_prior, -np.inf)
    best = int(own.argmax())
    alone = target.alone(best >> target.mirrored)  # one detector cannot tell the images apart
    incoherent = _incoherent(Problem.of(alone, prior, problem.table), prior, settings)
    # The target holds only the part of the time prior that the data allow.
    log_share = float(np.log(np.ptp(target.window) / np.ptp((target.plain or target).window)))
    coherent = chains.tally.log_evidence + float(own[best])
    return coherent + log_share, incoherent + len(target.detectors) * log_share


def _incoherent(problem: Problem, prior: PriorSettings, settings: SamplerSettings) -> float:
    target = problem.target
    if target.count == 1 and not target.orders:
        return incoherent_log_evidence(problem)

    def alone(detector: int) -> float:
        """Its copy of the series is freed before the next is made."""
        part = Problem.of(target.only(detector), prior, problem.table)
        return adapt(part, Engine.of(settings), 300)[1].log_evidence

    return sum(map(alone, range(len(target.detectors))))


def incoherent_log_evidence(problem: Problem) -> float:
    """The sum of each detector's own ln evidence, for a dominant-mode problem with one realisation.

    Alone, a detector sees only its arrival time and the size of its response, which are taken as independent.
    """
    midpoints = (np.arange(_NODES) + 0.5) / _NODES
    height, cosine = midpoints[:, None, None, None], midpoints
    azimuth, psi = np.pi / 2 * midpoints[:, None, None], np.pi * midpoints[:, None]
    antenna = ((1 + height**2) / 2 * np.cos(azimuth) + 1j * height * np.sin(azimuth)) * np.exp(1j * psi)
    response = np.hypot(antenna.real * (1 + cosine**2) / 2, antenna.imag * cosine).ravel()
    counts = np.bincount((16 * response).astype(int))
    log_response = np.log(np.bincount((16 * response).astype(int), response) / counts)

    total, (earliest, latest) = 0.0, problem.window
    for series, norms, geometry in zip(problem.series[0], problem.norms[0], problem.geometry, strict=True):
        sigma, times = np.sqrt(float(norms[0, 0])), np.arange(len(series))
        # The delay from the geocentre is uniform, which slopes the edges of the window.
        delay = float(np.linalg.norm(geometry[:3]))
        covered = np.minimum(times + delay, latest) - np.maximum(times - delay, earliest)
        prior = np.maximum(covered, 1e-9) / (2 * delay * (latest - earliest))
        snr = np.abs(series[:, 0]).astype(float) * (problem.series_scale / sigma)
        height = snr**2 / 2 + np.log(prior)
        near = np.flatnonzero(height > height.max() - 20)
        stride = len(near) // 300 + 1  # so many belong to a faint, smooth series
        near, height = near[::stride], height + np.log(stride)
        # The tensor's size, which is 1 for arms at a right angle.
        size = np.sqrt(2 * (geometry[3:6] ** 2).sum() + (geometry[6:] ** 2).sum())
        terms = height[near, None] + problem.table(snr[near, None], np.log(sigma * size) + log_response)[0]
        total += terms.max() + np.log((np.exp(terms - terms.max()) @ counts).sum() / counts.sum())
    return float(total)
