"""read_event: how triggers, strain and spectra come together, and open data from a local server."""

import json
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest

from fastsky.cli.main import run
from fastsky.core.event import Single, Template, Trigger
from fastsky.io.event import read_event
from fastsky.settings import Settings
from fastsky.settings.input import InputSettings
from fastsky.settings.sampler import SamplerSettings
from tests.helpers.input_files import RATE, SECOND, START, refusal, samples, write_coincs, write_gwosc

TRIGGER = Trigger((START + 20) * SECOND, Template(30, 20))


def settings(**inputs):
    return Settings(input=InputSettings(**inputs))


def first_second(strain):
    """When the first sample was really taken, from its value."""
    return round(strain.samples[0] / 1e-21 - 1, 6)


@pytest.fixture
def folder(tmp_path):
    for name in ("H1", "L1"):
        write_gwosc(tmp_path, name, 0, 64)
        np.savetxt(tmp_path / f"{name}-psd.txt", [[10, 5e-46], [100, 5e-46]])
    (tmp_path / "trigger.json").write_text(json.dumps({"gps_time": START + 20, "mass1": 30, "mass2": 20}))
    return tmp_path


def test_files_may_be_named_by_list_mapping_or_alone(folder):
    event = read_event(
        folder / "trigger.json", folder, {"H1": folder / "H1-psd.txt", "L1": folder / "H1-psd.txt"}
    )
    assert event.trigger == TRIGGER
    assert list(event.strain) == list(event.spectra) == ["H1", "L1"]
    assert len(event.strain["H1"].samples) < 32 * RATE
    assert not event.warnings
    assert read_event(TRIGGER, [folder], template={"f_low": 25.0}).trigger.template == Template(
        30, 20, f_low=25
    )


def test_spectra_are_given_for_all_detectors_or_for_none(folder):
    one = [folder / "H1-psd.txt"]
    assert "L1 has strain but no PSD" in refusal(read_event, TRIGGER, folder, one)
    alone = read_event(TRIGGER, folder, one, settings=settings(disable_detectors=("L1",)))
    assert list(alone.strain) == ["H1"]
    assert not read_event(TRIGGER, folder).spectra
    spare = read_event(TRIGGER, f"H1:{folder}", [*one, f"V1:{one[0]}"])
    assert list(spare.spectra) == ["H1"]
    assert "V1 has a spectrum but no strain" in spare.warnings[0]


def test_a_simple_trigger_needs_strain(folder):
    assert "--strain" in refusal(read_event, folder / "trigger.json", psd=folder / "*-psd.txt")
    assert "no such file" in refusal(read_event, folder / "absent.json", folder)
    assert "no file matches" in refusal(read_event, TRIGGER, folder / "*.gwf")
    assert "an HDF5 file" in refusal(read_event, next(folder.glob("*.hdf5")), folder)


def test_with_strain_a_coinc_gives_only_time_and_template(folder):
    write_coincs(path := folder / "coinc.xml", "unknown")
    event = read_event(path, folder)
    assert (event.spectra, event.trigger.template.spin1z) == ({}, 0.25)
    assert event.trigger.singles == {"H1": Single(snr=10), "L1": Single(snr=10)}  # to check the result by


def test_without_strain_given_spectra_beat_embedded_ones(folder):
    write_coincs(path := folder / "coinc.xml")
    spectra = read_event(path, psd=folder / "L1-psd.txt").spectra
    assert (spectra["H1"].values[0], spectra["L1"].values[0]) == (1e-46, 5e-46)
    event = read_event(path, settings=settings(disable_detectors=("H1",)))
    assert list(event.trigger.singles) == list(event.spectra) == ["L1"]
    assert "Every detector" in refusal(read_event, path, settings=settings(disable_detectors=("H1,L1",)))


def test_strain_follows_a_time_slide(folder):
    write_coincs(path := folder / "coinc.xml", slide=5.0)
    hanford, livingston = read_event(path, folder, folder / "*-psd.txt").strain.values()
    assert hanford.start_ns == livingston.start_ns
    assert first_second(hanford) - first_second(livingston) == 5


