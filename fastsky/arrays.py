"""Short names for array types."""

from typing import Any

import numpy as np

Reals = np.ndarray[Any, np.dtype[np.floating[Any]]]
Complexes = np.ndarray[Any, np.dtype[np.complexfloating[Any, Any]]]
Integers = np.ndarray[Any, np.dtype[np.integer[Any]]]
Booleans = np.ndarray[Any, np.dtype[np.bool_]]
