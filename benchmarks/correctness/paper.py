"""The four figures of Cornish's "Rapid and reliable sky localization of gravitational wave sources".

Writes paper-1.png to paper-4.png, and prints each of the paper's figures of merit beside ours.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click
import ligo.skymap.plot  # noqa: F401 (registers the projections)
import numpy as np
from astropy.coordinates import SkyCoord, angular_separation
from matplotlib.figure import Figure

from benchmarks.harness import heading, row
from benchmarks.skyplots import DPI, draw_map
from fastsky import FastLikelihood, Settings, load_settings, localize
from fastsky.conditioning.condition import condition
from fastsky.likelihood import direct
from fastsky.marginals.build import build_target
from fastsky.models.modes import fit_basis
from fastsky.models.precession import Expansion
from fastsky.sampler.chains import sample
from fastsky.sampler.problem import Problem
from fastsky.simulation.scene import load_scene
from fastsky.simulation.signal import Source, responses
from fastsky.validation.scores import score
from fastsky.waveforms.generate import polarisations

Rows = Iterator[tuple[str, str, str]]  # quantity, the paper's, ours
DRAWS = 2000
TERMS = 100


def cpu_seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    started = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - started) / repeats


def speed_ups(scene: str, repeats: int) -> tuple[float, float]:
    """CPU time of a direct call, less its waveform, over that of a compiled call and of a NumPy one."""
    event, truth = load_scene(scene).simulate()
    fast, source = FastLikelihood.from_event(event), asdict(truth.source)
    slow = cpu_seconds(lambda: direct.log_likelihood(fast.data, source), repeats)
    slow -= cpu_seconds(lambda: polarisations(fast.template, fast.data.band), repeats)
    many = source | {"ra": np.linspace(0, 2 * math.pi, 200_000)}
    vectorised = cpu_seconds(lambda: fast(**many)) / len(many["ra"])
    settings = load_settings(None, {"sampler": {"threads": 1, "effective_samples": 10_000_000}})
    target = build_target(fast.data, {}, settings)
    started = time.process_time()
    calls = sample(Problem.of(target, settings.prior), settings.sampler).calls
    return slow / ((time.process_time() - started) / calls), slow / vectorised


def likelihood_error(path: Path) -> Rows:
    event, truth = load_scene("paper").simulate()
    fast, rng = FastLikelihood.from_event(event), np.random.default_rng(1)
    # As in the paper, the sky position and the orientation follow the prior.
    draws = [asdict(replace(Source.draw(rng, 1), distance=truth.source.distance)) for _ in range(DRAWS)]
    exact = np.array([direct.log_likelihood(fast.data, draw) for draw in draws])
    error = fast(**{key: np.array([draw[key] for draw in draws]) for key in draws[0]}) - exact
    fraction = np.abs(error / exact)

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.hist(np.log10(fraction), bins=50)
    axes.set(xlabel="log$_{10}$ of the fractional error in ln L", ylabel=f"Draws, of {DRAWS}")
    figure.savefig(path, dpi=DPI)

    yield "Fractional error in ln L, median", "enough for SNR 100", f"{np.median(fraction):.1e}"
    yield "Largest error in ln L", "", f"{np.abs(error).max():.1e}"
    yield "Time step of C(t), s", "3e-5, linear", f"{fast.overlaps.grid.step:.1e}, cubic"
    for scene, label, repeats in (
        ("paper", "20+15 from 20 Hz", 200),
        ("neutron-stars", "1.5+1.3 from 30 Hz", 20),
    ):
        compiled, vectorised = speed_ups(scene, repeats)
        yield f"Speed-up, {label}", "1e4 to 1e5", f"{compiled:.1e} (kernel), {vectorised:.1e} (NumPy)"


def networks(path: Path) -> Rows:
    scene = load_scene("paper")
    settings = load_settings(None, {"sampler": {"effective_samples": 10_000_000, "threads": 1}})
    figure = Figure(figsize=(6, 9), layout="constrained")
    for count in (1, 2, 3):
        detectors = scene.network.detectors[:count]
        event, truth = replace(scene, network=replace(scene.network, detectors=detectors)).simulate()
        started = time.process_time()
        found = localize(event, settings)
        seconds = time.process_time() - started
        source = truth.source
        where = score(found.skymap, source.ra, source.dec, source.distance)
        axes = figure.add_subplot(3, 1, count, projection="astro degrees mollweide")
        draw_map(
            axes,
            found.skymap,
            f"{' '.join(detectors)}: 90% in {where.area90:,.0f} deg²",
            (source.ra, source.dec),
        )
        ours = f"{where.area90:,.0f} deg², source at {where.searched_prob:.0%}"
        yield f"{' '.join(detectors)}: 90% area", "not given", ours
    figure.savefig(path, dpi=DPI)
    yield "SNR in H1, L1, V1", "9.9, 8.9, 4.5", ", ".join(f"{snr:.1f}" for snr in truth.snr.values())
    yield "CPU time for 1e7 independent samples", "a few seconds", f"{seconds:.1f} s"


def precession(path: Path) -> Rows:
    event, truth = load_scene("precessing").simulate()
    data, source = condition(event, Settings().conditioning), truth.source
    basis, frequencies = fit_basis(data), data.band.frequencies
    mode = Expansion.of(basis, frequencies).modes[0]
    antenna = responses(source, ["H1"], data.gps_ns)[0, :2]
    seen = antenna @ basis.layout.coefficients(np.array(source.inclination), source.phase)
    live = mode.carrier != 0
    # The exact factor comes from LAL's own waveform at this view, and not from our basis.
    waveform = antenna @ np.array(polarisations(data.template, data.band, source.inclination, source.phase))
    exact, series = (
        each[live] / mode.carrier[live] for each in (waveform, seen @ mode.cut(TERMS).functions())
    )
    exact, series = exact / np.abs(exact).max(), series / np.abs(exact).max()

    figure = Figure(figsize=(6, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    worst = 0.0
    for label, part in (("F²", lambda z: np.abs(z) ** 2), ("F cos λ", np.real), ("F sin λ", np.imag)):
        upper.semilogx(frequencies[live], part(exact), label=label)
        lower.semilogx(frequencies[live], part(series) - part(exact), linewidth=0.7)
        worst = max(worst, np.abs(part(series) - part(exact)).max())
    upper.set(ylabel="Factor in H1, for a largest F of 1")
    upper.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    lower.set(xlabel="Frequency, Hz", ylabel=f"Error with {TERMS} terms")
    figure.savefig(path, dpi=DPI)
    yield f"Largest error with {TERMS} Chebyshev terms", "under 1%", f"{100 * worst:.1g}%"


def calibration(path: Path) -> Rows:
    event, truth = load_scene("paper-calibration").simulate()
    source, maps = truth.source, []
    centre = SkyCoord(source.ra, source.dec, unit="rad")
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    for panel, (title, marginalize) in enumerate((("Fixed", []), ("Marginalised", ["calibration"])), start=1):
        maps.append(localize(event, load_settings(None, {"model": {"marginalize": marginalize}})).skymap)
        axes = figure.add_subplot(
            1, 2, panel, projection="astro degrees zoom", center=centre, radius="25 deg"
        )
        draw_map(
            axes, maps[-1], f"{title} calibration: {maps[-1].area(0.9):.0f} deg²", (source.ra, source.dec)
        )
    figure.savefig(path, dpi=DPI)
    fixed, free = (each.area(0.9) for each in maps)
    ours = f"{fixed:.0f} to {free:.0f} ({free / fixed - 1:+.0%})"
    yield "90% area with calibration errors, deg²", "254 to 291 (+15%)", ours
    shift = math.degrees(angular_separation(*maps[0].peak(), *maps[1].peak()))
    yield "Shift of the peak, degrees", "2.5", f"{shift:.1f}"


@click.command(help=__doc__)
@click.option("-o", "--output", type=click.Path(path_type=Path), default="out/paper", show_default=True)
def main(output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    heading("The paper's figures of merit", "Figure", "Quantity", "Paper", "fastsky")
    for number, figure in enumerate((likelihood_error, networks, precession, calibration), start=1):
        for cells in figure(output / f"paper-{number}.png"):
            row(number, *cells)
    print(f"\nThe figures are in {output}.")


if __name__ == "__main__":
    main()
