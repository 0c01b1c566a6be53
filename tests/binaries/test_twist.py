"""Our twist of the modes against LAL's own IMRPhenomXPHM."""

import lalsimulation as lalsim
import numpy as np
import pytest

from fastsky import Template
from fastsky.binaries.twist import Twist
from fastsky.binaries.waveforms import SignalModel, _twist_holds
from fastsky.core.libraries import compiled_library
from fastsky.dsp.band import Band
from fastsky.dsp.panels import Panels
from fastsky.models.modes import USUAL_MODES, Layout
from fastsky.simulation.population import Population
from fastsky.waveforms.generate import quiet_lal

MODEL = SignalModel(
    Template(30, 20, approximant="IMRPhenomXPHM", f_ref=25), Layout(USUAL_MODES, precessing=True)
)


def rows(mass1, mass2, count):
    rng, population = np.random.default_rng(1), Population(mass1, mass2, isotropic_spin=0.99)
    drawn = (population.draw(rng) for _ in range(count))
    return np.array([[each.mass1, each.mass2, *each.spins, np.arccos(rng.uniform(-1, 1))] for each in drawn])


def test_the_twist_was_compiled():
    assert compiled_library("fastsky.binaries._twist")


@pytest.mark.parametrize("count", [9, 64, 131])
def test_the_compiled_twist_is_its_twin(count, monkeypatch):
    """A light binary precesses through many turns, and most counts leave some lanes spare."""
    twist, binaries = Twist(np.geomspace(10, 900, count), 25), rows((3, 60), (1.2, 3), 50)
    with quiet_lal():
        compiled = twist(binaries)
        monkeypatch.setattr("fastsky.binaries.twist.compiled_library", lambda _: None)
        twin = twist(binaries)
    made = np.isfinite(twin).all(axis=(0, 2, 3))
    assert made.sum() > 40 and (np.isfinite(compiled).all(axis=(0, 2, 3)) == made).all()
    size = np.abs(twin[:, made]).max(axis=(2, 3), keepdims=True)
    assert (np.abs(compiled - twin)[:, made] < 1e-5 * size).all()


@pytest.mark.parametrize(
    "mass1, mass2, ratio", [((80, 150), (8, 60), 2.4), ((30, 60), (10, 30), 2.0), ((8, 12), (1.2, 2), 1.2)]
)
@pytest.mark.parametrize("compiled", [True, False])
def test_the_harmonics_are_lals(mass1, mass2, ratio, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr("fastsky.binaries.twist.compiled_library", lambda _: None)
    frequencies, binaries = Panels.over(Band(1 / 8, 160, 6000), ratio).frequencies, rows(mass1, mass2, 100)
    weights = np.gradient(frequencies) / [lalsim.SimNoisePSDaLIGOZeroDetHighPower(f) for f in frequencies]
    ours, theirs = MODEL.harmonics(binaries, frequencies), MODEL.from_lal(binaries, frequencies)
    missed, whole = ((np.abs(each) ** 2 @ weights).sum(axis=(0, 2)) for each in (ours - theirs, theirs))
    assert _twist_holds()
    assert np.sqrt(missed / whole).max() < 2e-3


def test_where_the_usual_angles_fail_the_waveform_is_still_lals():
    frequencies, binaries = np.geomspace(20, 400, 32), rows((30, 60), (10, 30), 1500)
    with quiet_lal():
        failed = binaries[np.isnan(Twist(frequencies, 25)(binaries)).any(axis=(0, 2, 3))]
    assert 0 < len(failed) < 30
    theirs = MODEL.from_lal(failed, frequencies)
    assert theirs.any() and np.allclose(MODEL.harmonics(failed, frequencies), theirs, rtol=1e-5, atol=0)
