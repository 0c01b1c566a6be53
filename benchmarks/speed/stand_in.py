"""One script run with ligo.skymap's `localize` and with ours, on every reference coinc. Prints Markdown.

BAYESTAR's maps take about five minutes; --keep DIR saves them for the next run.
--speed times both in a warm process, and needs an idle machine.
"""

import argparse
import json
import logging
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from astropy.table import Table
from ligo.skymap.bayestar import localize as theirs
from ligo.skymap.io import events, read_sky_map, write_sky_map

from benchmarks.harness import DATA, compare, heading, require_data, row
from fastsky.bayestar import localize as ours

MAX_TV, MAX_LOG_BAYES, MIN_RATIO = 0.05, 1.0, 100
MISSHAPEN = "loud-hlv"  # BAYESTAR's grid in time is too coarse for it
TIMED = ("paper-hlv", "bns-hlv", "GW170814")


def call(localize: Callable[..., Table], case: Path) -> Callable[[], Table]:
    coinc, template = str(case / "coinc.xml.gz"), json.loads((case / "trigger.json").read_text())
    (event,) = events.open(coinc, coinc).values()
    return partial(localize, event, waveform=template["approximant"], f_low=template["f_low"])


def script(localize: Callable[..., Table], case: Path, out: Path) -> dict:
    """What a pipeline does. Returns the header as it is read back."""
    if not out.exists():
        write_sky_map(str(out), call(localize, case)(), nest=True)
    return read_sky_map(str(out), moc=True).meta


def agreement(kept: Path, work: Path) -> list[str]:
    heading(
        "Beside BAYESTAR", "Case", "tv", "Distance ratio", "log_bci", "BAYESTAR's", "log_bsn", "BAYESTAR's"
    )
    missed = []
    for case in sorted((DATA / "cases").iterdir()):
        paths = work / f"{case.name}.fits", kept / f"{case.name}.bayestar.fits"
        metas = script(ours, case, paths[0]), script(theirs, case, paths[1])
        figures = compare(*paths)
        factors = [[meta[key] for meta in metas] for key in ("log_bci", "log_bsn")]
        cells = (f"{value:.2f}" for pair in factors for value in pair)
        row(case.name, f"{figures['tv']:.3f}", f"{figures['distmean']:.3f}", *cells)
        gap = max(abs(first - second) for first, second in factors)
        if case.name != MISSHAPEN and not (figures["tv"] <= MAX_TV and gap <= MAX_LOG_BAYES):
            missed.append(case.name)
    return missed


def seconds(run: Callable[[], Table]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def speed() -> list[str]:
    heading("In a warm process", "Case", "fastsky, s", "BAYESTAR, s", "Ratio")
    missed = []
    for name in TIMED:
        run, peer = (call(localize, DATA / "cases" / name) for localize in (ours, theirs))
        run()
        quick, slow = statistics.median(seconds(run) for _ in range(7)), seconds(peer)
        row(name, f"{quick:.3f}", f"{slow:.1f}", f"{slow / quick:.0f}")
        if slow / quick < MIN_RATIO:
            missed.append(f"the speed on {name}")
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR")
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    require_data()
    logging.getLogger("BAYESTAR").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as work:
        kept = options.keep or Path(work)
        kept.mkdir(parents=True, exist_ok=True)
        missed = agreement(kept, Path(work)) + (speed() if options.speed else [])
    if missed:
        sys.exit(f"Missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
