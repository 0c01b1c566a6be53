"""Today's code beside the last release: time, effective draws, and the scatter between seeds.

    python -m benchmarks.speed.release [--commit d462ef4] [--repeats 36]

The release is built from the git history. The two run in turn as whole processes, so use an idle machine.
"""

import argparse
import json
import sys
import tempfile
from contextlib import chdir
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median

from benchmarks.harness import (
    RELEASE,
    ROOT,
    built,
    case_files,
    compare,
    data_flags,
    heading,
    measure,
    require_data,
    row,
)
from benchmarks.speed.run import STRAIN_CASES

RARER = {"default": 1, "online": 3, "full": 3}  # each preset gets the repeats over this


def runs(case: str, preset: str, seeds: int, folders: dict[str, Path], work: Path) -> dict[str, list[dict]]:
    found = {name: [] for name in folders}
    for seed in range(seeds):
        for name in sorted(folders, reverse=seed % 2):
            skymap, summary = work / f"{case}-{preset}-{name}-{seed}.fits", work / "summary.json"
            flags = (
                *data_flags(case),
                f"--config={preset}",
                f"--seed={seed}",
                "-o",
                skymap,
                "--summary",
                summary,
            )
            with chdir(folders[name]):
                usage = measure([sys.executable, "-m", "fastsky", "localize", case_files(case)[0], *flags])
            draws = json.loads(summary.read_text())["model"].get("intrinsic", {}).get("effective_draws", 0)
            found[name].append({"seconds": usage.seconds, "draws": draws, "map": skymap})
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--repeats", type=int, default=36)
    arguments = parser.parse_args()
    require_data()
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        folders = {"today": ROOT, "release": built(arguments.commit, work)}
        results = {
            (preset, case): runs(case, preset, max(arguments.repeats // rarer, 3), folders, work)
            for preset, rarer in RARER.items()
            for case in STRAIN_CASES
        }
        columns = (
            "Time over the release's",
            "Effective draws",
            "The release's",
            "tv between seeds",
            "The release's",
        )
        heading(f"Beside {arguments.commit}", "Preset", "Case", *columns)
        for key, both in results.items():
            ratio = median(
                ours["seconds"] / theirs["seconds"] for ours, theirs in zip(*both.values(), strict=True)
            )
            draws = (f"{fmean(each['draws'] for each in own):.0f}" for own in both.values())
            pairs = (pairwise(each["map"] for each in [*own, own[0]]) for own in both.values())
            row(
                *key,
                f"{ratio:.2f}",
                *draws,
                *(f"{fmean(compare(*two)['tv'] for two in own):.3f}" for own in pairs),
            )


if __name__ == "__main__":
    main()
