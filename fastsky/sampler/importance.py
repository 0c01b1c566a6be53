"""Importance weights of draws: how many count, and which to keep."""

import numpy as np

from fastsky.core.arrays import Integers, Reals


def normalised(log_weights: Reals) -> Reals:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_count(weights: Reals) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def flattened(weights: Reals, least: float, prior: Reals | float = 1.0, power: float = 1.0) -> Reals:
    """The weights, summing to 1, with the likelihood's power lowered until about `least` points count."""
    ratio = weights / prior
    for _ in range(16):
        flat = prior * (ratio / ratio.max()) ** power
        if effective_count(flat) >= least:
            break
        power *= 0.7
    return flat / flat.sum()


def tempered(log_weights: Reals, least: float) -> Reals:
    """The weights, summing to 1, raised to the highest power up to 1 at which `least` points count."""
    if effective_count(weights := normalised(log_weights)) >= least:
        return weights
    low, high = -12.0, 0.0  # ln of the power
    for _ in range(8):
        middle = (low + high) / 2
        enough = effective_count(normalised(np.exp(middle) * log_weights)) >= least
        low, high = (middle, high) if enough else (low, middle)
    return normalised(np.exp(low) * log_weights)


def systematic(chance: Reals, count: int, rng: "np.random.Generator") -> Integers:
    """This many indices, in order, each as often as its chance calls for to within one."""
    index = np.searchsorted(np.cumsum(chance), (rng.random() + np.arange(count)) / count)
    return np.minimum(index, np.flatnonzero(chance)[-1])


def thin(log_weights: Reals, count: int, rng: "np.random.Generator") -> tuple[Integers, Reals]:
    """Keep about `count` realisations, the heavier ones more surely; and give ln of each one's chance.

    Dividing each survivor's share of the prior by its chance leaves no bias, whatever the weights.
    """
    weights = np.exp(log_weights - log_weights.max())
    weights += 0.1 * weights.mean()  # the weights are noisy, so none is ruled out
    chance = weights * count / weights.sum()
    for _ in range(20):
        chance = np.minimum(chance * count / chance.sum(), 1)
    keep = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0) > 0)
    return keep, np.log(chance[keep])
