import numpy as np
import pytest

from fastsky.dsp.band import padded_ifft


@pytest.mark.parametrize("rows", [(), (1,), (3, 7)])
@pytest.mark.parametrize("size", [37, 120])
def test_the_padded_transform_is_the_direct_sum(rows, size):
    spectra = np.random.default_rng(size).normal(size=(*rows, 37, 2)) @ [1, 1j]
    waves = np.exp(2j * np.pi * np.outer(np.arange(37), np.arange(size)) / size)
    found = padded_ifft(spectra, size)
    assert found.dtype == np.complex64
    assert np.abs(found - spectra @ waves / np.sqrt(size)).max() < 3e-6
