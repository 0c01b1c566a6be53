"""Make users' mistakes on purpose, on real and simulated events, and count the silently wrong maps.

A map is wrong if its 99% region holds under 80% of the clean map, or its mean distance is more than two of
the clean map's deviations off. It is flagged if it draws a kind of warning that the clean run did not.
Prints Markdown. Finished runs are kept, and are reused for as long as the code stays the same.
"""

import argparse
import hashlib
import json
import logging
import runpy
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import fastsky
from benchmarks.harness import DATA, heading, require_data, row
from benchmarks.robustness.mistaken_inputs import HIDDEN, NEAR_TIME, REVEALED, Case, spread
from fastsky import Event, InputError, Localization, Template, load_settings, localize, read_event
from fastsky.api.results import write_results
from fastsky.io.spectra.psd import read_spectra
from fastsky.simulation.injection import simulate

KINDS = REVEALED | HIDDEN
VERDICTS = ("right", "flagged", "refused", "silently wrong", "crashed")
SIMULATED = 11  # events, beside the reference data's
NETWORKS = ("H1 L1", "H1 L1 V1", "L1 V1", "H1 L1 V1 K1")
CLEAR_SNR, CLOSE_TV = 10, 0.05  # from this SNR on, a time that is a little off must give the same map


def recorded(folder: Path) -> Event:
    """With all of its strain, so that there is some left when the time moves or the PSD goes."""
    event = read_event(folder / "trigger.json", [str(folder / "*.hdf5")])
    spectra = read_spectra([f"{name}:{folder / name}-psd.txt" for name in event.strain], (), event.strain)
    return replace(event, spectra=dict(spectra))


def simulated(seed: int, index: int) -> Event:
    rng = np.random.default_rng([seed, 0, index])
    mass, spins = spread(rng, 3, 80), rng.uniform(-0.6, 0.6, 2)
    template = Template(
        mass, mass * rng.uniform(0.4, 1), spin1z=spins[0], spin2z=spins[1], f_low=30 if mass < 10 else 20
    )
    detectors = NETWORKS[index % len(NETWORKS)].split()
    return simulate(template, detectors, snr=spread(rng, 10, 35), seed=int(rng.integers(2**31)), duration=32)[
        0
    ]


def events(seed: int) -> dict[str, Callable[[], Event]]:
    """All that have two detectors or more."""
    folders = sorted(path.parent for path in DATA.glob("ca*/*/trigger.json"))
    return {
        f"{folder.parent.name}/{folder.name}": partial(recorded, folder)
        for folder in folders
        if len(list(folder.glob("*.hdf5"))) > 1
    } | {f"simulated/{index}": partial(simulated, seed, index) for index in range(SIMULATED)}


def run(case: Case, samples: int, path: Path) -> tuple[Localization, float]:
    """The result and its CPU seconds. A warning from NumPy counts as a crash."""
    settings = load_settings(None, {"prior": case.prior, "sampler": {"effective_samples": samples}})
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        started = time.process_time()
        result = localize(case.event, settings)
        seconds = time.process_time() - started
    write_results(result, path)
    return result, seconds


class Clean:
    """One event as it should be, against which its mistaken runs are judged."""

    def __init__(self, event: Event, work: Path) -> None:
        self.path, self.other = work / "clean.fits", work / "mistaken.fits"
        self.result, self.seconds = run(Case(event, 0.0), 1_000_000, self.path)
        self.case = Case(event, self.result.skymap.distmean)
        self.compare = runpy.run_path(str(DATA / "compare_maps.py"))["compare"]

    def judge(self, kind: str, rng: np.random.Generator) -> dict:
        case = KINDS[kind](self.case, rng)
        try:
            result, seconds = run(case, 1_000_000 if kind == NEAR_TIME else 50_000, self.other)
        except InputError as error:
            return {"verdict": "refused", "said": str(error)}
        except Exception as error:
            return {"verdict": "crashed", "said": repr(error)}
        figures, clean = self.compare(self.other, self.path), self.result.skymap
        off = (result.skymap.distmean - clean.distmean) / clean.diststd
        new = [code for code in result.warning_codes if code not in self.result.warning_codes]
        right = figures["held99"] >= 0.8 and abs(off) <= 2
        return {
            "verdict": "right" if right else "flagged" if new else "silently wrong",
            "said": " ".join(new),
            "tv": figures["tv"],
            "held99": figures["held99"],
            "deviations": round(off, 2),
            "clean_snr": round(self.result.network_snr, 2),
            "cost": round(seconds / self.seconds, 2),
        }


def fingerprint(seed: int) -> str:
    here = Path(__file__)
    files = [*sorted(Path(fastsky.__file__).parent.rglob("*.py")), here, here.with_name("mistaken_inputs.py")]
    return f"{seed}-{hashlib.sha256(b''.join(path.read_bytes() for path in files)).hexdigest()[:12]}"


def study(seed: int, kinds: list[str], folder: Path) -> list[dict]:
    """Each kind on each event, once."""
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / f"{fingerprint(seed)}.jsonl"
    whole_lines = log.read_text().split("\n")[:-1] if log.exists() else []
    log.write_text("".join(f"{line}\n" for line in whole_lines))
    done = {(each["event"], each["kind"]): each for each in map(json.loads, whole_lines)}
    with tempfile.TemporaryDirectory() as work, log.open("a", buffering=1) as file:
        for index, (name, make) in enumerate(events(seed).items()):
            clean = None
            for kind in (kind for kind in kinds if (name, kind) not in done):
                clean = clean or Clean(make(), Path(work))
                rng = np.random.default_rng([seed, 1, index, list(KINDS).index(kind)])
                done[name, kind] = {"event": name, "kind": kind, **clean.judge(kind, rng)}
                file.write(json.dumps(done[name, kind]) + "\n")
    return [each for each in done.values() if each["kind"] in kinds]


def report(runs: list[dict], kinds: list[str]) -> list[dict]:
    """Print the table, and return the runs that fail the study."""
    heading(f"{len(runs)} runs", "Mistake", *map(str.capitalize, VERDICTS))
    for kind in kinds:
        counts = Counter(each["verdict"] for each in runs if each["kind"] == kind)
        row(kind + " (hidden)" * (kind in HIDDEN), *(counts[verdict] for verdict in VERDICTS))
    near = [each for each in runs if each["kind"] == NEAR_TIME and each.get("clean_snr", np.inf) >= CLEAR_SNR]
    if mapped := [each for each in near if "tv" in each]:
        costs = [each["cost"] for each in mapped]
        print(
            f"\n{NEAR_TIME}, on {len(near)} events of SNR {CLEAR_SNR} or more: tv is at most "
            f"{max(each['tv'] for each in mapped):.3f}. The CPU time of `localize` over the clean run's "
            f"is {np.median(costs):.2f} at the median and {max(costs):.2f} at most."
        )
    return [
        each
        for each in runs
        if each["verdict"] == "crashed"
        or (each["verdict"] == "silently wrong" and each["kind"] in REVEALED)
        or (each in near and each.get("tv", 1) > CLOSE_TV)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", metavar="TEXT", help="only the kinds whose names hold this")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/mistakes"), metavar="FOLDER")
    arguments = parser.parse_args()
    require_data()
    logging.disable(logging.WARNING)
    kinds = [kind for kind in KINDS if arguments.only.lower() in kind.lower()]
    if not kinds:
        parser.error(f"no kind is named so. Choose from: {'; '.join(KINDS)}")
    failures = report(study(arguments.seed, kinds, arguments.output), kinds)
    for failure in failures:
        print(f"FAILED: {json.dumps(failure)}", file=sys.stderr)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
