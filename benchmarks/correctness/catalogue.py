"""Every event of the reference catalogue: the presets and BAYESTAR against the published maps, timed.

    python -m benchmarks.correctness.catalogue [FOLDER]

Each run is a whole process, so use an idle machine. Finished events are kept in FOLDER (out/catalogue), and
a second run resumes. The strain and the published maps are the LIGO, Virgo and KAGRA collaborations'.
"""

import json
import subprocess
import sys
from pathlib import Path
from statistics import fmean, geometric_mean, median

from benchmarks.harness import (
    BIN,
    DATA,
    bayestar,
    case_files,
    data_flags,
    heading,
    measure,
    require_data,
    row,
)

PRESETS = {"plain": "default", "online": "online", "full": "full"}


def scored(skymap: Path, event: Path) -> dict:
    """In a process of its own: a child's peak memory would start from ours."""
    command = [sys.executable, DATA / "score_maps.py", skymap, event / "published.fits.gz"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def study(event: Path, work: Path) -> dict[str, dict]:
    trigger, strain, _ = case_files(event.name, "catalogue")
    template = json.loads(trigger.read_text())
    usage = bayestar(event / "coinc.xml.gz", work / "bayestar", template["f_low"], template["approximant"])
    runs = {"BAYESTAR": vars(usage) | scored(next((work / "bayestar").glob("*.fits")), event)}
    for name, config in PRESETS.items():
        skymap, summary = work / f"{name}.multiorder.fits", work / f"{name}.json"
        flags = *data_flags(event.name, "catalogue"), "--config", config, "--summary", summary
        usage = measure([BIN / "fastsky", "localize", trigger, *flags, "-o", skymap])
        codes = json.loads(summary.read_text())["warning_codes"]
        runs[name] = vars(usage) | scored(skymap, event) | {"warnings": codes}
    return {name: run | {"detectors": len(strain)} for name, run in runs.items()}


def main() -> None:
    require_data()
    output, results = Path(sys.argv[1] if sys.argv[1:] else "out/catalogue"), []
    heading("tv from the published map, and seconds", "Event", "BAYESTAR", *PRESETS, "Warnings of full")
    for event in sorted(path.parent for path in DATA.glob("catalogue/*/published.fits.gz")):
        kept = output / event.name / "scores.json"
        if not kept.is_file():
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_text(json.dumps(study(event, kept.parent)))
        results.append(runs := json.loads(kept.read_text()))
        cells = (f"{run['tv']:.2f} in {run['seconds']:.2f}" for run in runs.values())
        row(event.name, *cells, " ".join(runs["full"]["warnings"]))
    columns = (
        "Median tv",
        "Worst tv",
        "Mean held90",
        "Searched",
        "Warned",
        "Median s",
        "Speed-up, 3 detectors",
    )
    heading("All events", "Map", *columns, "Slowest event, against BAYESTAR's median", "Most MB")
    usual = median(runs["BAYESTAR"]["seconds"] for runs in results)
    for name in results[0]:
        own = {key: [runs[name].get(key) for runs in results] for key in results[0]["plain"]}
        triple = [runs for runs in results if runs[name]["detectors"] == 3]
        row(
            name, f"{median(own['tv']):.3f}", f"{max(own['tv']):.2f}", f"{fmean(own['held90']):.3f}",
            f"{geometric_mean(own['searched']):.3f}", sum(map(bool, own["warnings"])),
            f"{median(own['seconds']):.2f}",
            f"{median(runs['BAYESTAR']['seconds'] / runs[name]['seconds'] for runs in triple):.1f}",
            f"{usual / max(own['seconds']):.1f}", f"{max(own['megabytes']):.0f}",
        )  # fmt: skip


if __name__ == "__main__":
    main()
