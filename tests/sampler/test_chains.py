"""The chains as a whole: what they estimate, how well they know it, and what they say."""

import os
from dataclasses import replace

import healpy
import numpy as np
import pytest
from scipy import stats

from fastsky import Settings, Template, localize
from fastsky.conditioning.condition import condition
from fastsky.core.detectors import Network
from fastsky.models.dominant import dominant_overlaps, dominant_target
from fastsky.sampler.chains import gelman_rubin, ranked, sample, survey
from fastsky.sampler.evidence import incoherent_log_evidence
from fastsky.sampler.problem import Problem
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.settings.prior import PriorSettings
from fastsky.settings.sampler import SamplerSettings
from fastsky.simulation.injection import simulate
from fastsky.skymap import healpix
from fastsky.skymap.mesh import MAX_ORDER, Mesh

PRIOR = PriorSettings()


def quick(**sampler):
    return Settings(sampler=SamplerSettings(**{"effective_samples": 50_000} | sampler))


@pytest.fixture(scope="module")
def event():
    return simulate(Template(20, 15), ("H1", "L1", "V1"), snr=11, seed=4)[0]


@pytest.fixture(scope="module")
def target(event):
    return dominant_target(dominant_overlaps(condition(event, ConditioningSettings()), PRIOR))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="sets CPU affinity")
@pytest.mark.parametrize("count", [1, None])
def test_helper_threads_leave_the_callers_cores_as_they_were(event, count):
    before = os.sched_getaffinity(0)
    allowed = set(sorted(before)[:count])
    os.sched_setaffinity(0, allowed)
    try:
        assert localize(event, quick(threads=4)).converged
        assert os.sched_getaffinity(0) == allowed
    finally:
        os.sched_setaffinity(0, before)


def test_a_seed_gives_the_same_map_on_any_number_of_threads(event):
    one = localize(event, quick(seed=9, threads=1))
    for threads in (2, 3, 16, 100):
        many = localize(event, quick(seed=9, threads=threads))
        np.testing.assert_equal(vars(one.skymap), vars(many.skymap))
        np.testing.assert_equal(one.samples, many.samples)
    assert one.skymap.distmean != localize(event, quick(seed=10)).skymap.distmean


def test_deaf_detectors_give_back_the_prior(event):
    deaf = replace(quick(), prior=PriorSettings(rescale_loglikelihood=1e-4, max_distance=900))
    result = localize(event, deaf)
    samples = result.samples
    time = (samples["geocent_time"] - event.trigger.gps_ns / 1e9 + 0.05) / 0.1
    uniform = [
        samples["ra"] / (2 * np.pi),
        (np.sin(samples["dec"]) + 1) / 2,
        samples["psi"] / np.pi,
        (np.cos(samples["inclination"]) + 1) / 2,
        samples["phase"] / (2 * np.pi),
        (samples["distance"] / 900) ** 3,
        time,
    ]
    assert min(stats.kstest(values, "uniform").pvalue for values in uniform) > 0.01 / len(uniform)
    assert result.log_bsn == pytest.approx(0, abs=0.02)
    assert result.skymap.distmean == pytest.approx(675, rel=0.005)
    assert any("no clear signal" in warning for warning in result.warnings)


def test_samples_follow_the_map(event):
    result = localize(event)
    skymap, samples = result.skymap, result.samples
    order, index = healpix.split_uniq(skymap.uniq)
    starts = index << 2 * (MAX_ORDER - order)
    along = np.argsort(starts)
    pixel = healpy.ang2pix(2**MAX_ORDER, np.pi / 2 - samples["dec"], samples["ra"], nest=True)
    density = skymap.probdensity[along[np.searchsorted(starts[along], pixel, "right") - 1]]
    rank = np.argsort(skymap.probdensity)
    level = np.interp(
        density, skymap.probdensity[rank], np.cumsum((skymap.probdensity * skymap.cell_areas)[rank])
    )
    assert stats.kstest(level, "uniform").statistic < 0.025
    assert len(np.unique(samples["ra"])) > 9900
    assert samples["distance"].mean() == pytest.approx(skymap.distmean, rel=0.01)
    assert samples["distance"].std() == pytest.approx(skymap.diststd, rel=0.03)
    assert skymap.probdensity.min() > 0
    assert result.converged
    assert result.warnings == ()


