"""Install the committed tree in every way that users do, and run the demo outside the checkout.

Each Python gets one fresh environment, with the wheel, the sdist and the git URL in turn, and then the
sdist once more with no C compiler. The dependencies come from the package index.

    python -m benchmarks.operations.install_check [PYTHON]...
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
VERSIONS = ("3.11", "3.12", "3.13")


def run(*command: object, cwd: Path, env: dict[str, str] | None = None) -> subprocess.CompletedProcess[str]:
    words = [str(word) for word in command]
    result = subprocess.run(words, cwd=cwd, env=env, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{' '.join(words)} exited with {result.returncode}:\n{result.stdout}{result.stderr}")
    return result


def find_python(version: str) -> str:
    """Under pyenv a name on PATH may be a shim that does not run, so its own folders come first."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    found = next(pyenv.glob(f"versions/{version}.*/bin/python"), None) or shutil.which(f"python{version}")
    return str(found or sys.exit(f"There is no Python {version}. Name the interpreters to try."))


def check_libraries(scripts: Path, compiled: bool) -> None:
    """They are optional, so an install succeeds even if one fails to build. A run would only be slower."""
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    for name in (module["name"] for module in build["ext-modules"]):
        code = f"from fastsky.core.libraries import compiled_library as load; print(bool(load({name!r})))"
        if run(scripts / "python", "-c", code, cwd=scripts).stdout.strip() != str(compiled):
            sys.exit(f"{name} {'does not load' if compiled else 'loads, although there was no compiler'}.")


def run_demo(scripts: Path, folder: Path, compiled: bool, pictures: bool) -> str:
    """In an empty environment, with shipped configs by name. Returns the kernel that ran."""

    def fastsky(*arguments: str) -> subprocess.CompletedProcess[str]:
        return run(scripts / "fastsky", *arguments, cwd=folder, env={})

    fastsky("simulate", "paper", "--coinc", "-o", ".")
    psds = [f"--psd={name}:{name}-psd.txt" for name in ("H1", "L1", "V1")]
    outputs = ["-o", "map.fits", "--summary=map.json", "--samples=map.hdf5", *["--plot=map.png"] * pictures]
    log = fastsky("localize", "trigger.json", "--strain=*.gwf", *psds, "--config=default", *outputs).stderr
    summary = json.loads((folder / "map.json").read_text())
    slow = summary["kernel"] == "numpy"
    if slow == compiled or slow != ("slow" in log) or (log and not slow) or not summary["converged"]:
        sys.exit(f"The {summary['kernel']} kernel ran, converged: {summary['converged']}, and said: {log}")
    if pictures:
        fastsky("validate", "--map=map.fits", "--truth=truth.json")
        fastsky("summary", "map.fits", "--moc=region.fits")
        run(scripts / "fastsky-localize-coincs", "coinc.xml.gz", cwd=folder, env={})
    return f"{summary['kernel']} kernel, 90% area {summary['area_deg2']['90']:.1f} deg2"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pythons", nargs="*", metavar="PYTHON", help="default: 3.11, 3.12 and 3.13")
    pythons = parser.parse_args().pythons or [find_python(version) for version in VERSIONS]
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        run("git", "clone", ROOT, "tree", cwd=work)
        run(sys.executable, "-m", "build", "--outdir", "dist", "tree", cwd=work)  # the wheel from the sdist
        (wheel,), (sdist,) = work.glob("dist/*.whl"), work.glob("dist/*.tar.gz")
        print(f"Built {wheel.name} and {sdist.name}", flush=True)
        forms = [("wheel", wheel, True), ("sdist", sdist, True), ("git", f"git+{work.as_uri()}/tree", True)]
        forms.append(("sdist, no compiler", sdist, False))
        for python in pythons:
            run(python, "-m", "venv", "--clear", "venv", cwd=work)
            scripts = work / "venv/bin"
            version = run(scripts / "python", "--version", cwd=work).stdout.strip()
            for index, (form, source, compiled) in enumerate(forms):
                again = ["--force-reinstall", "--no-deps", "--no-cache-dir"] if index else []
                environment = dict(os.environ) | ({} if compiled else {"CC": str(work / "no-compiler")})
                run(scripts / "pip", "install", "--no-compile", *again, source, cwd=work, env=environment)
                check_libraries(scripts, compiled)
                outcome = run_demo(scripts, Path(tempfile.mkdtemp(dir=work)), compiled, pictures=not index)
                print(f"{version}, {form}: {outcome}", flush=True)


if __name__ == "__main__":
    main()
