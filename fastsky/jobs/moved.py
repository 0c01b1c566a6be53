"""Where the names in the pickles of earlier releases live now."""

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


def moved(module: str) -> str:
    package, _, rest = module.partition(".")
    return f"fastsky.{_MODULES[rest]}" if package == "fastsky" and rest in _MODULES else module
