"""The package's own C libraries. Building them is optional, and each has a twin in NumPy."""

import ctypes
from functools import cache
from importlib.util import find_spec


@cache
def compiled_library(module: str) -> ctypes.CDLL | None:
    """None if it was not built, or cannot be loaded here."""
    spec = find_spec(module)
    try:
        return ctypes.CDLL(spec.origin) if spec else None
    except OSError:
        return None
