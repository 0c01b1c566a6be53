"""Maps with harmonics and precession, alone and in combination, held against the direct likelihood."""

import subprocess
import sys
from dataclasses import asdict, replace

import numpy as np
import pytest

from fastsky import Template, load_settings, localize
from fastsky.conditioning.condition import condition
from fastsky.core.detectors import Network
from fastsky.dsp.timegrid import TimeGrid, interpolate
from fastsky.likelihood import direct
from fastsky.marginals import modes
from fastsky.marginals.build import build_target
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import Curves
from fastsky.marginals.pooling import enough_realisations
from fastsky.models.mode_model import ModeModel
from fastsky.models.modes import fit_basis
from fastsky.models.viewing_angles import ViewingAngleDensity
from fastsky.sampler.chains import sample, survey
from fastsky.sampler.draws import posterior_samples
from fastsky.sampler.estimate import estimate
from fastsky.sampler.problem import Problem
from fastsky.simulation.injection import simulate
from tests.helpers.curves import likelihood_errors

HARMONICS = Template(40, 8, approximant="IMRPhenomXHM")
PRECESSING = Template(24, 6, spin1x=0.6)
NSBH = Template(10, 1.4, spin1x=0.5, spin1y=0.3, spin1z=0.2, f_low=25)
# Short signals in a narrow band keep the slow combinations quick.
HEAVY = Template(55, 11, approximant="IMRPhenomXHM", f_low=30, f_high=200)
HEAVY_TILTED = replace(HEAVY, spin1x=0.6, approximant="IMRPhenomXP")


def settings(depth=20_000, **model):
    return load_settings(None, {"model": model, "sampler": {"effective_samples": depth, "samples": 2000}})


def observed(template, rate=1024, **more):
    return simulate(template, **{"snr": 25, "seed": 2, "inclination": 1.1, "rate": rate} | more)


def rows(samples, count):
    return [{name: column[index] for name, column in samples.items()} for index in range(count)]


@pytest.mark.parametrize(
    ("template", "form", "name"),
    [
        (HARMONICS, "harmonics", "higher harmonics"),
        (PRECESSING, "harmonics", "precession"),
        (PRECESSING, "chebyshev", "precession (chebyshev)"),
        (PRECESSING, "chebyshev-log", "precession (chebyshev-log)"),
        (replace(PRECESSING, approximant="IMRPhenomXPHM"), "harmonics", "precession and higher harmonics"),
        (NSBH, "harmonics", "precession"),
        (Template(24, 6, approximant="IMRPhenomXP"), "chebyshev", "dominant mode"),
    ],
)
def test_lal_alone_recomputes_each_rows_likelihood(template, form, name):
    event, truth = observed(template)
    result = localize(event, settings(precession=form))
    assert (result.model["name"], result.converged, result.warnings) == (name, True, ())
    assert result.network_snr == pytest.approx(truth.network_snr, abs=3)
    if name != "dominant mode":
        assert result.diagnostics["effective_realisations"] > 100
    data = condition(event, settings().conditioning)
    for row in rows(result.samples, 12):
        assert row["log_likelihood"] == pytest.approx(direct.log_likelihood(data, row), abs=0.1)


@pytest.mark.parametrize("changes", [{"approximant": "IMRPhenomXHM"}, {"spin1x": 1e-3}])
def test_views_give_the_plain_posterior_where_they_add_nothing(changes, monkeypatch):
    """Viewing angles sample the inclination and phase by quite another route, so this checks their prior."""
    plain = Template(30, 25, f_high=256)
    event, _ = observed(plain, snr=14)
    if "approximant" in changes:  # a basis with harmonics, but faint ones

        def faint(data):
            basis = fit_basis(data)
            return replace(basis, functions=basis.functions * [[1], [1e-3], [1e-3], [1e-3], [1e-3]])

        monkeypatch.setattr("fastsky.models.modes.fit_basis", faint)
    data, chosen = condition(event, settings().conditioning), settings()
    results = []
    for template in (data.template, replace(data.template, **changes)):
        target = build_target(replace(data, template=template), {}, chosen)
        chains = sample(Problem.of(target, chosen.prior), chosen.sampler)
        results.append((bool(target.orders), chains.tally.log_evidence, estimate(chains.mesh, chains.tally)))
    views, evidences, maps = zip(*results, strict=True)
    assert views == (False, True)
    assert evidences[1] == pytest.approx(evidences[0], abs=0.1)
    assert maps[1].area(0.9) == pytest.approx(maps[0].area(0.9), rel=0.1)
    assert maps[1].distmean == pytest.approx(maps[0].distmean, rel=0.02)


@pytest.mark.parametrize(
    ("template", "marginalize"), [(HEAVY_TILTED, ["calibration", "psd", "intrinsic"]), (HEAVY, ["intrinsic"])]
)
def test_draws_of_masses_match_the_direct_likelihood(template, marginalize):
    data = condition(observed(template)[0], settings().conditioning)
    chosen = settings(5000, marginalize=marginalize, effective_draws=50)
    assert np.abs(likelihood_errors(data, chosen)).max() < 0.1


