"""fastsky beside BAYESTAR, in one run on an idle machine. Prints Markdown tables; takes about ten minutes.

Nothing large is imported before the last table, since a child's peak memory starts from its parent's.
"""

import argparse
import json
import shutil
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.harness import (
    BIN,
    DATA,
    Usage,
    bayestar,
    case_files,
    compare,
    data_flags,
    heading,
    measure,
    require_data,
    row,
)
from benchmarks.speed import sealgw_peer

STRAIN_CASES = ("paper-hl", "paper-hlv", "bns-hlv", "GW170814")
COINCS = ("GW170817-spiir.xml", "five-detectors.xml")
EVENT = "paper-hlv"  # the three-detector black-hole event
REPEATS = 7
PRESETS = {"default": REPEATS, "online": 5, "thorough": 3, "full": 3}  # with the processes timed


def localize(out: Path, *arguments: object, repeats: int = REPEATS) -> tuple[Usage, dict]:
    """The whole process, which writes the map `out` and a summary."""
    summary = out.with_suffix(".json")
    usage = measure([BIN / "fastsky", "localize", *arguments, "-o", out, "--summary", summary], repeats)
    result = json.loads(summary.read_text())
    if not result["converged"]:
        raise SystemExit(f"{arguments} did not converge")
    return usage, result


def cell(usage: Usage, peer: Usage | None = None) -> str:
    ratio = f" ({peer.seconds / usage.seconds:.3g})" if peer else ""
    return f"{usage.seconds:.3g}{ratio}, {usage.megabytes:.0f}"


def whole_process(work: Path) -> tuple[dict[str, Usage], dict[str, dict]]:
    """Each preset right after BAYESTAR on the same event, so that the host's mood is the same for both."""
    heading("Whole process: seconds (times faster), MB", "Input", "BAYESTAR", *PRESETS)
    peers, summaries, ratios = {}, {}, {name: [] for name in PRESETS}
    for case in STRAIN_CASES:
        trigger = case_files(case)[0]
        template = json.loads(trigger.read_text())
        coinc = trigger.with_name("coinc.xml.gz")
        peer = peers[case] = bayestar(coinc, work / case, template["f_low"], template["approximant"])
        cells = []
        for name, repeats in PRESETS.items():
            flags = *data_flags(case), f"--config={name}"
            ours, summary = localize(work / f"{case}-{name}.fits", trigger, *flags, repeats=repeats)
            summaries.setdefault(case, summary)
            cells.append(cell(ours, peer))
            if name != "full" or not case.startswith("bns"):
                ratios[name].append(peer.seconds / ours.seconds)
        row(case, cell(peer), *cells)
    row(
        "Median ratio (full: black holes)",
        "",
        *(f"{statistics.median(each):.1f}" for each in ratios.values()),
    )
    for name in COINCS:
        coinc = DATA / "triggers" / name
        peer = bayestar(coinc, work / name, 30, "IMRPhenomD")
        ours, _ = localize(work / "coinc.fits", coinc, "--f-low=30", "--approximant=IMRPhenomD")
        row(name, cell(peer), cell(ours, peer), "", "", "")
    return peers, summaries


def models(work: Path, peer: Usage) -> None:
    heading(f"Models, on {EVENT}", "Model", "Seconds (times faster), MB")
    trigger, tilted = case_files(EVENT)[0], work / "tilted.json"
    tilted.write_text(json.dumps(json.loads(trigger.read_text()) | {"spin1x": 0.4, "spin2y": 0.2}))
    modes = {
        "harmonics": [trigger, "--approximant=IMRPhenomXHM"],
        "precession": [tilted, "--approximant=IMRPhenomXP"],
        "harmonics and precession": [tilted, "--approximant=IMRPhenomXPHM"],
    }
    for name, arguments in {
        **modes,
        "refine": [trigger, "--refine"],
        **{name: [trigger, f"--marginalize={name}"] for name in ("calibration", "psd")},
        **{f"{name}, intrinsic": [*flags, "--marginalize=intrinsic"] for name, flags in modes.items()},
        "full": [trigger, "--config=full"],
        "10^7 samples on one thread": [trigger, "--effective-samples=10000000", "--threads=1"],
    }.items():
        row(name, cell(localize(work / "many.fits", *arguments, *data_flags(EVENT), repeats=3)[0], peer))


def resident(work: Path, peers: dict[str, Usage]) -> None:
    heading("Resident: seconds an event (times faster)", "Mode", *STRAIN_CASES, "Median ratio")
    for config in ("default", "online"):
        for mode in (batched, watched):
            ratios, cells = [], []
            for case, peer in peers.items():
                with tempfile.TemporaryDirectory(dir=work) as folder:
                    command = [BIN / "fastsky", "batch", *data_flags(case), f"--config={config}", "-o"]
                    seconds = mode(command, case_files(case)[0], Path(folder))
                ratios.append(peer.seconds / seconds)
                cells.append(f"{seconds:.3f} ({ratios[-1]:.0f})")
            row(f"{config}, {mode.__name__}", *cells, f"{statistics.median(ratios):.0f}")


