"""Maps through a glitch, beside the maps of the same data without it.

    python -m benchmarks.robustness.glitch_study [--count N] [--seed N] [--keep DIR] [STUDY ...]

    online, plain, full   black holes at SNR 12 to 20, each with a glitch of SNR 8 to 100 within 0.25 s
    unfitted              the same with `online`, but with conditioning.fit_glitches = false
    bayestar              BAYESTAR on the first of the same events
    real                  the L1 glitch of GW170817, moved onto ten other real events, with `online`
    moved                 the same glitch, moved onto the simulated signals
    cost                  the time that wavelets add to a whole plain run. Use an idle machine.
    clean                 how often anything is removed from Gaussian noise, beside precessing signals

A map is wrong as in mistakes.py. Each finished event is kept in DIR. Delete that folder when the code has
changed.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.signal import butter, resample_poly, sosfiltfilt

from benchmarks.correctness.peer_campaign import bayestar
from benchmarks.harness import BIN, DATA, case_files, data_flags, heading, measure, require_data, row
from benchmarks.resumable import Study, main
from benchmarks.robustness.sampler_study import NETWORKS, PRECESSING, compared
from fastsky import Event, InputError, Localization, load_settings, localize, read_event
from fastsky.conditioning.condition import condition
from fastsky.simulation.glitches import Glitches
from fastsky.simulation.injection import Truth, simulate
from fastsky.simulation.population import Observatories, Population, Search
from fastsky.validation.background import GaussianBackground
from fastsky.validation.bank import as_searched
from fastsky.validation.detections import Detections
from fastsky.validation.scores import score

HOLES = Population((8, 60), (8, 60), spin1z=(-0.5, 0.5), spin2z=(-0.5, 0.5), f_high=448)
CLEAN_CASES = "paper-hl", "paper-hlv", "bns-hlv"
REAL_GLITCH_NS = 1_187_008_881_389_000_000  # in L1, 1.1 s before GW170817 (arXiv:1710.05832)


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


def drawn(rng: np.random.Generator, index: int) -> tuple[Event, Event, Truth, dict]:
    """An event without and with its glitch, the source, and some facts about the glitch."""
    detectors = NETWORKS[index % 2]
    event, truth = detections(detectors).draw(rng)
    event = replace(event, trigger=replace(event.trigger, singles={}))
    glitch = Glitches().draw(detectors, rng)
    facts = asdict(glitch) | {"signal": truth.snr[glitch.detector]}
    return event, glitch.added_to(event, rng), truth, facts


def judged(found: Localization, clean: Localization, truth: Truth | None = None) -> dict:
    off = abs(found.skymap.distmean - clean.skymap.distmean) / clean.skymap.diststd
    source = truth and truth.source
    return {
        "right": bool(compared(found, clean)["held99"] >= 0.8 and off <= 2),
        "warnings": sorted(set(found.warning_codes) - set(clean.warning_codes)),
        "level": source and score(found.skymap, source.ra, source.dec, source.distance).searched_prob,
        "area": found.skymap.area(0.9) / clean.skymap.area(0.9),
        "removed": [each["treatment"] for each in found.glitches],
    }


def glitchy_event(preset: str | None, fit: bool, rng: np.random.Generator, index: int) -> dict:
    event, spoilt, truth, facts = drawn(rng, index)
    try:
        found = run(spoilt, preset, fit)
    except InputError:
        return facts | {"right": False, "warnings": ["refused"], "level": 1.0, "area": np.inf, "removed": []}
    return facts | judged(found, run(event, preset), truth)


def bayestar_event(rng: np.random.Generator, index: int) -> dict:
    """Our plain map with BAYESTAR's factor stands in for its map of the clean data, which halves the cost."""
    event, spoilt, truth, facts = drawn(rng, index)
    clean = localize(event, load_settings(None, {"prior": {"rescale_loglikelihood": 0.83}}))
    with tempfile.TemporaryDirectory() as work:
        return facts | judged(replace(clean, skymap=bayestar(spoilt, Path(work))), clean, truth)


def real_glitch(times: np.ndarray, rate: float) -> np.ndarray:
    """The strain within 0.1 s of the glitch, with its noise, at these seconds from its middle."""
    strain = read_event(*case_files("GW170817")).strain["L1"]
    samples = sosfiltfilt(butter(8, 15, "high", fs=strain.rate, output="sos"), strain.samples)
    samples = resample_poly(samples, round(rate), round(strain.rate))
    index = np.round((times + (REAL_GLITCH_NS - strain.start_ns) / 1e9) * rate).astype(int)
    return samples.take(index, mode="clip") * np.sin(np.pi / 2 * np.clip(2 - 20 * np.abs(times), 0, 1)) ** 2


