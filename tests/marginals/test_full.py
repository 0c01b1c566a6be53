"""The full posterior: its samples against LAL's own waveforms."""

import gc
import weakref
from contextlib import closing
from dataclasses import replace
from functools import cache

import lal
import lalsimulation as lalsim
import numpy as np
import pytest

from fastsky import Template, load_settings, localize, read_event
from fastsky.binaries.prior import COLUMNS, mirrored
from fastsky.binaries.waveforms import SignalModel
from fastsky.cli.options import parse_options
from fastsky.core.errors import InputError
from fastsky.core.notices import collect_warnings
from fastsky.dsp.band import Band
from fastsky.io.products.summary import summarize
from fastsky.likelihood import direct
from fastsky.marginals.intrinsic.evaluate import Evaluator
from fastsky.marginals.intrinsic.pool import Pool
from fastsky.marginals.intrinsic.setup import Setup
from fastsky.marginals.intrinsic.weigh import weigh
from fastsky.models.modes import USUAL_MODES, Layout, turned
from fastsky.pipeline.prepare import prepare
from fastsky.simulation.injection import simulate
from fastsky.validation.bank import as_searched
from fastsky.waveforms.generate import polarisations

SOURCE = Template(48, 24, 0.5, 0.2, 0.1, -0.2, 0.1, 0.3, "IMRPhenomXPHM", f_low=25, f_high=300)


def settings(threads=2, **model):
    sampler = {"effective_samples": 10_000, "samples": 2000, "threads": threads}
    return load_settings("full", {"model": {"effective_draws": 150} | model, "sampler": sampler})


@cache
def searched(template=SOURCE, snr=15):
    event, truth = simulate(template, snr=snr, seed=4, inclination=0.9, rate=1024)
    return replace(event, trigger=replace(event.trigger, template=as_searched(template))), truth


def assert_rows_are_lals(result):
    """LAL's multibanding is an interpolation that itself errs by about the tolerance, so it is turned off."""
    data = replace(result._data, template=result.template)
    for index in range(0, 2000, 100):
        row = {name: column[index] for name, column in result.samples.items()}
        exact = lal.CreateDict()
        lalsim.SimInspiralWaveformParamsInsertPhenomXHMThresholdMband(exact, 0)
        lalsim.SimInspiralWaveformParamsInsertPhenomXPHMThresholdMband(exact, 0)
        assert row["log_likelihood"] == pytest.approx(direct.log_likelihood(data, row, exact), abs=0.1)


@pytest.mark.parametrize("name", ["IMRPhenomXPHM", "IMRPhenomHM"])
def test_harmonics_give_every_orbital_phase_and_the_mirror_image(name):
    template = replace(SOURCE if "XP" in name else as_searched(SOURCE), approximant=name)
    band, phase = Band(1.0, 25, 250), 0.7
    values = np.array([*(getattr(template, column) for column in COLUMNS[:8]), 1.1])
    made = SignalModel(template, Layout(USUAL_MODES, template.precessing)).harmonics(
        values[None], band.frequencies
    )[:, 0]
    found = np.tensordot(np.exp(1j * phase * np.arange(1, 5)), made, 1)
    for (*bodies, inclination), sign in ((values, 1), (mirrored(values), -1)):
        seen = turned(replace(template, **dict(zip(COLUMNS, bodies, strict=False))), phase)
        wanted = np.array(polarisations(seen, band, inclination, phase))
        assert np.linalg.norm(found * [[1], [sign]] - wanted) < 2e-3 * np.linalg.norm(wanted)


def test_an_aligned_trigger_gives_all_fifteen_parameters():
    event, truth = searched()
    result = localize(event, settings())
    assert (result.converged, result.warnings) == (True, ())
    assert result.template.waveform == "IMRPhenomXPHM"
    assert summarize(result)["model"]["intrinsic"]["effective_draws"] >= 150
    assert_rows_are_lals(result)
    true = vars(truth.template) | vars(truth.source)
    for name in (*COLUMNS[:9], "distance"):
        values = result.samples[name]
        assert len(np.unique(values)) > 150 and values.min() < true[name] < values.max(), name


