"""The sampler over masses and spins, on poor triggers and on faint and loud signals.

    python -m benchmarks.robustness.sampler_study [--count N] [--seed N] [--keep DIR] [STUDY ...]

    poor      `online` from a trigger whose masses are off, against the run from the true template
    faint     `online` at SNR 7 to 9, with two seeds
    plain     how often `online` misses the masses of a precessing source, by SNR
    loud      `full` on precessing sources at SNR 80 to 300

Each finished event is kept in DIR, so a study resumes. Delete that folder when the code has changed.
"""

import sys
import tempfile
import time
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from benchmarks.correctness.full_study import holds
from benchmarks.harness import compare, heading, row
from benchmarks.resumable import Study, main
from fastsky import Event, Localization, Template, load_settings, localize, write_results
from fastsky.core.masses import chirp_mass
from fastsky.simulation.injection import simulate
from fastsky.simulation.population import Population
from fastsky.validation.bank import as_searched
from fastsky.validation.scores import parameter_ranks

NETWORKS = ("H1", "L1"), ("H1", "L1", "V1")
PRECESSING = Population((10, 60), (10, 60), approximant="IMRPhenomXPHM", isotropic_spin=0.99)
PLAIN_SNRS = (20, 30, 45, 70, 100)


def binary(rng: np.random.Generator) -> Template:
    """A sixth are two neutron stars, a sixth have one, and the rest are holes of 4 to 60 solar masses."""
    kind, holes = rng.integers(6), np.exp(rng.uniform(np.log(4), np.log(60), 2))
    stars, spins = rng.uniform(1.4, 2, 2), rng.uniform(-0.7, 0.7, 2)
    masses = np.sort([stars, [min(holes[0], 20), stars[0]], holes][min(kind, 2)])[::-1]
    spins[masses < 3] *= 0.05
    return Template(*masses.tolist(), spin1z=spins[0], spin2z=spins[1], f_low=30 if kind < 2 else 20)


def mistaken(true: Template, rng: np.random.Generator) -> Template:
    """Either any ratio at the right chirp mass, or masses that are off. The spins are left at zero."""
    own, ratio = chirp_mass(true.mass1, true.mass2), true.mass2 / true.mass1
    if rng.random() < 1 / 3:
        ratio = float(np.exp(rng.uniform(np.log(0.1), 0)))
    elif true.mass2 < 3:
        own *= 1 + rng.uniform(-0.02, 0.02)
    else:
        masses = np.array([true.mass1, true.mass2]) * (1 + rng.uniform(-1 / 3, 1 / 3, rng.integers(1, 3)))
        own, ratio = chirp_mass(*masses), masses.min() / masses.max()
    mass1 = float(own * (1 + ratio) ** 0.2 / ratio**0.6)
    return replace(true, mass1=mass1, mass2=mass1 * float(ratio), spin1z=0.0, spin2z=0.0)


def run(
    event: Event, preset: str, template: Template | None = None, **sampler: int
) -> tuple[Localization, float]:
    if template:
        event = replace(event, trigger=replace(event.trigger, template=template))
    tables = {"sampler": {"threads": 1, **sampler}}
    started = time.process_time()
    result = localize(event, load_settings(preset, tables))
    return result, time.process_time() - started


def compared(first: Localization, second: Localization) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as work:
        paths = Path(work, "first.fits"), Path(work, "second.fits")
        for result, path in zip((first, second), paths, strict=True):
            write_results(result, path)
        return compare(*paths)


def poor_event(rng: np.random.Generator, index: int) -> dict:
    true = binary(rng)
    event, _ = simulate(true, NETWORKS[index % 2], snr=rng.uniform(12, 30), seed=int(rng.integers(2**31)))
    (right, usual), (found, taken) = (
        run(event, "online", template) for template in (true, mistaken(true, rng))
    )
    return {
        "snr": found.network_snr / right.network_snr,
        "tv": compared(found, right)["tv"],
        "time": taken / usual,
        "warnings": sorted(set(found.warning_codes) - set(right.warning_codes)),
    }


