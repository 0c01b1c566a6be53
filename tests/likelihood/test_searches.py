"""Coincs that bayestar-realize-coincs made, against their sources and BAYESTAR's maps."""

from dataclasses import replace

import lal
import lalsimulation as lalsim
import numpy as np
import pytest

from fastsky import Settings, localize, read_event
from fastsky.conditioning.rotation import rotation_error
from fastsky.core.detectors import unit_vectors
from fastsky.core.event import Template
from fastsky.io.triggers.read import read_triggers
from fastsky.observing.maps import read_map
from fastsky.settings.sampler import SamplerSettings
from fastsky.waveforms.chirp import top_frequency
from tests.helpers.input_files import refusal
from tests.likelihood.test_series import changed, run, searched


@pytest.mark.parametrize(("name", "f_low"), [("early-29hz", 10), ("early-32hz", 10), ("taylorf2-15+15", 20)])
def test_early_warning_and_inspiral_only_coincs(shared, name, f_low):
    path = shared / f"failing/coinc/{name}.xml"
    event = read_event(path, template={"approximant": "TaylorF2", "f_low": f_low})
    result = localize(event, Settings(sampler=SamplerSettings(effective_samples=100_000)))
    assert not result.warnings
    assert unit_vectors(*result.skymap.peak()) @ unit_vectors(1.0, 0.6) > np.cos(np.radians(1))
    if (reference := path.with_suffix(".bayestar.fits")).exists():
        theirs = read_map(reference).skymap
        assert result.skymap.area(0.9) == pytest.approx(theirs.area(0.9), rel=0.06)
        assert result.skymap.distmean == pytest.approx(theirs.distmean, rel=0.02)


@pytest.mark.parametrize(("rate", "count"), [(2048, 401), (512, 101)])
def test_series_that_turn_backwards_are_conjugated(rate, count):
    event, _ = searched(rate=rate, count=count)
    singles = {
        name: replace(single, series=single.series.conj(), phase=-single.phase)
        for name, single in event.trigger.singles.items()
    }
    found, warnings = run(replace(event, trigger=replace(event.trigger, singles=singles)))
    np.testing.assert_allclose(found.series, run(event)[0].series)
    assert not warnings


def test_taylorf2_ends_at_the_last_stable_orbit():
    for f_high in (None, 2047):
        template = Template(15, 15, approximant="TaylorF2threePointFivePN", f_high=f_high)
        assert top_frequency(template) == pytest.approx(4397 / 30, rel=1e-3)
    assert top_frequency(replace(template, f_high=60)) == 60
    assert "last stable orbit" in refusal(top_frequency, replace(template, mass1=300))


def test_bayestars_own_coincs_raise_no_alarm_but_a_misplaced_series_does(shared):
    folder = shared / "failing/coinc"
    file, chosen = read_triggers(folder / "forecast.xml.gz"), {"approximant": "IMRPhenomD", "f_low": 25}
    for key in file.ids:
        event = read_event(file, psd=folder / "forecast-psd.xml.gz", template=chosen, coinc_id=key)
        assert not run(event)[1]
        if key == "6":  # V1 is quiet, and its series lacks 40 ms of the possible times
            cut = changed(event, "V1", series=event.trigger.singles["V1"].series[:20])
            assert {each.code for each in run(cut)[1]} & {"short-series", "detector-left-out"}


@pytest.mark.parametrize("f_low", [5, 10])
def test_the_error_from_the_earths_rotation_is_that_of_lals_moving_detectors(f_low):
    rng, frequencies, squares = np.random.default_rng(0), np.geomspace(f_low, 300, 40), np.zeros(2)
    power = frequencies ** (-4 / 3)  # in each logarithmic bin, for white noise
    masses = 1.4 * lal.MSUN_SI, 1.4 * lal.MSUN_SI
    turns = [
        2 * np.pi * lalsim.SimInspiralChirpTimeBound(each, *masses, 0, 0) / lal.DAYSID_SI
        for each in frequencies
    ]
    for name in ["H1", "L1", "V1"] * 150:
        site, ra, dec = (
            lal.cached_detector_by_prefix[name],
            rng.uniform(0, 2 * np.pi),
            np.arcsin(rng.uniform(-1, 1)),
        )
        gmst = lal.GreenwichMeanSiderealTime(10**9)
        angles = ra + np.array([0, *turns])
        responses = np.array(
            [complex(*lal.ComputeDetAMResponse(site.response, each, dec, 0, gmst)) for each in angles]
        )
        delays = np.array([lal.TimeDelayFromEarthCenter(site.location, each, dec, 10**9) for each in angles])
        moving = responses[1:] * np.exp(-2j * np.pi * frequencies * (delays[1:] - delays[0]))
        squares += power @ np.abs(moving - responses[0]) ** 2, power.sum() * abs(responses[0]) ** 2
    expected = np.sqrt(squares[0] / squares[1])
    assert rotation_error(Template(1.4, 1.4), frequencies, power) == pytest.approx(expected, rel=0.15)


def test_a_long_loud_signal_is_warned_of(shared):
    path = shared / "failing/coinc/early-29hz.xml"
    event = read_event(path, template={"approximant": "TaylorF2", "f_low": 10})
    for name, single in event.trigger.singles.items():
        event = changed(event, name, series=3 * single.series, snr=3 * single.snr)
    assert "earth-rotation" in [each.code for each in run(event)[1]]
