"""The signal is found from a poor trigger, and a run knows whether its draws suffice."""

import json
from dataclasses import replace

import numpy as np
import pytest

from fastsky import Template, load_settings, localize, read_event
from fastsky.binaries.reference import Reference
from fastsky.binaries.waveforms import aligned_rows, with_row
from fastsky.core.masses import chirp_mass
from fastsky.marginals.intrinsic.convergence import Convergence
from fastsky.marginals.intrinsic.evaluate import Evaluator
from fastsky.sampler.job import OFFSET, REALISATION
from fastsky.search import scan
from fastsky.search.signal import search
from fastsky.simulation.injection import simulate
from tests.helpers.curves import conditioned, network_snr, peak_snrs, settings_with, total_variation


def online(seed=0, depth=30_000, **model):
    return load_settings("online", {"model": model, "sampler": {"seed": seed, "effective_samples": depth}})


def failing(shared, name, trigger="trigger.json"):
    folder = shared / "failing" / "signals" / name
    spectra = [f"{path.name[:2]}:{path}" for path in folder.glob("*-psd.txt")]
    return read_event(folder / trigger, strain=list(folder.glob("*.hdf5")), psd=spectra)


@pytest.mark.parametrize(
    ("true", "trigger"),
    [
        (Template(1.6, 1.4, f_low=40, f_high=700), (1.63, 1.43)),
        (Template(1.6, 1.4, f_low=30, f_high=60), (1.57, 1.375)),  # an early warning
        (Template(9, 1.5, spin1z=0.5, f_low=35), (3.42, 3.42)),
        (Template(6, 5, spin1z=-0.4, f_low=30), (8, 6.6)),
        (Template(12, 8, spin1z=0.6, spin2z=0.5), (8.1, 5.4)),
        (Template(35, 30), (170, 10)),
    ],
)
def test_a_poor_trigger_gives_the_map_of_the_true_template(true, trigger):
    event, _ = simulate(true, ("H1", "L1"), snr=14, seed=3)
    wrong = replace(true, mass1=trigger[0], mass2=trigger[1], spin1z=0, spin2z=0)
    right, found = (
        localize(replace(event, trigger=replace(event.trigger, template=one)), online())
        for one in (true, wrong)
    )
    assert found.converged and found.warning_codes == right.warning_codes
    assert found.network_snr == pytest.approx(right.network_snr, rel=0.02)
    assert found.skymap.distmean == pytest.approx(right.skymap.distmean, rel=0.04)
    assert total_variation(found.skymap, right.skymap, 3) < 0.06


def test_a_good_trigger_is_not_scanned_for(monkeypatch):
    monkeypatch.setattr(scan, "scan", None)
    data = conditioned(Template(12, 8), 15, seed=1)
    assert search(data, settings_with()).snr > 0.97 * network_snr(data)


def test_the_scans_snr_is_that_of_a_plain_matched_filter():
    data = conditioned(Template(12, 8, spin1z=0.3), 30, ("H1", "L1"), seed=1)
    start = replace(data, template=replace(data.template, mass1=13, mass2=9))
    hits = scan.scan(Reference.locate(start, 0.05), search(start, settings_with()).prior, (-0.1, 0.1))
    for index in np.argsort(-hits.power[:, 1])[:2]:
        template = with_row(data.template, aligned_rows(hits.binaries[[index]])[0])
        # The scan leaves out 7% of the band's SNR^2, where a template that is a little off gains least.
        assert 0.88 < hits.power[index, 1] / np.sum(peak_snrs(data, template, data.strain) ** 2) < 1.1
    assert hits.power.max() > 0.75 * 30**2


def test_gw190814_is_found_from_equal_masses(shared):
    """The published masses are 23.2 and 2.59."""
    found = localize(failing(shared, "GW190814"), online())
    assert found.network_snr > 23
    assert [found.source["source"][name]["median"] for name in ("mass1", "mass2")] == pytest.approx(
        [23.2, 2.59], rel=0.1
    )


