"""The full posterior: its prior against plain draws, and its samples against LAL's own waveforms."""

import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import ks_2samp

from fastsky import Template, load_settings, localize
from fastsky.conditioning.condition import condition
from fastsky.core.forks import for_each, shared_array
from fastsky.core.masses import chirp_mass
from fastsky.dsp.band import Band
from fastsky.io.products.summary import summarize
from fastsky.likelihood import direct
from fastsky.marginals.full.harmonics import harmonics
from fastsky.marginals.full.pool import Pool
from fastsky.marginals.full.prior import COLUMNS, BinaryPrior, mirrored
from fastsky.marginals.full.proposal import Mixture
from fastsky.models.modes import USUAL_MODES, Layout, turned
from fastsky.sampler.importance import normalised, systematic
from fastsky.simulation.injection import simulate
from fastsky.validation.bank import as_searched
from fastsky.waveforms.generate import polarisations

PRIOR = BinaryPrior((20, 40), 0.6, 0.9, 0.05, None, 20.0, 60.0)
SOURCE = Template(48, 24, 0.5, 0.2, 0.1, -0.2, 0.1, 0.3, "IMRPhenomXPHM", f_low=25, f_high=300)


def settings(threads=2, **model):
    sampler = {"effective_samples": 10_000, "samples": 2000, "threads": threads}
    return load_settings("full", {"model": {"effective_draws": 150} | model, "sampler": sampler})


@cache
def searched(template=SOURCE, snr=15):
    event, truth = simulate(template, snr=snr, seed=4, inclination=0.9, rate=1024)
    return replace(event, trigger=replace(event.trigger, template=as_searched(template))), truth


def assert_rows_are_lals(result, event, chosen):
    data = replace(condition(event, chosen.conditioning), template=result.template)
    for index in range(0, 2000, 100):
        row = {name: column[index] for name, column in result.samples.items()}
        assert row["log_likelihood"] == pytest.approx(direct.log_likelihood(data, row), abs=0.1)


def box(rng, count):
    """Points spread evenly over a box that holds PRIOR, and its volume."""
    points = rng.random((count, 9))
    points[:, 0], points[:, 1] = np.log(20) + np.log(2) * points[:, 0], 2.4 * points[:, 1] - 1.2
    return points, 2.4 * np.log(2)


def test_the_prior_is_uniform_in_masses_with_isotropic_spins_and_orbits():
    rng = np.random.default_rng(0)
    points, volume = box(rng, 200_000)
    log_density = PRIOR.log_density(points)
    assert volume * np.exp(log_density).mean() == pytest.approx(1, abs=0.01)
    found = PRIOR.parameters(points[systematic(normalised(log_density), 5000, rng)])
    found[::2] = mirrored(found[::2])

    heavy, light = rng.uniform(1, 110, (2, 200_000))
    inside = (light < heavy) & (light > heavy / 4) & (np.abs(chirp_mass(heavy, light) - 30) < 10)
    uniform = rng.uniform(-1, 1, 50_000)
    pairs = [(found[:, 0], heavy[inside]), (found[:, 1], light[inside]), (np.cos(found[:, 8]), uniform)]
    for spin in (found[:, 2:5], found[:, 5:8]):
        size = np.linalg.norm(spin, axis=1)
        pairs += [(size, 0.9 * np.abs(uniform)), *((axis / size, uniform) for axis in spin.T)]
    assert min(ks_2samp(*pair).pvalue for pair in pairs) > 1e-3


def test_a_proposals_density_is_that_of_its_draws():
    """Weighted by prior over proposal, its draws must give a known integral over the prior."""
    rng = np.random.default_rng(1)
    points, volume = box(rng, 400_000)

    def likelihood(x):  # a bent ridge, and a peak astride the end of an angle
        ridge = (x[:, 0] - 3.3 - 0.3 * x[:, 2] ** 2 - 0.2 * x[:, 1]) / 0.03
        return np.exp(2 * np.cos(2 * np.pi * x[:, 5]) - ridge**2 / 2 + PRIOR.log_density(x))

    weights = likelihood(points)
    proposal = Mixture.fit(PRIOR, points, weights, rng)
    drawn, tried = proposal.within_prior(20_000, rng)
    ratios = likelihood(drawn) / np.exp(proposal.log_density(drawn))
    assert ratios.sum() / tried == pytest.approx(volume * weights.mean(), rel=0.04)
    assert ratios.sum() ** 2 / (ratios @ ratios) > 0.3 * len(ratios)


