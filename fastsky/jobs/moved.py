"""Reads the pickles of earlier releases, so that a DAG which was queued before an upgrade still runs."""

import pickle
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, BinaryIO

_MODULES = {
    "batch.campaign": "validation.workload",
    "batch.ledger": "jobs.ledger",
    "batch.parts": "jobs.parts",
    "conditioning.settings": "settings.conditioning",
    "event": "core.event",
    "io.settings": "settings.input",
    "io.simple_trigger": "io.triggers.simple",
    "likelihood.settings": "settings.prior",
    "models.settings": "settings.model",
    "sampler.settings": "settings.sampler",
    "simulation.background": "validation.background",
    "simulation.bank": "validation.bank",
    "simulation.campaign": "validation.campaign",
    "simulation.detections": "validation.detections",
    "simulation.validate": "validation.run",
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package, _, rest = module.partition(".")
        if package == "fastsky" and rest in _MODULES:
            module = f"fastsky.{_MODULES[rest]}"
        return super().find_class(module, name)


def unpickle(file: BinaryIO) -> Any:
    """Names that have moved are found, and fields that dataclasses have gained take their defaults."""
    reader = _Unpickler(file)
    whole = reader.load()
    for each in reader.memo.copy().values():  # every object that was made
        if is_dataclass(each) and not isinstance(each, type):
            for field in fields(each):
                if field.default_factory is not MISSING and not hasattr(each, field.name):
                    object.__setattr__(each, field.name, field.default_factory())
    return whole
