"""The cost of a report, and of ranking a million galaxies beside ligo.skymap's crossmatch. Prints Markdown.

Each run is a whole process, so use an idle machine.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import BIN, DATA, case_files, data_flags, heading, measure, require_data, row

PAGES = (("GW170817", "online"), ("GW150914", "online"), ("edge-on-hlvk", "default"), ("paper-h", "default"))
# A process inherits its parent's peak of memory, so the table is made in one of its own.
CATALOGUE = """
import sys
import numpy as np
from astropy.table import Table
count, random = int(sys.argv[1]), np.random.default_rng(0)
table = Table({
    "name": np.char.add("PGC", np.arange(count).astype(str)),
    "ra": random.uniform(0, 360, count).round(6),
    "dec": np.degrees(np.arcsin(random.uniform(-1, 1, count))).round(6),
    "distance": (200 * np.cbrt(random.random(count))).round(3),
    "mass": random.lognormal(0, 1, count).round(4),
})
for path in sys.argv[2:]:
    table.write(path)
"""
PEER = """
import sys
from astropy.coordinates import SkyCoord
from astropy.table import Table
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch
table = Table.read(sys.argv[2])
places = SkyCoord(table["ra"], table["dec"], table["distance"], unit=("deg", "deg", "Mpc"))
found = crossmatch(read_sky_map(sys.argv[1], moc=True), places)
order = (-found.probdensity_vol * table["mass"]).argsort()
if sys.argv[3:]:
    for name in ("searched_prob", "searched_area", "searched_prob_vol", "probdensity_vol"):
        table[name] = getattr(found, name)
    table[order].write(sys.argv[3], overwrite=True)
"""


def seconds_to_map_and_end(command: list[object], skymap: Path) -> tuple[float, float]:
    started = time.time()
    subprocess.run([str(word) for word in command], check=True, capture_output=True)
    return skymap.stat().st_mtime - started, time.time() - started


def pages(work: Path, repeats: int) -> None:
    heading("A report", "Case", "Map alone, s", "Map with --report, s", "Page on disk, s", "Page, MB")
    runs = {
        f"{case}, {preset}": [case_files(case)[0], *data_flags(case), f"--config={preset}"]
        for case, preset in PAGES
    }
    skymap, page = work / "map.fits", work / "page.html"
    for name, inputs in (runs | {"GW170817, SNR series": [DATA / "cases/GW170817/coinc.xml.gz"]}).items():
        command = [BIN / "fastsky", "localize", *inputs, "-o", skymap]
        times = [
            (
                seconds_to_map_and_end(command, skymap)[0],
                *seconds_to_map_and_end([*command, "--report", page], skymap),
            )
            for _ in range(repeats)
        ]
        medians = (f"{statistics.median(column):.2f}" for column in zip(*times, strict=True))
        row(name, *medians, f"{page.stat().st_size / 1e6:.2f}")


def galaxies(work: Path, count: int, repeats: int) -> None:
    heading(f"{count:,} galaxies", "Table", "Task", "fastsky: s, MB", "crossmatch: s, MB", "Ratio of times")
    tables, ranked = [work / "galaxies.csv", work / "galaxies.fits"], work / "ranked.csv"
    measure([sys.executable, "-c", CATALOGUE, count, *tables])
    made = work / "GW170817.fits"
    measure([BIN / "fastsky", "localize", DATA / "cases/GW170817/coinc.xml.gz", "-o", made])
    for table in tables:
        for task, written in (("Rank", []), ("Rank and write", [ranked])):
            flags = "--galaxies", table, "--weight=mass", *(f"--ranked={path}" for path in written)
            ours = measure([BIN / "fastsky", "summary", made, *flags], repeats)
            peer = measure([sys.executable, "-c", PEER, made, table, *written], repeats)
            cells = (f"{each.seconds:.1f}, {each.megabytes:.0f}" for each in (ours, peer))
            row(table.suffix[1:].upper(), task, *cells, f"{ours.seconds / peer.seconds:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["pages", "galaxies"])
    parser.add_argument("--galaxies", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    require_data()
    with tempfile.TemporaryDirectory() as name:
        if options.only != "galaxies":
            pages(Path(name), options.repeats)
        if options.only != "pages":
            galaxies(Path(name), options.galaxies, options.repeats)


if __name__ == "__main__":
    main()
