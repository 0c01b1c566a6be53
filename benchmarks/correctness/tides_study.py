"""The full posterior of two neutron stars, beside published samples and beside a public sampler.

python -m benchmarks.correctness.tides_study [--keep DIR] [published] [nested] [speed]

published   GW170817 against the low-spin samples of GWTC-1, by the LIGO and Virgo collaborations
nested      one simulated pair at SNR 35, against nautilus (Lange 2023, arXiv:2306.16923)
speed       GW170817 as a whole process, beside BAYESTAR. Use an idle machine.
"""

import argparse
import json
import sys
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure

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
from fastsky import load_settings, localize, read_event
from fastsky.core.masses import chirp_mass
from fastsky.source.parameters import effective_deformability

NAMES = "Chirp mass", "Mass ratio", "Effective deformability", "Distance, Mpc"
PUBLISHED = {
    "mass1": "m1_detector_frame_Msun",
    "mass2": "m2_detector_frame_Msun",
    "lambda1": "lambda1",
    "lambda2": "lambda2",
    "distance": "luminosity_distance_Mpc",
}


def quantities(samples: Mapping[str, np.ndarray]) -> np.ndarray:
    """Those of NAMES: (quantity, sample)."""
    masses = samples["mass1"], samples["mass2"]
    return np.array(
        [chirp_mass(*masses), masses[1] / masses[0], effective_deformability(samples), samples["distance"]]
    )


def beside(title: str, peer: str, ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Print the 90% intervals, and return the 5%, 50% and 95% points of both: (point, quantity)."""
    own, other = (np.percentile(each, [5, 50, 95], axis=1) for each in (ours, theirs))
    heading(title, "", "fastsky", peer, "Gap in the median, over the peer's interval", "Ratio of the widths")
    for name, first, second in zip(NAMES, own.T, other.T, strict=True):
        digits = max(0, 1 - int(np.floor(np.log10(np.ptp(second)))))
        cells = ("{1:.{d}f} ({0:.{d}f} to {2:.{d}f})".format(*each, d=digits) for each in (first, second))
        gap = (first[1] - second[1]) / np.ptp(second)
        row(name, *cells, f"{gap:+.3f}", f"{np.ptp(first) / np.ptp(second):.2f}")
    return own, other


def published(keep: Path) -> bool:
    """Our data are a part of theirs, so our interval must hold their median."""
    require_data()
    with h5py.File(DATA / "peer" / "GW170817_GWTC-1.hdf5") as file:
        table = file["IMRPhenomPv2NRT_lowSpin_posterior"][:]
    theirs, settings = (
        quantities({ours: table[name] for ours, name in PUBLISHED.items()}),
        load_settings("full"),
    )
    found = localize(read_event(*case_files("GW170817"), settings=settings), settings)
    own, other = beside("GW170817", "GWTC-1", ours := quantities(found.samples), theirs)
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    for axes, name, *both in zip(figure.subplots(1, len(NAMES)), NAMES, ours, theirs, strict=True):
        edges = np.linspace(*np.percentile(both[0], [0.2, 99.8]), 41)
        axes.hist(both[1], edges, density=True, color="0.75", label="GWTC-1, whole signal")
        axes.hist(both[0], edges, density=True, histtype="step", linewidth=1.5, label="fastsky, last 15 s")
        axes.set(xlabel=name, yticks=[])
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=4)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(keep / "tides.png", dpi=80)
    return found.converged and bool(((own[0] < other[1]) & (other[1] < own[2])).all())


def nested(keep: Path) -> bool:
    from benchmarks.correctness import tides_peer

    event, truth, settings = tides_peer.case()
    found = localize(event, settings)
    theirs = quantities(tides_peer.samples(found._data, truth, keep / "nested.hdf5"))
    own, other = beside("A simulated pair at SNR 35", "nautilus", quantities(found.samples), theirs)
    gaps, widths = np.array([np.abs(own[1] - other[1]), np.ptp(own, axis=0)]) / np.ptp(other, axis=0)
    return found.converged and bool((gaps <= 0.1).all() and (np.abs(widths - 1) <= 0.15).all())


def speed(keep: Path) -> bool:
    require_data()
    trigger = case_files("GW170817")[0]
    template = json.loads(trigger.read_text())
    peer = bayestar(
        trigger.with_name("coinc.xml.gz"), keep / "peer", template["f_low"], template["approximant"]
    )
    flags = *data_flags("GW170817"), "--config", "full", "-o", keep / "full.multiorder.fits"
    ours = measure([BIN / "fastsky", "localize", trigger, *flags], repeats=3)
    heading("GW170817, whole process", "BAYESTAR, s", "full, s", "Times faster", "Memory of full, MB")
    ratio = peer.seconds / ours.seconds
    row(f"{peer.seconds:.1f}", f"{ours.seconds:.1f}", f"{ratio:.1f}", f"{ours.megabytes:.0f}")
    return ratio >= 2 and ours.megabytes < 1000


def main() -> int:
    studies = {
        each.__name__: each for each in (speed, published, nested)
    }  # a child's memory starts from ours
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY")
    parser.add_argument(
        "--keep", type=Path, default="out/tides", help="for the figure and the sampler's state"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"no study {', '.join(sorted(unknown))}")
    arguments.keep.mkdir(parents=True, exist_ok=True)
    passed = []
    for name in arguments.studies or studies:
        passed.append(studies[name](arguments.keep))
        print("\nok" if passed[-1] else "\nFAILS")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
