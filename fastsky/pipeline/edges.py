"""Whether the prior cuts the posterior off."""

import numpy as np

from fastsky.core.notices import warn
from fastsky.sampler.chains import Chains
from fastsky.sampler.draws import Draws
from fastsky.sampler.job import TIME
from fastsky.sampler.problem import Problem
from fastsky.settings.prior import PriorSettings

_TIME_RIM = 0.005  # of the window: a flat posterior has that share there
_DISTANCE_RIM = 1.05
_PILED = {"time": 0.025, "distance": 0.08}  # shares of the posterior in those rims


def check_time_edges(chains: Chains, prior: PriorSettings) -> None:
    target = chains.problem.target
    times = target.start + target.step * chains.states[TIME].ravel()
    rim = _TIME_RIM * max(target.window[1] - target.window[0], 2 * prior.time_window)
    for edge, sign, side in zip(target.window, (-1, 1), ("earlier", "later"), strict=True):
        # An edge inside the prior's own only leaves out times that the data have ruled out.
        if sign * edge >= prior.time_window - rim and np.mean(np.abs(times - edge) < rim) > _PILED["time"]:
            warn(
                "time-edge",
                f"The posterior is piled against the edge of the time prior, so the signal came {side} than "
                "the trigger says and the map is wrong. Correct the time, or raise prior.time_window.",
            )


def check_distance_edges(problem: Problem, draws: Draws) -> None:
    prior = problem.distance
    overlap = np.abs(draws.overlap) if problem.harmonics <= 1 else np.maximum(draws.overlap.real, 0)
    nearness = overlap / draws.norm * prior.unit  # one over the distance at which each draw fits best
    for piled, limit, flag in (
        (nearness * prior.farthest < _DISTANCE_RIM, prior.farthest, "Raise --max-distance"),
        (nearness * prior.nearest > 1 / _DISTANCE_RIM, prior.nearest, "Lower --min-distance"),
    ):
        if piled.mean() > _PILED["distance"]:
            warn(
                "distance-edge",
                f"The posterior is piled against the distance limit of {limit * prior.unit:.4g} Mpc, which "
                f"skews the distance and the map. {flag}, unless the source is known to lie within it.",
            )
