"""An observing-run forecast as people make them with ligo.skymap, localized by BAYESTAR and by fastsky.

    python -m benchmarks.speed.forecast [--coincs 100] [--detectors IFO ...] [--keep DIR [--bayestar-only]]

Both commands use BAYESTAR's default factor of 0.83. The exit code is 1 if a check fails. Simulating takes a
quarter of an hour, and BAYESTAR about an hour more. In a folder that is kept, the study resumes.

fastsky is timed by the clock, and needs an idle machine. BAYESTAR runs as one single-threaded process on each
core, and is charged its CPU time over the number of cores. That is the least it could take, and other work on
the machine hardly changes it.
"""

import argparse
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.stats import ks_2samp

from benchmarks.harness import BIN, heading, measure, row
from fastsky.core.runtime import allowed_threads
from fastsky.io.triggers.read import read_triggers

SPEED_UP = 100
PART = 10  # coincs in one run of BAYESTAR
# These are true of a few coincs, where detectors are off or the SNR is at the threshold.
EXPECTED = {"one-detector", "no-signal", "broad-distance"}
SIGNAL = ["--f-low", "25", "--waveform", "IMRPhenomD"]
CURVES = {
    "H1": "aLIGOAPlusDesignSensitivityT1800042",
    "L1": "aLIGOAPlusDesignSensitivityT1800042",
    "V1": "AdVDesignSensitivityP1200087",
    "K1": "KAGRA80MpcT1800545",
}


def run(program: str, *arguments: object) -> None:
    measure([BIN / program, *arguments])


def simulate(count: int, detectors: list[str]) -> None:
    """Write psd.xml, coinc.xml and coinc.sqlite, with neutron stars and black holes."""
    rng = np.random.default_rng(1)
    # Black holes are seen much further, so a few of them give as many coincs as all the neutron stars.
    masses = np.sort(np.hstack([rng.uniform(1.2, 2.0, (2, 38)), rng.uniform(5, 8, (2, 2))]), axis=0)
    spins = rng.uniform(-0.05, 0.05, masses.shape)
    Table([*masses[::-1], *spins], names=["mass1", "mass2", "spin1z", "spin2z"]).write("population.ecsv")
    run("bayestar-sample-model-psd", "-o", "psd.xml", *(f"--{name}={CURVES[name]}" for name in detectors))
    shared = ["--seed", 1, "--reference-psd", "psd.xml", *SIGNAL]
    # The threshold sets how far out the sources lie. About one in nine of them then becomes a coinc.
    run(
        *("bayestar-inject", *shared, "--distribution-samples", "population.ecsv", "--snr-threshold", 6),
        *("--min-triggers", 2, "--nsamples", 12 * count + 60, "-o", "injections.xml"),
    )
    run(
        *("bayestar-realize-coincs", *shared, "injections.xml", "-o", "coinc.xml", "--detector", *detectors),
        *("--snr-threshold", 1, "--net-snr-threshold", 8, "--min-triggers", 1, "--duty-cycle", 0.7),
        *("--keep-subthreshold", "--measurement-error", "gaussian-noise", "--enable-snr-series"),
    )
    run("igwn_ligolw_sqlite", "--preserve-ids", "--replace", "--database", "coinc.sqlite", "coinc.xml")


def localizing(name: str, keys: list[str]) -> list[object]:
    """The command that writes these coincs' maps to the folder `name`."""
    program = BIN / f"{name}-localize-coincs"
    return [program, "coinc.xml", *SIGNAL, "--cosmology", "-o", name, "--coinc-event-id", *keys]


def bayestar_seconds(keys: list[str]) -> float:
    """It runs in parts, so that the study can resume. Each new start adds about 1% to its time."""

    def cpu_seconds(part: list[str]) -> float:
        if not (kept := Path(f"cpu-seconds-{part[0]}-{part[-1]}.txt")).exists():
            usage = measure(["env", "OMP_NUM_THREADS=1", *localizing("bayestar", part)])
            kept.write_text(str(usage.cpu_seconds))
        return float(kept.read_text())

    parts, cores = [keys[first : first + PART] for first in range(0, len(keys), PART)], allowed_threads()
    with ThreadPoolExecutor(cores) as pool:
        return sum(pool.map(cpu_seconds, parts)) / cores


def study(keys: list[str], count: int) -> dict[str, bool]:
    least, tables = bayestar_seconds(keys), {}
    command = [*localizing("fastsky", keys), "--rescale-loglikelihood", 0.83]
    seconds = {"fastsky": measure(command).seconds, "bayestar": least}
    for name in seconds:
        maps = [f"{name}/{key}.fits" for key in keys]
        run("ligo-skymap-stats", "-d", "coinc.sqlite", "-o", f"{name}.tsv", *maps, "--contour", 90, "--jobs")
        tables[name] = Table.read(f"{name}.tsv", format="ascii.tab", comment="#")
        tables[name].sort("coinc_event_id")
    columns = "Whole run, s", "90% area, deg²: 10%, 50% and 90% of coincs", "Sources within the 90% region"
    heading(f"{len(keys)} coincs", "", *columns)
    for name, table in tables.items():
        areas = ", ".join(f"{area:,.0f}" for area in np.percentile(table["area(90)"], [10, 50, 90]))
        row(name, f"{seconds[name]:.1f}", areas, f"{np.mean(table['searched_prob'] < 0.9):.0%}")
    ours, theirs = (np.array(table["area(90)"]) for table in tables.values())
    low, middle, high = np.percentile(ours / theirs, [5, 50, 95])
    print(f"\nOur area over BAYESTAR's: {middle:.3f}, and for 90% of coincs from {low:.3f} to {high:.3f}")
    headers = [fits.getheader(f"fastsky/{key}.fits", 1) for key in keys]
    codes = Counter(code for header in headers for code in header.get("WARNINGS", "").split(",") if code)
    chance, ratio = ks_2samp(ours, theirs).pvalue, seconds["bayestar"] / seconds["fastsky"]
    return {
        f"{len(keys)} coincs of {count}": len(keys) == count,
        f"the areas' distributions have a KS p of {chance:.2f}": chance > 0.05 and abs(middle - 1) < 0.05,
        f"warnings: {dict(codes)}": codes.keys() <= EXPECTED,
        f"{ratio:.0f} times faster": ratio >= SPEED_UP,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--coincs", type=int, default=100)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in this folder, and keep it")
    parser.add_argument("--detectors", nargs="+", choices=CURVES, default=list(CURVES))
    parser.add_argument("--bayestar-only", action="store_true", help="stop before fastsky runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        with chdir(folder):
            if not Path("coinc.sqlite").exists():
                simulate(arguments.coincs, arguments.detectors)
            keys = read_triggers("coinc.xml").ids[: arguments.coincs]
            if arguments.bayestar_only:
                print(f"BAYESTAR needs {bayestar_seconds(keys):.0f} s.")
                return 0
            checks = study(keys, arguments.coincs)
    for text, passed in checks.items():
        print("ok  " if passed else "FAIL", text)
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
