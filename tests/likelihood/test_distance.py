"""The distance table, draws and layers against quadrature and ligo.skymap."""

from functools import cache

import numpy as np
import pytest
from scipy import interpolate, special, stats

from fastsky import InputError
from fastsky.likelihood.distance import DistancePrior, DistanceTable, draw_distances
from fastsky.settings.prior import PriorSettings
from fastsky.skymap.distance import fit_ansatz

HORIZON = 4000.0  # so the unit is 1000 Mpc
PRIORS = [
    PriorSettings(),
    PriorSettings(max_distance=5000, cosmology=True),
    PriorSettings(distance_power=0),
    PriorSettings(min_distance=50, max_distance=400, distance_power=-1),
    PriorSettings(min_distance=200, max_distance=210),
]


@cache
def comoving_share(farthest):
    from ligo.skymap.postprocess.cosmology import dVC_dVL_for_DL

    distances = np.linspace(1, farthest, 20)
    return interpolate.CubicSpline(distances, dVC_dVL_for_DL(distances))


def posterior(settings, snr, amplitude, free_phase):
    """Distances in the unit, and prior mass times L exp(-snr^2 / 2) at each."""
    edges = np.linspace(settings.min_distance, settings.max_distance or 1000, 40_001) / 1000
    r = (edges[1:] + edges[:-1]) / 2
    prior = r**settings.distance_power
    if settings.cosmology:
        prior *= comoving_share(settings.max_distance)(1000 * r)
    x = amplitude / r
    likelihood = np.exp(-((x - snr) ** 2) / 2) * (special.i0e(snr * x) if free_phase else 1)
    return r, prior / prior.sum() * likelihood


@pytest.mark.parametrize("settings", PRIORS)
@pytest.mark.parametrize(("max_snr", "free_phase"), [(16, True), (100, True), (25, False)])
def test_table_matches_quadrature(settings, max_snr, free_phase):
    prior = DistancePrior.of(settings, HORIZON)
    table = DistanceTable.build(prior, max_snr, 25.0, free_phase)
    rng = np.random.default_rng(0)
    for snr in rng.uniform(1, max_snr, 20):
        nearest = max(prior.nearest, 0.02)
        amplitude = min(snr * rng.uniform(nearest, prior.farthest), 24)
        r, mass = posterior(settings, snr, amplitude, free_phase)
        mean = np.average(r, weights=mass)
        integral, first, second = table(np.array(snr), np.log(amplitude))
        assert integral == pytest.approx(np.log(mass.sum()), abs=0.05)
        assert first == pytest.approx(mean, rel=0.005)
        assert np.sqrt(second - first**2) == pytest.approx(np.cov(r, aweights=mass, ddof=0) ** 0.5, rel=0.05)


@pytest.mark.parametrize("settings", PRIORS)
@pytest.mark.parametrize(("snr", "amplitude"), [(3, 1.0), (8.1, 3.0), (60, 12.3)])
def test_draws_follow_the_conditional(settings, snr, amplitude):
    uniform = np.random.default_rng(1).random(4000)
    prior = DistancePrior.of(settings, HORIZON)
    draws = draw_distances(prior, np.full(4000, snr), np.full(4000, amplitude), True, uniform)
    r, mass = posterior(settings, snr, amplitude, True)
    assert stats.kstest(draws, lambda x: np.interp(x, r, np.cumsum(mass) / mass.sum())).pvalue > 0.01


def test_a_table_covers_what_it_was_built_for_and_no_more():
    table = DistanceTable.build(DistancePrior.of(PriorSettings(), HORIZON), 16, 4.0, True)
    assert table.covers(16, 4.0)
    assert not table.covers(16.05, 4.0) and not table.covers(16, 4.01)


def test_a_minimum_beyond_the_horizon_is_refused():
    with pytest.raises(InputError, match="beyond the 1000 Mpc"):
        DistancePrior.of(PriorSettings(min_distance=2000), HORIZON)


def test_ansatz_gives_back_its_moments_in_ligo_skymap():
    from ligo.skymap.distance import parameters_to_moments

    mean = np.geomspace(1, 1e4, 300)
    deviation = mean / np.geomspace(1.76, 2000, 300)
    mu, sigma, norm = fit_ansatz(mean, deviation)
    for found, expected in zip(parameters_to_moments(mu, sigma), (mean, deviation, norm), strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_cells_too_broad_or_empty_get_the_conventional_values():
    layers = fit_ansatz(np.array([100.0, 0.0, np.nan]), np.array([60.0, 0.0, 1.0]))
    np.testing.assert_array_equal(layers, [[np.inf] * 3, [1] * 3, [0] * 3])
