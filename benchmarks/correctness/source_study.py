"""Are the source's properties true as often as they say, and are its masses the published ones?

The campaign draws binaries from the analysis prior on both sides of the heaviest neutron star, and hands over
the best template of a bank. It resumes where it stopped.
"""

import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.cosmology import Planck15, z_at_value
from astropy.units import Mpc
from scipy import stats

from benchmarks.harness import DATA, heading, require_data, row
from fastsky import Template, load_settings, localize, read_event
from fastsky.settings.source import EQUATIONS_OF_STATE
from fastsky.simulation.population import Observatories, Population, Search
from fastsky.source.neutron_stars import max_mass
from fastsky.validation.background import GaussianBackground
from fastsky.validation.bank import Bank, place_templates
from fastsky.validation.detections import Detections
from fastsky.validation.scores import score

SEED = 1401
CHIRP_MASS = (1.7, 4.2)  # the data fix it so well that a cut on it leaves each posterior as it is
BINS = (0, 0.05, 0.35, 0.65, 0.95, 1.001)
NETWORK = Observatories(("H1", "L1"), sample_rate=1024)
SEARCH = Search(snr_threshold=12, bank_match=0.9)  # a sparse bank is quick to place, and the harder test
# Median source-frame masses from GWTC-1, GWTC-2.1 and GWTC-3, by the LIGO, Virgo and KAGRA collaborations.
PUBLISHED = {
    "GW150914": (35.6, 30.6),
    "GW151226": (13.7, 7.7),
    "GW170608": (11.0, 7.6),
    "GW170729": (50.2, 34.0),
    "GW170814": (30.6, 25.2),
    "GW170818": (35.4, 26.7),
    "GW190503_185404": (41.3, 28.3),
    "GW190513_205428": (36.0, 18.3),
    "GW190521_074359": (43.4, 33.4),
    "GW190527_092055": (35.6, 22.2),
    "GW190630_185205": (35.1, 24.0),
    "GW190720_000836": (14.2, 7.5),
    "GW190929_012149": (66.3, 26.8),
    "GW191103_012549": (11.8, 7.9),
    "GW191109_010717": (65.0, 47.0),
    "GW191204_171526": (11.9, 8.2),
    "GW200208_130117": (37.8, 27.4),
    "GW200306_093714": (28.3, 14.8),
}


def binary(mass1: float, mass2: float, spin1z: float = 0, spin2z: float = 0) -> Template:
    return Template(mass1, mass2, spin1z=spin1z, spin2z=spin2z, f_low=45, f_high=450)


def rise(mass: float, start: float, end: float) -> float:
    """The prior's smooth step from 1% to 1."""
    along = min(max((mass - start) / (end - start), 0), 1)
    return 0.01 + 0.99 * along**2 * (3 - 2 * along)


@dataclass(frozen=True)
class AcrossTheBoundary(Population):
    """The default prior, between two chirp masses."""

    def draw(self, rng: np.random.Generator) -> Template:
        while True:
            first, second = rng.uniform(*self.mass1), rng.uniform(*self.mass2)
            chirp_mass = (first * second) ** 0.6 / (first + second) ** 0.2
            if 0.05 * first < second < first and CHIRP_MASS[0] < chirp_mass < CHIRP_MASS[1]:
                if rng.random() > rise(second, 0.95, 1.15):
                    continue
                limits = (0.99 if rng.random() < rise(mass, 2, 4) else 0.05 for mass in (first, second))
                return binary(first, second, *(rng.uniform(-limit, limit) for limit in limits))

    def extremes(self) -> list[Template]:
        masses = [2**0.2 * chirp_mass for chirp_mass in CHIRP_MASS]
        return [binary(mass, mass, spin, spin) for mass in masses for spin in (-0.99, 0.99)]


def detections(folder: Path) -> Detections:
    population = AcrossTheBoundary((1.9, 26), (0.8, 4.9), f_low=45, f_high=450)
    background, path = GaussianBackground.of(NETWORK), folder / "bank.txt"
    spectrum = background.spectra["H1"]
    if not path.exists():
        placed = place_templates(population, spectrum, SEARCH.bank_match, SEED)
        np.savetxt(path, [[each.mass1, each.mass2, each.spin1z, each.spin2z] for each in placed])
    bank = Bank.of([binary(*values) for values in np.loadtxt(path).tolist()], spectrum)
    return Detections(population, NETWORK, SEARCH, background, bank)


