"""The source's properties, against a calculation from LAL and astropy that shares no code with them."""

import json
from functools import cache

import lal
import lalsimulation as lalsim
import numpy as np
import pytest
from astropy.cosmology import Planck15
from scipy.optimize import brentq

from fastsky import InputError, Template, load_settings, localize, read_event, to_bytes
from fastsky.settings.source import EQUATIONS_OF_STATE, SourceSettings
from fastsky.source.neutron_stars import compactness, max_mass
from fastsky.source.parameters import redshift, source_parameters
from fastsky.source.properties import describe
from tests.helpers.cli import localization


@cache
def family(name):
    matter = lalsim.SimNeutronStarEOSByName(name)
    try:
        return lalsim.CreateSimNeutronStarFamily(matter, 1)
    except TypeError:  # before LALSimulation 7
        return lalsim.CreateSimNeutronStarFamily(matter)


def heaviest(name):
    return lalsim.SimNeutronStarMaximumMass(family(name)) / lal.MSUN_SI


def radius(mass, name):
    return lalsim.SimNeutronStarRadius(mass * lal.MSUN_SI, family(name))


def one_by_one(rows):
    """Rows of detector-frame masses, aligned spins and distance."""
    shifts = np.geomspace(1e-4, 3, 2000)
    distances, flags = Planck15.luminosity_distance(shifts).value, []
    for mass1, mass2, spin1, spin2, distance in rows:
        shift = np.interp(distance, distances, shifts)
        (light, _), (heavy, spin) = sorted([(mass1 / (1 + shift), spin1), (mass2 / (1 + shift), spin2)])
        orbit = brentq(lambda r, a=spin: r * r - 6 * r + 8 * a * r**0.5 - 3 * a * a, 1.001, 9.1)
        eta = heavy * light / (heavy + light) ** 2
        for name in EQUATIONS_OF_STATE:
            star, remnant = 1 <= light <= heaviest(name), 1 <= heavy <= heaviest(name)
            if star and not remnant:
                c = light * lal.MRSUN_SI / radius(light, name)
                remnant = 0.406 * (1 - 2 * c) / eta ** (1 / 3) - 0.139 * orbit * c / eta + 0.255 > 0
            star = star or 1 <= heavy <= heaviest(name)
            flags.append([star, remnant, 3 <= light <= 5 or 3 <= heavy <= 5, light < 1])
    return dict(zip(("HasNS", "HasRemnant", "HasMassGap", "HasSSM"), np.mean(flags, axis=0), strict=True))


@pytest.mark.parametrize("masses", [((1.5, 3), (1.5, 3)), ((0.9, 2.3), (3, 8)), ((0.4, 1.6), (0.4, 1.6))])
def test_properties_agree_with_an_independent_calculation(masses):
    ranges = np.array([*masses, (-0.9, 0.9), (-0.9, 0.9), (20, 900)])
    rows = np.random.default_rng(0).uniform(*ranges.T, (600, 5))
    samples = dict(zip(("mass1", "mass2", "spin1z", "spin2z", "distance"), rows.T, strict=True))
    parameters = source_parameters(samples | {"inclination": np.ones(600)}, Template(2, 2))
    found, expected = describe(parameters, {}, SourceSettings())["properties"], one_by_one(rows)
    assert 0.2 < expected["HasRemnant"] < 0.8
    assert found == pytest.approx(expected, abs=0.003)


def described(mass1, mass2, distance=1.0, **more):
    samples = {"mass1": mass1, "mass2": mass2, "distance": distance, "inclination": 1.0, **more}
    samples = dict(zip(samples, np.atleast_1d(*np.broadcast_arrays(*samples.values())), strict=True))
    return describe(source_parameters(samples, Template(2, 2)), {}, SourceSettings())


@pytest.mark.parametrize(("masses", "star"), [((0.6, 0.5), 0), ((1.4, 0.5), 1), ((8.0, 0.5), 0)])
def test_a_body_below_a_solar_mass_is_no_neutron_star(masses, star):
    assert described(*masses)["properties"] == {
        "HasNS": star,
        "HasRemnant": star,
        "HasMassGap": 0,
        "HasSSM": 1,
    }


def test_classes_part_at_three_solar_masses_in_the_sources_frame():
    found = described([1.4, 2.9, 1.4, 3.1, 3.2], [1.3, 3.1, 9.0, 3.1, 3.2], [1.0, 1, 1, 1, 1000])
    assert found["classification"] == {"BNS": 0.4, "NSBH": 0.4, "BBH": 0.2}


