"""Default maps against exact ones: the reference cases, then new events by quadrature. Prints Markdown."""

import logging
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.correctness.quadrature import write_exact_map
from benchmarks.harness import DATA, case_files, compare, heading, require_data, row
from fastsky import Event, Settings, Template, load_settings, localize, read_event
from fastsky.api.results import write_results
from fastsky.conditioning.condition import condition
from fastsky.simulation.injection import simulate
from fastsky.skymap import healpix

FIGURES = ("tv", "area50", "area90", "distmean", "diststd", "held99")
NEW_EVENTS = (  # masses, f_low, detectors, SNR
    (1.2, 1.2, 50, "H1 L1", 12),
    (1.4, 1.3, 40, "H1 L1 V1", 10),
    (1.6, 1.2, 50, "L1 V1 K1", 30),
    (8, 1.4, 35, "H1 V1", 16),
    (10, 7, 25, "H1 L1 V1 K1 I1", 14),
    (25, 20, 20, "L1", 20),
    (30, 10, 20, "L1 K1", 40),
    (45, 35, 20, "H1 L1 V1", 60),
    (80, 80, 15, "H1 L1 V1 K1", 11),
    (160, 120, 12, "H1 L1", 25),
)


def judge(name: str, event: Event, exact: Path, work: Path) -> None:
    write_results(localize(event), work / "ours.fits")
    figures = compare(work / "ours.fits", exact)
    row(name, f"{figures['reference_area90']:,.1f}", *(f"{figures[key]:.3f}" for key in FIGURES))


def scatter(event: Event, seeds: int = 12) -> None:
    """The variance of the mass in pixels of order 7, against that of so many independent draws."""
    heading("Scatter between seeds, on paper-hlv", "Reported effective samples", "Implied by the scatter")
    for wanted in (10**5, 10**6, 10**7):
        masses, sizes = [], []
        for seed in range(seeds):
            result = localize(
                event, load_settings(None, {"sampler": {"seed": seed, "effective_samples": wanted}})
            )
            order, index = healpix.split_uniq(result.skymap.uniq)
            mass = (result.skymap.probdensity * result.skymap.cell_areas)[order >= 7]
            masses.append(np.bincount((index >> 2 * np.maximum(order - 7, 0))[order >= 7], mass, 12 * 4**7))
            sizes.append(result.effective_samples)
        mean = np.mean(masses, axis=0)
        held = mean > 1e-3
        implied = (mean * (1 - mean))[held].sum() / np.var(masses, axis=0, ddof=1)[held].sum()
        row(f"{np.mean(sizes):.2g}", f"{implied:.2g}")


def main() -> None:
    require_data()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        work, columns = Path(name), ("Exact 90% area, deg²", *FIGURES)
        heading("Reference cases", "Case", *columns)
        for folder in sorted((DATA / "cases").iterdir()):
            judge(folder.name, read_event(*case_files(folder.name)), folder / "exact.multiorder.fits", work)

        event, exact = read_event(*case_files("paper-hlv")), work / "exact.fits"
        scatter(event)
        write_exact_map(condition(event, Settings().conditioning), exact)
        check = compare(exact, DATA / "cases/paper-hlv/exact.multiorder.fits")
        print(f"\nOn paper-hlv this quadrature is within tv {check['tv']:.3f} of the reference.")

        heading("New events", "Masses, detectors, SNR", *columns)
        for seed, (mass1, mass2, f_low, detectors, snr) in enumerate(NEW_EVENTS):
            event, _ = simulate(Template(mass1, mass2, f_low=f_low), detectors.split(), snr=snr, seed=seed)
            write_exact_map(condition(event, Settings().conditioning), exact)
            judge(f"{mass1}+{mass2}, {detectors[::3]}, {snr}", event, exact, work)


if __name__ == "__main__":
    main()
