"""Hold each model's map against a slow, plain sampler on the direct likelihood.

    python -m benchmarks.correctness.reference [--effort 1] [--seed 1] [--maps 3] [--keep DIR] [CASE ...]

Each case is a short, heavy signal at SNR 18 in H1, L1 and V1, on few frequency bins. Each is
mapped with several of the sampler's seeds, and the worst figures are printed. The columns are:

    levels    Kolmogorov-Smirnov distance from uniform of the map's credible levels at the reference's draws
    regions   total variation between map and reference over eight compact regions of equal probability
    distance  the map's mean and deviation over the reference's
    ln Z      the map's ln evidence less the reference's (not with psd). It is not judged: from seed to
              seed the reference's scatters by 1 or more
    plain     `levels` and `regions` for the map that leaves the model out, which shows what they can detect
"""

import argparse
import math
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

import lalsimulation as lalsim
import numpy as np

from benchmarks.correctness.reference_sampler import RA, SIN_DEC, MassBounds, Posterior, Sampler
from fastsky import Settings, SkyMap, Template, load_settings
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.detectors import unit_vectors
from fastsky.dsp.band import Band
from fastsky.likelihood import direct
from fastsky.likelihood.target import Target
from fastsky.marginals.build import sample_posterior
from fastsky.marginals.curves.calibration import calibration_prior
from fastsky.marginals.curves.spectrum import spectrum_prior
from fastsky.observing.regions import Regions
from fastsky.sampler.estimate import estimate

SNR, MAX_DISTANCE = 18.0, 8000.0
BAND = Band(step=1.0, first=25, count=200)
SOURCE = {"ra": 1.0, "dec": 0.4, "psi": 0.3, "inclination": 1.25, "phase": 0.7, "distance": 1.0, "time": 0.0}
# The errors are well above the defaults, so that leaving them out shows.
ERRORS = {"calibration_amplitude": 0.15, "calibration_phase_deg": 20, "psd_error": 0.4, "psd_crossings": 2}
USUAL_ERRORS = {name: getattr(Settings().model, name) for name in ERRORS}
# What a reference with some hundreds of independent draws allows. Where one fails, try a higher effort.
LIMITS = {"levels": 0.05, "regions": 0.05, "mean": 0.04, "std": 0.1}

ALIGNED = Template(55, 11, f_low=25, f_ref=50)
TILTED = replace(ALIGNED, spin1x=0.7)
MASSES = {"marginalize": ["intrinsic"]}
EVERYTHING = ["calibration", "psd", "intrinsic"]


@dataclass(frozen=True)
class Case:
    template: Template
    model: dict = field(default_factory=dict)
    particles: int = 1000
    sweeps: int = 3
    forms: tuple[str, ...] = ("harmonics",)  # of precession: each is held against the same reference
    runs: int = 1  # pooled, where one run seldom passes between modes and so misjudges their weights


CASES = {
    "dominant": Case(ALIGNED, sweeps=10),
    "harmonics": Case(replace(ALIGNED, approximant="IMRPhenomXHM")),
    "precession": Case(TILTED, forms=("harmonics", "chebyshev", "chebyshev-log")),
    "precession+harmonics": Case(replace(TILTED, approximant="IMRPhenomXPHM"), particles=600, sweeps=9),
    "calibration": Case(ALIGNED, {"marginalize": ["calibration"]}, 1000, 40),
    "psd": Case(ALIGNED, {"marginalize": ["psd"]}),
    "intrinsic": Case(ALIGNED, MASSES, 500, 40),
    "harmonics+intrinsic": Case(replace(ALIGNED, approximant="IMRPhenomXHM"), MASSES, 500, 40),
    "precession+intrinsic": Case(TILTED, MASSES, 500, 40, runs=4),
    "thorough": Case(ALIGNED, {"marginalize": EVERYTHING, "realisations": 16384}, 1000, 72),
    "precession+thorough": Case(TILTED, {"marginalize": EVERYTHING, **USUAL_ERRORS}, 1000, 72, runs=4),
}


def simulated(template: Template, settings: Settings, seed: int) -> ConditionedData:
    """The signal in Gaussian noise, with calibration and spectrum drawn from their priors, if they vary."""
    rng, frequencies = np.random.default_rng(seed), BAND.frequencies
    psd = np.array([lalsim.SimNoisePSDaLIGOZeroDetHighPower(f) for f in frequencies])
    weights = 4 * BAND.step / np.outer([1, 1, 2], psd)
    noise = rng.standard_normal((*weights.shape, 2)).view(complex)[..., 0] / np.sqrt(weights)
    data = ConditionedData(1_400_000_000 * 10**9, template, ("H1", "L1", "V1"), BAND, noise, weights)
    signal, scale = direct.signal(data, SOURCE), 1.0
    if "calibration" in settings.model.marginalize:
        prior = calibration_prior(data, {}, settings.model)
        signal = signal * prior.gain(rng.standard_normal((3, prior.size)), frequencies)
    if "psd" in settings.model.marginalize:
        spectrum = spectrum_prior(data, settings.model)
        scale = np.exp(spectrum.log_scale(rng.standard_normal((3, spectrum.process.size)), frequencies))
    signal *= SNR / np.sqrt(np.sum(scale * weights * np.abs(signal) ** 2))
    return replace(data, strain=signal + noise / np.sqrt(scale))