@pytest.mark.parametrize("name", ["heavier-template", "doubled-template"])
def test_the_data_are_conditioned_for_the_signal_and_not_for_the_trigger(shared, name):
    truth = json.loads((shared / "failing" / "signals" / name / "truth.json").read_text())
    found = localize(failing(shared, name), online())
    assert found.warnings == () and set(found.checks["drift"].values()) == {1.0}
    assert found.network_snr == pytest.approx(np.linalg.norm(list(truth["snr"].values())), abs=1)
    own = chirp_mass(found.samples["mass1"], found.samples["mass2"])
    assert own.min() < chirp_mass(truth["template"]["mass1"], truth["template"]["mass2"]) < own.max()


@pytest.mark.parametrize("name", ["quiet", None])
def test_seeds_agree_on_a_faint_signal_with_rival_peaks(name, request):
    event = (
        failing(request.getfixturevalue("shared"), name)
        if name
        else simulate(Template(30, 25), ("H1", "L1"), snr=8, seed=2)[0]
    )
    first, second = (localize(event, online(seed, 100_000)) for seed in (0, 1))
    assert first.converged and second.converged and total_variation(first.skymap, second.skymap, 3) < 0.08
    for each in first, second:
        copies = np.unique(each.samples["mass1"], return_counts=True)[1]
        assert copies.sum() ** 2 / (copies @ copies) > 0.7 * each.model["intrinsic"]["effective_draws"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_draws_that_are_no_signal_may_hold_part_of_the_posterior(monkeypatch):
    """All but two draws of a round get a spin that LAL refuses. Their distances follow the prior."""

    class Spoilt(Evaluator):
        def __call__(self, parameters, *rest):
            parameters[2:, 4] = 2.0
            return super().__call__(parameters, *rest)

    monkeypatch.setattr("fastsky.marginals.intrinsic.sampler.Evaluator", Spoilt)
    found = localize(simulate(Template(30, 25), snr=1, seed=1)[0], online(depth=5000, max_draws=700))
    silent = np.abs(found.samples["log_likelihood"]) < 1e-9
    assert "no-signal" in found.warning_codes and 0.3 < silent.mean() < 1
    assert np.isfinite([*found.snr.values(), *found.samples["distance"], found.skymap.distmean]).all()
    distances = found.samples["distance"][silent]
    assert np.mean((distances / distances.max()) ** 3) == pytest.approx(0.5, abs=0.1)


def test_halves_that_disagree_are_not_converged(monkeypatch):
    """A real run passes. With half of its draws moved on the sky, or made heavier, it does not."""
    seen, real = [], Convergence.of
    monkeypatch.setattr(Convergence, "of", lambda *given: seen.append(given) or real(*given))
    assert localize(simulate(Template(30, 25), snr=15, seed=1)[0], online()).converged
    chains, draws, count = seen[-1]
    assert not real(chains, draws, count).shortfall(400)
    states, weights = chains.states.copy(), chains.tally.realisation * np.where(draws // 2 % 2, 1.7, 1)
    states[OFFSET] += 0.02 * (draws[states[REALISATION].astype(int)] // 2 % 2)
    for spoiled in (
        replace(chains, states=states),
        replace(chains, tally=replace(chains.tally, realisation=weights / weights.sum())),
    ):
        assert "halves differ" in real(spoiled, draws, count).shortfall(350)


def test_a_spent_budget_is_told():
    found = localize(simulate(Template(30, 25), snr=15, seed=1)[0], online(max_draws=200))
    assert not found.converged and any("Raise model.max_draws" in warning for warning in found.warnings)


def test_a_signal_too_loud_for_the_dominant_mode_is_told():
    quiet, loud = (localize(simulate(Template(30, 25), snr=snr, seed=1)[0], online()) for snr in (25, 100))
    assert quiet.warnings == () and loud.warning_codes == ("plain-model",)


@pytest.mark.parametrize("model", [{"marginalize": ["intrinsic"]}, {"refine": True}])
def test_the_heavier_body_comes_first(model):
    event, _ = simulate(Template(9, 30, spin2z=0.6), snr=25, seed=1)
    found = localize(event, settings_with(**model))
    assert (
        found.samples["mass1"] > found.samples["mass2"]
    ).all() and found.template.mass1 > found.template.mass2
    assert np.median(found.samples["spin1z"]) > 0.4
