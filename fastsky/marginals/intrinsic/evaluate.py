"""From draws to their overlaps with the data, on every core."""

import math
from dataclasses import replace

import numpy as np

from fastsky.binaries.relative_binning import RelativeBinning
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.forks import for_each, shared_array
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import Curves

_PIECE = 70, 40  # draws in one piece of work, for the dominant mode and for the other models
# A draw far from the reference can miss this share of its own power. Its norm is then meaningless, and could
# make any SNR out of noise. It is taken as no signal.
_UNRESOLVED = 0.1
_SILENT = 1e-6  # (h|h) at 1 Mpc of a draw that is no signal: nothing to the likelihood, but safe to divide by


def evaluate(
    binning: RelativeBinning,
    parameters: Reals,
    curves: Curves,
    fit: CurveFit,
    out: tuple[Complexes, Complexes],
    processes: int,
) -> tuple[Reals, Reals, Curves]:
    """Fill shared series and Gram matrices.

    Returns each draw's delay, the variance of its error in ln L, and the curves as used: for the dominant
    mode, a draw's calibration is moved to where it suits that draw's masses and spins.
    """
    (series, gram), frequencies, count = out, binning.panels.frequencies, len(parameters)
    size = _PIECE[not binning.model.layout.dominant]
    delays, errors = shared_array((2, count))
    guide = None
    if curves.calibration is not None and binning.model.layout.dominant:
        guide = replace(binning, data=fit.data)
        fit = fit.on(
            binning.panels, binning.reference.power * fit.data.weights / (binning.data.weights + 1e-300)
        )
        steps = shared_array(curves.calibration.shape)
    binning = binning.ready()

    def work(piece: int) -> None:
        rows = slice(piece * size, (piece + 1) * size)
        own, ratios = curves.take(rows), binning.ratios(parameters[rows])
        if guide and fit.calibration and fit.calibration_mean is not None:
            residuals = guide.fitted(guide.aligned(ratios)[0])[1]
            steps[rows] = fit.calibration.solve(residuals) - fit.calibration_mean
            own = own.recalibrated(steps[rows])
        gain = own.gain(frequencies)
        ratios, delays[rows] = binning.aligned(ratios, gain if own.calibration is not None else None)
        errors[rows] = binning.errors(ratios).sum(axis=1)
        ratios[:, errors[rows] > _UNRESOLVED * binning.reference.fit.snr**2] = 0
        found = binning.overlaps(ratios, gain, own.scale(frequencies), series[rows])
        found[~found.any(axis=(1, 2, 3))] = _SILENT * np.eye(gram.shape[-1])
        gram[rows] = found

    for_each(work, math.ceil(count / size), processes)
    return delays, errors, curves.recalibrated(steps) if guide else curves
