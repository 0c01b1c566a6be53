"""The basis of modes and its Chebyshev form, held against LAL's waveforms."""

import lalsimulation as lalsim
import numpy as np
import pytest

from fastsky.conditioning.data import ConditionedData
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.dsp.band import Band
from fastsky.models import dominant, modes
from fastsky.models.modes import fit_basis, turned
from fastsky.models.precession import Expansion, precession_angle
from fastsky.models.viewing_angles import ViewingAngleDensity
from fastsky.sampler.importance import effective_count
from fastsky.waveforms.generate import polarisations

TILTED = {"spin1x": 0.5, "spin1y": 0.3, "spin1z": 0.2, "spin2x": 0.1, "spin2y": -0.3, "spin2z": -0.4}
PAPER = Template(10, 5, spin1x=0.7 * np.sin(1.2), spin1z=0.7 * np.cos(1.2), spin2y=0.4, spin2z=-0.3)


def silence(template, seconds=4, f_high=512):
    band = Band(1 / seconds, int(template.f_low * seconds), int((f_high - template.f_low) * seconds))
    psd = np.array([lalsim.SimNoisePSDaLIGOZeroDetHighPower(f) for f in band.frequencies])
    weights = 4 * band.step / psd[None]
    return ConditionedData(0, template, ("H1",), band, np.zeros(weights.shape, complex), weights)


def relative_error(got, wanted, weights):
    return np.sqrt(np.sum(weights * np.abs(got - wanted) ** 2) / np.sum(weights * np.abs(wanted) ** 2))


@pytest.mark.parametrize(
    ("template", "size", "name"),
    [
        (Template(40, 8, spin1z=0.3, approximant="IMRPhenomXHM"), 5, "higher harmonics"),
        (Template(8, 40, spin1z=0.3, approximant="IMRPhenomXHM"), 5, "higher harmonics"),
        (Template(30, 30, approximant="IMRPhenomXHM"), 5, "higher harmonics"),
        (Template(40, 8, approximant="IMRPhenomHM"), 7, "higher harmonics"),
        (Template(40, 8, approximant="IMRPhenomXPHM"), 5, "higher harmonics"),
        (Template(40, 8, spin1z=0.5, approximant="IMRPhenomXP"), 1, "dominant mode"),
        (Template(24, 6, **TILTED), 5, "precession"),
        (Template(24, 6, **TILTED, f_ref=50), 5, "precession"),
        (Template(24, 6, **TILTED, approximant="IMRPhenomPv2"), 5, "precession"),
        (Template(6, 24, **TILTED, approximant="IMRPhenomXPHM"), 33, "precession and higher harmonics"),
    ],
)
def test_the_basis_gives_lal_waveforms_at_other_orientations(template, size, name):
    data = silence(template)
    basis = fit_basis(data)
    assert (len(basis.functions), basis.layout.name) == (size, name)
    # With no in-plane spin, LAL's precessing waveforms are not quite symmetric about the orbit's axis.
    limit = 1e-3 if "XP" in template.waveform and not template.precessing else 1e-4
    for inclination, azimuth, turn in [(0, 1, 2), (0.4, 5, 0), (np.pi / 2, 2.2, 4), (2.9, 0.3, 1)]:
        wanted = polarisations(turned(template, turn), data.band, inclination, azimuth + turn)
        got = basis.layout.coefficients(np.array(inclination), azimuth, turn) @ basis.functions
        assert relative_error(got, np.array(wanted), data.weights) < limit


@pytest.mark.parametrize("name", sorted(dominant._DOMINANT_ONLY))
def test_approximants_that_skip_the_fit_would_pass_it(name):
    assert fit_basis(silence(Template(2, 1.4, spin1z=0.1, approximant=name))).layout.dominant


def test_an_approximant_with_another_phase_convention_is_refused():
    with pytest.raises(InputError, match="IMRPhenomPv3 does not depend on .* IMRPhenomXPHM"):
        fit_basis(silence(Template(24, 6, **TILTED, approximant="IMRPhenomPv3"), 2, 128))


