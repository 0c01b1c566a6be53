"""Toeplitz systems. SciPy's solver takes longer to import than a whole run takes."""

import ctypes

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.libraries import address, compiled_library


def solve_toeplitz(column: Reals, target: Reals) -> Reals:
    """Levinson's recursion, for the symmetric and positive definite matrix with this first column."""
    rows = np.zeros((5, len(column)))
    backwards, wanted, forward, reverse, solution = rows
    backwards[:], wanted[:] = column[::-1], target
    forward[0], reverse[-1], solution[0] = 1.0, 1.0, target[0] / column[0]
    if library := compiled_library("fastsky.dsp._levinson"):
        library.fastsky_levinson(ctypes.c_ssize_t(len(column)), ctypes.c_void_p(address(rows)))
    else:
        _recur(*rows)
    return solution


def _recur(backwards: Reals, target: Reals, forward: Reals, reverse: Reals, solution: Reals) -> None:
    """The twin of csrc/levinson.c. `forward` is the prediction filter, and `reverse` its mirror image."""
    count, error = len(target), backwards[-1]
    for order in range(1, count):
        row, backward = backwards[count - 1 - order : count - 1], reverse[count - 1 - order :]
        reflection = -(row @ forward[:order]) / error
        error *= 1 - reflection * reflection
        forward[: order + 1] += reflection * backward
        backward[:] = forward[order::-1]
        solution[: order + 1] += (target[order] - row @ solution[:order]) / error * backward
