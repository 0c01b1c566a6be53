"""The package's own C libraries. Building them is optional, and each has a twin in NumPy."""

import ctypes
from functools import cache
from importlib.util import find_spec
from typing import Any


@cache
def compiled_library(module: str) -> ctypes.CDLL | None:
    """None if it was not built, or cannot be loaded here."""
    spec = find_spec(module)
    try:
        return ctypes.CDLL(spec.origin) if spec else None
    except OSError:
        return None


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    """A structure's members of one type, from their names between blanks."""
    return [(name, kind) for name in names.split()]


def address(array: Any) -> int:
    """Where a NumPy array's values start. The caller must keep the array alive while a library uses it."""
    if not array.flags.c_contiguous:
        raise ValueError("the C libraries need contiguous arrays")
    return array.__array_interface__["data"][0]
