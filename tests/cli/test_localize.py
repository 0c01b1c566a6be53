"""`fastsky localize`, and how the process behaves."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest
from astropy.io import fits

import fastsky
from fastsky.cli.group import COMMANDS
from fastsky.cli.main import run
from tests.helpers.cli import FASTSKY, QUICK, python, refuse, succeed, write_inputs

# Runs the command line with the network barred, then reports on the process.
WATCHED = """
import atexit, json, os, sys
def guard(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        os._exit(99)
sys.addaudithook(guard)
def report():
    threads = len(os.listdir("/proc/self/task"))
    print(json.dumps({"modules": list(sys.modules), "threads": threads, "pid": os.getpid()}))
atexit.register(report)
from fastsky.cli.main import main
main()
"""


def watched(*arguments, **options):
    result = python(WATCHED, *arguments, **options)
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("m1=31.4159"))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files():
    return sorted(str(path) for path in Path().rglob("*"))


def test_localize_writes_what_was_asked_and_leaks_no_template(capsys, inputs):
    out = succeed(capsys, "localize", *inputs, *QUICK, "-o", "m.fits", "--summary=s.json", "--samples=s.h5")
    assert files() == ["m.fits", "s.h5", "s.json"]
    summary = json.loads(Path("s.json").read_text())
    assert f"{summary['network_snr']:.1f}" in out
    assert summary["template"]["mass1"] == 31.4159
    header = fits.getheader("m.fits", 1).tostring().lower()
    assert not [word for word in ("mass", "spin", "31.4159", "27.1828", "0.1618", "phenom") if word in header]


def test_flags_change_the_map_and_the_summary_can_be_printed(capsys, inputs):
    def summary(*flags):
        return json.loads(succeed(capsys, "localize", *inputs, *QUICK, "-o", "m.fits", "--summary=-", *flags))

    plain = summary()
    assert files() == ["m.fits"]
    assert summary("--rescale-loglikelihood=0.83")["area_deg2"]["90"] > 1.2 * plain["area_deg2"]["90"]
    assert summary("--prior-distance-power=0")["distance_mpc"]["mean"] < 0.97 * plain["distance_mpc"]["mean"]
    assert summary("-d", "v1")["detectors"] == ["H1", "L1"]
    assert summary("--approximant=IMRPhenomD", "--f-low=30")["template"]["f_low"] == 30


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gps_time": 1_400_000_500}, "1400000"),
        ({"mass1": -3}, "mass1"),
        ({"approximant": "SEOBNRv4_ROM"}, "LAL_DATA_PATH"),
        ({"approximant": "Nonesuch"}, "Nonesuch"),
    ],
)
def test_bad_trigger(capfd, monkeypatch, inputs, change, words):
    monkeypatch.delenv("LAL_DATA_PATH", raising=False)
    Path("t.json").write_text(json.dumps(json.loads(Path(inputs[0]).read_text()) | change))
    assert words in refuse(capfd, "localize", "t.json", *inputs[1:], "-o", "m.fits", "--summary=s.json")
    assert files() == ["t.json"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--strain", "gone.gwf"], "gone.gwf"),
        (["--config", "gone"], "gone"),
        (["--seed", "x"], "--seed"),
        (["--effective-samples", "inf"], "--effective-samples"),
        (["--threads", "0"], "threads"),
        (["--sede", "1"], "--seed"),
        (["--calibration-convention", "data"], "IFO:data"),
        (["--summary", "no/s.json"], "no folder"),
        (["--summary", "."], "folder"),
        (["--summary", ""], "folder"),
        (["--summary", "x" * 300], "too long"),
        (["--samples", "./m.fits"], "would overwrite the output of -o"),
        (["--plot", "p.doc"], ".png"),
    ],
)
def test_bad_flags(capsys, inputs, flags, words):
    assert words in refuse(capsys, "localize", *inputs, "-o", "m.fits", *flags)
    assert not files()


def test_missing_trigger_psd_or_output(capsys, inputs):
    assert "gone.json" in refuse(capsys, "localize", "gone.json", *inputs[1:], "-o", "m.fits")
    assert "V1" in refuse(capsys, "localize", *inputs[:-1], "-o", "m.fits")
    assert "--output" in refuse(capsys, "localize", *inputs)
    assert "localize" in refuse(capsys, "localise")
    assert not files()


@pytest.mark.parametrize("pattern", ["trigger.json", "L1-psd.txt", "H-*.hdf5"])
def test_no_input_is_overwritten(capsys, inputs, pattern):
    (path,) = Path(inputs[0]).parent.glob(pattern)
    assert "would overwrite the input" in refuse(capsys, "localize", *inputs, "-o", path)
    in_folder = [inputs[0], f"--strain={path.parent}", *inputs[2:]]
    assert "would overwrite the input" in refuse(capsys, "localize", *in_folder, "-o", path)


def test_a_fault_is_one_line_with_exit_1_and_the_map_precedes_the_picture(capsys, monkeypatch, inputs):
    def fail(*_):
        raise RuntimeError(f"drawing with {files()}")

    monkeypatch.setattr("fastsky.observing.picture.localization_picture", fail)
    assert run(["localize", *inputs, *QUICK, "-o", "m.fits", "--plot", "p.png"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "drawing with ['m.fits']" in line


def test_warnings_go_to_standard_error_unless_quiet(capsys, inputs):
    arguments = ["localize", *inputs, *QUICK, "-o", "m.fits", "-d", "L1,V1"]
    assert run(arguments) == 0
    assert capsys.readouterr().err.startswith("Warning: ")
    succeed(capsys, *arguments, "-q")


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_loads_nothing_heavy(capsys, name):
    assert "Example" in succeed(capsys, name, "--help")
    assert not {"numpy", "lal"} & set(watched(name, "--help")["modules"])


def test_help_names_every_preset_and_has_the_everyday_flags_first(capsys):
    from fastsky.files.config import shipped_names

    presets, options = succeed(capsys, "localize", "--help").split("Everyday options")
    assert all(f"\n    {name} " in presets for name in shipped_names())
    assert options.index("--report") < options.index("Other options") < options.index("--kernel")


def test_version_and_completion(capsys, monkeypatch):
    assert succeed(capsys, "--version") == f"fastsky {fastsky.__version__}\n"
    assert "_FASTSKY_COMPLETE" in succeed(capsys, "--completion", "zsh")
    monkeypatch.setenv("_FASTSKY_COMPLETE", "bash_complete")
    for typed, offered in [
        ("sum", "summary"),
        ("localize --sam", "--samples"),
        ("localize --config th", "thorough"),
    ]:
        monkeypatch.setenv("COMP_WORDS", f"fastsky {typed}")
        monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
        assert succeed(capsys) == f"plain,{offered}\n"


def test_main_path_stays_light_and_starts_no_thread_pool(inputs):
    env = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "8"}
    report = watched(
        "localize", *inputs, *QUICK, "-o", "m.fits", "--summary=s.json", "--samples=s.h5", env=env
    )
    assert not {"scipy", "astropy", "matplotlib", "healpy", "gwpy", "ligo.skymap"} & set(report["modules"])
    assert report["threads"] == 1
    assert "numpy.random" not in watched("localize", *inputs, *QUICK, "-o", "m.fits")["modules"]


def test_omp_num_threads_reaches_the_sampler_unchanged():
    code = """
import os
from fastsky.core.runtime import run_and_exit
run_and_exit(lambda: int(os.getenv("OMP_NUM_THREADS", 0)))
"""
    assert python(code, env={"OMP_NUM_THREADS": "7"}).returncode == 7
    assert python(code).returncode == 0


def test_plot_in_a_bare_environment_leaves_only_the_files_asked_for(inputs, tmp_path):
    # HOME and TMPDIR are set only so that anything left there is seen.
    env = {"HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    report = watched("localize", *inputs, *QUICK, "-o", "m.fits", "--plot=m.png", env=env)
    assert files() == ["m.fits", "m.png"]
    assert not list(Path("/dev/shm").glob(f"__KMP_REGISTERED_LIB_{report['pid']}_*"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_during_a_run(inputs, number):
    os.mkfifo("trigger")  # opening it tells us that the run has begun
    endless = ["--effective-samples=1e9", "-o", "m.fits"]
    command = [*FASTSKY, "localize", "trigger", *inputs[1:], *endless]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            Path("trigger").write_text(Path(inputs[0]).read_text())
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(number)
            assert process.communicate(timeout=60) == (b"", b"")
        finally:
            process.kill()
    assert process.returncode == 128 + number
    assert files() == ["trigger"]


@pytest.mark.parametrize("reaction", ["raise", "raise ImportError", "return 0"])
def test_signal_during_a_write_whatever_a_library_makes_of_it(reaction):
    result = python(f"""
import signal
from fastsky.core.runtime import run_and_exit
from fastsky.files.atomic import atomic_path
def program():
    try:
        with atomic_path("m.fits") as draft:
            draft.write_text("half")
            signal.raise_signal(signal.SIGTERM)
    except BaseException:
        {reaction}
run_and_exit(program)
""")
    assert (result.returncode, result.stderr, files()) == (143, "", [])
