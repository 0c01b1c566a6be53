"""The prior against plain draws, and the proposal and the pool against sums that are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ks_2samp, multivariate_normal

from fastsky.binaries.prior import PLANE2, BinaryPrior, mirrored
from fastsky.core.event import MASS_RANGE
from fastsky.core.masses import chirp_mass
from fastsky.marginals.intrinsic.pool import Pool
from fastsky.marginals.intrinsic.proposal import Mixture, _log_parts, _products
from fastsky.sampler.importance import normalised, systematic

ALIGNED = BinaryPrior((20, 40), MASS_RANGE, MASS_RANGE, (0, 0.6), (0.05, 0.9))
ISOTROPIC = replace(ALIGNED, in_plane=None, view=(20.0, 60.0))
# Light bodies, with rare weights that are high enough for a few thousand draws to test them.
LIGHT = {
    "chirp_mass": (1.2, 2.6),
    "mass1": (1.5, 5),
    "spin_limits": (0.3, 0.9),
    "rare_spin": 0.2,
    "rare_mass": 0.3,
}


def box(prior, rng, count):
    """Points spread evenly over a box that holds the prior, and its volume."""
    points, (low, high) = rng.random((count, prior.dimensions)), np.log(prior.chirp_mass)
    points[:, 0], points[:, 1] = low + (high - low) * points[:, 0], 2.4 * points[:, 1] - 1.2
    return points, 2.4 * (high - low)


def smooth_step(values, start, end, least):
    along = np.clip((values - start) / (end - start), 0, 1)
    return least + (1 - least) * (3 * along**2 - 2 * along**3)


def plain_draws(prior, rng, count=400_000):
    """The masses and the spins' sizes, each (draw, body), as the manual states their prior."""
    masses = rng.uniform(0, 3 * prior.chirp_mass[1], (count, 2))
    heavy, light = masses.T
    inside = (light < heavy) & (light > heavy / 4) & (heavy > prior.mass1[0]) & (heavy < prior.mass1[1])
    inside &= (chirp_mass(heavy, light) > prior.chirp_mass[0]) & (
        chirp_mass(heavy, light) < prior.chirp_mass[1]
    )
    masses = masses[inside & (rng.random(count) < smooth_step(light, 0.95, 1.15, prior.rare_mass))]
    fast = rng.random(masses.shape) < smooth_step(masses, 2, 4, prior.rare_spin)
    return masses, np.where(fast, *prior.spin_limits[::-1]) * rng.random(masses.shape)


@pytest.mark.parametrize(
    "prior", [ALIGNED, ISOTROPIC, replace(ALIGNED, **LIGHT), replace(ISOTROPIC, **LIGHT)]
)
def test_the_prior_is_normalised_and_is_that_of_plain_draws(prior):
    rng = np.random.default_rng(0)
    points, volume = box(prior, rng, 300_000)
    log_density = prior.log_density(points)
    assert volume * np.exp(log_density).mean() == pytest.approx(1, abs=0.02)
    broad = prior.broad_draws(100_000, rng)
    broad = broad[np.isfinite(prior.log_density(broad))]
    assert np.exp(prior.log_density(broad) - prior.log_broad_density(broad)).sum() / 1e5 == pytest.approx(
        1, abs=0.02
    )

    found = prior.parameters(points[systematic(normalised(log_density), 5000, rng)])
    found[::2] = mirrored(found[::2])
    (masses, sizes), uniform = plain_draws(prior, rng), rng.uniform(-1, 1, 50_000)
    pairs = [*zip(found.T[:2], masses.T, strict=True)] + [(np.cos(found[:, 8]), uniform)] * bool(prior.view)
    for spin, wanted in zip((found[:, 2:5], found[:, 5:8]), sizes.T, strict=True):
        size = np.linalg.norm(spin, axis=1)
        pairs += [(size, wanted), *((axis / size, uniform) for axis in spin.T if prior.view)]
    assert min(ks_2samp(*pair).pvalue for pair in pairs) > 1e-4