def test_a_spent_budget_is_told_and_the_cores_change_nothing():
    event, _ = searched()
    one, two = (localize(event, settings(threads, max_draws=200)) for threads in (1, 2))
    assert not one.converged and "not-converged" in one.warning_codes
    assert any("Raise model.max_draws" in warning for warning in one.warnings)
    assert np.array_equal(one.skymap.probdensity, two.skymap.probdensity)


def test_two_neutron_stars_get_tides_in_place_of_harmonics_and_their_own_spins():
    event, _ = searched(Template(1.5, 1.3, f_low=60, f_high=400))
    result = localize(event, settings(effective_draws=50, max_neutron_star_spin=0.05))
    assert result.converged and result.template.waveform == "IMRPhenomXP_NRTidalv2"
    assert np.linalg.norm([result.samples[f"spin1{axis}"] for axis in "xyz"], axis=0).max() < 0.05
    assert_rows_are_lals(result)


def test_held_spins_go_with_their_body_when_the_heavier_is_put_first():
    lighter_first = Template(20, 45, spin2x=0.6, f_low=30, f_high=200)
    event, _ = simulate(lighter_first, snr=12, seed=1, rate=1024)
    chosen = settings(full=False, marginalize=["intrinsic"], effective_draws=50)
    result = localize(event, chosen)
    samples = result.samples
    assert (samples["mass1"] > samples["mass2"]).all() and not samples["spin2x"].any()
    assert np.hypot(samples["spin1x"], samples["spin1y"]) == pytest.approx(0.6)
    assert_rows_are_lals(result)


def test_another_approximant_is_honoured_or_refused():
    event, _ = searched()
    chosen = settings(effective_draws=50, full_approximant="IMRPhenomPv2")
    result = localize(event, chosen)
    assert result.template.waveform == "IMRPhenomPv2"
    assert_rows_are_lals(result)
    with pytest.raises(InputError, match="IMRPhenomD has no precession"):
        localize(event, settings(full_approximant="IMRPhenomD"))


def test_the_approximant_flag_is_never_dropped_silently():
    with collect_warnings() as warnings:
        chosen = parse_options({"config": ("full",), "approximant": "IMRPhenomPv2_NRTidalv2"})
        assert chosen.settings.model.full_approximant == "IMRPhenomPv2_NRTidalv2" and not warnings
        parse_options({"config": ("full",), "approximant": "IMRPhenomD"})
    assert "uses IMRPhenomXPHM" in warnings[0]


@pytest.mark.parametrize("preset", ["online", "full"])
def test_the_series_are_freed_with_the_result(preset):
    """A resident worker cannot wait for the garbage collector, which knows nothing of their size."""
    settings = load_settings(
        preset, {"model": {"effective_draws": 50}, "sampler": {"effective_samples": 5000}}
    )
    gc.disable()
    try:
        found = localize(searched()[0], settings)
        series = weakref.ref(found._problem.target.series.base)
        del found
        assert series() is None
    finally:
        gc.enable()


def test_a_draw_that_the_nodes_cannot_follow_gets_no_weight(shared):
    """So heavy a binary lies on the band's first few nodes, where the sum for its norm can come near zero."""
    folder, rng = shared / "peer" / "GW191109_010717", np.random.default_rng(0)
    chosen = load_settings(folder / "as-given.toml")
    spectra = [f"{path.name[:2]}:{path}" for path in folder.glob("*-psd.txt")]
    event = read_event(folder / "trigger.json", list(folder.glob("*.hdf5")), spectra, settings=chosen)
    setup = Setup.of(prepare(event, chosen)[1], {}, chosen)
    rows = np.tile([724, 39, 0.15, 0.12, -0.23, 0.08, -0.51, -0.05, 2.93], (100, 1))
    rows[:, :2] *= np.linspace(0.9, 1.1, 100)[:, None]
    pool = Pool(100, (2, setup.binning.grid.count, 8), 2)
    with closing(Evaluator(setup, pool)) as evaluator:
        evaluator(rows, setup.curves.draw(100, rng), 0)
    series, gram = pool.series[:100], pool.gram[:100]
    target = replace(
        setup.blank(), series=series, gram=gram.astype(complex), mirrored=True, log_prior=np.zeros(200)
    )
    assert weigh(target, None, chosen, 0)[0].max() < 17**2 / 2  # the signal's own
