"""Bounds on masses and spins give way where they only save work. Others are remarked on."""

from dataclasses import replace

import numpy as np
import pytest

from fastsky import read_event
from fastsky.core.event import Template
from fastsky.marginals.intrinsic.bounds import widest
from fastsky.marginals.intrinsic.prior import MassPrior
from fastsky.pipeline import localize
from fastsky.settings.model import ModelSettings
from fastsky.simulation.injection import simulate
from fastsky.waveforms.generate import duration
from tests.helpers.curves import conditioned, settings_with
from tests.marginals.test_dominant import uniform_points

ONLINE = {"marginalize": ("intrinsic",), "realisations": 512}


def test_a_quiet_signal_is_followed_far_from_its_best_fit(shared):
    """cogwheel's posterior, with more physics, has chirp masses from 43 to 73 and a mean of 3,800 Mpc."""
    folder = shared / "catalogue" / "GW190929_012149"
    spectra = [f"{path.name[:2]}:{path}" for path in folder.glob("*-psd.txt")]
    event = read_event(folder / "trigger.json", strain=list(folder.glob("*.hdf5")), psd=spectra)
    found = localize(event, settings_with(**ONLINE))
    mass1, mass2 = found.samples["mass1"], found.samples["mass2"]
    assert 50 < np.median((mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2) < 66
    assert found.skymap.distmean == pytest.approx(4500, rel=0.08)
    assert "mass-bound" not in found.warning_codes
    assert 43 < np.exp(MassPrior.point_of(found.template)[0]) < 73


def test_a_template_that_is_far_off_is_left_behind_unless_the_user_forbids_it():
    event, _ = simulate(Template(60, 50), ("H1", "L1"), snr=18, seed=2)
    right = localize(event, settings_with(**ONLINE))
    for scale in 0.35, 2.6:
        wrong = replace(event, trigger=replace(event.trigger, template=Template(60 * scale, 50 * scale)))
        free = localize(wrong, settings_with(**ONLINE))
        assert free.skymap.distmean == pytest.approx(right.skymap.distmean, rel=0.04)
        assert "mass-bound" not in free.warning_codes
    held = localize(wrong, settings_with(**ONLINE, chirp_mass_factor=1.2))
    assert any("chirp_mass_factor" in warning for warning in held.warnings)


def test_the_bounds_widen_no_further_than_the_segment_holds():
    data, settings = conditioned(Template(60, 50), 10, ("H1",)), settings_with()
    first = MassPrior.around(data.template, settings.model)
    low = widest(first, data, settings).chirp_mass[0]
    assert low < first.chirp_mass[0]
    assert duration(Template(low * 2**0.2, low * 2**0.2)) - duration(data.template) < 4


def test_the_prior_for_sources_does_not_follow_the_fit_along_the_ridge():
    near, far = Template(1.376, 1.376), Template(2.7, 0.7552, spin1z=0.3)
    first, second = (MassPrior.of_sources(one, ModelSettings()) for one in (near, far))
    assert first.max_spins == second.max_spins == (0.05, 0.05)
    assert first.max_asymmetry == pytest.approx(second.max_asymmetry, abs=0.003)


def test_masses_stay_uniform_across_the_boundary_in_spin():
    prior = MassPrior.of_sources(Template(3.5, 2.5), ModelSettings(chirp_mass_factor=1.1, min_mass_ratio=0.4))
    prior, rng = replace(prior, neutron_star_spin=0.3), np.random.default_rng(0)
    flat = prior.parameters(uniform_points(prior, 4000, rng, [2, 1, 0, 0], [6, 4, 0, 0])[0])
    low, high = np.array([0.8, 0, -1, -1]), np.array([1.1, 0.45, 1, 1])
    points = rng.uniform(low, high, (400_000, 4))
    points = points[prior.holds(points)]
    weights = np.exp(prior.log_density(points)) * np.prod(high - low) / 400_000
    assert weights.sum() == pytest.approx(1, abs=0.02)
    assert weights @ (prior.parameters(points)[:, 0] < 3) == pytest.approx(np.mean(flat[:, 0] < 3), abs=0.03)


def test_a_fast_neutron_star_widens_the_prior_and_says_so():
    fast = Template(1.5, 1.4, spin1z=0.35, spin2z=0.3, f_low=45, f_high=800)
    event, truth = simulate(fast, ("H1", "L1"), snr=25, seed=1)
    found = localize(event, settings_with(**ONLINE))
    assert "unusual-source" in found.warning_codes
    assert found.network_snr > localize(event, settings_with()).network_snr - 0.1


def test_a_heap_at_the_least_mass_ratio_is_remarked_on():
    event, _ = simulate(Template(40, 4), ("H1", "L1"), snr=25, seed=1)
    event = replace(event, trigger=replace(event.trigger, template=Template(26, 5.6, spin1z=-0.3)))
    found = localize(event, settings_with(**ONLINE, min_mass_ratio=0.2))
    assert any("min_mass_ratio" in warning for warning in found.warnings)


def test_both_halves_of_a_ridge_that_the_spin_bound_cuts_are_found():
    """No neutron star of nearly 3 solar masses can have a partner that spins fast enough for this signal."""
    mixed = Template(13.38, 1.635, spin1z=0.95, f_low=45, f_high=450)
    holes = replace(mixed, mass1=4.33, mass2=4.16, spin1z=0.89, spin2z=0.89)
    event, _ = simulate(mixed, ("H1", "L1"), snr=15, seed=1, zero_noise=True, rate=1024)
    found = [
        localize(replace(event, trigger=replace(event.trigger, template=one)), settings_with(**ONLINE)).source
        for one in (mixed, holes)
    ]
    first, second = (one["properties"]["HasNS"] for one in found)
    assert 0.2 < first < 0.95 and second == pytest.approx(first, abs=0.07)
