import json
import os
import pty
import shutil
import signal
import subprocess
import termios
import time
from contextlib import suppress
from pathlib import Path

import pytest
from astropy.io import fits
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch

from tests.helpers.batch import (
    FASTSKY,
    QUICK,
    cells,
    edit,
    fastsky,
    make_event,
    make_flat,
    recipe,
    script,
    table,
    until,
    watching,
    written,
)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("batch")
    make_flat(3, root)
    return root


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "search")


DATA = ["--strain", "frames", "--psd", "H1:H1-psd.txt", "--psd", "L1:L1-psd.txt", *QUICK]


def batch(root, *more, source="triggers"):
    return fastsky("batch", source, *DATA, "-o", "maps", *more, cwd=root)


def area90(path):
    sky = read_sky_map(path, moc=True)["UNIQ", "PROBDENSITY"]  # distances would cost a grid of gigabytes
    return crossmatch(sky, contours=[0.9]).contour_areas[0]


def test_maps_are_those_of_localize_and_the_table_describes_them(root):
    (root / "triggers/broken.json").write_text('{"gps_time": ')
    edit(root / "triggers/ev1.json", id="=1+1")
    run = batch(root, "--also", "summary")
    assert (run.returncode, run.stdout) == (2, "")
    failed, verdict = run.stderr.splitlines()
    assert failed.startswith("Failed: broken: ") and "not valid JSON" in failed
    assert verdict == "Error: 1 of 4 triggers failed. See maps/table.csv."
    rows = table(root / "maps")
    assert [row["status"] for row in rows.values()] == ["bad input", "done", "done", "done"]
    assert (rows["ev1"]["id"], rows["ev1"]["gps_time"]) == ("'=1+1", "1400000100.25")
    assert json.loads((root / "maps/ev1.summary.json").read_text())["id"] == "=1+1"

    fastsky("localize", "triggers/ev1.json", *DATA, "-o", "alone.fits", cwd=root)
    assert cells(root / "alone.fits") == cells(root / "maps" / rows["ev1"]["map"])
    assert float(rows["ev1"]["area90_deg2"]) == pytest.approx(area90(root / "alone.fits"), rel=0.01)


def test_a_rerun_does_only_what_changed(root):
    def remade(*flags):
        before = written(root / "maps")
        run = batch(root, *flags)
        assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
        assert len(table(root / "maps")) == 3
        return sorted(name for name, mark in written(root / "maps").items() if mark != before.get(name))

    assert remade() == ["ev0", "ev1", "ev2"]
    edit(root / "triggers/ev0.json", mass1=30.1)
    next(root.glob("frames/L-*-1400000092-*")).touch()
    assert remade("--threads", "1") == ["ev0", "ev1"]
    assert remade("--seed", "1") == ["ev0", "ev1", "ev2"]
    # Frames that expire, or that are of other times, change nothing.
    for frame in root.glob("frames/*-1399999992-*"):
        frame.rename(frame.with_name(frame.name.replace("1399999992", "1400009992")))
    (root / "maps/ev2.multiorder.fits").unlink()
    assert remade("--seed", "1") == ["ev2"]


def test_the_table_has_the_source_where_masses_are_integrated_over(root):
    flags = ["--config", "online", "--also", "summary"]
    assert batch(root, *flags, source="triggers/ev0.json").returncode == 0
    row, summary = table(root / "maps")["ev0"], json.loads((root / "maps/ev0.summary.json").read_text())
    assert float(row["HasNS"]) == 0
    assert float(row["chirp_mass_source"]) == pytest.approx(summary["source"]["chirp_mass"]["median"])


def test_a_slip_in_a_shared_flag_is_one_error(root):
    run = batch(root, "--psd", "V1:nowhere.txt")
    assert run.returncode == 2
    assert run.stderr == f"Error: {root}/nowhere.txt: no such file. Check the path.\n"


def test_a_detector_without_frames_is_left_out_aloud(root):
    next(root.glob("frames/L-*-1400000092-*")).unlink()
    run = batch(root, source="triggers/ev1.json")
    assert run.returncode == 0 and "Warning: ev1: No L1 strain file covers" in run.stderr
    assert table(root / "maps")["ev1"]["detectors"] == "H1"


def test_pictures_leave_nothing_in_the_home_folder_or_in_shared_memory(root, tmp_path):
    home, before = tmp_path / "home", set(Path("/dev/shm").glob("__KMP_*"))
    home.mkdir()
    command = [*FASTSKY, "batch", "triggers", *DATA, "-o", "maps", "--also=plot,report", "--threads=1"]
    (root / "triggers/ev2.json").unlink()
    run = subprocess.run(command, cwd=root, env={"HOME": str(home), "TMPDIR": str(home)}, capture_output=True)
    assert (run.returncode, run.stderr, len(list(root.glob("maps/*.png")))) == (0, b"", 2)
    index = (root / "maps/index.html").read_text()
    assert all(f"./{name}.html" in index and (root / f"maps/{name}.html").exists() for name in ("ev0", "ev1"))
    assert not list(home.iterdir())
    assert set(Path("/dev/shm").glob("__KMP_*")) <= before