def test_curves_match_the_direct_likelihood(monkeypatch):
    """The samples do not hold the curves, so the target is evaluated here with the curves that it drew."""
    drawn, draw = [], CurveFit.draw
    monkeypatch.setattr(CurveFit, "draw", lambda *given: drawn.append(draw(*given)) or drawn[-1])
    monkeypatch.setattr(modes, "enough_realisations", lambda batch, *_: batch())
    event, truth = observed(replace(HEAVY_TILTED, approximant="IMRPhenomXPHM"))
    data = condition(event, settings().conditioning)
    target = build_target(data, {}, settings(marginalize=["calibration", "psd"], realisations=128))
    assert "marginalised over calibration, psd" in target.model["name"]
    curves, chosen = Curves.joined(drawn), np.arange(0, 128, 9)
    gain, scale = curves.gain(data.band.frequencies), curves.scale(data.band.frequencies)
    best = -np.inf
    for index in chosen:
        fast, phase = along_the_orbit(target, index, truth.source)
        row = {name: value[0] for name, value in target.columns(np.array([index]), np.array([phase])).items()}
        own = index % len(curves)
        signal = gain[own] * direct.signal(data, asdict(truth.source) | row)
        wanted = np.sum(data.weights * scale[own] * ((data.strain - signal / 2) * signal.conj()).real)
        assert fast == pytest.approx(wanted, abs=0.1)
        best = max(best, fast)
    assert best > 250


def along_the_orbit(target, index, source):
    """One realisation's highest ln L over the orbital phase, with the source where it truly is."""
    network, phases = Network.at(target.detectors, target.gps_ns), np.linspace(0, 2 * np.pi, 64)
    sky = np.array(source.ra), np.array(source.dec)
    grid = TimeGrid(target.start, target.step, target.series.shape[2], target.window)
    total = 0
    for series, gram, antenna, delay in zip(
        target.series[index],
        target.gram[index],
        network.antenna(*sky, source.psi),
        network.delays(*sky),
        strict=True,
    ):
        turns = np.exp(1j * np.outer(phases, target.orders))
        weights = np.kron(turns, [antenna.real, antenna.imag]) / source.distance
        total += weights.conj() @ interpolate(series.T, grid, source.time + delay)
        total -= np.einsum("nj,jk,nk->n", weights.conj(), gram, weights) / 2
    return total.real.max(), phases[total.real.argmax()]


def test_pooled_batches_keep_the_posterior_and_the_columns():
    event, _ = observed(HEAVY_TILTED)
    chosen, rng = settings(), np.random.default_rng(0)
    data = condition(event, chosen.conditioning)
    model, even = ModeModel.of(data, fit_basis(data), chosen), ViewingAngleDensity.even(precessing=True)
    batches = []

    def batch():
        batches.append(model.target(even.lattice(512, rng.random())))
        return batches[-1]

    pooled = enough_realisations(batch, 64, chosen, rng)
    assert len(batches) > 1
    assert pooled.model["realisations"] == len(pooled.series) == pytest.approx(128 * len(batches), rel=0.1)
    evidences = [survey(one, chosen.prior, chosen.sampler).log_evidence for one in batches]
    got = sample(Problem.of(pooled, chosen.prior), chosen.sampler)
    assert got.tally.log_evidence == pytest.approx(
        np.logaddexp.reduce(evidences) - np.log(len(batches)), abs=0.05
    )
    for row in rows(posterior_samples(got.problem, got.states, 10, 0), 10):
        assert row["log_likelihood"] == pytest.approx(direct.log_likelihood(data, row), abs=0.1)


def test_calibration_errors_of_zero_change_nothing():
    event, _ = observed(HEAVY)
    depth = 200_000  # the ratio of the areas scatters by 1% from seed to seed, and by 3% at a tenth of this
    zero = {"calibration_amplitude": 0, "calibration_phase_deg": 0}
    none = settings(depth, marginalize=["calibration"], realisations=256, **zero)
    wanted, got = localize(event, settings(depth)), localize(event, none)
    assert got.log_bsn == pytest.approx(wanted.log_bsn, abs=0.05)
    assert got.skymap.area(0.9) == pytest.approx(wanted.skymap.area(0.9), rel=0.07)


@pytest.mark.parametrize("template", [HEAVY, replace(HEAVY_TILTED, mass1=35, mass2=9)])
def test_refinement_regains_the_true_templates_likelihood(template):
    event, _ = observed(template)
    wrong = replace(template, mass1=0.8 * template.mass1, mass2=1.05 * template.mass2)
    missed = replace(event, trigger=replace(event.trigger, template=wrong))
    runs = localize(event, settings()), localize(missed, settings()), localize(missed, settings(refine=True))
    true, lost, refined = (run.samples["log_likelihood"].max() for run in runs)
    assert lost < 0.85 * true
    assert refined > true - 0.5
    assert runs[2].model["name"].endswith("refined template")
    data = runs[2]._data  # conditioned anew, for the template that was found
    for row in rows(runs[2].samples, 3):
        assert row["log_likelihood"] == pytest.approx(direct.log_likelihood(data, row), abs=0.1)


def test_the_plain_model_imports_no_other():
    script = """
import sys, fastsky
from fastsky.simulation.injection import simulate
fastsky.localize(simulate(fastsky.Template(30, 30), ("H1",))[0])
print(*sorted(name[8:] for name in sys.modules if name.startswith(("fastsky.models.", "fastsky.marginals."))))
"""
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert found.stdout.split() == ["marginals.build", "models.dominant"]