def fast_map(data: ConditionedData, settings: Settings) -> tuple[SkyMap, float, Target, Template]:
    chains, template = sample_posterior(data, {}, settings)
    return estimate(chains.mesh, chains.tally), chains.tally.log_evidence, chains.problem.target, template


def compare(skymap: SkyMap, ra: Reals, dec: Reals) -> dict[str, float]:
    regions = Regions(skymap)
    rows = regions.find(ra, dec)
    levels = np.sort(regions.levels[rows])
    label = compact_regions(regions)
    expected, found = np.bincount(label, regions.probabilities), np.bincount(label[rows], minlength=8)
    return {
        "levels": np.abs(levels - (np.arange(len(rows)) + 0.5) / len(rows)).max(),
        "regions": np.abs(expected - found / len(rows)).sum() / 2,
    }


def compact_regions(regions: Regions) -> np.ndarray:
    """A label for each cell, from halving the probability three times across its longest axis."""
    points = unit_vectors(*regions.centres(np.arange(len(regions.levels))))
    label = np.zeros(len(points), int)
    for _ in range(3):
        label *= 2
        for part in np.unique(label):
            cells = np.flatnonzero(label == part)
            axis = np.linalg.eigh(np.cov(points[cells].T, aweights=regions.probabilities[cells]))[1][:, -1]
            cells = cells[np.argsort(points[cells] @ axis)]
            held = np.cumsum(regions.probabilities[cells])
            label[cells[held > held[-1] / 2]] += 1
    return label


def mass_prior(target: Target, template: Template, settings: Settings) -> MassBounds:
    """The bounds that the map's run reported, less the room that in-plane spins take."""
    bounds, planes = target.model["intrinsic"], np.hypot(template.spins[::3], template.spins[1::3])
    ratio, spins = bounds["min_mass_ratio"], np.sqrt(settings.model.max_spin**2 - planes**2)
    return MassBounds(tuple(bounds["chirp_mass"]), (1 - ratio) / (1 + ratio), spins)


def reference(
    posterior: Posterior, case: Case, effort: float, seed: int, kept: Path
) -> dict[str, np.ndarray]:
    """The pooled draws and each run's ln evidence. A finished run is read back, so a study can resume."""
    runs, sweeps = [], math.ceil(effort * case.sweeps)
    for run in range(case.runs):
        path = kept.with_name(f"{kept.name}-sweeps{sweeps}-seed{seed}-run{run}.npz")
        if not path.is_file():
            found, evidence = Sampler(posterior, case.particles, seed + run).run(sweeps)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, log_evidence=[evidence], **found)
        runs.append(np.load(path))
    return {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}


def study(name: str, effort: float, seed: int, count: int, keep: Path) -> bool:
    case, prior = CASES[name], {"max_distance": MAX_DISTANCE}
    settings = load_settings(None, {"model": ERRORS | case.model, "prior": prior})
    data, marginals = simulated(case.template, settings, seed), settings.model.marginalize
    *_, target, template = fast_map(data, settings)
    offset = (target.gps_ns - data.gps_ns) * 1e-9
    earliest, latest = (target.plain or target).window  # the prior, before any cropping to the peak
    posterior = Posterior(
        replace(data, template=template),
        (earliest + offset, latest + offset),
        MAX_DISTANCE,
        calibration_prior(data, {}, settings.model) if "calibration" in marginals else None,
        spectrum_prior(data, settings.model) if "psd" in marginals else None,
        mass_prior(target, template, settings) if "intrinsic" in marginals else None,
    )
    draws = reference(posterior, case, effort, seed, keep / name)
    sky = draws["x"][:, RA], np.arcsin(draws["x"][:, SIN_DEC])
    mean, square = draws["moments"].mean(axis=0)
    plain = compare(fast_map(replace(data, template=ALIGNED), load_settings(None, {"prior": prior}))[0], *sky)

    def gaps_of(form: str, own_seed: int) -> dict[str, float]:
        model, sampler = replace(settings.model, precession=form), replace(settings.sampler, seed=own_seed)
        skymap, evidence, *_ = fast_map(data, replace(settings, model=model, sampler=sampler))
        return compare(skymap, *sky) | {
            "mean": skymap.distmean / mean - 1,
            "std": skymap.diststd / np.sqrt(square - mean**2) - 1,
            "ln Z": np.nan if "psd" in marginals else evidence - draws["log_evidence"].mean(),
        }

    agree = True
    for form in case.forms:
        each = [gaps_of(form, own_seed) for own_seed in range(count)]
        gaps = {key: max((one[key] for one in each), key=abs) for key in each[0]}
        failed = [key for key, limit in LIMITS.items() if not abs(gaps[key]) <= limit]
        agree &= not failed
        verdict = f"FAILS {', '.join(failed)}" if failed else "ok"
        print(
            f"{name if form == 'harmonics' else form:21}{gaps['levels']:7.3f}{gaps['regions']:8.3f}"
            f"{1 + gaps['mean']:7.3f}{1 + gaps['std']:7.3f}{gaps['ln Z']:+7.2f}"
            f"{plain['levels']:8.3f}{plain['regions']:7.3f}  {verdict}",
            flush=True,
        )
    return agree


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the reference's moves")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--maps", type=int, default=3, help="how many of the sampler's seeds to try")
    parser.add_argument("--keep", type=Path, default="out/reference", help="for the reference's draws")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}")
    print(f"{'model':21} levels regions      distance   ln Z          plain")
    options = arguments.effort, arguments.seed, arguments.maps, arguments.keep
    results = [study(name, *options) for name in arguments.cases or CASES]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