def test_the_main_path_loads_no_heavy_library(folder):
    script = (
        "import sys; from fastsky.io.event import read_event; read_event('trigger.json', '.', '*-psd.txt');"
        "print(sorted({'scipy', 'astropy', 'gwpy', 'gwosc', 'requests', 'igwn_ligolw'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True) == "[]\n"


class OpenData(SimpleHTTPRequestHandler):
    """The part of GWOSC's version 2 API that finds a run's files, over a folder."""

    def do_GET(self):
        self.server.asked.append(self.path)
        url = urlsplit(self.path)
        query = {key: values[0] for key, values in parse_qs(url.query).items()}
        if url.path == "/api/v2/runs":
            results = [
                {"name": "O9", "gps_start": START, "gps_end": START + 999, "detectors": ["H1", "L1", "V1"]}
            ]
        elif url.path == "/api/v2/runs/O9/strain-files":
            results = [
                {"hdf5_url": f"http://127.0.0.1:{self.server.server_port}/{name}"}
                for name, detector, first, last in self.server.files
                if detector == query["detector"]
                and START + first < int(query["stop"])
                and int(query["start"]) < START + last
            ]
        elif url.path == "/api/v2/event-versions":
            results = []
        elif self.server.failures:
            self.send_response(self.server.failures.pop())
            self.send_header("Retry-After", "0")
            self.end_headers()
            return
        else:
            super().do_GET()
            return
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"num_pages": 1, "next": None, "results": results}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (served := tmp_path / "served").mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(OpenData, directory=served)) as server:
        server.asked, server.folder, server.url = [], served, f"http://127.0.0.1:{server.server_port}"
        server.failures = []  # the statuses with which to answer the next requests for files
        holdings = [("H1", 0, 19), ("H1", 19, 64), ("L1", 0, 64)]
        vetoed = {"L1": (["DATA", "CBC_CAT1"], [3, 1] + [3] * 62)}
        server.files = [
            (write_gwosc(served, *held, quality=vetoed.get(held[0])).name, *held) for held in holdings
        ]
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_open_data_by_gps_time(server):
    event = read_event(TRIGGER, settings=settings(open_data=("H1", "L1", "V1"), open_data_url=server.url))
    assert list(event.strain) == ["H1", "L1"]
    hanford = event.strain["H1"]
    assert len(hanford.samples) > 21 * RATE
    np.testing.assert_array_equal(hanford.samples, samples(0, len(hanford.samples) / RATE))
    assert "CBC_CAT1" in event.strain["L1"].gaps[0][2]
    assert ["no V1 strain" in line for line in event.warnings] == [True]


def test_open_data_are_fetched_only_when_asked_for(server, folder):
    assert "--strain" in refusal(read_event, TRIGGER, settings=settings(open_data_url=server.url))
    read_event(TRIGGER, folder, settings=settings(open_data=("H1",), open_data_url=server.url))
    assert not server.asked


def test_open_data_failures(server):
    asked = settings(open_data=("L1",), open_data_url=server.url)
    later = Trigger((START + 500) * SECOND, TRIGGER.template)
    assert "no L1 strain" in refusal(read_event, later, settings=asked)
    (path := server.folder / server.files[2][0]).write_bytes(b"rubbish")
    assert f"{server.url}/{path.name} is a damaged" in refusal(read_event, TRIGGER, settings=asked)
    path.unlink()
    with pytest.raises(ConnectionError, match="HTTP 404"):
        read_event(TRIGGER, settings=asked)


def test_a_busy_server_is_asked_again_and_then_blamed(server, folder, capsys):
    asked = settings(open_data=("L1",), open_data_url=server.url)
    server.failures = [429, 503, 429]
    assert list(read_event(TRIGGER, settings=asked).strain) == ["L1"]
    server.failures = [429] * 11
    (config := folder / "mirror.toml").write_text(f'[input]\nopen_data_url = "{server.url}"\n')
    flags = ["--open-data", "L1", "--config", config, "-o", folder / "a.fits"]
    assert run(["localize", *map(str, [folder / "trigger.json", *flags])]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "(HTTP 429). Try again later" in line and len(server.failures) == 1


def test_limits_are_refused_at_once(folder, monkeypatch):
    assert "limit of 1,000,000,000" in refusal(SamplerSettings, effective_samples=10**12)
    with (path := folder / "coinc.xml").open("wb") as file:
        file.truncate(509 * 10**6)
    assert "limit of 256 MiB" in refusal(read_event, path)
    write_coincs(path, count=3)
    monkeypatch.setattr("fastsky.io.ligolw.CELL_LIMIT", 300)
    assert "300 table cells" in refusal(read_event, path)
