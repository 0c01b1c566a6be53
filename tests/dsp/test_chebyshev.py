import numpy as np
from numpy.polynomial import chebyshev as reference
from scipy.special import jv

from fastsky.dsp import chebyshev
from fastsky.dsp.band import Band
from fastsky.dsp.panels import Panels
from fastsky.dsp.timegrid import TimeGrid

BAND = Band(1 / 32, 641, 30_000)


def test_coefficients_of_a_wave_are_bessel_functions():
    order = np.arange(48)
    expected = np.where(order, 2, 1) * 1j**order * jv(order, 9.0)
    np.testing.assert_allclose(chebyshev.coefficients(np.exp(9j * chebyshev.nodes(48))), expected, atol=1e-13)


def test_polynomials_are_numpys():
    x = np.linspace(-1, 1, 17)
    np.testing.assert_allclose(chebyshev.polynomials(x, 12), reference.chebvander(x, 11).T, atol=1e-13)


def curve(frequencies):
    return np.exp(8j * np.log(frequencies)) / np.sqrt(frequencies)


def test_sums_over_nodes_equal_sums_over_bins():
    values = np.random.default_rng(0).standard_normal((2, BAND.count)) + 0j
    panels, grid = Panels.over(BAND), TimeGrid(-0.03, 0.004, 12, (0, 0))
    panels = panels.split(np.arange(len(panels.edges) - 1) % 2 == 0)
    exact = values * curve(BAND.frequencies)
    np.testing.assert_allclose(
        panels.compress(values) @ curve(panels.frequencies), exact.sum(axis=1), rtol=1e-8
    )
    series = exact @ np.exp(2j * np.pi * np.outer(BAND.frequencies, grid.times))
    np.testing.assert_allclose(curve(panels.frequencies) @ panels.correlate(values, grid), series, atol=1e-4)


def test_truncation_finds_the_panel_that_fails():
    panels = Panels.over(BAND)
    errors = panels.truncation(np.exp(0.1j * panels.frequencies))
    assert errors[0] < 1e-12 and errors[-1] > 1e-2


def test_blocks_of_bins_give_the_plain_sum_over_a_long_signal():
    band, grid = Band(1 / 64, 1920, 50_001), TimeGrid(-0.09, 0.013, 12)
    panels, rng = Panels.over(band), np.random.default_rng(1)
    values = rng.standard_normal((band.count, 2)).view(complex)[:, 0]
    wanted = (values * np.log(band.frequencies)) @ np.exp(2j * np.pi * np.outer(band.frequencies, grid.times))
    found = np.log(panels.frequencies) @ panels.correlate(values, grid)
    assert np.abs(found - wanted).max() < 1e-5 * np.abs(wanted).max()