def test_a_proposals_density_is_that_of_its_draws():
    """Weighted by prior over proposal, its draws must give a known integral over the prior."""
    rng = np.random.default_rng(1)
    points, volume = box(ISOTROPIC, rng, 400_000)

    def log_posterior(x):  # a bent ridge, and a peak astride the end of an angle
        ridge = (x[:, 0] - 3.3 - 0.3 * x[:, 2] ** 2 - 0.2 * x[:, 1]) / 0.03
        return 2 * np.cos(2 * np.pi * x[:, 5]) - ridge**2 / 2 + ISOTROPIC.log_density(x)

    proposal = Mixture.fit(ISOTROPIC, points, log_posterior(points), rng, broad=0.2)
    drawn, tried = proposal.within_prior(20_000, rng)
    ratios = np.exp(log_posterior(drawn) - proposal.log_density(drawn, ISOTROPIC.log_broad_density(drawn)))
    assert ratios.sum() / tried == pytest.approx(volume * np.exp(log_posterior(points)).mean(), rel=0.04)
    assert ratios.sum() ** 2 / (ratios @ ratios) > 0.3 * len(ratios)


def test_a_mixtures_parts_are_gaussians_even_where_thin_and_far_apart():
    """A light binary's peaks in ln chirp mass can lie thousands of their own widths apart."""
    rng, scales = np.random.default_rng(3), np.array([1e-6, 1e-3, 1, 1])
    means, roots = rng.normal(size=(3, 4)) * [3e-3, 0.1, 1, 1], scales[:, None] * rng.normal(size=(3, 4, 8))
    covariances, shares = roots @ roots.swapaxes(1, 2), np.array([0.5, 0.3, 0.2])
    values = np.repeat(means, 20, axis=0) + 3 * scales * rng.normal(size=(60, 4))
    found = _log_parts(_products(values), shares, means, covariances)
    for own, share, mean, covariance in zip(found, shares, means, covariances, strict=True):
        gaussian = multivariate_normal(mean / scales, covariance / np.outer(scales, scales))
        expected = np.log(share / scales.prod()) + gaussian.logpdf(values / scales)
        assert own == pytest.approx(expected, rel=1e-9, abs=1e-6)


def test_a_proposal_fits_a_cloud_that_is_flat_in_one_coordinate():
    rng = np.random.default_rng(4)
    points = ISOTROPIC.broad_draws(3000, rng)
    points[:, PLANE2] = 0.99
    proposal = Mixture.fit(ISOTROPIC, points, np.zeros(len(points)), rng)
    drawn = proposal.within_prior(2000, rng)[0]
    flat = drawn[np.abs(drawn[:, PLANE2] - 0.99) < 1e-6]
    densities = proposal.log_density(flat, ISOTROPIC.log_broad_density(flat))
    assert len(flat) > 1800 and densities.std() < 4  # rounding alone could scatter them by hundreds


def test_the_pool_keeps_each_members_own_series_and_the_sum_of_the_weights():
    rng, pool, log_weights = np.random.default_rng(2), Pool(4096, (1, 1, 1), 1), np.empty(0)
    for again in [False] * 8 + [True]:
        labels = np.arange(100) if again else len(log_weights) + np.arange(2000)
        log_weights = np.append(log_weights, 1.5 * rng.standard_normal(2000 * (not again)))
        first = pool.admit(labels, log_weights, rng)
        pool.series[first : len(pool.members), 0, 0, 0], pool.gram[first : len(pool.members), 0, 0, 0] = (
            labels,
            -labels,
        )
    used = slice(len(pool.members))
    assert pool.capacity - 20 < len(set(pool.members)) == len(pool.members) <= len(pool.series)
    assert pool.series.ravel()[used].tolist() == pool.members.tolist() == (-pool.gram.ravel()[used]).tolist()
    kept = np.exp(log_weights[pool.members] - pool.log_chance).sum()
    assert kept == pytest.approx(np.exp(log_weights).sum(), rel=0.03)
