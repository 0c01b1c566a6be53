"""Coincs that bayestar-realize-coincs made, against their sources and BAYESTAR's maps."""

from dataclasses import replace

import numpy as np
import pytest

from fastsky import Settings, localize, read_event
from fastsky.core.detectors import unit_vectors
from fastsky.core.event import Template
from fastsky.observing.maps import read_map
from fastsky.settings.sampler import SamplerSettings
from fastsky.waveforms.chirp import top_frequency
from tests.helpers.input_files import refusal
from tests.likelihood.test_series import run, searched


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
