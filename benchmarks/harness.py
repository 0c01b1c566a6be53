"""What the benchmarks share: the reference cases, whole-process measurements and tables."""

import os
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("FASTSKY_TEST_DATA") or ROOT.parent / "shared")
BIN = Path(sys.executable).parent
RELEASE = "d462ef4"  # the last one


@dataclass(frozen=True)
class Usage:
    seconds: float
    megabytes: float
    cpu_seconds: float


def require_data() -> None:
    if not (DATA / "cases").is_dir():
        sys.exit(f"No reference cases in {DATA}: set FASTSKY_TEST_DATA.")


def measure(command: Sequence[object], repeats: int = 1) -> Usage:
    """The median wall time of a fresh process, its largest resident memory, and its median CPU time."""
    seconds, cpu_seconds, peak = [], [], 0.0
    for _ in range(repeats):
        with tempfile.TemporaryFile() as log:
            started = time.perf_counter()
            process = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
            seconds.append(time.perf_counter() - started)
            cpu_seconds.append(usage.ru_utime + usage.ru_stime)
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                log.seek(0)
                sys.exit(f"{command} failed:\n{log.read().decode()}")
        peak = max(peak, usage.ru_maxrss * 1024 / 1e6)
    return Usage(statistics.median(seconds), peak, statistics.median(cpu_seconds))


def built(commit: str, work: Path) -> Path:
    """A folder that holds that commit's package, built from the git history."""
    archive, folder = work / "release.tar", work / "release"
    subprocess.run(["git", "archive", "--prefix=source/", "-o", archive, commit], cwd=ROOT, check=True)
    measure([sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, archive])
    return folder


def bayestar(coinc: Path, out: Path, f_low: float, waveform: str) -> Usage:
    flags = ["--f-low", f_low, "--waveform", waveform, "-o", out]
    return measure([BIN / "bayestar-localize-coincs", coinc, coinc, *flags])


def case_files(case: str, kind: str = "cases") -> tuple[Path, list[str], list[str]]:
    """A reference case's trigger, and its values for --strain and --psd."""
    folder = DATA / kind / case
    spectra = [f"{path.name[:2]}:{path}" for path in sorted(folder.glob("*-psd.txt"))]
    return folder / "trigger.json", [str(path) for path in sorted(folder.glob("*.hdf5"))], spectra


def data_flags(case: str, kind: str = "cases") -> list[str]:
    _, strain, spectra = case_files(case, kind)
    return [*(f"--strain={path}" for path in strain), *(f"--psd={path}" for path in spectra)]


def compare(skymap: Path, reference: Path) -> dict[str, float]:
    """Total variation distance and ratios of areas and distances, by the reference data's own script."""
    return runpy.run_path(str(DATA / "compare_maps.py"))["compare"](skymap, reference)


def heading(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
