import errno
import json
import pickle
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.helpers.batch import (
    FASTSKY,
    QUICK,
    cells,
    edit,
    fastsky,
    fastsky_alone,
    make_flat,
    recipe,
    script,
    table,
    written,
)
from tests.helpers.input_files import write_coincs

pytest.importorskip("htcondor2")

import classad2  # noqa: E402

from fastsky.cli.main import run  # noqa: E402
from fastsky.jobs.ledger import Job  # noqa: E402
from fastsky.jobs.parts import Workload  # noqa: E402
from fastsky.jobs.pickles import read_pickled  # noqa: E402
from fastsky.settings import Settings  # noqa: E402
from tests.helpers.condor_sandbox import chirp_server, expand, first_job, nodes, run_dag, run_job  # noqa: E402

AWKWARD = """it's "a, b" $(Process) $ENV(HOME) `x` é"""


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    """Three good triggers and a bad one under an awkward path, with the maps of `fastsky batch`."""
    root = tmp_path_factory.mktemp("condor") / AWKWARD
    flags, _ = make_flat(4, root)
    frame = next(root.glob("frames/H-*-1400000292-*"))
    frame.write_bytes(frame.read_bytes()[:3000])
    (root / "triggers/ev1.json").rename(root / f"triggers/{AWKWARD}.json")
    arguments = [str(root / "triggers"), *flags, *QUICK]
    assert fastsky_alone("batch", *arguments, "-o", root / "direct").returncode == 2
    return SimpleNamespace(root=root, arguments=arguments, maps=sorted((root / "direct").glob("*.fits")))


def same_results(search, output):
    rows = [
        [row | {"seconds": ""} for row in table(each).values()] for each in (output, search.root / "direct")
    ]
    assert rows[0] == rows[1] and len(search.maps) == 3
    return all(cells(path) == cells(output / path.name) for path in search.maps)


def test_transferred_jobs_need_nothing_else(search, tmp_path):
    output = tmp_path / AWKWARD.replace("(", " (")  # DAGMan would expand macros in this one path
    assert fastsky("condor", *search.arguments, "-o", output, "--per-job", "2").returncode == 0
    assert [len(list(part.rglob("*.hdf5"))) for part in output.glob("condor/parts/*")] == [4, 4]
    # Turn the links into copies, so that the originals can be taken away.
    for link in [path for path in output.rglob("*") if path.is_symlink()]:
        content = link.read_bytes()
        link.unlink()
        link.write_bytes(content)
    away = search.root.rename(search.root.with_name("away"))
    try:
        codes = run_dag(output / "condor/fastsky.dag")
    finally:
        away.rename(search.root)
    assert sorted(codes.values()) == [[0], [2], [2]] and codes["merge"] == [2]  # bad input is not retried
    assert same_results(search, output)
    before = written(output)
    fastsky("batch", *search.arguments, "-o", output)
    assert written(output) == before


def test_a_fault_is_retried_and_a_lost_job_is_planned_again(search, tmp_path):
    output, python = tmp_path / "maps", tmp_path / AWKWARD / "python"
    command = ["condor", *search.arguments, "-o", output, "--per-job", "2", "--shared-filesystem"]

    def mend(_name, attempt):
        script(python, f'exec {sys.executable} "$@"' if attempt else "exit 1")

    fastsky(*command, "--python", python)
    codes = run_dag(output / "condor/fastsky.dag", skip=["part:1"], before_job=mend)
    assert codes["part:0"][0] == 1 and len(codes["part:0"]) == 2 and codes["merge"] == [1]
    assert [row["status"] for row in table(output).values()].count("fault") == 2

    left = 4 - len(written(output))
    assert fastsky(*command).stdout.startswith(f"Triggers: {left}.")
    run_dag(output / "condor/fastsky.dag")
    assert same_results(search, output)


def test_results_are_gathered_from_a_dag_that_this_version_cannot_run(search, tmp_path):
    output = tmp_path / "maps"
    command = ["condor", *search.arguments, "-o", output]
    fastsky(*command)
    run_dag(output / "condor/fastsky.dag", skip=["merge"])
    for path in (output / "condor/plan.json", output / "condor/parts/0000/jobs.json"):
        edit(path, fastsky="99.0.0", description=None)
    assert not written(output)
    fastsky(*command)
    assert all(cells(path) == cells(output / path.name) for path in search.maps)


def test_a_file_of_coincs_travels_with_the_psd_file_that_it_names(tmp_path):
    write_coincs(tmp_path / "psd.xml.gz")
    write_coincs(tmp_path / "night.xml", count=3, psds=False, reference=str(tmp_path / "psd.xml.gz"))
    assert fastsky("condor", "night.xml", "-o", "maps", *QUICK, cwd=tmp_path).returncode == 0
    link = tmp_path / f"maps/condor/parts/0000/files{tmp_path}/psd.xml.gz"
    (tmp_path / "psd.xml.gz").replace(link)
    assert run_dag(tmp_path / "maps/condor/fastsky.dag") == {"part:0": [0], "merge": [0]}
    assert [(name, row["id"]) for name, row in table(tmp_path / "maps").items()] == [
        (f"night-{key}", key) for key in "789"
    ]


