"""Other ways to state a simple trigger: UTC, chirp mass and mass ratio, and tides."""

import json

import lal
import lalsimulation as lalsim
import numpy as np
import pytest

from fastsky import read_event
from fastsky.core.event import Template
from fastsky.core.notices import collect_warnings
from fastsky.dsp.band import Band
from fastsky.io.triggers.read import read_triggers
from fastsky.waveforms.generate import face_on
from tests.helpers.input_files import START, refusal, write_gwosc

MASSES = {"mass1": 1.5, "mass2": 1.3}


def trigger(**values):
    return read_triggers(json.dumps(values).encode()).trigger()


@pytest.mark.parametrize("key", ["utc_time", "UTC", "time", "gps_time"])
@pytest.mark.parametrize(
    ("text", "gps_ns"),
    [
        ("2017-08-17T12:41:04.429464123Z", 1187008882_429464123),
        ("2017-08-17 12:41:04,43 UTC", 1187008882_430000000),
        ("2017-08-17T14:41:04+02:00", 1187008882_000000000),
        ("2015-09-14T04:50:45.4-0500", 1126259462_400000000),
        ("2016-12-31T23:59:60.5", 1167264017_500000000),  # a leap second
        ("2017-01-01T00:00:00", 1167264018_000000000),
    ],
)
def test_utc_times(key, text, gps_ns):
    assert trigger(**{key: text}, **MASSES).gps_ns == gps_ns


def test_toml_s_own_dates():
    found = read_triggers(b"utc_time = 2017-08-17T12:41:04.43Z\nmass1 = 2\nmass2 = 1").trigger()
    assert found.gps_ns == 1187008882_430000000


@pytest.mark.parametrize("text", ["1502973664", "2017-08-17", "08/17/2017 12:41:04", "2017-02-30T00:00:00"])
def test_an_unclear_utc_time_is_refused_with_an_example(text):
    assert "2017-08-17T12:41:04.43" in refusal(trigger, utc_time=text, **MASSES)


@pytest.mark.parametrize("ratio", [{"mass_ratio": 0.25}, {"q": 4}, {"eta": 0.16}])
def test_chirp_mass_and_mass_ratio(ratio):
    template = trigger(gps_time=START, chirp_mass=400**0.6 / 50**0.2, **ratio).template
    assert (template.mass1, template.mass2) == pytest.approx((40, 10))


def test_masses_are_given_in_one_way():
    assert "chirp_mass and mass_ratio" in refusal(trigger, gps_time=START, mchirp=1.2)
    assert "at most 0.25" in refusal(trigger, gps_time=START, mchirp=1.2, eta=0.3)
    with collect_warnings() as given:
        assert trigger(gps_time=START, mchirp=30, **MASSES).template == Template(**MASSES)
    assert "'mchirp' is ignored" in given[0]


@pytest.mark.parametrize("name", [None, "TaylorF2", "IMRPhenomD_NRTidalv2"])
def test_tides_reach_lal(name):
    template = trigger(gps_time=START, lambda1=300, lambda_2=700, approximant=name, **MASSES).template
    options = lal.CreateDict()
    lalsim.SimInspiralWaveformParamsInsertTidalLambda1(options, 300)
    lalsim.SimInspiralWaveformParamsInsertTidalLambda2(options, 700)
    number = lalsim.GetApproximantFromString(name or "IMRPhenomXAS_NRTidalv2")
    plus, _ = lalsim.SimInspiralChooseFDWaveform(
        1.5 * lal.MSUN_SI, 1.3 * lal.MSUN_SI, *[0.0] * 6, 1e6 * lal.PC_SI, *[0.0] * 5,
        1, 20, 4096, 20, options, number
    )  # fmt: skip
    np.testing.assert_allclose(
        face_on(template, Band(1.0, 20, 1004))[:-1], plus.data.data[20:1023], rtol=1e-9
    )


def test_an_approximant_without_tides_says_so(tmp_path):
    values = {"gps_time": START + 60, "lambda2": 700, "approximant": "IMRPhenomD", "f_low": 60, **MASSES}
    event = read_event(json.dumps(values).encode(), write_gwosc(tmp_path, "H1", 0, 64))
    assert "IMRPhenomD has no tides" in event.warnings[0]
    assert face_on(event.trigger.template, Band(1.0, 60, 100)).all()
