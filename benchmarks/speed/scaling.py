"""The kernel's cost per call, and how a run's cost grows. Prints Markdown; wants an idle machine."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from benchmarks.harness import heading, row
from fastsky import Settings, Template, localize
from fastsky.conditioning.condition import condition
from fastsky.core.detectors import KNOWN_DETECTORS
from fastsky.marginals.build import build_target
from fastsky.sampler import compiled
from fastsky.sampler.adapt import adapt, next_job
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import CHAINS, Sums
from fastsky.sampler.problem import Problem
from fastsky.simulation.injection import simulate
from fastsky.waveforms.generate import duration

HLV = ("H1", "L1", "V1")
USUAL = Template(20, 15)


def best_of(count: int, work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(count):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def kernel_cost(template: Template, kernel: str) -> float:
    """Nanoseconds for one whole step of one chain, on one thread."""
    settings = Settings()
    event, _ = simulate(template, HLV, snr=15, seed=1)
    target = build_target(condition(event, settings.conditioning), {}, settings)
    job, tally = adapt(Problem.of(target, settings.prior), Engine.of(settings.sampler), 10_000)
    job = next_job(job, tally, 1.0, 20_000)
    engine = Engine.of(replace(settings.sampler, kernel=kernel, threads=1))
    sums, steps = Sums.empty(job.proposal), 256 if kernel == "numpy" else 4096
    return 1e9 * best_of(3, lambda: engine.advance(job, sums, steps, 64)) / (steps * CHAINS)


def growth(name: str, template: Template = USUAL, detectors: Sequence[str] = HLV, snr: float = 15) -> None:
    event, _ = simulate(template, detectors, snr=snr, seed=1)
    result = min((localize(event) for _ in range(3)), key=lambda run: run.seconds["total"])
    stages = (f"{1e3 * result.seconds[stage]:.0f}" for stage in ("precompute", "sample", "map"))
    row(name, *stages, f"{result.diagnostics['calls'] / 1e6:.1f}")


def main() -> None:
    logging.disable(logging.WARNING)
    heading("Nanoseconds for one step with three detectors", "Kernel", "Dominant mode", "Harmonics")
    for kernel in (*compiled.available(), "numpy"):
        templates = USUAL, replace(USUAL, approximant="IMRPhenomXHM")
        row(kernel, *(f"{kernel_cost(template, kernel):.0f}" for template in templates))

    heading("Growth, in ms", "Change from 20+15, HLV, SNR 15", "precompute", "sample", "map", "Million steps")
    growth("none")
    for snr in (50, 150):
        growth(f"SNR {snr}", snr=snr)
    sites = [*HLV, *(name for name in reversed(KNOWN_DETECTORS) if name not in HLV)]
    for count in (1, 2, 5, len(sites)):
        growth(f"detectors: {count}", detectors=sites[:count], snr=15 * (count / 3) ** 0.5)
    for f_low in (60, 30, 20, 12.5):
        stars = Template(1.4, 1.4, f_low=f_low)
        growth(f"1.4+1.4 for {duration(stars):.0f} s", stars)


if __name__ == "__main__":
    main()