def test_a_faint_higher_mode_is_not_passed_over(monkeypatch):
    def mostly_dominant(template, *arguments):
        full = np.array(polarisations(template, *arguments))
        plain = np.array(polarisations(Template(40, 8), *arguments))
        return tuple(plain + 0.01 * (full - plain))

    monkeypatch.setattr(modes, "polarisations", mostly_dominant)
    assert not fit_basis(silence(Template(40, 8, approximant="IMRPhenomXHM"))).layout.dominant


def test_the_papers_example_is_recovered_to_one_percent_with_100_terms():
    data = silence(PAPER, 32, 1024)
    basis = fit_basis(data)
    mode = Expansion.of(basis, data.band.frequencies).modes[0]
    for inclination, phase, antenna in [(0.3, 0, (0.6, 0.5)), (1.2, 2, (0.9, -0.1)), (1.6, 4, (0.2, 0.7))]:
        # F exp(i lambda), which holds the paper's three factors.
        exact = np.dot(antenna, polarisations(PAPER, data.band, inclination, phase)) / mode.carrier
        weights = np.dot(antenna, basis.layout.coefficients(np.array(inclination), phase))
        errors = []
        for terms in (10, 100):
            series = weights @ mode.cut(terms).functions() / mode.carrier
            squares = np.abs(np.abs(series) ** 2 - np.abs(exact) ** 2).max() / np.abs(exact).max() ** 2
            errors.append(max(squares, np.abs(series - exact).max() / np.abs(exact).max()))
        assert errors[0] > 0.05
        assert errors[1] < 0.01


def test_the_tolerance_sets_the_number_of_terms_and_the_angle_needs_fewest():
    data = silence(PAPER, 32)
    basis = fit_basis(data)
    terms = {}
    for tolerance in (1e-2, 1e-3):
        for logarithmic in (False, True):
            expansion = Expansion.within(basis, data, tolerance, logarithmic)
            assert relative_error(expansion.functions, basis.functions, data.weights) <= tolerance
            (terms[tolerance, logarithmic],) = expansion.terms
    assert terms[1e-2, False] < terms[1e-3, False] < terms[1e-3, True] < 150


def test_a_tolerance_out_of_reach_is_refused():
    data = silence(PAPER, 4, 128)
    with pytest.raises(InputError, match="precession_tolerance"):
        Expansion.within(fit_basis(data), data, 1e-8)


def test_the_precession_angle_of_a_small_spin_follows_its_closed_form():
    frequencies = np.linspace(20, 200, 2000)
    cubes = np.pi * 15 * 4.925491e-6 * frequencies
    wanted = 5 / 96 * (2 + 1.5 * 0.5) * (1 / cubes[0] - 1 / cubes)
    assert precession_angle(Template(10, 5, spin1x=1e-4), frequencies) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("precessing", [False, True])
def test_redrawn_views_integrate_two_narrow_peaks(precessing):
    def likelihood(views):
        peaks = [(0.8, 6.2, 300), (2.5, 2.0, 1000)]
        total = 0
        for inclination, azimuth, sharpness in peaks:
            height = np.cos(views.inclination) - np.cos(inclination)
            bump = np.exp(-sharpness * height**2) * 2 * np.sqrt(sharpness / np.pi)
            if precessing:
                bump *= np.exp(60 * np.cos(views.azimuth - azimuth)) / np.i0(60)
            total = total + bump / len(peaks)
        return total

    density = ViewingAngleDensity.even(precessing)
    count = 1024 if precessing else 256
    for _ in range(2):
        views = density.lattice(count // 2)
        density = density.following(views, np.exp(views.log_prior) * likelihood(views))
    views = density.lattice(count)
    weights = np.exp(views.log_prior) * likelihood(views)
    assert np.exp(views.log_prior).sum() == pytest.approx(1, abs=0.1)
    assert weights.sum() == pytest.approx(1, abs=0.02)
    assert weights[views.inclination < np.pi / 2].sum() == pytest.approx(0.5, abs=0.02)
    assert effective_count(weights) > count / 4
