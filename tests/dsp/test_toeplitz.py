import numpy as np
import pytest
from scipy.linalg import toeplitz

from fastsky.core.libraries import compiled_library
from fastsky.dsp.toeplitz import solve_toeplitz


def test_the_recursion_was_compiled():
    assert compiled_library("fastsky.dsp._levinson")


@pytest.mark.parametrize("count", [1, 2, 17, 700])
@pytest.mark.parametrize("compiled", [True, False])
def test_it_solves_a_matrix_with_a_stop_band(count, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr("fastsky.dsp.toeplitz.compiled_library", lambda _: None)
    rng = np.random.default_rng(count)
    weights = np.exp(rng.normal(size=2049)) * (np.arange(2049) > 80)
    column = np.fft.irfft(weights)[:count]
    column[0] *= 1 + 1e-9
    target = np.fft.irfft(weights * rng.normal(size=2049))[100 : 100 + count]
    missed = toeplitz(column) @ solve_toeplitz(column, target) - target
    assert np.abs(missed).max() < 1e-7 * np.abs(target).max()
