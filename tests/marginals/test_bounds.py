"""Bounds on masses and spins give way where they only save work. Others are remarked on."""

from dataclasses import replace

import numpy as np
import pytest

from fastsky import load_settings, read_event
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.core.masses import chirp_mass
from fastsky.pipeline import localize
from fastsky.simulation.injection import simulate
from tests.helpers.curves import settings_with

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
    assert 43 < chirp_mass(found.template.mass1, found.template.mass2) < 73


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


def test_a_fast_neutron_star_overrules_the_prior_and_says_so():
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


def with_ranges(preset="online", model=None, **ranges):
    model = {"effective_draws": 100} | (model or {})
    return load_settings(preset, {"prior": ranges, "model": model, "sampler": {"effective_samples": 20_000}})


@pytest.mark.parametrize(
    ("name", "bounds"),
    [("chirp_mass", (24.5, 40)), ("mass_ratio", (0.1, 0.3)), ("mass1", (10, 22)), ("mass2", (32, 60))],
)
def test_a_range_that_the_user_gave_is_kept_and_a_heap_against_it_is_told(name, bounds):
    event, _ = simulate(Template(33, 21), ("H1", "L1"), snr=25, seed=1, zero_noise=True)
    found = localize(event, with_ranges(**{name: bounds}))
    mass1, mass2 = found.samples["mass1"], found.samples["mass2"]
    values = {
        "chirp_mass": chirp_mass(mass1, mass2),
        "mass_ratio": mass2 / mass1,
        "mass1": mass1,
        "mass2": mass2,
    }
    assert found.converged and bounds[0] <= values[name].min() and values[name].max() <= bounds[1]
    assert any(f"Widen prior.{name}" in warning for warning in found.warnings)


def test_a_wide_range_is_silent_and_the_evidence_pays_for_it():
    """The prior is uniform in both masses, so its volume goes as the difference of squared chirp masses."""
    event, _ = simulate(Template(12, 9), ("H1", "L1"), snr=20, seed=1)
    narrow, wide = (
        localize(event, with_ranges(chirp_mass=ends, max_distance=5000)) for ends in [(8, 10), (4, 40)]
    )
    assert narrow.warnings == wide.warnings == () and wide.model["intrinsic"]["chirp_mass"] == pytest.approx(
        [4, 40]
    )
    assert narrow.log_bsn - wide.log_bsn == pytest.approx(np.log((40**2 - 4**2) / (10**2 - 8**2)), abs=0.25)


@pytest.mark.parametrize("preset", ["online", "full"])
def test_a_bound_on_spin_is_kept_though_the_signal_needs_more(preset):
    fast = Template(35, 30, spin1z=0.9, spin2z=0.9, f_low=25, f_high=400)
    found = localize(
        simulate(fast, ("H1", "L1"), snr=20, seed=1, rate=1024)[0], with_ranges(preset, {"max_spin": 0.5})
    )
    for body in "12":
        assert (
            np.linalg.norm(
                [found.samples.get(f"spin{body}{x}", 0 * found.samples["mass1"]) for x in "xyz"], axis=0
            ).max()
            < 0.5
        )
    assert any("model.max_spin" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    "ranges", [{"mass1": (5, 10), "mass2": (20, 30)}, {"mass_ratio": (0.5, 2)}, {"mass1": (9,)}]
)
def test_impossible_ranges_are_refused(ranges):
    with pytest.raises(InputError, match="mass"):
        localize(simulate(Template(33, 21), ("H1",), seed=1)[0], with_ranges(**ranges))
