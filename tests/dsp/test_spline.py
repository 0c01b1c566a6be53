import numpy as np
import pytest

from fastsky.dsp.spline import SPLINE, sharpening, spline_grid
from fastsky.dsp.timegrid import SignalSpectrum, stencil


@pytest.mark.parametrize("snr", [10, 40, 300])
@pytest.mark.parametrize("top", [60, 300, 1500])
def test_the_step_keeps_to_the_tolerance_and_is_coarser_than_lagranges(snr, top):
    frequencies = np.arange(20, 2048, 0.5)
    power = (
        frequencies ** (-7 / 3) / (1 + (50 / frequencies) ** 4) * np.exp(-((frequencies / top) ** 4)) + 1e-30
    )
    (step, carrier), shares = spline_grid(frequencies, power[None], snr, 0.03), power / power.sum()
    assert step >= min(2.2 * SignalSpectrum.of(frequencies, power[None]).step(snr, 0.03), 2e-3)
    for peak in (0.0, 0.23 * step, 0.5 * step):
        grid, times = step * np.arange(-4, 5), peak + step * np.linspace(-1, 1, 41)
        waves = [np.exp(2j * np.pi * np.outer(each - peak, frequencies)) for each in (grid, times)]
        coefficients = waves[0] @ (shares * sharpening((frequencies - carrier) * step))
        coefficients *= np.exp(-2j * np.pi * carrier * grid)
        first, weights = stencil(grid[0], step, len(grid), times, SPLINE)
        found = sum(weights[tap] * coefficients[first + tap] for tap in range(4))
        found *= np.exp(2j * np.pi * carrier * times)
        assert snr**2 * np.abs(found - waves[1] @ shares).max() < 0.03