def test_the_effective_deformability_is_given_where_tides_were_sampled():
    assert "lambda_tilde" not in described(1.4, 1.4)["source"]
    twins = described(1.4, 1.4, lambda1=300.0, lambda2=300.0)["source"]["lambda_tilde"]
    assert twins == pytest.approx({"median": 300, "low": 300, "high": 300})
    options = lal.CreateDict()
    lalsim.SimInspiralWaveformParamsInsertTidalLambda1(options, 100)
    lalsim.SimInspiralWaveformParamsInsertTidalLambda2(options, 900)
    series = lalsim.SimInspiralTaylorF2AlignedPhasing(1.7, 1.1, 0, 0, options)
    found = described(1.7, 1.1, lambda1=100.0, lambda2=900.0)["source"]["lambda_tilde"]["median"]
    assert -39 / 2 * found == pytest.approx(series.v[10] / series.v[0])  # the leading tidal term of the phase


@pytest.mark.parametrize("name", EQUATIONS_OF_STATE)
def test_the_stored_stars_are_lals_and_suit_gw170817(name):
    assert max_mass(name) == pytest.approx(heaviest(name), abs=0.003) and max_mass(name) > 2
    masses = np.linspace(0.7, max_mass(name) - 0.005, 30)
    expected = [mass * lal.MRSUN_SI / radius(mass, name) for mass in masses]
    np.testing.assert_allclose(compactness(masses, name), expected, rtol=0.01)
    love = lalsim.SimNeutronStarLoveNumberK2(1.4 * lal.MSUN_SI, family(name))
    assert 70 < 2 / 3 * love / compactness(np.array(1.4), name) ** 5 < 580


def test_redshifts_are_plancks():
    shifts = np.geomspace(1e-5, 5, 50)
    np.testing.assert_allclose(redshift(Planck15.luminosity_distance(shifts).value), shifts, rtol=1e-3)


def test_the_viewing_angle_is_taken_from_the_total_angular_momentum():
    rng, rows = np.random.default_rng(0), []
    angles, phases = rng.uniform(0, np.pi, 20), rng.uniform(0, 2 * np.pi, 20)
    for angle, phase in zip(angles, phases, strict=True):
        spins = *rng.uniform(0, 3, 4), 0.9, 0.6
        rows.append(
            lalsim.SimInspiralTransformPrecessingNewInitialConditions(
                angle, *spins, 30 * lal.MSUN_SI, 6 * lal.MSUN_SI, 25, phase
            )
        )
    names = "inclination", "spin1x", "spin1y", "spin1z", "spin2x", "spin2y", "spin2z"
    samples = dict(zip(names, np.transpose(rows), strict=True)) | {"phase": phases, "distance": np.ones(20)}
    found = source_parameters(samples, Template(30, 6, f_ref=25))["viewing_angle_deg"]
    np.testing.assert_allclose(found, np.degrees(np.minimum(angles, np.pi - angles)), atol=0.01)


def online(shared, case, **template):
    folder = shared / "cases" / case
    settings = load_settings("online", {"sampler": {"effective_samples": 20_000}})
    spectra = [f"{path.name[:2]}:{path}" for path in folder.glob("*-psd.txt")]
    event = read_event(folder / "trigger.json", list(folder.glob("*.hdf5")), spectra, template=template)
    return json.loads(to_bytes(localize(event, settings), "summary"))


@pytest.mark.parametrize("template", [{}, {"mass1": 2.52, "mass2": 0.803, "spin1z": 0.15}])
def test_gw170817_is_two_neutron_stars_from_either_end_of_its_ridge(shared, template):
    summary = online(shared, "GW170817", **template)
    found = summary["properties"]
    assert min(found["HasNS"], found["HasRemnant"]) > 0.99 and max(found["HasSSM"], found["HasMassGap"]) < 0.1
    assert summary["classification"]["BNS"] > 0.99
    assert summary["source"]["chirp_mass"]["median"] == pytest.approx(1.186, abs=0.005)
    bins = summary["mchirp_source"]
    assert bins["probabilities"][bins["bin_edges"].index(1.1)] == 1 and len(bins["probabilities"]) == 18
    assert summary["source_prior"]["max_neutron_star_spin"] == 0.05


def test_gw170814_is_two_black_holes(shared):
    assert max(online(shared, "GW170814")["properties"].values()) < 0.01


def test_a_fixed_template_gives_no_properties():
    assert (
        not {"source", "properties", "counterpart"} & json.loads(to_bytes(localization(), "summary")).keys()
    )


@pytest.mark.parametrize(
    "table", [{"equations_of_state": []}, {"equations_of_state": "MS1"}, {"min_neutron_star_mass": -1}]
)
def test_bad_settings_are_refused(table):
    with pytest.raises(InputError, match=next(iter(table))):
        load_settings(None, {"source": table})