def poor(rows: list[dict]) -> bool:
    wrong = [each for each in rows if abs(each["snr"] - 1) > 0.02 or each["tv"] > 0.08]
    silent, times = sum(not each["warnings"] for each in wrong), [each["time"] for each in rows]
    heading(
        "Poor triggers",
        "Events",
        "Right",
        "Silently wrong",
        "Median tv",
        "Largest tv",
        "Median time",
        "Longest",
    )
    tvs = [each["tv"] for each in rows]
    figures = f"{np.median(tvs):.3f}", f"{max(tvs):.3f}", f"{np.median(times):.2f}", f"{max(times):.1f}"
    row(len(rows), len(rows) - len(wrong), silent, *figures)
    return len(wrong) <= 0.03 * len(rows) and not silent and np.median(times) <= 3


def faint_event(rng: np.random.Generator, index: int) -> dict:
    event, _ = simulate(
        binary(rng), NETWORKS[index % 2], snr=rng.uniform(7, 9), seed=int(rng.integers(2**31))
    )
    (first, seconds), (second, _) = (run(event, "online", seed=seed) for seed in (0, 1))
    return {
        "converged": [first.converged, second.converged],
        "tv": compared(first, second)["tv"],
        "draws": first.model["intrinsic"]["draws"],
        "log_bsn": first.log_bsn,
        "seconds": seconds,
    }


def faint(rows: list[dict]) -> bool:
    tvs, share = (
        [each["tv"] for each in rows if all(each["converged"])],
        np.mean([e["converged"] for e in rows]),
    )
    heading("Faint signals", "Events", "Runs that converge", "Median tv", "Largest tv", "Median draws")
    draws = np.median([each["draws"] for each in rows])
    row(len(rows), f"{share:.1%}", f"{np.median(tvs):.3f}", f"{max(tvs):.3f}", f"{draws:,.0f}")
    return max(tvs) <= 0.1 and share >= 0.9


def plain_event(rng: np.random.Generator, index: int) -> dict:
    true, snr = PRECESSING.draw(rng), PLAIN_SNRS[index % len(PLAIN_SNRS)]
    event, truth = simulate(true, snr=snr, seed=int(rng.integers(2**31)))
    result, _ = run(event, "online", as_searched(true), effective_samples=10_000)
    ranks = parameter_ranks(result.samples, asdict(true) | asdict(truth.source))
    missed = any(not 0.005 < ranks[name] < 0.995 for name in ("rank_chirp_mass", "rank_mass_ratio"))
    return {"snr": snr, "missed": missed, "warned": "plain-model" in result.warning_codes}


def plain(rows: list[dict]) -> bool:
    heading("The dominant mode on precessing sources", "SNR", "Events", "Masses outside 99%", "Warned")
    for snr in PLAIN_SNRS:
        own = [each for each in rows if each["snr"] == snr]
        row(snr, len(own), sum(each["missed"] for each in own), sum(each["warned"] for each in own))
    return all(each["warned"] for each in rows if each["snr"] >= 70)


def loud_event(rng: np.random.Generator, index: int) -> dict:
    true, snr = PRECESSING.draw(rng), float(np.geomspace(80, 300, 10)[index % 10])
    inclination = np.pi / 2 if index % 3 == 0 else float(np.arccos(rng.uniform(-1, 1)))
    event, truth = simulate(true, snr=snr, seed=int(rng.integers(2**31)), inclination=inclination)
    event, started = (
        replace(event, trigger=replace(event.trigger, template=as_searched(true))),
        time.perf_counter(),
    )
    result = localize(event, load_settings("full"))
    return {
        "source": f"{true.mass1:.0f} + {true.mass2:.0f}",
        "snr": round(snr),
        "inclination": round(np.degrees(inclination)),
        "draws": result.model["intrinsic"]["draws"],
        "seconds": round(time.perf_counter() - started),
        "converged": result.converged,
        "held": holds(result, truth),
    }


def loud(rows: list[dict]) -> bool:
    heading(
        "Loud signals", "Masses", "SNR", "Inclination", "Draws", "Seconds", "Converged", "Holds the truth"
    )
    for each in rows:
        row(*each.values())
    return all(each["converged"] and each["held"] and each["seconds"] <= 120 for each in rows)


STUDIES: dict[str, Study] = {
    "poor": (poor_event, poor, 200),
    "faint": (faint_event, faint, 200),
    "plain": (plain_event, plain, 150),
    "loud": (loud_event, loud, 10),
}


if __name__ == "__main__":
    sys.exit(main(__doc__, STUDIES, "out/sampler"))
