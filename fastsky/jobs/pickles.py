"""Reads the pickles that earlier releases queued, so that a DAG from before an upgrade still runs."""

import pickle
from dataclasses import MISSING, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from fastsky.core.errors import InputError
from fastsky.jobs.ledger import Job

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


def read_pickled(path: Path, prefix: str) -> Any:
    """The workload. Names that have moved are found, and new fields of dataclasses take their defaults."""
    with path.open("rb") as file:
        file.readline()  # names the release
        reader = _Unpickler(file)
        try:
            workload = reader.load()
        except (EOFError, pickle.UnpicklingError):
            raise InputError(f"{path} is damaged. Run `fastsky condor` again.") from None
    jobs = [Job.from_fields(vars(job)) for job in workload.jobs]
    for each in reader.memo.copy().values():  # every object that was made
        if is_dataclass(each) and not isinstance(each, type):
            for field in fields(each):
                if field.default_factory is not MISSING and not hasattr(each, field.name):
                    object.__setattr__(each, field.name, field.default_factory())
    if prefix and workload.relocate:
        jobs = [replace(job, payload=workload.relocate(job.payload, prefix)) for job in jobs]
    return replace(workload, jobs=jobs)