def trial(sources: Detections, index: int) -> dict[str, Any]:
    rng = np.random.default_rng([SEED, 1, index])
    event, truth = sources.draw(rng)
    settings = load_settings("online", {"sampler": {"seed": index, "effective_samples": 20_000}})
    found = localize(replace(event, trigger=replace(event.trigger, singles={})), settings)
    source, template = truth.source, truth.template
    masses = np.array([template.mass1, template.mass2])
    masses /= 1 + float(z_at_value(Planck15.luminosity_distance, source.distance * Mpc))
    true = {
        "HasNS": bool(((masses >= 1) & (masses <= max_mass(rng.choice(EQUATIONS_OF_STATE)))).any()),
        "HasMassGap": bool(((masses >= 3) & (masses <= 5)).any()),
        "HasSSM": bool(masses[1] < 1),
    }
    lighter = np.minimum(found.samples["mass1"], found.samples["mass2"])
    ranks = score(found.skymap, source.ra, source.dec, source.distance)
    return {
        "true": true,
        "stated": found.source["properties"],
        "ranks": {
            "lighter mass": float(np.mean(lighter < template.mass2)),
            "sky": ranks.searched_prob,
            "distance": ranks.searched_prob_dist,
        },
        "warnings": found.warning_codes,
    }


def campaign(folder: Path, events: int) -> bool:
    paths = [folder / f"{index}.json" for index in range(events)]
    if missing := [index for index, path in enumerate(paths) if not path.exists()]:
        sources = detections(folder)
        for index in missing:
            paths[index].write_text(json.dumps(trial(sources, index)))
    rows, chances = [json.loads(path.read_text()) for path in paths], []
    heading(f"{events} sources", "Property", "Stated", "Sources", "Expected true", "True", "p")
    for name in rows[0]["true"]:
        stated, true = (np.array([each[key][name] for each in rows]) for key in ("stated", "true"))
        for low, high in zip(BINS[:-1], BINS[1:], strict=True):
            if (inside := (stated >= low) & (stated < high)).any():
                count, hits, expected = int(inside.sum()), int(true[inside].sum()), stated[inside].sum()
                chances.append(stats.binomtest(hits, count, min(expected / count, 1)).pvalue)
                row(name, f"{low:g} to {high:.2g}", count, f"{expected:.1f}", hits, f"{chances[-1]:.2f}")
    heading("Where the truth ranks", "In", "KS p", "Share below 0.9")
    for name in rows[0]["ranks"]:
        ranks = np.array([each["ranks"][name] for each in rows])
        chances.append(stats.kstest(ranks, "uniform").pvalue)
        row(name, f"{chances[-1]:.3f}", f"{np.mean(ranks < 0.9):.3f}")
    codes = [code for each in rows for code in each["warnings"]]
    print("\nWarnings:", {code: codes.count(code) for code in set(codes)})
    return min(chances) > 0.05 / len(chances)


def catalogue() -> None:
    require_data()
    heading(
        "Source-frame masses", "Event", "Heavier", "Published", "Lighter", "Published", "Largest property"
    )
    overrides = {"prior": {"cosmology": True}, "sampler": {"effective_samples": 20_000}}
    settings = load_settings("online", overrides)
    for folder in sorted(path.parent for path in DATA.glob("catalogue/*/trigger.json")):
        spectra = [f"{path.name[:2]}:{path}" for path in folder.glob("*-psd.txt")]
        event = read_event(folder / "trigger.json", sorted(folder.glob("*.hdf5")), spectra, settings=settings)
        found, cells = localize(event, settings).source, []
        for name, published in zip(("mass1", "mass2"), PUBLISHED.get(folder.name, ("", "")), strict=True):
            cells += ["{median:.1f} ({low:.1f} to {high:.1f})".format(**found["source"][name]), published]
        name, value = max(found["properties"].items(), key=lambda item: item[1])
        row(folder.name, *cells, f"{name} {value:.2f}" if value >= 0.005 else "")


@click.command(help=__doc__)
@click.option("-o", "--output", type=click.Path(path_type=Path), default="out/source", show_default=True)
@click.option("--events", default=300, show_default=True)
@click.option("--only", type=click.Choice(["campaign", "catalogue"]))
def main(output: Path, events: int, only: str | None) -> None:
    output.mkdir(parents=True, exist_ok=True)
    if only != "campaign":
        catalogue()
    if only != "catalogue" and not campaign(output, events):
        sys.exit("The properties are not true as often as they say.")


if __name__ == "__main__":
    main()
