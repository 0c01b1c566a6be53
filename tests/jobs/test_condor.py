import shutil
import sys
from types import SimpleNamespace

import pytest

from tests.helpers.batch import (
    QUICK,
    cells,
    fastsky,
    fastsky_alone,
    make_event,
    make_flat,
    recipe,
    script,
    table,
    written,
)
from tests.helpers.input_files import write_coincs

htcondor2 = pytest.importorskip("htcondor2")

import classad2  # noqa: E402

from fastsky.cli.main import run  # noqa: E402
from tests.helpers.condor_sandbox import expand, nodes, run_dag, run_job  # noqa: E402

AWKWARD = """it's "a, b" $(Process) $ENV(HOME) `x` é"""


@pytest.fixture(autouse=True)
def submitted(monkeypatch):
    """Stands in for the scheduler, and lists what it was given."""
    given = []

    def submit(description):
        given.append(description)
        return SimpleNamespace(cluster=lambda: 42)

    monkeypatch.setattr(htcondor2, "Schedd", lambda: SimpleNamespace(submit=submit))
    return given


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
    output = tmp_path / AWKWARD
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
    for path in output.rglob("*.pickle"):
        path.write_bytes(b"fastsky 0.0.1 format_version 1\n")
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

    def removed(status, code, since):
        job = classad2.ClassAd({"JobStatus": status, "HoldReasonCode": code, "EnteredCurrentStatus": since})
        return classad2.ExprTree(first["periodic_remove"]).eval(job)

    assert removed(5, 34, 0) and not removed(5, 1, 0) and not removed(5, 34, 2**40) and not removed(2, 0, 0)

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


def test_submitting_a_dag(search, tmp_path, monkeypatch, submitted, capsys):
    command = ["condor", *search.arguments, "-o", str(tmp_path / AWKWARD), "--submit"]
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    assert run(command) == 2 and not submitted
    assert "condor_dagman is not on PATH" in capsys.readouterr().err
    script(tmp_path / "bin/condor_dagman", "exit 1")
    assert run(command) == 0
    assert "cluster 42" in capsys.readouterr().out
    assert submitted[0]["universe"] == "scheduler" and "-Dag fastsky.dag" in submitted[0]["arguments"]


def test_localize_coincs_submits_a_job_for_each_coinc(tmp_path, monkeypatch, submitted):
    make_event(0, tmp_path / AWKWARD, coinc=True)
    monkeypatch.chdir(tmp_path / AWKWARD)
    assert run(["localize-coincs", "coinc.xml.gz", "-o", AWKWARD, "--condor-submit"]) == 0
    (file,) = (tmp_path / AWKWARD / AWKWARD).glob("condor-jobs-*/jobs.sub")
    assert file.read_text() == str(submitted[0]) and submitted[0].getQArgs() == "1"
    assert run_job(expand(file, Process="0"), file.parent) == 0
    (error,) = file.parents[2].glob("*.err")
    assert error.read_text() == "" and error.with_suffix(".fits").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--accounting-group", "a\nqueue 9"], "only letters"),
        (["--set", "a=1\nqueue 9"], "one line"),
        (["--campaign", "bbh-hl"], "give no SOURCE"),
        (["-o", "$$(x)"], "cannot run jobs in"),
        (["-o", "mine"], "not made by fastsky"),
        (["--approximant", "Nothing"], "Nothing"),
    ],
)
def test_refusals(search, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    script(tmp_path / "mine/condor/job.sh", "")
    assert run(["condor", *search.arguments, "-o", "maps", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.rglob("*.dag"))
