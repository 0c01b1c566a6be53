"""The compiled kernels against their NumPy twin, and the twin against quadrature."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special

from fastsky import InputError, Template
from fastsky.conditioning.condition import condition
from fastsky.core.notices import collect_warnings
from fastsky.core.runtime import allowed_threads
from fastsky.dsp.spline import SPLINE
from fastsky.models.dominant import dominant_overlaps, dominant_target
from fastsky.sampler import compiled
from fastsky.sampler.adapt import adapt
from fastsky.sampler.draws import Draws
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import COUNT, WEIGHT, Sums
from fastsky.sampler.problem import Problem, _norms
from fastsky.sampler.threefry import threefry
from fastsky.sampler.twin_harmonics import try_harmonics
from fastsky.sampler.twin_orientation import try_dominant
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.settings.prior import PriorSettings
from fastsky.settings.sampler import SamplerSettings
from fastsky.simulation.injection import simulate


@cache
def plain_target(snr):
    event, _ = simulate(Template(20, 15), snr=snr, seed=2)
    return dominant_target(dominant_overlaps(condition(event, ConditioningSettings()), PriorSettings()))


def mixed_target(orders, realisations):
    """Each basis function is the plain one times a number: no physics, but every term of the sums is used."""
    plain, rng = plain_target(15), np.random.default_rng(0)
    factor = 0.15 * rng.normal(size=(realisations, 3, max(1, 2 * len(orders)), 2)) @ [1, 1j]
    factor[..., 2 if len(orders) > 1 else 0] += 1
    gram = plain.gram * (factor.conj()[..., None] * factor[..., None, :] + 0.05 * np.eye(factor.shape[-1]))
    series = (plain.series * factor.conj()[:, :, None]).astype("complex64")
    series = np.array([np.roll(own, index % 3, axis=1) for index, own in enumerate(series)])
    return replace(plain, series=series, gram=gram, orders=orders, log_prior=rng.normal(size=realisations))


def loud_harmonics():
    target = mixed_target((1, 2, 3, 4), 40)
    return replace(target, series=target.series * (60 / Problem.of(target, PriorSettings()).snr))


def mirrored(target):
    return replace(target, mirrored=True, log_prior=np.append(target.log_prior, target.log_prior[::-1]))


def test_mirror_images_take_the_steps_of_copies_with_the_other_sign():
    shared, sign = mirrored(mixed_target((1, 2, 3, 4), 40)), np.resize([1, -1], 8)
    series, gram = np.repeat(shared.series, 2, axis=0), np.repeat(shared.gram, 2, axis=0)
    series[1::2] *= sign
    gram[1::2] *= np.outer(sign, sign)
    copies, engine = replace(shared, series=series, gram=gram, mirrored=False), Engine.of(SamplerSettings())
    job, found = adapt(Problem.of(shared, PriorSettings()), engine, 1000)[0], []
    for target in (shared, copies):
        own = Problem.of(target, PriorSettings())
        own = replace(job.problem, target=target, series=own.series, norms=own.norms)
        states = replace(engine).advance(replace(job, problem=own), Sums.empty(job.proposal), 40, 40)
        found.append((states, Draws.of(own, states[:, 0])))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=1e-5)
    np.testing.assert_allclose(found[0][1].overlap, found[1][1].overlap, rtol=1e-5)
    np.testing.assert_allclose(found[0][1].norm, found[1][1].norm, rtol=1e-5)


def test_threefry_gives_the_published_words():
    zero = np.zeros(1, np.uint32)
    assert [int(word[0]) for word in threefry(0, zero, zero)] == [0x9D1C5EC6, 0x8BD50731]


def test_the_kernel_was_compiled():
    assert "portable" in compiled.available()


@pytest.mark.parametrize("name", ["avx512", "avx2", "portable"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: plain_target(15),
        lambda: plain_target(100),
        lambda: mixed_target((), 40),
        lambda: mixed_target((2,), 40),
        lambda: mixed_target((1, 2, 3, 4), 40),
        lambda: mixed_target((1, 2, 3), 40),
        lambda: mixed_target((1, 2, 3, 4, 5, 6), 40),
        lambda: loud_harmonics(),
        lambda: mirrored(replace(mixed_target((1, 2, 3, 4), 40), spline=SPLINE, carrier=0.004)),
    ],
    ids=[
        "plain",
        "loud",
        "realisations",
        "precession",
        "harmonics",
        "three",
        "six",
        "loud harmonics",
        "mirrored spline",
    ],
)
def test_compiled_kernel_takes_the_twins_steps(name, make):
    if name not in compiled.available():
        pytest.skip(f"this processor has no {name}")
    job, _ = adapt(Problem.of(make(), PriorSettings()), Engine.of(SamplerSettings()), 1000)
    results = []
    for kernel in (name, "numpy"):
        sums = Sums.empty(job.proposal)
        engine = Engine.of(SamplerSettings(kernel=kernel, seed=2**40 + 7))
        results.append((engine.advance(job, sums, 45, 3), sums))
    (states, sums), (expected_states, expected) = results
    # Rounding can tip a choice between tries or an acceptance, so a few states may differ.
    assert np.isclose(states, expected_states, rtol=1e-5, atol=0.02).all(axis=0).mean() > 0.99
    np.testing.assert_array_equal(sums.sky[..., COUNT], expected.sky[..., COUNT])
    assert np.abs(sums.sky - expected.sky)[..., WEIGHT].sum() < 2e-3 * expected.sky[..., WEIGHT].sum()
    np.testing.assert_allclose(sums.sky.sum(axis=0), expected.sky.sum(axis=0), rtol=5e-3)
    for marginal in ("time", "accepted"):
        found, wanted = getattr(sums, marginal), getattr(expected, marginal)
        assert np.abs(found - wanted).sum() < 5e-3 * wanted.sum()


def repeated(*arrays, count=100_000):
    words = np.random.default_rng(0).integers(2**32, size=(2, count), dtype=np.uint32)
    return *(np.broadcast_to(array, (count, *array.shape)) for array in arrays), 1.0, tuple(words)


@pytest.mark.parametrize("cosine", [0.98, 0.5, 0.0])
@pytest.mark.parametrize(("detectors", "snr"), [(1, 10), (2, 10), (3, 40)])
def test_dominant_tries_integrate_over_orientation(cosine, detectors, snr):
    rng = np.random.default_rng(detectors)
    antenna, sigma2 = rng.normal(size=(detectors, 2)) @ [0.4, 0.4j], rng.uniform(0.5, 2, detectors)

    def response(c, psi):
        turned = antenna * np.exp(-2j * psi)
        return np.sqrt(sigma2) * (turned.real * (1 + c**2) / 2 - 1j * turned.imag * c)

    z = response(cosine, 0.3)
    z = snr * z / np.linalg.norm(z) + rng.normal(size=(detectors, 2)) @ [1, 1j]
    grid = response(np.linspace(-1, 1, 2001)[1::2, None, None], np.arange(400)[:, None] * np.pi / 800)
    norm = (np.abs(grid) ** 2).sum(axis=-1)
    expected = special.logsumexp(np.abs(grid.conj() @ z) ** 2 / norm / 2, b=norm**1.5 / norm.size)

    tries = try_dominant(*repeated(antenna, z * np.sqrt(sigma2), sigma2))
    weights = (np.exp(tries.snr**2 / 2 - expected) * tries.norm**1.5 / tries.density).sum(axis=0)
    assert weights.mean() == pytest.approx(1, abs=0.01)
    assert weights.std() < 1.5  # and efficiently


@pytest.mark.parametrize(("orders", "loudness"), [((2,), 12), ((1, 2, 3), 12), ((1, 2, 3), 60)])
def test_view_tries_integrate_over_polarisation_and_phase(orders, loudness):
    rng = np.random.default_rng(4)
    size = np.repeat([1 if order == 2 else 0.25 for order in orders], 2)[:, None]
    basis = size * (rng.normal(size=(2, len(size), 50, 2)) @ [0.1, 0.1j])  # (detector, basis, frequency)
    antenna = np.array([0.5 + 0.3j, -0.2 + 0.6j])

    def coefficients(psi, phase):
        turned = (antenna * np.exp(-2j * psi[..., None]))[..., None]
        turns = np.repeat(np.exp(1j * phase[..., None, None] * orders), 2, axis=-1)
        return turns * np.tile(np.concatenate([turned.real, turned.imag], axis=-1), len(orders))

    data = loudness * np.einsum("dk,dkf->df", coefficients(np.array(0.4), np.array(1.0)), basis)
    series, gram = np.einsum("df,dkf->dk", data, basis.conj()), basis.conj() @ basis.swapaxes(1, 2)
    grid = coefficients(np.arange(300)[:, None] * np.pi / 300, np.arange(600) * np.pi / 300)
    overlap = np.einsum("pgdk,dk->pg", grid.conj(), series)
    norm = np.einsum("pgdj,djk,pgdk->pg", grid.conj(), gram, grid, optimize=True).real
    snr = (np.abs(overlap) if len(orders) == 1 else np.maximum(overlap.real, 0)) / np.sqrt(norm)
    expected = special.logsumexp(snr**2 / 2, b=1 / snr.size)

    norms = _norms(gram[None], len(orders))[0].view(np.complex64)
    *arrays, words = repeated(antenna, series, norms, count=30_000)
    tries = try_harmonics(*arrays, loudness > 50, words)
    weights = (np.exp(np.maximum(tries.snr, 0) ** 2 / 2 - expected) / tries.density).sum(axis=0)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(len(weights)) + 1e-3)
    assert weights.std() < 1.5


def test_falling_back_to_numpy_is_announced(monkeypatch):
    monkeypatch.setattr(compiled, "available", dict)
    with collect_warnings() as warnings:
        assert Engine.of(SamplerSettings()).name == "numpy"
    assert "slow NumPy path" in warnings[0]
    with pytest.raises(InputError, match="avx2 kernel cannot run here"):
        Engine.of(SamplerSettings(kernel="avx2"))


@pytest.mark.parametrize(("variable", "expected"), [("1", 1), ("3,2", 3), ("64", 4), ("", 4), ("many", 4)])
def test_threads_obey_the_environment_and_the_affinity(variable, expected, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2, 5}, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert allowed_threads() == expected