def batched(command: list, trigger: Path, work: Path, count: int = 20) -> float:
    """Start-up included."""
    (work / "queue").mkdir()
    for index in range(count):
        shutil.copy(trigger, work / f"queue/t{index}.json")
    return measure([*command, work / "maps", work / "queue"]).seconds / count


def watched(command: list, trigger: Path, work: Path, count: int = 5) -> float:
    """From the trigger's file to the map's."""
    (work / "incoming").mkdir()
    watcher = subprocess.Popen(
        [*command, work / "maps", work / "incoming", "--watch"], stdout=subprocess.DEVNULL
    )
    latencies = []
    try:
        for index in range(count):
            time.sleep(0.2 if index else 2)
            shutil.copy(trigger, work / "next")
            started = time.perf_counter()
            (work / "next").rename(work / f"incoming/t{index}.json")
            while not (work / f"maps/t{index}.multiorder.fits").exists():
                if time.perf_counter() - started > 30:
                    raise SystemExit("the watcher made no map")
                time.sleep(0.003)
            latencies.append(time.perf_counter() - started)
    finally:
        watcher.terminate()
        watcher.wait()
    return statistics.median(latencies)


def threads(work: Path) -> None:
    """Two one-thread runs at once show what the host's second core is worth, which bounds the ratio."""
    columns = "One thread, s", "Two threads, s", "Ratio", "Ceiling"
    heading(f"Sampling, on {EVENT}", "Effective samples", *columns)

    def seconds(samples: int, threads: int, name: str = "alone") -> float:
        flags = *data_flags(EVENT), f"--effective-samples={samples}", f"--threads={threads}"
        return localize(work / f"{name}.fits", case_files(EVENT)[0], *flags, repeats=1)[1]["seconds"][
            "sample"
        ]

    with ThreadPoolExecutor(2) as pair:
        for samples in (500_000, 10**7):
            runs = [
                (
                    seconds(samples, 1),
                    seconds(samples, 2),
                    statistics.harmonic_mean(pair.map(partial(seconds, samples, 1), ("left", "right"))),
                )
                for _ in range(21 if samples < 10**7 else 5)
            ]
            one, two, together = map(statistics.median, zip(*runs, strict=True))
            row(f"{samples:,}", f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}", f"{2 * one / together:.2f}")


def full_threads(work: Path) -> None:
    heading(f"full, on {EVENT}", "Whole process on one thread, s", "On two, s", "Ratio")
    arguments = work / "threads.fits", case_files(EVENT)[0], *data_flags(EVENT), "--config=full"
    runs = [
        [localize(*arguments, f"--threads={count}", repeats=1)[0].seconds for count in (1, 2)]
        for _ in range(3)
    ]
    one, two = map(statistics.median, zip(*runs, strict=True))
    row(f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}")


def stages(summaries: dict[str, dict]) -> None:
    names = ("read", "precompute", "sample", "map")
    heading("Stages, in ms", "Case", *names)
    for case, summary in summaries.items():
        row(case, *(f"{1e3 * summary['seconds'][name]:.0f}" for name in names))
    floor = measure(
        [BIN / "python", "-c", "import os, numpy, click, lal, lalsimulation, h5py; os._exit(0)"], 9
    )
    print(f"\nStarting Python and importing numpy, click, LAL and h5py: {1e3 * floor.seconds:.0f} ms.")


def accuracy(work: Path) -> None:
    heading(
        "Against the exact maps",
        "Case",
        "tv",
        "BAYESTAR's tv",
        "90% area ratio",
        "BAYESTAR's",
        "online, between seeds",
    )
    for case in STRAIN_CASES:
        exact = DATA / "cases" / case / "exact.multiorder.fits"
        ours, peer = (
            compare(work / f"{case}-default.fits", exact),
            compare(next((work / case).glob("*.fits")), exact),
        )
        seeds = []
        for seed in (1, 2):
            flags = *data_flags(case), "--config=online", f"--seed={seed}"
            localize(work / "seed.fits", case_files(case)[0], *flags, repeats=1)
            seeds.append(compare(work / "seed.fits", work / f"{case}-online.fits")["tv"])
        row(
            case,
            *(f"{result[name]:.3f}" for name in ("tv", "area90") for result in (ours, peer)),
            f"{max(seeds):.3f}",
        )
    many = compare(work / "many.fits", DATA / "cases" / EVENT / "exact.multiorder.fits")
    row(f"{EVENT}, 10^7 samples", f"{many['tv']:.3f}", "", f"{many['area90']:.3f}", "", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sealgw", type=Path, metavar="PYTHON", help="one with SealGW: see sealgw_peer.py")
    arguments = parser.parse_args()
    require_data()
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        peers, summaries = whole_process(work)
        resident(work, peers)
        models(work, peers[EVENT])
        threads(work)
        full_threads(work)
        stages(summaries)
        accuracy(work)
        if arguments.sealgw:
            sealgw_peer.table(arguments.sealgw, work, repeats=1)


if __name__ == "__main__":
    main()
