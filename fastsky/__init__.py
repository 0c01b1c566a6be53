"""Exact gravitational-wave sky maps in under a second.

The names in ``__all__`` are the public API. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "localize": "pipeline",
    "Localization": "localization",
    "SkyMap": "skymap.skymap",
    "Settings": "settings",
    "load_settings": "settings",
    "read_event": "io.event",
    "write_results": "api.results",
    "to_bytes": "api.results",
    "Event": "core.event",
    "Trigger": "core.event",
    "Template": "core.event",
    "Strain": "core.event",
    "Spectrum": "core.event",
    "FastLikelihood": "api.likelihood",
    "InputError": "core.errors",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "bayestar":
        return import_module("fastsky.bayestar")
    if name not in _HOMES:
        raise AttributeError(f"module 'fastsky' has no attribute {name!r}")
    return getattr(import_module(f"fastsky.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
