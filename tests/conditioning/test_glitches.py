from dataclasses import replace

import numpy as np
import pytest

from fastsky import localize
from fastsky.core.event import NANOSECONDS, Template
from fastsky.core.gps import format_gps
from fastsky.simulation.injection import simulate
from tests.helpers.conditioning import (
    conditioned,
    cropped,
    filled,
    overlaps,
    real_event,
    snr_series,
    times,
    with_glitch,
    with_strain,
    with_template,
)


@pytest.fixture(scope="module")
def event():
    return simulate(Template(12, 10), ("H1", "L1"), snr=25, rate=1024, duration=32)[0]


def offset(data, gate):
    return (gate.gps_ns - data.gps_ns) / NANOSECONDS


def gate_at(event, name, time, seconds):
    return f"{name}:{format_gps(event.trigger.gps_ns + round(time * NANOSECONDS))}:{seconds}"


@pytest.mark.parametrize(("snr", "frequency", "width"), [(25, 90, 0.01), (1e4, 60, 0.02), (100, 35, 0.15)])
@pytest.mark.parametrize("time", [-2.5, 0.6])
def test_a_glitch_is_found_and_leaves_no_trace(event, time, snr, frequency, width):
    data, warnings = conditioned(with_glitch(event, "L1", time, snr, frequency, width))
    (gate,) = data.gates
    assert gate.detector == "L1" and abs(offset(data, gate) - time) < 0.05 and 10 < gate.loudness < 1.2 * snr
    same_gate = snr_series(event, gates=(gate_at(event, "L1", offset(data, gate), gate.duration),))
    assert np.abs(overlaps(data).snr_series - same_gate).max() < 0.15
    assert not warnings


def test_several_glitches_are_all_found(event):
    for name, time in (("H1", -3.0), ("L1", -1.0), ("L1", -1.5), ("L1", 2.0)):
        event = with_glitch(event, name, time, 200)
    data, _ = conditioned(event)
    assert [offset(data, gate) for gate in data.gates] == pytest.approx([-3, -1.5, -1, 2], abs=0.03)


def test_a_glitch_next_to_the_edge_of_short_data_is_found(event):
    data, _ = conditioned(cropped(with_glitch(event, "L1", -1.6, 300), -2, 3))
    assert [offset(data, gate) for gate in data.gates] == pytest.approx([-1.6], abs=0.03)


def test_nothing_inside_a_manual_gate_matters(event):
    gates = (gate_at(event, "l1", -1, 0.3),)
    data, warnings = conditioned(with_glitch(event, "L1", -1, 1000), gates=gates, auto_gate=False)
    assert [(offset(data, gate), gate.duration, gate.loudness) for gate in data.gates] == [(-1, 0.3, None)]
    assert np.abs(overlaps(data).snr_series - snr_series(event, gates=gates)).max() < 1e-3
    assert not warnings


def test_a_gate_does_not_bias_the_distance():
    event, _ = simulate(Template(12, 10), ("H1",), snr=30, rate=1024, zero_noise=True, time=0.0)

    def amplitude(**settings):
        found = overlaps(conditioned(event, **settings)[0])
        return np.abs(found.snr_series).max() / found.sigma[0], found.sigma[0]

    whole, gated = amplitude(), amplitude(gates=(gate_at(event, "H1", -0.6, 0.5),))
    assert gated[1] < 0.95 * whole[1]
    assert gated[0] == pytest.approx(whole[0], rel=0.01)


def test_gates_that_miss_the_data_are_pointed_out(event):
    data, warnings = conditioned(event, gates=(gate_at(event, "V1", -1, 0.2), gate_at(event, "H1", 500, 0.2)))
    assert not data.gates and "names V1" in warnings[0] and "outside the data" in warnings[1]


def test_without_auto_gate_a_glitch_is_a_warning(event):
    data, (warning,) = conditioned(with_glitch(event, "L1", -1, 50), auto_gate=False)
    assert not data.gates and "--gate L1:1399999999.2" in warning


def test_without_wavelets_a_glitch_that_hides_the_merger_drops_the_detector(shared):
    spoiled = with_glitch(real_event(shared, "GW150914"), "L1", -0.05, 300)
    data, warnings = conditioned(spoiled, fit_glitches=False)
    assert data.detectors == ("H1",) and "L1 is left out: a glitch" in warnings[0]


def test_a_glitch_that_rings_through_the_segment_is_still_a_glitch(shared):
    event = real_event(shared, "GW150914")
    data, _ = conditioned(with_glitch(event, "L1", -0.25, 1e4, 60, 0.02))
    assert len(data.gates) == 1
    assert np.abs(overlaps(data).snr_series[1]).max() == pytest.approx(14.4, abs=0.7)


def test_a_lone_detector_keeps_whatever_is_at_the_merger(event):
    alone = replace(event, strain={"L1": event.strain["L1"]})
    data, warnings = conditioned(with_glitch(alone, "L1", 0.0, 500))
    assert not data.gates and "does not explain" in warnings[0]


def test_data_gated_upstream_are_usable(event):
    window = np.clip(np.abs(times(event, "L1") + 3) / 0.25 - 1, 0, 1)
    data, warnings = conditioned(
        with_strain(event, "L1", samples=event.strain["L1"].samples * np.sin(np.pi / 2 * window) ** 4)
    )
    assert data.detectors == ("H1", "L1") and not warnings
    data, warnings = conditioned(filled(event, "L1", -3.2, -2.8, 0.0))  # with no taper
    assert not warnings and [gate.duration for gate in data.gates] == pytest.approx([0.4], abs=0.05)


@pytest.mark.parametrize("snr", [40, 150, 600])
@pytest.mark.parametrize(
    ("source", "changes"),
    [
        (Template(90, 70), {}),
        (Template(150, 140), {"mass1": 115, "mass2": 105}),
        (Template(30, 25), {"mass1": 29, "mass2": 24.5}),
        (Template(10, 8), {"approximant": "TaylorF2"}),
        (Template(40, 6, approximant="IMRPhenomXHM"), {"approximant": "IMRPhenomXAS"}),
        (Template(1.4, 1.4, f_low=50), {}),
    ],
)
def test_a_loud_signal_is_never_cut(source, changes, snr):
    event, _ = simulate(source, ("H1", "L1", "V1"), snr=snr, seed=snr, rate=1024, inclination=1.2)
    data, warnings = conditioned(with_template(event, **changes))
    assert not data.gates and len(data.detectors) == 3 and not warnings


def test_gw170817_from_raw_strain_holds_the_kilonova(shared):
    from astropy import units
    from astropy.coordinates import SkyCoord
    from astropy.table import Table
    from ligo.skymap.postprocess import crossmatch

    result = localize(real_event(shared, "GW170817", psd=False))
    (gate,) = result.gates
    assert gate.detector == "L1" and abs(gate.gps_ns / NANOSECONDS - 1187008881.39) < gate.duration / 2 < 0.2
    table = Table({"UNIQ": result.skymap.uniq, "PROBDENSITY": result.skymap.probdensity})
    match = crossmatch(table, SkyCoord(197.4504 * units.deg, -23.3815 * units.deg), contours=[0.9])
    assert match.contour_areas[0] < 25 and match.searched_prob < 0.9
    assert not result.warnings
