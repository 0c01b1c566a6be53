"""Handing jobs to a scheduler. The tests can reach none: its tools and the bindings' are stand-ins."""

import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.helpers.batch import QUICK, fastsky, make_event, make_flat, script

htcondor2 = pytest.importorskip("htcondor2")

from fastsky.cli.main import run  # noqa: E402
from tests.helpers.condor_sandbox import expand, run_job  # noqa: E402

AWKWARD = """it's "a, b" $(Process) $ENV(HOME) `x` é"""
NO_MACROS = AWKWARD.replace("(", " (")
SUBMITTED = "000 (007.000.000) 2025-01-02 03:04:05 Job submitted from host: <127.0.0.1:9618>\n...\n"
REMOVED = "009 (007.000.000) 2025-01-02 03:04:06 Job was aborted.\n\tvia condor_rm\n...\n"


@pytest.fixture(autouse=True)
def submitted(monkeypatch, tmp_path):
    """Stands in for the scheduler, and lists what the bindings gave it."""
    given = []

    def submit(description):
        given.append(description)
        return SimpleNamespace(cluster=lambda: 42)

    monkeypatch.setattr(htcondor2, "Schedd", lambda: SimpleNamespace(submit=submit))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return given


@pytest.fixture(scope="module")
def condor(tmp_path_factory):
    root = tmp_path_factory.mktemp("submit")
    return ["condor", str(root / "triggers"), *make_flat(1, root)[0], *QUICK]


def test_submitting_a_dag(condor, tmp_path, submitted, capsys):
    command = [*condor, "-o", str(tmp_path / NO_MACROS), "--submit"]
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
    (error,) = file.parents[1].glob("*.err")
    assert error.read_text() == "" and error.with_suffix(".fits").exists()


def test_the_sites_own_tools_come_first(condor, tmp_path, submitted):
    script(tmp_path / "bin/condor_dagman", "exit 1")
    for tool in ("condor_submit_dag", "condor_submit"):
        script(tmp_path / "bin" / tool, 'test -f "$1" && echo "1 job(s) submitted to cluster 7."')
    assert "cluster 7." in fastsky(*condor, "-o", NO_MACROS, "--submit", cwd=tmp_path).stdout
    make_event(0, tmp_path, coinc=True)
    assert "cluster 7." in fastsky("localize-coincs", "coinc.xml.gz", "--condor-submit", cwd=tmp_path).stdout
    assert not submitted


@pytest.mark.parametrize("tool", ["condor_dagman", "condor_submit_dag"])
def test_the_advice_after_a_failed_submission_works(condor, tmp_path, monkeypatch, tool):
    def refuse():
        raise htcondor2.HTCondorException("cannot authenticate")

    monkeypatch.setattr(htcondor2, "Schedd", refuse)
    script(tmp_path / "bin" / tool, ": >$1.condor.sub; : >$1.lib.out; echo cannot authenticate >&2; exit 1")
    done = fastsky(*condor, "-o", tmp_path / NO_MACROS, "--submit")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and "cannot authenticate" in line
    script(tmp_path / "bin/condor_submit_dag", "test -f $1 -a ! -e $1.condor.sub -a ! -e $1.lib.out")
    subprocess.run(line.partition("To try again: ")[2], shell=True, check=True)


def test_a_queued_dag_is_left_alone_until_it_ends(condor, tmp_path):
    command, log = [*condor, "-o", tmp_path], tmp_path / "condor/fastsky.dag.dagman.log"
    fastsky(*command)
    log.write_text(SUBMITTED)
    done = fastsky(*command, "--submit")
    assert done.returncode == 2 and "condor_rm 7" in done.stderr and log.exists()
    log.write_text(SUBMITTED + REMOVED)
    assert fastsky(*command).returncode == 0 and not log.exists()


@pytest.mark.parametrize(("place", "lenient"), [("/tmp", True), ("/var/tmp", False)])
def test_dagman_is_lenient_only_where_it_would_abort(condor, tmp_path, place, lenient):
    with tempfile.TemporaryDirectory(dir=place) as folder:
        (tmp_path / "link").symlink_to(folder)
        fastsky(*condor, "-o", "link", cwd=tmp_path)
        lines = Path(folder, "condor/fastsky.dag").read_text().splitlines()
        configs = [
            Path(folder, "condor", line[7:]).read_text() for line in lines if line.startswith("CONFIG ")
        ]
    assert configs == ["DAGMAN_USE_STRICT = 0"] * lenient


@pytest.mark.parametrize("name", ["bin/mine", "./mine", "mine", "~/bin/mine", "bin/../mine", "on-path"])
def test_a_relative_python_is_found_from_the_jobs_folder(condor, tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path))
    script(tmp_path / "real", 'echo "$0"')
    (tmp_path / "bin").mkdir()
    for link in ("bin/mine", "mine", "bin/on-path"):
        (tmp_path / link).symlink_to(tmp_path / "real")
    fastsky(*condor, "-o", "maps", "--python", name, cwd=tmp_path)
    ran = subprocess.check_output([tmp_path / "maps/condor/part.sh"], cwd="/", env={}, text=True)
    assert Path(ran.strip()).name == Path(name).name  # not resolved, which would leave a virtualenv


def test_a_containers_python_is_left_to_its_path(condor, tmp_path):
    script(tmp_path / "bin/python3", "")
    fastsky(*condor, "-o", tmp_path, "--python", "python3", "--set", "container_image=/a.sif")
    assert "exec python3 " in (tmp_path / "condor/part.sh").read_text()


def test_old_bindings_get_one_line(condor, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "htcondor2.dags", None)
    done = fastsky(*condor, "-o", tmp_path / "maps")
    assert done.returncode == 2 and "too old" in done.stderr and not (tmp_path / "maps").exists()