def test_the_recipe_and_its_requests(search, tmp_path):
    root = shutil.copytree(search.root, tmp_path / "search")
    words = recipe("condor.md", "A batch").split()[1:]
    assert fastsky(*words, *QUICK, "--set", '+Project="sky"', "--retries", "5", cwd=root).returncode == 0
    found = nodes(root / "maps/condor/fastsky.dag")
    assert (found["part:0"]["retries"], found["part:0"]["unless"]) == (5, 2)
    first, second = (
        expand(found["part:0"]["file"], **found["part:0"]["vars"] | {"attempt": n}) for n in "01"
    )
    memory = [classad2.ExprTree(job["request_memory"]).eval() for job in (first, second)]
    assert memory[0] >= 100 and memory[1] == 2 * memory[0]
    assert first["MY.Project"] == '"sky"'
    assert first["accounting_group"] == expand(found["merge"]["file"])["accounting_group"] == "my.group"

    def removed(status, code, since, **more):
        job = classad2.ClassAd({"JobStatus": status, "HoldReasonCode": code, "EnteredCurrentStatus": since})
        job.update(more)
        return classad2.ExprTree(first["periodic_remove"]).eval(job)

    assert removed(5, 34, 0) and not removed(5, 1, 0) and not removed(5, 34, 2**40) and not removed(2, 0, 0)
    lately = int(time.time()) - 5  # only a job that needs more memory is retried at once
    assert removed(5, 34, lately) and removed(5, 21, lately, MemoryUsage=300, RequestMemory=200)
    assert removed(5, 13, 0) and not removed(5, 13, lately, MemoryUsage=100, RequestMemory=200)

    (root / "maps/condor/fastsky.dag.lock").touch()
    again = fastsky(*words, cwd=root)
    assert again.returncode == 2 and "still running" in again.stderr


def test_a_campaign_gives_the_table_of_validate(tmp_path):
    assert fastsky(*recipe("condor.md", "A campaign").split()[1:], cwd=tmp_path).returncode == 0
    codes = run_dag(tmp_path / "validation/condor/fastsky.dag")
    direct = fastsky_alone("validate", "bbh-hl", "--events", "4", "-o", "direct", cwd=tmp_path)
    assert len(codes) > 2 and codes["merge"] == [direct.returncode]
    assert (tmp_path / "validation/bbh-hl.csv").read_text() == (tmp_path / "direct/bbh-hl.csv").read_text()
    assert (tmp_path / "validation/condor/merge.out").read_text() == direct.stdout


def test_an_evicted_job_keeps_its_maps_but_not_one_that_was_cut_short(search, tmp_path):
    dag, results = tmp_path / "condor/fastsky.dag", tmp_path / "condor/parts/0000/results"
    fastsky("condor", *search.arguments, "-o", tmp_path)
    run_job(first_job(dag), dag.parent, "evict")
    kept = written(results)
    assert kept
    run_dag(dag, skip=["merge"])
    assert kept.items() <= written(results).items()

    def cut_short():
        path = results / search.maps[0].name
        path.write_bytes(path.read_bytes()[:5000])

    cut_short()  # the next try makes it again
    run_dag(dag, skip=["merge"])
    assert cells(results / search.maps[0].name) == cells(search.maps[0])
    cut_short()  # the final node leaves it out
    assert run_dag(dag, skip=["part:0"]) == {"merge": [1]}
    assert sorted(path.name for path in tmp_path.glob("*.fits")) == [path.name for path in search.maps[1:]]


def test_a_held_job_has_sent_its_maps_already(search, tmp_path):
    dag = tmp_path / "condor/fastsky.dag"
    fastsky("condor", *search.arguments, "-o", tmp_path)
    assert first_job(dag)["MY.WantIOProxy"] == "true"
    with chirp_server(dag.parent / "parts/0000", hang_ups=1) as env:
        assert run_job(first_job(dag), dag.parent, "hold", env) == 2
    run_dag(dag, skip=["part:0"])
    assert all(cells(path) == cells(tmp_path / path.name) for path in search.maps)