@pytest.mark.parametrize("name", ["IMRPhenomXPHM", "IMRPhenomHM"])
def test_harmonics_give_every_orbital_phase_and_the_mirror_image(name):
    template = replace(SOURCE if "XP" in name else as_searched(SOURCE), approximant=name)
    band, phase = Band(1.0, 25, 250), 0.7
    values = np.array([*(getattr(template, column) for column in COLUMNS[:-1]), 1.1])
    made = harmonics(template, Layout(USUAL_MODES, template.precessing), values[None], band.frequencies)[:, 0]
    found = np.tensordot(np.exp(1j * phase * np.arange(1, 5)), made, 1)
    for (*bodies, inclination), sign in ((values, 1), (mirrored(values), -1)):
        seen = turned(replace(template, **dict(zip(COLUMNS, bodies, strict=False))), phase)
        wanted = np.array(polarisations(seen, band, inclination, phase))
        assert np.linalg.norm(found * [[1], [sign]] - wanted) < 2e-3 * np.linalg.norm(wanted)


def test_the_pool_keeps_each_members_own_series_and_the_sum_of_the_weights():
    rng, pool, log_weights = np.random.default_rng(2), Pool(1, 1, 1), np.empty(0)
    for _ in range(6):
        labels = len(log_weights) + np.arange(3000).reshape(-1, 1, 1, 1)
        log_weights = np.append(log_weights, 1.5 * rng.standard_normal(3000))
        pool.add(labels, -labels, log_weights, rng)
    assert len(pool.members) == pytest.approx(pool.capacity, abs=20)
    assert pool.series.ravel().tolist() == pool.members.tolist() == (-pool.gram.ravel()).tolist()
    kept = np.exp(log_weights[pool.members] - pool.log_chance).sum()
    assert kept == pytest.approx(np.exp(log_weights).sum(), rel=0.03)


def test_forks_do_all_the_work_even_if_one_dies_and_pass_errors_on():
    parent, squares = os.getpid(), shared_array((40,))

    def work(index):
        if index == 25 and os.getpid() != parent:
            os._exit(1)
        squares[index] = index**2

    for_each(work, 40, 3)
    assert squares.tolist() == [index**2 for index in range(40)]
    with pytest.raises(ZeroDivisionError):
        for_each(lambda index: 1 / (index - 7), 9, 2)


def test_an_aligned_trigger_gives_all_fifteen_parameters():
    event, truth = searched()
    result = localize(event, settings())
    assert (result.converged, result.warnings) == (True, ())
    assert result.template.waveform == "IMRPhenomXPHM"
    assert summarize(result)["model"]["intrinsic"]["effective_draws"] >= 150
    assert_rows_are_lals(result, event, settings())
    true = vars(truth.template) | vars(truth.source)
    for name in (*COLUMNS, "distance"):
        values = result.samples[name]
        assert len(np.unique(values)) > 150 and values.min() < true[name] < values.max(), name


def test_a_spent_budget_is_told_and_the_cores_change_nothing():
    event, _ = searched()
    one, two = (localize(event, settings(threads, max_draws=200)) for threads in (1, 2))
    assert not one.converged and "not-converged" in one.warning_codes
    assert any("Raise model.max_draws" in warning for warning in one.warnings)
    assert np.array_equal(one.skymap.probdensity, two.skymap.probdensity)


def test_two_neutron_stars_get_the_cheaper_waveform_and_their_own_spins():
    event, _ = searched(Template(1.5, 1.3, f_low=60, f_high=400))
    result = localize(event, settings(effective_draws=50))
    assert result.converged and result.template.waveform == "IMRPhenomXP"
    assert np.linalg.norm([result.samples[f"spin1{axis}"] for axis in "xyz"], axis=0).max() < 0.05
    assert_rows_are_lals(result, event, settings())


def test_held_spins_keep_the_triggers_numbering():
    lighter_first = Template(20, 45, spin2x=0.6, f_low=30, f_high=200)
    event, _ = simulate(lighter_first, snr=12, seed=1, rate=1024)
    chosen = settings(full=False, marginalize=["intrinsic"], effective_draws=50)
    result = localize(event, chosen)
    samples = result.samples
    assert (samples["mass1"] < samples["mass2"]).all() and not samples["spin1x"].any()
    assert np.hypot(samples["spin2x"], samples["spin2y"]) == pytest.approx(0.6)
    assert_rows_are_lals(result, event, chosen)
