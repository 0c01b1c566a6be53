"""How the time and memory of `online` and `full` grow with the SNR and the signal's length. Prints Markdown.

Each run is a whole process, so use an idle machine.
"""

import json
import tempfile
from pathlib import Path

from benchmarks.harness import BIN, heading, measure, row

SOURCES = (  # masses, f_low and SNR
    (20, 15, 20, 15),
    (20, 15, 20, 50),
    (20, 15, 20, 150),
    (5, 3.5, 20, 15),
    (1.4, 1.4, 30, 15),
    (1.4, 1.4, 12.5, 15),
)


def main() -> None:
    heading("Growth: seconds, MB", "Masses", "From, Hz", "SNR", "online", "full")
    for mass1, mass2, f_low, snr in SOURCES:
        with tempfile.TemporaryDirectory() as name:
            work = Path(name)
            scene = f"seed = 1\nsnr = {snr}\n[template]\nmass1 = {mass1}\nmass2 = {mass2}\nf_low = {f_low}\n"
            (work / "scene.toml").write_text(scene)
            measure([BIN / "fastsky", "simulate", work / "scene.toml", "--format=hdf5", "-o", work])
            inputs = work / "trigger.json", f"--strain={work}/*.hdf5", f"--psd={work}/*-psd.txt"
            cells = []
            for preset in ("online", "full"):
                outputs = "-o", work / "map.fits", "--summary", work / "summary.json"
                usage = measure([BIN / "fastsky", "localize", *inputs, f"--config={preset}", *outputs])
                codes = json.loads((work / "summary.json").read_text())["warning_codes"]
                cells.append(" ".join([f"{usage.seconds:.2f}, {usage.megabytes:.0f}", *codes]))
        row(f"{mass1}+{mass2}", f_low, snr, *cells)


if __name__ == "__main__":
    main()
