"""The full posterior beside a peer's samples of real events, and on hard injections. Takes ten minutes.

    python -m benchmarks.correctness.full_study [same] [peer] [hard]

The peer's samples are cogwheel's, from the LIGO and Virgo collaborations' open data.
"""

import runpy
import sys
import tempfile
import time
from dataclasses import asdict, replace
from pathlib import Path

import lal
import lalsimulation as lalsim
import numpy as np

from benchmarks.harness import DATA, case_files, compare, heading, require_data, row
from fastsky import (
    Localization,
    Template,
    load_settings,
    localize,
    read_event,
    write_results,
)
from fastsky.core.masses import chirp_mass, effective_spin
from fastsky.likelihood import direct
from fastsky.simulation.injection import Truth, simulate
from fastsky.validation.bank import as_searched
from fastsky.validation.scores import parameter_ranks, score

MODEL = "IMRPhenomXPHM"
ERRORS = "ln L error", "Without multibanding"
HARD = {  # the source, its SNR and its inclination
    "Mass ratio 0.12, edge-on": (Template(50, 6, 0.2, 0.2, 0.1, 0.1, 0, -0.2, MODEL), 25, np.pi / 2),
    "In-plane spin 0.9, SNR 40": (Template(40, 20, 0.9, 0, 0, 0, 0.3, 0.1, MODEL), 40, 1.0),
    "8 + 1.4, tilted spin": (Template(8, 1.4, 0.52, 0, 0.3, approximant=MODEL), 20, 0.9),
}


def likelihood_errors(result: Localization) -> tuple[float, float]:
    """The largest gap between a sample's ln L and the direct sum, over 50 samples.

    The first is judged. The second is without LAL's multibanding, an interpolation of its own.
    """
    data = replace(result._data, template=result.template)
    rows = [{name: column[i] for name, column in result.samples.items()} for i in range(0, 10_000, 200)]
    exact = lal.CreateDict()
    lalsim.SimInspiralWaveformParamsInsertPhenomXHMThresholdMband(exact, 0)
    lalsim.SimInspiralWaveformParamsInsertPhenomXPHMThresholdMband(exact, 0)
    return tuple(
        max(abs(each["log_likelihood"] - direct.log_likelihood(data, each, options)) for each in rows)
        for options in (None, exact)
    )


def median_gaps(ours: dict, theirs: np.ndarray) -> list[float]:
    """Of chirp mass, mass ratio and effective spin, over the peer's 90% intervals."""
    masses, others = (ours["mass1"], ours["mass2"]), (theirs["mass1"], theirs["mass2"])
    gaps = []
    for own, other in (
        (chirp_mass(*masses), chirp_mass(*others)),
        (masses[1] / masses[0], others[1] / others[0]),
        (effective_spin(*masses, ours["spin1z"], ours["spin2z"]), theirs["chi_eff"]),
    ):
        low, middle, high = np.quantile(
            other, [0.05, 0.5, 0.95], weights=theirs["weight"], method="inverted_cdf"
        )
        gaps.append(abs(np.median(own) - middle) / (high - low))
    return gaps


def verdict(checks: dict[str, bool]) -> str:
    failed = [name for name, passed in checks.items() if not passed]
    return f"FAILS {', '.join(failed)}" if failed else "ok"


def peer(work: Path) -> list[str]:
    columns = "Draws", "tv", "Its noise", "Mean distance", "Deviation", "Worst median", *ERRORS, ""
    heading("Beside cogwheel", "Event", "Seed", *columns)
    score_samples, verdicts = runpy.run_path(str(DATA / "score_samples.py"))["score"], []
    for path in sorted(DATA.glob("catalogue/*/cogwheel.csv")):
        for seed in (1, 2, 3):
            settings = load_settings("full", {"prior": {"max_distance": 15000}, "sampler": {"seed": seed}})
            event = read_event(*case_files(path.parent.name, "catalogue"), settings=settings)
            result = localize(event, settings)
            write_results(result, work / "map.fits")
            found = score_samples(work / "map.fits", path)
            error, exact = likelihood_errors(result)
            gap = max(median_gaps(result.samples, np.genfromtxt(path, delimiter=",", names=True)))
            checks = {
                "convergence": result.converged,
                "tv": found["tv"] <= found["noise"] + 0.03,
                "mean": abs(found["distmean"] - 1) <= 0.03,
                "deviation": abs(found["diststd"] - 1) <= 0.08,
                "medians": gap <= 0.2,
                "ln L": error <= 0.1,
            }
            verdicts.append(verdict(checks))
            figures = (
                f"{value:.3f}"
                for value in (*map(found.get, ("tv", "noise", "distmean", "diststd")), gap, error, exact)
            )
            row(path.parent.name, seed, result.model["intrinsic"]["draws"], *figures, verdicts[-1])
    return verdicts


