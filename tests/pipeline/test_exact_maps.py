"""The command, with default settings, against the reference cases' exact maps."""

from runpy import run_path

import pytest

from tests.helpers.cli import succeed

SIMULATED = "paper-h paper-hl paper-hlv paper-calibration bns-hlv heavy-hlv edge-on-hlvk loud-hlv"


@pytest.mark.parametrize(
    ("case", "strain"),
    [
        *((case, "*.hdf5") for case in [*SIMULATED.split(), "GW150914", "GW151226", "GW170814"]),
        ("GW150914", "other/*_LOSC_*.gwf"),
        ("GW150914", "other/*_GWOSC_*.gwf"),
    ],
)
def test_map_is_the_exact_one(case, strain, shared, tmp_path, monkeypatch, capsys):
    folder, path = shared / "cases" / case, tmp_path / "map.multiorder.fits"
    monkeypatch.chdir(folder)
    spectra = [f"--psd={file.name[:2]}:{file.name}" for file in folder.glob("*-psd.txt")]
    succeed(capsys, "localize", "trigger.json", "--strain", strain, *spectra, "-q", "-o", path)
    found = run_path(str(shared / "compare_maps.py"))["compare"](path, folder / "exact.multiorder.fits")
    assert found["tv"] <= 0.02
    assert [found[key] for key in ("area50", "area90", "distmean")] == pytest.approx([1, 1, 1], abs=0.03)
    assert found["diststd"] == pytest.approx(1, abs=0.1)
    assert found["held99"] >= 0.985
    assert path.stat().st_size < 2 * 2**20
