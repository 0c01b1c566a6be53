"""fastsky beside SealGW, on the same SNR series and two threads each. Prints a Markdown table.

SealGW 0.0.6 compiles against conda-forge's liblal, liblalsimulation and chealpix. In a Python that has bilby,
ligo.skymap, Cython and wheel, with those libraries under LIBS:

    CPATH=$LIBS/include LDFLAGS="-L$LIBS/lib -Wl,-rpath,$LIBS/lib" \\
        pip install --no-deps --no-build-isolation sealgw==0.0.6

Its prior is fitted to each event's template and spectra beforehand, and that is not timed.
"""

import argparse
import json
import statistics
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import BIN, DATA, compare, heading, measure, require_data, row

CASES = ("paper-hl", "paper-hlv", "bns-hlv", "GW170814")
WORKER = Path(__file__).with_name("sealgw_worker.py")
REPEATS = 3
# By default SealGW steps through time eight times finer than the series, and takes the nearest sample.
SEALGW_FLAGS = {"SealGW": [], "SealGW, quick": ["--interp-factor=1", "--interp-order=1"]}


@dataclass(frozen=True)
class Result:
    process: float
    localization: float  # seconds from the series in memory to the map
    tv: float
    area90: float


def run(command: list[object], out: Path, exact: Path, repeats: int) -> Result:
    """Median times of a command that writes the map `out`, and the seconds of its stages beside it."""
    process, localization = [], []
    for _ in range(repeats):
        out.unlink(missing_ok=True)
        process.append(measure([*command, "-o", out, "--summary", out.with_suffix(".json")]).seconds)
        stages = json.loads(out.with_suffix(".json").read_text())["seconds"]
        localization.append(sum(seconds for name, seconds in stages.items() if name not in ("read", "total")))
    errors = compare(out, exact)
    return Result(statistics.median(process), statistics.median(localization), errors["tv"], errors["area90"])


def run_case(case: str, python: Path, work: Path, repeats: int) -> dict[str, Result]:
    folder = DATA / "cases" / case
    template = json.loads((folder / "trigger.json").read_text())
    inputs = [
        folder / "coinc.xml.gz",
        f"--approximant={template['approximant']}",
        f"--f-low={template['f_low']}",
    ]
    prior = f"--prior={work / 'sealgw-prior.json'}"
    measure([python, WORKER, "fit", *inputs, prior])
    commands = {
        "fastsky": [BIN / "fastsky", "localize", *inputs, "--threads=2"],
        **{
            name: [python, WORKER, "localize", *inputs, prior, *flags] for name, flags in SEALGW_FLAGS.items()
        },
    }
    exact = folder / "exact.multiorder.fits"
    return {name: run(command, work / "series.fits", exact, repeats) for name, command in commands.items()}


def table(python: Path, work: Path, repeats: int = REPEATS) -> None:
    columns = "Whole process", "Localization alone", "tv", "90% area ratio"
    heading("Beside SealGW, from SNR series: seconds (times fastsky's)", "Case", "Code", *columns)
    ratios = {name: [] for name in SEALGW_FLAGS}
    for case in CASES:
        results = run_case(case, python, work, repeats)
        ours = results["fastsky"]
        for name, result in results.items():
            times = [f"{result.process:.3g}", f"{result.localization:.3g}"]
            if name in ratios:
                pair = result.process / ours.process, result.localization / ours.localization
                ratios[name].append(pair)
                times = [f"{time} ({ratio:.3g})" for time, ratio in zip(times, pair, strict=True)]
            row(case, name, *times, f"{result.tv:.3f}", f"{result.area90:.3f}")
    for name, pairs in ratios.items():
        row(
            "Median ratio",
            name,
            *(f"{statistics.median(each):.1f}" for each in zip(*pairs, strict=True)),
            "",
            "",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--python", type=Path, required=True, help="a Python that has SealGW")
    parser.add_argument("--repeats", type=int, default=REPEATS, help="processes timed for each cell")
    arguments = parser.parse_args()
    require_data()
    with tempfile.TemporaryDirectory() as name:
        table(arguments.python, Path(name), arguments.repeats)


if __name__ == "__main__":
    main()
