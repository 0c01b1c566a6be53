"""Maps through a glitch, beside the maps of the same data without it.

    python -m benchmarks.robustness.glitch_study [--count N] [--seed N] [--keep DIR] [STUDY ...]

    online, plain, full   black holes at SNR 12 to 20, each with a glitch of SNR 8 to 100 within 0.25 s
    unfitted              the same with `online`, but with conditioning.fit_glitches = false
    clean                 how often anything is removed from Gaussian noise, also beside loud precessing
    signals

A map is wrong as in mistakes.py. Each finished event is kept in DIR. Delete that folder when the code has
changed.
"""

import sys
from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks.harness import heading, row
from benchmarks.resumable import Study, main
from benchmarks.robustness.sampler_study import NETWORKS, PRECESSING, compared
from fastsky import Event, InputError, Localization, load_settings, localize
from fastsky.conditioning.condition import condition
from fastsky.simulation.glitches import Glitches
from fastsky.simulation.injection import simulate
from fastsky.simulation.population import Observatories, Population, Search
from fastsky.validation.background import GaussianBackground
from fastsky.validation.bank import as_searched
from fastsky.validation.detections import Detections
from fastsky.validation.scores import score

HOLES = Population((8, 60), (8, 60), spin1z=(-0.5, 0.5), spin2z=(-0.5, 0.5), f_high=448)


def run(event: Event, preset: str | None, fit: bool = True) -> Localization:
    tables = {"sampler": {"threads": 1, "effective_samples": 30_000}, "conditioning": {"fit_glitches": fit}}
    return localize(event, load_settings(preset, tables | {"model": {"effective_draws": 300}}))


@cache
def detections(detectors: tuple[str, ...]) -> Detections:
    """Sources from the prior, so that right maps hold 90% of them in their 90% regions."""
    network = Observatories(
        detectors, {"V1": "AdVDesignSensitivityP1200087"} if "V1" in detectors else {}, 1024
    )
    return Detections(HOLES, network, Search(12, snr_ceiling=20), GaussianBackground.of(network), None)


def glitchy_event(preset: str | None, fit: bool, rng: np.random.Generator, index: int) -> dict:
    detectors = NETWORKS[index % 2]
    event, truth = detections(detectors).draw(rng)
    event = replace(event, trigger=replace(event.trigger, singles={}))
    glitch, clean = Glitches().draw(detectors, rng), run(event, preset)
    facts = {
        "kind": glitch.kind,
        "time": glitch.time,
        "snr": glitch.snr,
        "signal": truth.snr[glitch.detector],
    }
    try:
        found = run(glitch.added_to(event, rng), preset, fit)
    except InputError:
        return facts | {"right": False, "warnings": ["refused"], "level": 1.0, "area": np.inf, "removed": []}
    off = abs(found.skymap.distmean - clean.skymap.distmean) / clean.skymap.diststd
    return facts | {
        "right": bool(compared(found, clean)["held99"] >= 0.8 and off <= 2),
        "warnings": sorted(set(found.warning_codes) - set(clean.warning_codes)),
        "level": score(found.skymap, truth.source.ra, truth.source.dec, truth.source.distance).searched_prob,
        "area": found.skymap.area(0.9) / clean.skymap.area(0.9),
        "removed": [each["treatment"] for each in found.glitches],
    }


def glitchy(name: str, rows: list[dict]) -> bool:
    """Only `online` is judged."""
    wrong = [each for each in rows if not each["right"]]
    silent, held = (
        sum(not each["warnings"] for each in wrong),
        np.mean([each["level"] <= 0.9 for each in rows]),
    )
    area = np.median([each["area"] for each in rows])
    heading(
        f"Through a glitch: {name}",
        "Events",
        "Wrong",
        "Silently",
        "Inside 90%",
        "Median area over the clean one",
    )
    row(len(rows), len(wrong), silent, f"{held:.1%}", f"{area:.2f}")
    limits = len(wrong) <= 0.05 * len(rows), silent <= 0.01 * len(rows), held >= 0.85, area <= 1.25
    return name != "online" or all(limits)


def clean_event(rng: np.random.Generator, index: int) -> dict:
    true, snr = PRECESSING.draw(rng), float(np.exp(rng.uniform(np.log(10), np.log(150))))
    event, _ = simulate(true, NETWORKS[index % 2], snr=snr, seed=int(rng.integers(2**31)))
    data = condition(
        replace(event, trigger=replace(event.trigger, template=as_searched(true))),
        load_settings().conditioning,
    )
    return {
        "snr": snr,
        "glitches": [each.treatment for each in data.glitches] + ["inpainted"] * len(data.gates),
    }


def clean(rows: list[dict]) -> bool:
    removed = sum(bool(set(each["glitches"]) - {"left in"}) for each in rows)
    heading(
        "Precessing signals at SNR 10 to 150 in Gaussian noise",
        "Events",
        "Something removed",
        "Something left in",
    )
    row(len(rows), removed, sum("left in" in each["glitches"] for each in rows))
    return removed < 0.01 * len(rows)


STUDIES: dict[str, Study] = {
    "online": (partial(glitchy_event, "online", True), partial(glitchy, "online"), 300),
    "plain": (partial(glitchy_event, None, True), partial(glitchy, "plain"), 300),
    "full": (partial(glitchy_event, "full", True), partial(glitchy, "full"), 60),
    "unfitted": (partial(glitchy_event, "online", False), partial(glitchy, "unfitted"), 60),
    "clean": (clean_event, clean, 600),
}

if __name__ == "__main__":
    sys.exit(main(__doc__, STUDIES, "out/glitches"))
