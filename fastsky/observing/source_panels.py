"""The panels below the sky. Each draws itself on the axes that it is given."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from fastsky.core.arrays import Reals
from fastsky.io.products.summary import rounded
from fastsky.observing.volumes import Volumes
from fastsky.skymap.skymap import SkyMap
from fastsky.source.parameters import interval

COLOUR = "#c8501e"
DETECTOR_COLOURS = {"H1": "#ee0000", "L1": "#4ba6ff", "V1": "#9b59b6", "K1": "#ffb200"}  # as is customary
_BINS = 60


def distance_panel(skymap: SkyMap, axes: Any) -> None:
    distances, density, below = Volumes(skymap).distance_curve()
    low, median, high = np.interp([0.05, 0.5, 0.95], below, distances)
    inside = np.linspace(low, high, 200)
    axes.plot(distances, density, color=COLOUR)
    axes.vlines(median, 0, np.interp(median, distances, density), color=COLOUR, lw=0.8, ls=":")
    axes.fill_between(inside, np.interp(inside, distances, density), color=COLOUR, alpha=0.25, lw=0)
    shown = np.flatnonzero(density > 1e-3 * density.max())  # the curve comes down to the axis at both ends
    ends = distances[np.clip(shown[[0, -1]] + [-1, 1], 0, len(distances) - 1)]
    axes.set(xlim=ends, ylim=(0, 1.08 * density.max()), yticks=[])
    axes.set(xlabel="Luminosity distance (Mpc)", ylabel="Probability density")
    axes.locator_params("x", nbins=5)
    axes.set_title(f"90%: {rounded(low)} to {rounded(high)} Mpc, median {rounded(median)}", size=9)


def snr_panel(times: Reals, series: Mapping[str, Reals], snr: Mapping[str, float], axes: Any) -> None:
    """`series` is |z(t)| by detector, at `times` in seconds from the trigger."""
    times = 1e3 * np.asarray(times)
    spare = iter(["0.3", "C2", "C5", "C8", "C9", "C6"])
    for name, values in series.items():
        label = f"{name}: {snr[name]:.1f}" if name in snr else name
        axes.plot(times, values, lw=1.2, color=DETECTOR_COLOURS.get(name) or next(spare, None), label=label)
    rows = -(-len(series) // 3)
    top = (1.08 + 0.2 * rows) * max(values.max() for values in series.values())
    axes.set(xlim=times[[0, -1]], ylim=(0, top), xlabel="Time from the trigger (ms)", ylabel="SNR")
    axes.locator_params("x", nbins=6)
    axes.legend(loc="upper center", ncols=3, fontsize=9, columnspacing=1, handlelength=1, handletextpad=0.5)


def orientation_panel(parameters: Mapping[str, Reals], axes: Any) -> None:
    distance = parameters["distance"]
    low, high = _span(distance, margin=0.1)
    _regions(axes, np.degrees(parameters["theta_jn"]), distance, [(0, 180), (max(low, 0), high)])
    axes.set_title("50% (dark) and 90% regions", size=9)
    axes.set(xlabel="Inclination (deg)", ylabel="Distance (Mpc)", xticks=range(0, 181, 45))


def mass_panel(parameters: Mapping[str, Reals], axes: Any) -> None:
    first, second = parameters["mass1"], parameters["mass2"]
    axes.plot(first, second, ".", ms=1.5, color=COLOUR, alpha=0.08, rasterized=True)
    axes.set(xlim=_span(first), ylim=_span(second))
    axes.set(xlabel=r"Source mass 1 (M$_\odot$)", ylabel=r"Source mass 2 (M$_\odot$)")
    axes.locator_params("x", nbins=6)
    axes.set_title(f"{_quoted(first, '.3g')} and {_quoted(second, '.3g')}", size=9)


def spin_panel(parameters: Mapping[str, Reals], axes: Any) -> None:
    spin = parameters["chi_eff"]
    axes.hist(spin, 25, range=_span(spin), histtype="stepfilled", facecolor=(COLOUR, 0.25), edgecolor=COLOUR)
    axes.set(xlim=_span(spin), xlabel="Effective spin", ylabel="Probability density", yticks=[])
    axes.locator_params("x", nbins=5)
    axes.set_title(_quoted(spin, "z.2f"), size=9)


def property_panel(properties: Mapping[str, float], axes: Any) -> None:
    """A bar for each class or property that is possible. The others are only named."""
    possible = {name: value for name, value in properties.items() if value >= 0.01}
    axes.barh(range(len(possible)), list(possible.values()), color=COLOUR, alpha=0.35)
    for row, (name, value) in enumerate(possible.items()):
        axes.text(0.02, row, f"{name} {value:.2f}", va="center", size=10)
    if others := ", ".join(name for name in properties if name not in possible):
        note = textwrap.fill(f"Below 0.01: {others}", 40)
        axes.text(0.02, 0.04, note, transform=axes.transAxes, size=9, color="0.3")
    rows = max(len(possible), 3) * (1.35 if others else 1)
    axes.set(xlim=(0, 1), ylim=(rows - 0.4, -0.6), yticks=[], xlabel="Probability")


def _regions(axes: Any, x: Reals, y: Reals, ranges: list[tuple[float, float]]) -> None:
    """The smallest regions that hold 50% and 90% of the samples, slightly smoothed."""
    counts, x_edges, y_edges = np.histogram2d(x, y, _BINS, ranges)
    density = gaussian_filter(counts, 1.0)
    ordered = np.sort(density.ravel())
    levels = np.unique(ordered[np.searchsorted(np.cumsum(ordered), np.array([0.1, 0.5]) * ordered.sum())])
    # Stretched by half a bin, so that a region which reaches a limit is drawn up to it.
    centres = [np.linspace(edges[0], edges[-1], _BINS) for edges in (x_edges, y_edges)]
    shades = [(COLOUR, 0.25), (COLOUR, 0.6)]
    axes.contourf(*centres, density.T, [*levels, 2 * density.max()], colors=shades[: len(levels)])
    axes.set(xlim=ranges[0], ylim=ranges[1])


def _span(values: Reals, margin: float = 0.05) -> tuple[float, float]:
    low, high = np.quantile(values, [0.001, 0.999])
    room = margin * (high - low) + 1e-6
    return low - room, high + room


def _quoted(values: Reals, form: str) -> str:
    """The median and the 90% interval."""
    median, low, high = interval(values).values()
    return f"{median:{form}} ({low:{form}} to {high:{form}})"