def test_the_scatter_between_seeds_is_within_what_the_effective_size_promises(target):
    problem = Problem.of(target, PRIOR)
    runs = [sample(problem, SamplerSettings(seed=seed, effective_samples=100_000)) for seed in range(8)]
    masses = np.array([run.mesh.rebin(run.tally.sky, Mesh.uniform(3)) for run in runs])
    mean, size = masses.mean(axis=0), np.mean([run.tally.effective_samples for run in runs])
    assert 0.05 < masses.var(axis=0, ddof=1).sum() / (mean * (1 - mean) / size).sum() < 1


def test_mirror_modes_get_equal_mass():
    """One detector cannot tell above from below, nor face-on from face-off."""
    event, _ = simulate(Template(10, 10), ("H1",), snr=40, seed=1)
    samples = localize(event, quick()).samples
    assert np.mean(np.cos(samples["inclination"]) > 0) == pytest.approx(0.5, abs=0.02)
    delays = Network.at(["H1"], event.trigger.gps_ns).delays(samples["ra"], samples["dec"])
    assert np.mean(delays > 0) == pytest.approx(0.5, abs=0.02)


def test_too_few_calls_are_reported_loudly(event):
    result = localize(event, quick(effective_samples=10**7, max_calls=10**6))
    assert not result.converged
    assert result.effective_samples < 10**6
    assert any("NOT CONVERGED" in warning for warning in result.warnings)


def test_r_hat_sees_a_chain_that_stays_apart():
    values = np.random.default_rng(0).normal(size=(2, 40, 32))
    assert gelman_rubin(values) < 1.02
    values[1, :, :4] += 3
    assert gelman_rubin(values) > 1.2
    assert gelman_rubin(ranked(values)) > 1.05


def test_a_short_stay_in_a_far_mode_is_no_failure_to_converge():
    values = np.random.default_rng(0).normal(size=(1, 40, 256))
    values[0, :6, 0] = 1000
    assert gelman_rubin(values) > 1.05
    assert gelman_rubin(ranked(values)) < 1.02


def test_incoherent_evidence_is_the_product_of_single_detector_runs(target):
    singles = [survey(target.only(d), PRIOR, SamplerSettings(), 20_000).log_evidence for d in range(3)]
    assert incoherent_log_evidence(Problem.of(target, PRIOR)) == pytest.approx(sum(singles), abs=0.1)


def test_signals_that_no_one_source_explains_are_flagged():
    first, _ = simulate(Template(20, 15), ("H1", "L1"), snr=25, seed=1, time=0.0)
    late = replace(first.strain["L1"], start_ns=first.strain["L1"].start_ns + 30_000_000)
    result = localize(replace(first, strain={**first.strain, "L1": late}), quick())
    assert result.log_bci < -8
    assert any("detectors disagree" in warning for warning in result.warnings)


def test_a_very_loud_signal_is_found_and_its_map_called_too_coarse():
    event, truth = simulate(Template(8, 8), snr=600, seed=1)
    result = localize(event, quick())
    source = truth.source
    offset = healpy.rotator.angdist(
        np.degrees(result.skymap.peak()), np.degrees([source.ra, source.dec]), True
    )
    assert offset[0] < 2e-3
    assert result.converged
    assert any("finest cell" in warning for warning in result.warnings)


def test_numpy_alone_makes_the_same_map(event):
    compiled, slow = (localize(event, quick(kernel=kernel)) for kernel in ("auto", "numpy"))
    assert slow.kernel == "numpy"
    assert slow.skymap.area(0.9) == pytest.approx(compiled.skymap.area(0.9), rel=0.03)
    assert slow.log_bsn == pytest.approx(compiled.log_bsn, abs=0.02)
