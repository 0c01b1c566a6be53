"""Where one process's time goes, by the clock, for each preset. Prints Markdown; wants an idle machine.

    python -m benchmarks.speed.profile [EVENT] [--repeats 5]

EVENT is one of the reference catalogue's. A timer interrupts the command every millisecond, and the time
since the last interruption goes to the first part below that is on the stack.
"""

import argparse
import json
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from types import FrameType

# Each part's functions, as the ends of their qualified names.
PARTS = {
    "Imports": ("_bootstrap._find_and_load",),
    "Reading": ("event.read_event",),
    "Conditioning and glitches": ("condition.condition",),
    "The search for the best fit": ("signal.search",),
    "Samples, the source's properties and writing": ("results.write_results",),
    "The map, Bayes factors and checks": ("result.localization_of",),
    "Choosing the frequency nodes": ("setup._binning", "relative_binning.resolving"),
    "LAL's waveforms for the draws (both cores)": ("twist._parts", "waveforms._fill"),
    "Twisting the modes, and the draws' overlaps (both cores)": ("team.map",),
    "The kernel (both cores)": ("compiled._run",),
    "Fitting and drawing from proposals": ("proposal.fit", "proposal.log_density", "proposal.within_prior"),
}
REST = "Tables, meshes and the rest"
PRESETS = ("default", "online", "full")


def profiled(output: str, arguments: list[str]) -> None:
    """Be the command, and write the seconds of each part to `output`."""
    seconds, last = Counter[str](), time.perf_counter()

    def charge(_: int, frame: FrameType | None) -> None:
        nonlocal last
        elapsed, last, stack = time.perf_counter() - last, time.perf_counter(), set()
        while frame:
            stack.add(f"{frame.f_globals.get('__name__', '').rpartition('.')[2]}.{frame.f_code.co_name}")
            frame = frame.f_back
        seconds[next((part for part, names in PARTS.items() if stack.intersection(names)), REST)] += elapsed

    signal.signal(signal.SIGALRM, charge)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    from fastsky.cli.main import run, run_and_exit

    def program() -> int:
        code = run(arguments)
        signal.setitimer(signal.ITIMER_REAL, 0)
        Path(output).write_text(json.dumps(seconds))
        return code

    run_and_exit(program)


def main() -> None:
    from benchmarks.harness import case_files, data_flags, heading, measure, require_data, row

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("event", nargs="?", default="GW170814")
    parser.add_argument("--repeats", type=int, default=5, help="seeds, over which the mean is taken")
    options = parser.parse_args()
    require_data()
    inputs = case_files(options.event, "catalogue")[0], *data_flags(options.event, "catalogue")
    totals = {preset: Counter[str]() for preset in PRESETS}
    with tempfile.TemporaryDirectory() as name:
        found, outputs = Path(name, "parts.json"), ("-o", f"{name}/map.fits", f"--summary={name}/map.json")
        for seed in range(options.repeats):
            for preset, total in totals.items():
                words = "localize", *inputs, *outputs, f"--config={preset}", f"--seed={seed}"
                usage = measure([sys.executable, "-m", __spec__.name, "--child", found, *words])
                parts = json.loads(found.read_text())
                total.update(parts | {"Starting and ending Python": usage.seconds - sum(parts.values())})
    heading(f"Milliseconds on {options.event}", "Part", *PRESETS)
    for part in ("Starting and ending Python", *PARTS, REST):
        row(part, *(f"{1e3 * total[part] / options.repeats:.0f}" for total in totals.values()))
    row("The whole process", *(f"{1e3 * total.total() / options.repeats:.0f}" for total in totals.values()))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        profiled(sys.argv[2], sys.argv[3:])
    else:
        main()