def same(work: Path) -> list[str]:
    """cogwheel's posterior of the very same samples and PSDs, with no correction of drift in either."""
    heading("Beside cogwheel, on the same data", "Event", "Seed", "tv", "Its noise", "Mean distance", "")
    score_samples, verdicts = runpy.run_path(str(DATA / "score_samples.py"))["score"], []
    for path in sorted(DATA.glob("peer/*/cogwheel.csv")):
        for seed in (1, 2, 3):
            settings = load_settings(path.with_name("as-given.toml"), {"sampler": {"seed": seed}})
            result = localize(read_event(*case_files(path.parent.name, "peer"), settings=settings), settings)
            write_results(result, work / "map.fits")
            found = score_samples(work / "map.fits", path)
            checks = {"tv": found["tv"] <= found["noise"] + 0.02, "mean": abs(found["distmean"] - 1) <= 0.02}
            verdicts.append(verdict(checks | {"convergence": result.converged}))
            row(path.parent.name, seed, found["tv"], found["noise"], found["distmean"], verdicts[-1])
    return verdicts


def holds(result: Localization, truth: Truth) -> bool:
    """Whether the truth is within the 99% region, and the central 99.8% of five parameters."""
    source = truth.source
    ranks = parameter_ranks(result.samples, asdict(truth.template) | asdict(source)).values()
    level = score(result.skymap, source.ra, source.dec, source.distance).searched_prob
    return level < 0.99 and all(0.001 < rank < 0.999 for rank in ranks)


def hard(work: Path) -> list[str]:
    columns = "Draws", "Seconds", "Converged", "Holds the truth", "tv from the first", *ERRORS, ""
    heading("Hard injections", "Source", "Budget", *columns)
    budget, verdicts = load_settings("full").model.max_draws, []
    for name, (template, snr, inclination) in HARD.items():
        event, truth = simulate(template, snr=snr, inclination=inclination, seed=1)
        event = replace(event, trigger=replace(event.trigger, template=as_searched(template)))
        for seed, allowed in enumerate((budget, budget, budget // 10)):
            settings = load_settings("full", {"model": {"max_draws": allowed}, "sampler": {"seed": seed}})
            started = time.perf_counter()
            result = localize(event, settings)
            seconds = time.perf_counter() - started
            write_results(result, work / f"{seed}.fits")
            tv, held = compare(work / f"{seed}.fits", work / "0.fits")["tv"], holds(result, truth)
            error, exact = likelihood_errors(result)
            checks = {"convergence": result.converged, "truth": held, "tv": tv <= 0.05, "ln L": error <= 0.1}
            owned_up = allowed < budget and not result.converged and "not-converged" in result.warning_codes
            verdicts.append(verdict({} if owned_up else checks | {"time": seconds <= 120}))
            draws = result.model["intrinsic"]["draws"]
            row(
                name,
                allowed,
                draws,
                f"{seconds:.0f}",
                result.converged,
                held,
                f"{tv:.3f}",
                f"{error:.3f}",
                f"{exact:.3f}",
                verdicts[-1],
            )
    return verdicts


def main() -> int:
    studies = {"same": same, "peer": peer, "hard": hard}
    if not set(sys.argv[1:]) <= set(studies):
        sys.exit(__doc__)
    require_data()
    with tempfile.TemporaryDirectory() as work:
        verdicts = [each for name in sys.argv[1:] or studies for each in studies[name](Path(work))]
    return int(set(verdicts) != {"ok"})


if __name__ == "__main__":
    sys.exit(main())
