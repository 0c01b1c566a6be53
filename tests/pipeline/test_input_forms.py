"""From files to maps: the form of an input must not matter, and a fault in it must be told."""

import numpy as np
import pytest

from fastsky import localize, read_event
from fastsky.core.event import Template
from fastsky.settings import load_settings
from fastsky.simulation.injection import simulate
from tests.helpers.input_files import SECOND, START, refusal, write_frame

QUICK = load_settings(None, {"sampler": {"effective_samples": 100_000, "threads": 1}})


def figures(result):
    return [result.skymap.area(0.5), result.skymap.area(0.9), result.skymap.distmean, *result.snr.values()]


@pytest.mark.parametrize(
    ("case", "other"),
    [
        ("GW150914", {"strain": ["other/*LOSC*.gwf"], "psd": ["other/*PSDs.dat"]}),
        ("GW150914", {"strain": ["other/*4KHZ*.gwf"], "psd": ["coinc.xml.gz"]}),
        ("GW170814", {"strain": ["[HL]-*.hdf5", "other"], "asd": ["other/*_ASD.txt"]}),
    ],
)
def test_every_form_of_a_real_event_gives_the_same_map(shared, monkeypatch, case, other):
    monkeypatch.chdir(shared / "cases" / case)
    plain = localize(read_event("trigger.json", "*.hdf5", "*-psd.txt"), QUICK)
    result = localize(read_event("trigger.json", **other), QUICK)
    assert figures(result) == pytest.approx(figures(plain), rel=0.02)
    assert not result.warnings


def test_a_search_template_works_with_its_events_strain(shared):
    folder = shared / "cases" / "GW151226"
    result = localize(
        read_event(shared / "triggers" / "GW151226-gstlal.xml", folder, folder / "*-psd.txt"), QUICK
    )
    assert result.network_snr == pytest.approx(11.7, rel=0.15)  # as the search found it
    assert not result.warnings


@pytest.fixture(scope="module")
def event():
    return simulate(
        Template(30, 25), ("H1", "K1", "L1"), snr=20, seed=1, gps_ns=START * SECOND + 250_000_000
    )[0]


def write_frames(folder, event, fault=None):
    """One-second frames and PSDs. The fault strikes L1 in the trigger's second."""
    for name, strain in event.strain.items():
        spectrum = event.spectra[name]
        np.savetxt(folder / f"{name}-psd.txt", np.transpose([spectrum.frequencies, spectrum.values]))
        rows = strain.samples.reshape(-1, round(strain.rate))
        for second, row in enumerate(rows, start=strain.start_ns // SECOND - START):
            struck = fault if (name, second) == ("L1", 0) else None
            state = np.full(16, 1 if struck == "veto" else 3, "u4")
            path = folder / f"{name[0]}-{name}_llhoft-{START + second}-1.gwf"
            if struck != "gap":
                write_frame(
                    path, second, second + 1, {f"{name}:STRAIN": row, f"{name}:GDS-CALIB_STATE_VECTOR": state}
                )
    return folder, folder / "*-psd.txt"


def test_one_second_frames_give_the_map_of_the_data_in_memory(tmp_path, event):
    result = localize(read_event(event.trigger, *write_frames(tmp_path, event)), QUICK)
    assert figures(result) == pytest.approx(figures(localize(event, QUICK)), rel=1e-6)
    assert (result.detectors, result.warnings) == (("H1", "K1", "L1"), ())
    assert "--psd, not --asd" in refusal(read_event, event.trigger, tmp_path, asd=tmp_path / "*-psd.txt")


@pytest.mark.parametrize(("fault", "reason"), [("gap", "no file covers it"), ("veto", "not observing")])
def test_a_detector_without_good_data_at_the_trigger_is_dropped(tmp_path, event, fault, reason):
    result = localize(read_event(event.trigger, *write_frames(tmp_path, event, fault)), QUICK)
    assert result.detectors == ("H1", "K1")
    (warning,) = result.warnings
    assert all(words in warning for words in ("L1", reason, f"GPS {START} to {START + 1}"))
