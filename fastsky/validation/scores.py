"""Where a known source lies in a sky map. The definitions are those of ligo.skymap's crossmatch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from fastsky.core.arrays import Reals
from fastsky.core.masses import chirp_mass, effective_spin
from fastsky.observing.regions import Regions
from fastsky.skymap.skymap import SkyMap
from fastsky.source.parameters import effective_deformability


@dataclass(frozen=True)
class Score:
    """For reliable maps, each of the three probabilities is uniform from 0 to 1."""

    searched_prob: float  # of the cells at least as dense as the source's
    searched_prob_dist: float  # of distances below the source's
    searched_prob_vol: float  # of the points in space at least as dense as the source's
    searched_area: float  # deg^2
    area50: float
    area90: float


def parameter_ranks(samples: Mapping[str, Reals], truth: Mapping[str, Any]) -> dict[str, float]:
    """The share of the samples below the true value. What the samples lack was held at the truth's."""

    def derived(table: Mapping[str, Any]) -> dict[str, Any]:
        masses = table["mass1"], table["mass2"]
        return {
            "rank_distance": table["distance"],
            "rank_chirp_mass": chirp_mass(*masses),
            "rank_mass_ratio": np.minimum(*masses) / np.maximum(*masses),
            "rank_chi_eff": effective_spin(*masses, table["spin1z"], table["spin2z"]),
            "rank_inclination": table["inclination"],
            **({"rank_lambda_tilde": effective_deformability(table)} if "lambda1" in samples else {}),
        }

    true = derived(truth)
    return {
        name: float(np.mean(values < true[name])) for name, values in derived({**truth, **samples}).items()
    }


def _second_moment(mu: Reals, sigma: Reals, distance: Reals | float) -> Reals:
    """The integral of r^2 Normal(r; mu, sigma) from this distance outwards."""
    z = (distance - mu) / sigma
    normal = np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    return (mu**2 + sigma**2) * ndtr(-z) + sigma * (mu + distance) * normal


def score(skymap: SkyMap, ra: float, dec: float, distance: float) -> Score:
    """Angles are in radians, and the distance in Mpc. The distance integrals are done in closed form."""
    regions = Regions(skymap)
    (cell,) = regions.find(np.array([ra]), np.array([dec]))

    fitted = np.isfinite(skymap.distmu) & (skymap.distnorm > 0) & (skymap.probdensity > 0)
    mu, sigma = skymap.distmu[fitted], skymap.distsigma[fitted]
    scale = skymap.probdensity[fitted] * skymap.distnorm[fitted]
    weight = scale * skymap.cell_areas[fitted]
    nearer = weight @ (_second_moment(mu, sigma, 0.0) - _second_moment(mu, sigma, distance))

    # Along each line of sight the density per volume is a Gaussian, so it beats a level on one interval.
    log_peak = np.log(scale / sigma)
    in_volume = 1.0
    if fitted[cell]:
        own = np.count_nonzero(fitted[:cell])
        level = log_peak[own] - 0.5 * ((distance - mu[own]) / sigma[own]) ** 2
        half = sigma * np.sqrt(2 * np.maximum(log_peak - level, 0))
        near, far = np.maximum(mu - half, 0), np.maximum(mu + half, 0)
        in_volume = float(weight @ (_second_moment(mu, sigma, near) - _second_moment(mu, sigma, far)))

    return Score(
        searched_prob=float(regions.levels[cell]),
        searched_prob_dist=min(1.0, float(nearer)),
        searched_prob_vol=min(1.0, in_volume),
        searched_area=float(regions.searched_areas[cell]),
        area50=skymap.area(0.5),
        area90=skymap.area(0.9),
    )
