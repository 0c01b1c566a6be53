"""Short names for array types, and two small things that NumPy lacks."""

from typing import Any

import numpy as np

Reals = np.ndarray[Any, np.dtype[np.floating[Any]]]
Complexes = np.ndarray[Any, np.dtype[np.complexfloating[Any, Any]]]
Integers = np.ndarray[Any, np.dtype[np.integer[Any]]]
Booleans = np.ndarray[Any, np.dtype[np.bool_]]


def median(values: Reals) -> Reals:
    """The upper median along the last axis. NumPy's own would import numpy.ma, which is slow to load."""
    middle = values.shape[-1] // 2
    return np.partition(values, middle, axis=-1)[..., middle]


def runs(flags: Booleans) -> Integers:
    """The start and the end of each run of true values: (run, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
