"""Importance weights of draws: how many count, and which to keep."""

import numpy as np

from fastsky.arrays import Integers, Reals


def normalised(log_weights: Reals) -> Reals:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_count(weights: Reals) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def thin(log_weights: Reals, count: int, rng: np.random.Generator) -> tuple[Integers, Reals]:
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
