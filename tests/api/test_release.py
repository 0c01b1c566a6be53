"""The two promises, held against the releases themselves: their scripts run, and their files open."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers.batch import EPOCH, fastsky, make_flat, table, written
from tests.helpers.manual import run_examples

RELEASES = ("f17363c", "d462ef4")
FEW = ["--effective-samples", "2000"]  # the release's kernel is not compiled here, and NumPy's is slow


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """The release's tree, from the history."""
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(
        ["git", "archive", request.param], cwd=Path(__file__).parents[2], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"the git history does not reach {request.param}")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    (folder / "fastsky/configs").symlink_to(folder / "configs")
    return folder


def run_release(release, *arguments):
    command = [sys.executable, "-P", "-m", "fastsky", *map(str, arguments)]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(release)}, check=True, capture_output=True)


def triggers(root):
    """Two as files and one as a row of a manifest. Returns the arguments that name them."""
    flags, _ = make_flat(3, root)
    (root / "triggers/ev2.json").unlink()
    (root / "list.csv").write_text(f"name,gps_time,mass1,mass2,f_low\nrow,{EPOCH + 200.25},32,27,25\n")
    return [root / "triggers", root / "list.csv", *flags, *FEW, "-o", root / "maps"]


def test_a_batch_that_it_left_half_done_is_finished(release, tmp_path):
    arguments = triggers(tmp_path)
    (tmp_path / "triggers/ev1.json").rename(tmp_path / "later")
    run_release(release, "batch", *arguments)
    maps, rows = written(tmp_path / "maps"), table(tmp_path / "maps")
    assert set(maps) == {"ev0", "row"}

    (tmp_path / "later").rename(tmp_path / "triggers/ev1.json")
    assert fastsky("batch", *arguments).returncode == 0
    assert maps.items() < written(tmp_path / "maps").items()
    after = table(tmp_path / "maps")
    assert all(row.items() <= after[name].items() for name, row in rows.items())
    assert after["ev1"]["status"] == "done"


@pytest.mark.parametrize("campaign", [False, True])
def test_a_dag_that_it_queued_still_runs(release, tmp_path, campaign):
    pytest.importorskip("htcondor2")
    from tests.helpers.condor_sandbox import run_dag

    arguments = ["--campaign", "bbh-hl", "--events", 2, "-o", tmp_path / "maps"]
    run_release(release, "condor", *(arguments if campaign else triggers(tmp_path)))
    assert run_dag(tmp_path / "maps/condor/fastsky.dag") == {"part:0": [0], "merge": [0]}
    assert campaign or set(written(tmp_path / "maps")) == {"ev0", "ev1", "row"}


@pytest.mark.parametrize(("page", "made"), [("usage.md", "python.json"), ("bayestar.md", "widened/0.fits")])
def test_its_manual_still_runs(release, capsys, monkeypatch, tmp_path, page, made):
    (manual,) = (
        path for path in (release / "docs" / page, release / "docs/reference" / page) if path.exists()
    )
    run_examples(manual, tmp_path, capsys, monkeypatch)
    assert (tmp_path / made).stat().st_size


def test_its_default_config_loads(release):
    from fastsky import load_settings

    assert load_settings(release / "configs/default.toml").sampler == load_settings().sampler
