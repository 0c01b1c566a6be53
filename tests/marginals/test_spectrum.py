from dataclasses import replace

import numpy as np
import pytest

from fastsky.core.errors import InputError
from fastsky.marginals.curves.spectrum import SpectrumFit, spectrum_prior
from fastsky.marginals.dominant import MarginalModel
from fastsky.pipeline import localize
from fastsky.simulation.injection import simulate
from tests.helpers.curves import BLACK_HOLES, conditioned, settings_with

SETTINGS = settings_with(100_000, marginalize=("psd",), realisations=256)


def test_the_noise_term_is_the_gaussian_likelihood_of_the_bins():
    data = conditioned(BLACK_HOLES, 25, ("H1", "L1"))
    curves = MarginalModel(data, {}, SETTINGS).draw(16)
    scale, used = curves.scale(data.band.frequencies), (data.weights > 0) * data.noise_share[:, None]
    direct = (used * np.log(scale) - scale * data.weights * np.abs(data.strain) ** 2 / 2).sum(axis=(1, 2))
    assert np.ptp(direct) > 3
    assert np.ptp(curves.log_noise - direct) < 1e-3


def test_noise_alone_has_a_bayes_factor_of_one():
    data = conditioned(BLACK_HOLES, 1e-3)
    fit = SpectrumFit.after(0 * data.strain, data, spectrum_prior(data, SETTINGS.model))
    _, log_prior, log_noise = fit.draw(2000, np.random.default_rng(0))
    assert np.mean(np.exp(log_prior + log_noise)) == pytest.approx(1, abs=0.03)


def test_a_loud_signal_and_the_taper_do_not_pass_for_noise():
    models = (MarginalModel(conditioned(BLACK_HOLES, 60, seed=seed), {}, SETTINGS) for seed in range(6))
    levels = [list(model.details["psd_scale"].values()) for model in models]
    assert np.mean(levels) == pytest.approx(1, abs=0.02)


def test_a_wrong_spectrum_is_put_right():
    event, _ = simulate(BLACK_HOLES, snr=20, seed=2)
    low = {
        name: replace(psd, values=psd.values * (0.72 - 0.1 * np.exp(-((psd.frequencies / 200) ** 2))))
        for name, psd in event.spectra.items()
    }
    right = localize(event, settings_with(100_000)).skymap.area(0.9)
    as_given = replace(SETTINGS.conditioning, drift_correction=False)  # or that would mend it for both
    trusting, doubting = (
        localize(replace(event, spectra=low), replace(settings, conditioning=as_given)).skymap.area(0.9)
        for settings in (settings_with(100_000), SETTINGS)
    )
    assert trusting / right < 0.8
    assert doubting / right == pytest.approx(1, abs=0.1)


def test_strain_without_noise_is_refused():
    with pytest.raises(InputError, match="Leave psd out"):
        MarginalModel(conditioned(BLACK_HOLES, 20, zero_noise=True), {}, SETTINGS)
