"""From draws to their overlaps with the data, on every core."""

import math
from dataclasses import replace

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.runtime import allowed_threads
from fastsky.core.team import Team
from fastsky.marginals.curves.realisations import CurvePriors, Curves
from fastsky.marginals.intrinsic.pool import Pool
from fastsky.marginals.intrinsic.setup import Setup

_DOMINANT_PIECE, _OTHER_PIECE = 70, 40  # the most draws in one piece of work, by signal model
# A draw far from the reference can miss this share of its own power. Its norm is then meaningless, and could
# make any SNR out of noise. It is taken as no signal.
_UNRESOLVED = 0.1
_SILENT = 1e-6  # (h|h) at 1 Mpc of a draw that is no signal: nothing to the likelihood, but safe to divide by


class Evaluator:
    """Fills a pool's series and Gram matrices, for one set-up. Close it to end its processes."""

    def __init__(self, setup: Setup, pool: Pool) -> None:
        self.setup, self._pool = setup, pool
        binning, fit = setup.binning.ready(), setup.curves
        self._guide = None
        if fit.calibration and setup.dominant:
            power = binning.reference.power * fit.data.weights / (binning.data.weights + 1e-300)
            self._guide = replace(binning, data=fit.data), fit.on(binning.panels, power)
        self._team = Team(self._piece, len(pool.series), setup.settings.sampler.threads or allowed_threads())

    def __call__(self, parameters: Reals, curves: Curves, first: int) -> tuple[Reals, Reals, Curves]:
        """Fill the slots from the first on.

        Returns each draw's delay, the variance of its error in ln L, and the curves as used: for the
        dominant mode, a draw's calibration is moved to where it suits that draw's masses and spins.
        """
        count, most = len(parameters), _DOMINANT_PIECE if self.setup.dominant else _OTHER_PIECE
        pieces = 2 * math.ceil(count / (2 * most))  # even, since most have two cores
        size = math.ceil(count / pieces)
        task = parameters, replace(curves, priors=CurvePriors()), first, size  # the children have the priors
        delays, errors, used = zip(*self._team.map(task, math.ceil(count / size)), strict=True)
        return np.hstack(delays), np.hstack(errors), replace(Curves.joined(used), priors=curves.priors)

    def close(self) -> None:
        self._team.close()

    def _piece(self, task: tuple[Reals, Curves, int, int], index: int) -> tuple[Reals, Reals, Curves]:
        (parameters, curves, first, size), binning = task, self.setup.binning
        rows, frequencies = slice(index * size, (index + 1) * size), binning.panels.frequencies
        curves = replace(curves.take(rows), priors=self.setup.curves.priors)
        slots = slice(first + rows.start, first + rows.start + len(curves))
        ratios = binning.ratios(parameters[rows])
        if self._guide:
            guide, fit = self._guide
            assert fit.calibration and fit.calibration_mean is not None
            residuals = guide.fitted(guide.aligned(ratios)[0])[1]
            curves = curves.recalibrated(fit.calibration.solve(residuals) - fit.calibration_mean)
        gain = curves.gain(frequencies)
        ratios, delays = binning.aligned(ratios, gain if curves.calibration is not None else None)
        errors = binning.errors(ratios).sum(axis=1)
        ratios[:, errors > _UNRESOLVED * binning.reference.fit.snr**2] = 0
        gram = binning.overlaps(ratios, gain, curves.scale(frequencies), self._pool.series[slots])
        gram[~gram.any(axis=(1, 2, 3))] = _SILENT * np.eye(gram.shape[-1])
        self._pool.gram[slots] = gram
        return delays, errors, replace(curves, priors=CurvePriors())