def test_folders_of_reference_cases(shared, tmp_path):
    for name in ("GW150914", "paper-hlv"):
        (tmp_path / name).symlink_to(shared / "cases" / name)
    assert fastsky("batch", tmp_path, "-o", tmp_path / "maps", "--effective-samples", "1e5").returncode == 0
    rows = table(tmp_path / "maps")
    assert [row["detectors"] for row in rows.values()] == ["H1 L1", "H1 L1 V1"]
    for name, row in rows.items():
        exact = area90(tmp_path / name / "exact.multiorder.fits")
        assert float(row["area90_deg2"]) == pytest.approx(exact, rel=0.1)


def test_a_folder_with_only_a_coinc_uses_its_series(tmp_path):
    make_event(0, tmp_path / "in/G1", coinc=True)
    for path in [*tmp_path.glob("in/G1/*.hdf5"), *tmp_path.glob("in/G1/*.txt")]:
        path.unlink()
    assert fastsky("batch", "in", "-o", "maps", *QUICK, cwd=tmp_path).returncode == 0
    assert fits.getval(tmp_path / "maps/G1.multiorder.fits", "INSTRUME", 1) == "H1,L1"


def test_the_manifest_in_the_docs(root, tmp_path):
    (root / "list.csv").write_text(recipe("batch.md", "Manifests"))
    assert fastsky("batch", root / "list.csv", "-o", "maps", *QUICK, cwd=tmp_path).returncode == 0
    assert sorted(written(tmp_path / "maps")) == ["first", "second"]


def test_the_cron_recipe_is_silent(root):
    script(root / "bin/fastsky", f'exec {" ".join(FASTSKY)} "$@" {" ".join(QUICK)}')
    line = recipe("batch.md", "From cron").split(maxsplit=5)[5]
    line = line.replace("/data/search", str(root)).replace("/opt/fastsky", str(root))
    run = subprocess.run(["/bin/sh", "-c", line], env={}, capture_output=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")
    assert len(written(root / "maps")) == 3


def test_a_terminal_gets_a_progress_bar(root):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    process = subprocess.Popen(
        [*FASTSKY, "batch", "triggers", *DATA, "-o", "maps"], cwd=root, stdout=theirs, stderr=theirs
    )
    os.close(theirs)
    shown = b""
    with suppress(OSError):
        while piece := os.read(ours, 4096):
            shown += piece
    os.close(ours)
    assert process.wait() == 0
    assert b"3/3" in shown and b"3 of 3 triggers have maps" in shown


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_unfinished(root, number):
    command = [*FASTSKY, "batch", "triggers", *DATA[:-1], "1e9", "-o", "maps"]
    process = subprocess.Popen(command, cwd=root, stderr=subprocess.PIPE, start_new_session=True)
    until(lambda: list(root.glob("maps/.fastsky/scratch/*")))
    os.killpg(process.pid, number)
    assert process.communicate()[1] == b""  # the pipe closes only once the workers are gone too
    assert process.returncode == 128 + number
    assert [path.name for path in (root / "maps").rglob("*") if path.is_file()] == ["claims"]


def test_watch_waits_for_half_written_triggers_and_frames(root):
    late = next(root.glob("frames/L-*-1400000092-*"))
    frame, text = late.read_bytes(), (root / "triggers/ev0.json").read_text()
    late.unlink()
    with watching(root, wait=100) as process:
        (root / "incoming/ev0.json").write_text(text[:30])
        for name in ("ev1", "ev2"):
            shutil.copy(root / f"triggers/{name}.json", root / "incoming")
        assert process.stdout.readline() == "maps/ev2.multiorder.fits\n"
        late.write_bytes(frame[:5000])
        time.sleep(0.3)  # for a try that fails
        (root / "incoming/ev0.json").write_text(text)
        assert process.stdout.readline() == "maps/ev0.multiorder.fits\n"
        late.write_bytes(frame)
        assert process.stdout.readline() == "maps/ev1.multiorder.fits\n"
    assert process.messages == ""
    assert [row["detectors"] for row in table(root / "maps").values()] == ["H1 L1"] * 3
    before = written(root / "maps")
    assert batch(root, source="incoming").returncode == 0 and written(root / "maps") == before


def test_watch_gives_up_on_what_never_comes(root):
    for frame in [*root.glob("frames/L-*-1400000092-*"), *root.glob("frames/*-1400000192-*")]:
        frame.unlink()
    with watching(root, wait=0.2) as process:
        shutil.copytree(root / "triggers", root / "incoming", dirs_exist_ok=True)
        make_event(7, root / "incoming/own")
        until(lambda: len(table(root / "maps")) == 4)
        rows = table(root / "maps")
        assert [row["detectors"] for row in rows.values()] == ["H1 L1", "H1", "", "H1 L1"]
        edit(root / "incoming/ev2.json", gps_time=1400000000.25)
        until(lambda: table(root / "maps").get("ev2", {}).get("status") == "done")
    assert process.messages.count("Failed: ") == 1 and "Failed: ev2: No file in" in process.messages


def test_an_ascii_locale_changes_no_name(root):
    (root / "triggers/ev0.json").rename(root / "triggers/Zoë.json")
    (root / "list.csv").write_text("name,trigger\n,triggers/Zoë.json\nÅsa,triggers/ev1.json\n", "utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run([*FASTSKY, "batch", "list.csv", *DATA, "-o", "maps"], cwd=root, env=ascii_only, check=True)
    assert set(written(root / "maps")) == set(table(root / "maps")) == {"Zoë", "Åsa"}
