"""The public likelihood, held against the direct one."""

import runpy
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from fastsky import FastLikelihood, InputError, Template
from fastsky.likelihood import direct
from fastsky.models.modes import turned_spins
from fastsky.simulation.injection import simulate

TEMPLATES = {
    "dominant": Template(20, 15, spin1z=0.3),
    "harmonics": Template(40, 8, approximant="IMRPhenomXHM"),
    "precession": Template(24, 6, spin1x=0.6, spin2y=0.3),
    "both": Template(24, 6, spin1x=0.6, approximant="IMRPhenomXPHM"),
}


def scatter(source, count, width):
    """Points around the truth. Angles move by `width` radians, and the time by as many milliseconds."""
    rng = np.random.default_rng(0)
    points = {name: value + width * rng.normal(size=count) for name, value in asdict(source).items()}
    return points | {"time": source.time + 1e-3 * width * rng.normal(size=count)}


def direct_values(fast, points):
    rows = [dict(zip(points, values, strict=True)) for values in zip(*points.values(), strict=True)]
    turns = [turned_spins(fast.template, -row.pop("spin_angle", 0.0)) for row in rows]
    return [direct.log_likelihood(fast.data, row | turn) for row, turn in zip(rows, turns, strict=True)]


@pytest.fixture(scope="module")
def plain():
    event, truth = simulate(TEMPLATES["dominant"], snr=25, rate=1024)
    return FastLikelihood.from_event(event), truth.source


@pytest.mark.parametrize("name", TEMPLATES)
def test_it_matches_the_direct_likelihood_near_the_peak_and_far_from_it(name):
    event, truth = simulate(TEMPLATES[name], snr=25, seed=3, rate=1024)
    fast = FastLikelihood.from_event(event)
    assert fast(**asdict(truth.source)) > 220
    for width in (0.03, 1.0):
        points = scatter(truth.source, 10, width) | {"spin_angle": np.linspace(-3, 3, 10) * width}
        assert fast(**points) == pytest.approx(direct_values(fast, points), abs=0.05)


def test_spin_angle_turns_x_towards_y():
    event, truth = simulate(Template(24, 6, spin1x=0.6), snr=25, rate=1024)
    fast, point = FastLikelihood.from_event(event), asdict(truth.source)
    turned = fast.with_template(spin1x=0.0, spin1y=0.6)
    assert fast(**point, spin_angle=np.pi / 2) == pytest.approx(turned(**point), abs=0.05)
    assert abs(turned(**point) - fast(**point)) > 10


def test_a_new_template_reuses_the_data(plain):
    fast, source = plain
    other = fast.with_template(mass1=20.2, spin1x=0.1, approximant="IMRPhenomXPHM")
    assert other.data.strain is fast.data.strain
    assert other.layout.name == "precession and higher harmonics"
    points = scatter(source, 5, 0.1)
    assert other(**points) == pytest.approx(direct_values(other, points), abs=0.05)


def test_arguments_broadcast_across_chunks(plain):
    fast, source = plain
    point = asdict(source)
    ra, dec = np.linspace(0, 6, 100), np.linspace(-1, 1, 50)
    table = fast(**point | {"ra": ra[:, None], "dec": dec})
    assert table.shape == (100, 50)
    assert table[77, 31] == pytest.approx(fast(**point | {"ra": ra[77], "dec": dec[31]}))
    assert np.shape(fast(**point)) == ()
    assert fast(**point | {"ra": []}).shape == (0,)


def test_it_gives_no_number_where_it_has_none(plain):
    fast, source = plain
    point = asdict(source)
    assert np.all(fast(**point | {"time": [-1, fast.time_window[1] + 1e-6, fast.gps_time]}) == -np.inf)
    assert np.isnan(fast(**point | {"ra": np.nan}))


def test_what_the_data_cannot_serve_is_refused(plain):
    fast, _ = plain
    with pytest.raises(InputError, match="longer than"):
        fast.with_template(mass1=1.4, mass2=1.4)
    with pytest.raises(InputError, match="f_low"):
        fast.with_template(f_low=10)
    with pytest.raises(InputError, match="needs strain"):
        FastLikelihood.from_event(replace(simulate(TEMPLATES["dominant"])[0], strain={}))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from bilby's use of emcee
def test_the_bilby_example_samples_the_direct_likelihood(tmp_path):
    pytest.importorskip("bilby")
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/bilby_extrinsic.py"))
    event, truth = simulate(TEMPLATES["harmonics"], ("H1", "L1"), snr=15, rate=1024)
    posterior = example["run"](event, str(tmp_path), walkers=20, steps=120).posterior
    assert posterior["ra"].nunique() > 40
    fast = FastLikelihood.from_event(event)
    rows = posterior[list(asdict(truth.source))][::60].to_dict("records")
    wanted = [direct.log_likelihood(fast.data, row) for row in rows]
    assert [example["Extrinsic"](fast).log_likelihood(row) for row in rows] == pytest.approx(wanted, abs=0.05)
    assert np.median(wanted) > direct.log_likelihood(fast.data, asdict(truth.source)) - 5
