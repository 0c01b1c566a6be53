"""fastsky beside BAYESTAR, in one run on an idle machine. Prints Markdown tables; takes about five minutes.

Nothing large is imported before the last table, since a child's peak memory starts from its parent's.
"""

import json
import shutil
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from harness import (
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

STRAIN_CASES = ("paper-hl", "paper-hlv", "bns-hlv", "GW170814")
COINCS = ("GW170817-spiir.xml", "five-detectors.xml")
EVENT = "paper-hlv"  # the three-detector black-hole event
REPEATS = 7


def localize(out: Path, *arguments: object, repeats: int = REPEATS) -> tuple[Usage, dict]:
    """The whole process, which writes the map `out` and a summary."""
    summary = out.with_suffix(".json")
    usage = measure([BIN / "fastsky", "localize", *arguments, "-o", out, "--summary", summary], repeats)
    result = json.loads(summary.read_text())
    if not result["converged"]:
        raise SystemExit(f"{arguments} did not converge")
    return usage, result


def report(name: str, ours: Usage, peer: Usage) -> float:
    ratio = peer.seconds / ours.seconds
    times = f"{ours.seconds:.2f}", f"{peer.seconds:.1f}", f"{ratio:.1f}"
    row(name, *times, f"{ours.megabytes:.0f}", f"{peer.megabytes:.0f}")
    return ratio


def whole_process(work: Path) -> tuple[dict[str, Usage], dict[str, dict]]:
    heading("Whole process", "Input", "fastsky, s", "BAYESTAR, s", "Ratio", "fastsky, MB", "BAYESTAR, MB")
    peers, summaries, ratios = {}, {}, []
    for case in STRAIN_CASES:
        trigger = case_files(case)[0]
        template = json.loads(trigger.read_text())
        coinc = trigger.with_name("coinc.xml.gz")
        peers[case] = bayestar(coinc, work / case, template["f_low"], template["approximant"])
        ours, summaries[case] = localize(work / f"{case}.fits", trigger, *data_flags(case))
        ratios.append(report(case, ours, peers[case]))
    row("median of these", "", "", f"{statistics.median(ratios):.1f}", "", "")
    for name in COINCS:
        coinc = DATA / "triggers" / name
        peer = bayestar(coinc, work / name, 30, "IMRPhenomD")
        report(name, localize(work / "coinc.fits", coinc, "--f-low=30", "--approximant=IMRPhenomD")[0], peer)
    return peers, summaries


def models(work: Path, peer: Usage) -> None:
    heading(
        f"Models, on {EVENT}", "Model", "fastsky, s", "BAYESTAR, s", "Ratio", "fastsky, MB", "BAYESTAR, MB"
    )
    trigger, tilted = case_files(EVENT)[0], work / "tilted.json"
    tilted.write_text(json.dumps(json.loads(trigger.read_text()) | {"spin1x": 0.4, "spin2y": 0.2}))
    for name, arguments in {
        "harmonics": [trigger, "--approximant=IMRPhenomXHM"],
        "precession": [tilted, "--approximant=IMRPhenomXP"],
        "harmonics and precession": [tilted, "--approximant=IMRPhenomXPHM"],
        "refine": [trigger, "--refine"],
        **{name: [trigger, f"--marginalize={name}"] for name in ("calibration", "psd", "intrinsic")},
        "thorough": [trigger, "--config=thorough"],
    }.items():
        report(name, localize(work / "model.fits", *arguments, *data_flags(EVENT), repeats=3)[0], peer)
    many = "--effective-samples=10000000", "--threads=1"
    ours, _ = localize(work / "many.fits", trigger, *data_flags(EVENT), *many, repeats=3)
    report("10^7 samples on one thread", ours, peer)


def resident(work: Path, peer: Usage, count: int = 40) -> None:
    heading(f"Resident, on {EVENT}", "Mode", "Per event, s", "Ratio")
    trigger, queue, incoming = case_files(EVENT)[0], work / "queue", work / "incoming"
    queue.mkdir()
    incoming.mkdir()
    for index in range(count):
        shutil.copy(trigger, queue / f"t{index}.json")
    command = [BIN / "fastsky", "batch", *data_flags(EVENT), "-o"]
    seconds = measure([*command, work / "batch", queue]).seconds / count
    row(f"batch of {count}, start-up included", f"{seconds:.3f}", f"{peer.seconds / seconds:.0f}")

    watcher = subprocess.Popen([*command, work / "watch", incoming, "--watch"], stdout=subprocess.DEVNULL)
    latencies = []
    try:
        for index in range(10):
            time.sleep(0.3 if index else 2)
            started = time.perf_counter()
            (queue / f"t{index}.json").rename(incoming / f"t{index}.json")
            while not (work / "watch" / f"t{index}.multiorder.fits").exists():
                if time.perf_counter() - started > 30:
                    raise SystemExit("the watcher made no map")
                time.sleep(0.003)
            latencies.append(time.perf_counter() - started)
    finally:
        watcher.terminate()
        watcher.wait()
    seconds = statistics.median(latencies)
    row("watch, from trigger file to map", f"{seconds:.3f}", f"{peer.seconds / seconds:.0f}")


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
        for samples in (10**6, 10**7):
            runs = [
                (
                    seconds(samples, 1),
                    seconds(samples, 2),
                    statistics.harmonic_mean(pair.map(partial(seconds, samples, 1), ("left", "right"))),
                )
                for _ in range(21)
            ]
            one, two, together = map(statistics.median, zip(*runs, strict=True))
            row(f"{samples:,}", f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}", f"{2 * one / together:.2f}")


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
    heading("Against the exact maps", "Case", "tv", "BAYESTAR's tv", "90% area ratio", "BAYESTAR's")
    for case in STRAIN_CASES:
        exact = DATA / "cases" / case / "exact.multiorder.fits"
        ours, peer = compare(work / f"{case}.fits", exact), compare(next((work / case).glob("*.fits")), exact)
        row(case, *(f"{result[name]:.3f}" for name in ("tv", "area90") for result in (ours, peer)))
    many = compare(work / "many.fits", DATA / "cases" / EVENT / "exact.multiorder.fits")
    row(f"{EVENT}, 10^7 samples", f"{many['tv']:.3f}", "", f"{many['area90']:.3f}", "")


def main() -> None:
    require_data()
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        peers, summaries = whole_process(work)
        resident(work, peers[EVENT])
        models(work, peers[EVENT])
        threads(work)
        stages(summaries)
        accuracy(work)


if __name__ == "__main__":
    main()