def transplanted(name: str, event: Event, rng: np.random.Generator) -> tuple[Event, Event, dict]:
    """The event without and with the glitch, which lies as near to the merger as the simulated ones do."""
    offset, strain = Glitches().draw(("L1",), rng).time, event.strain["L1"]
    times = (strain.start_ns - event.trigger.gps_ns) / 1e9 + np.arange(len(strain.samples)) / strain.rate
    strain = replace(strain, samples=strain.samples + real_glitch(times - offset, strain.rate))
    facts = {"event": name, "detectors": " ".join(event.strain), "time": offset}
    return event, replace(event, strain={**event.strain, "L1": strain}), facts


def with_real_glitch(rng: np.random.Generator, index: int) -> tuple[Event, Event, dict]:
    require_data()
    name = sorted(path.parent.name for path in DATA.glob("catalogue/*/L1-psd.txt"))[index]
    return transplanted(name, read_event(*case_files(name, "catalogue")), rng)


def with_moved_glitch(rng: np.random.Generator, index: int) -> tuple[Event, Event, dict]:
    require_data()
    event, _, truth, _ = drawn(rng, index)
    return transplanted(f"{truth.template.mass1:.0f} + {truth.template.mass2:.0f}", event, rng)


def real_event(make: Callable, rng: np.random.Generator, index: int) -> dict:
    event, spoilt, facts = make(rng, index)
    try:
        found = run(spoilt, "online")
    except InputError:
        return facts | {"right": False, "warnings": ["refused"], "area": np.inf, "removed": []}
    return facts | judged(found, run(event, "online"))


def real(rows: list[dict]) -> bool:
    columns = "Detectors", "Seconds from the trigger", "Treatment", "Right", "Area over the clean one"
    heading("GW170817's glitch on other events", "Event", *columns, "New warnings")
    for each in rows:
        treatment, warnings = (" ".join(sorted(set(each[key]))) for key in ("removed", "warnings"))
        figures = f"{each['time']:+.3f}", treatment, each["right"], f"{each['area']:.2f}"
        row(each["event"], each["detectors"], *figures, warnings)
    return sum(each["right"] for each in rows) >= 0.9 * len(rows)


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


def cost_event(rng: np.random.Generator, index: int) -> dict:
    """One run of each clean case with wavelets and one without, and the same for one event with a glitch."""
    require_data()
    event, spoilt = drawn(rng, index)[:2]
    with tempfile.TemporaryDirectory() as work:

        def seconds(case: str, fit: str) -> float:
            flags = (
                *data_flags(case),
                "--set",
                f"conditioning.fit_glitches={fit}",
                "-o",
                Path(work, "map.fits"),
            )
            return measure([BIN / "fastsky", "localize", case_files(case)[0], *flags]).seconds

        order = ("true", "false")[:: 1 - 2 * (index % 2)]
        times = {case: {fit: seconds(case, fit) for fit in order} for case in CLEAN_CASES}
    real = with_real_glitch(rng, index % 10)[:2]
    return {case: each["true"] / each["false"] for case, each in times.items()} | {
        name: timed(after) - timed(before)
        for name, (before, after) in (("simulated", (event, spoilt)), ("real", real))
    }


def timed(event: Event) -> float:
    started = time.perf_counter()
    with suppress(InputError):
        localize(event)
    return time.perf_counter() - started


def cost(rows: list[dict]) -> bool:
    ratios = {case: np.median([each[case] for each in rows]) for case in CLEAN_CASES}
    heading("A whole plain run on clean data", "Case", "With wavelets over without, median")
    for case, ratio in ratios.items():
        row(case, f"{ratio:.3f}")
    extra = {name: [each[name] for each in rows] for name in ("simulated", "real")}
    heading("Seconds that a glitch adds", "Glitch", "Median", "Most")
    for name, own in extra.items():
        row(name, f"{np.median(own):.2f}", f"{max(own):.2f}")
    return max(ratios.values()) <= 1.05 and max(map(max, extra.values())) <= 1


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
    "bayestar": (bayestar_event, partial(glitchy, "BAYESTAR"), 30),
    "real": (partial(real_event, with_real_glitch), real, 10),
    "moved": (partial(real_event, with_moved_glitch), real, 30),
    "cost": (cost_event, cost, 40),
    "clean": (clean_event, clean, 600),
}

if __name__ == "__main__":
    sys.exit(main(__doc__, STUDIES, "out/glitches"))
