"""Pools batches of realisations, when too few of one batch carry weight."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.notices import log, warn
from fastsky.likelihood.target import Target
from fastsky.sampler.chains import survey
from fastsky.sampler.importance import effective_count, normalised, thin
from fastsky.sampler.problem import MAX_OUTCOMES
from fastsky.settings import Settings

_MOST_BATCHES = 8
_MOST_KEPT = MAX_OUTCOMES // _MOST_BATCHES - 1  # of one batch
_TOO_FEW = 100  # effective realisations
_ARRAYS = ("series", "gram", "log_prior", "log_noise")


def enough_realisations(
    batch: Callable[[], Target], enough: float, settings: Settings, rng: np.random.Generator
) -> Target:
    """Independent batches, each thinned to its heavier quarter, until this many realisations carry weight."""
    kept: list[Target] = []
    pooled = np.empty(0)
    for _ in range(_MOST_BATCHES):
        target = batch()
        log_weights = survey(target, settings.prior, settings.sampler).log_weights
        pooled = np.append(pooled, log_weights)
        effective = effective_count(normalised(pooled))
        if effective >= enough and not kept:
            return target
        kept.append(_survivors(target, *thin(log_weights, min(len(log_weights) // 4, _MOST_KEPT), rng)))
        del target  # its series are most of the memory
        if effective >= enough:
            break
    log.info("%d of %d realisations carry weight", effective, len(pooled))
    if effective < min(_TOO_FEW, enough):
        warn(
            "few-draws",
            f"Only {effective:.0f} realisations carry weight, so the map may be too narrow. "
            "Raise model.realisations.",
        )
    return _joined(kept)


def _survivors(target: Target, index: Integers, log_chance: Reals) -> Target:
    arrays = {name: values[index] for name in _ARRAYS if (values := getattr(target, name)) is not None}
    arrays["log_prior"] -= log_chance
    return replace(
        target, parameters={name: values[index] for name, values in target.parameters.items()}, **arrays
    )


def _joined(targets: list[Target]) -> Target:
    """One target in which each of these has an equal share of the prior."""
    first = targets[0]
    names = [name for name in _ARRAYS if getattr(first, name) is not None]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in targets]) for name in names
    }
    arrays["log_prior"] -= np.log(len(targets))
    table = {name: np.concatenate([each.parameters[name] for each in targets]) for name in first.parameters}
    return replace(
        first, parameters=table, model={**first.model, "realisations": len(arrays["series"])}, **arrays
    )