@pytest.mark.parametrize("mode", [[], ["--shared-filesystem"]])
def test_a_finished_map_is_neither_lost_nor_made_worse(tmp_path, mode):
    output = tmp_path / "maps"
    arguments = [tmp_path / "triggers", *make_flat(3, tmp_path)[0], "-o", output]
    assert fastsky("batch", *arguments, *QUICK).returncode == 0
    before = {path.name: path.read_bytes() for path in sorted(output.glob("*.fits"))}
    # The first trigger loses a detector, and the second all its strain. Then all are asked for again.
    for path in [*tmp_path.glob("frames/L-*-1399999992-*"), *tmp_path.glob("frames/*-1400000092-*")]:
        path.unlink()
    assert fastsky("condor", *arguments, *QUICK, "--seed", 7, *mode).stdout.startswith("Triggers: 3.")
    run_dag(output / "condor/fastsky.dag")
    assert [(output / name).read_bytes() == old for name, old in before.items()] == [True, True, False]
    assert (output / "stale/ev2.multiorder.fits").read_bytes() == before["ev2.multiorder.fits"]
    assert [row["detectors"] for row in table(output).values()] == ["H1 L1"] * 3
    assert (output / "condor/merge.err").read_text().count("earlier map is kept") == 2


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("jobs.json", b'{"fastsky": "99.10.0", "format_version": 2}', "from a newer fastsky, 99.10.0"),
        ("jobs.json", b'{"fastsky": "0.1.0", "format_version": 3}', "from a newer fastsky"),
        ("jobs.json", b'{"fastsky": "0.1.0", "format_version": 2}', "damaged"),
        ("jobs.json", b"\xff", "damaged"),
        ("part.pickle", b"fastsky 0.1.0 format_version 1\n", "damaged"),
    ],
)
def test_a_node_refuses_a_part_that_it_cannot_run(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    done = fastsky("condor", "--node", "part", cwd=tmp_path)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and message in line


def test_queued_jobs_are_data_that_name_no_module(search, tmp_path):
    fastsky(
        "condor", *search.arguments, "--set", "model.marginalize=psd", "--set", "priority=5", "-o", tmp_path
    )
    assert first_job(tmp_path / "condor/fastsky.dag")["priority"] == "5"
    queued = (tmp_path / "condor/parts/0000/jobs.json").read_text()
    assert json.loads(queued)["description"]["settings"]["model"] == {"marginalize": ["psd"]}
    assert "fastsky." not in queued and not list(tmp_path.rglob("*.pickle"))


def test_pickled_settings_gain_new_fields(tmp_path):
    old = Settings()
    del vars(old)["prior"], vars(old.model)["calibration_convention"], vars(old.model)["full"]
    (tmp_path / "part.pickle").write_bytes(
        b"\n" + pickle.dumps(Workload([Job("a", "b", old)], print, print, "", encode=print))
    )
    assert read_pickled(tmp_path / "part.pickle", "").jobs[0].payload == Settings()


def test_jobs_find_lals_data_as_a_local_run_does(search, tmp_path, monkeypatch):
    monkeypatch.setenv("LAL_DATA_PATH", f"lal:/{AWKWARD}")
    script(tmp_path / "python", 'printf %s "$LAL_DATA_PATH"')
    fastsky("condor", *search.arguments, "-o", "maps", "--python", "./python", cwd=tmp_path)
    for env, before in (({}, ""), ({"LAL_DATA_PATH": "/site"}, "/site:")):
        seen = subprocess.check_output([tmp_path / "maps/condor/part.sh"], env=env).decode()
        assert seen == f"{before}{tmp_path}/lal:/{AWKWARD}"


@pytest.mark.parametrize(("command", "limit"), [("batch", 0), ("batch", 20_000), ("condor", 0)])
def test_a_full_disk_is_named(search, tmp_path, command, limit):
    """A limit on the size of files fails a write as a full disk does: with an error that names no file."""
    done = subprocess.run(
        [*FASTSKY, command, *search.arguments, "-o", tmp_path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        env={"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    lines = [line for line in done.stderr.splitlines() if "File too large" in line]
    assert done.returncode and lines and all(str(tmp_path) in line for line in lines)
    assert not list(tmp_path.rglob("*.fits"))


def test_a_full_disk_leaves_the_old_dag_and_names_the_new_file(search, tmp_path, monkeypatch):
    def fill(path, content, write=Path.write_bytes):
        if path.parent.name == "0001":
            raise OSError(errno.ENOSPC, "")
        return write(path, content)

    command = ["condor", *search.arguments, "-o", tmp_path]
    fastsky(*command)
    monkeypatch.setattr(Path, "write_bytes", fill)
    done = fastsky(*command, "--per-job", 2)
    assert done.stderr == f"Error: {tmp_path}/condor/parts/0001/jobs.json: No space left on device.\n"
    assert list(nodes(tmp_path / "condor/fastsky.dag")) == ["part:0", "merge"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--accounting-group", "a\nqueue 9"], "only letters"),
        (["--set", "a=1\nqueue 9"], "one line"),
        (["--campaign", "bbh-hl"], "give no SOURCE"),
        (["-o", "$$(x)"], "cannot run jobs in"),
        (["-o", "run$(x)"], "rewrites '$('"),
        (["-o", "$ENV(HOME)/maps"], "rewrites '$ENV('"),
        (["--python", "env/bin/python"], "not a program here"),
        (["-o", "mine"], "not made by fastsky"),
        (["--approximant", "Nothing"], "Nothing"),
    ],
)
def test_refusals(search, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    script(tmp_path / "mine/condor/job.sh", "")
    assert run(["condor", *search.arguments, *(() if "-o" in flags else ("-o", "maps")), *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.rglob("*.dag"))
