"""The panels that are drawn from posterior samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from fastsky.core.arrays import Reals
from fastsky.source.parameters import interval

COLOUR = "#c8501e"
_BINS = 60


def orientation_panel(parameters: Mapping[str, Reals], axes: Any) -> None:
    distance = parameters["distance"]
    top = 1.1 * float(np.quantile(distance, 0.999))
    _regions(axes, np.degrees(parameters["theta_jn"]), distance, [(0, 180), (0, top)])
    axes.set(xlabel="Inclination (deg)", ylabel="Distance (Mpc)", xticks=range(0, 181, 45))


def mass_panel(parameters: Mapping[str, Reals], axes: Any) -> None:
    first, second = parameters["mass1"], parameters["mass2"]
    axes.plot(first, second, ".", ms=1.5, color=COLOUR, alpha=0.08, rasterized=True)
    axes.set(xlim=_span(first), ylim=_span(second))
    axes.set(xlabel=r"Source mass 1 (M$_\odot$)", ylabel=r"Source mass 2 (M$_\odot$)")
    axes.set_title(f"{_quoted(first, '.3g')} and {_quoted(second, '.3g')}", size=9)


def spin_panel(parameters: Mapping[str, Reals], axes: Any) -> None:
    spin = parameters["chi_eff"]
    axes.hist(spin, 25, range=_span(spin), histtype="stepfilled", facecolor=(COLOUR, 0.25), edgecolor=COLOUR)
    axes.set(xlim=_span(spin), xlabel="Effective spin", ylabel="Probability density", yticks=[])
    axes.set_title(_quoted(spin, "z.2f"), size=9)


def property_panel(properties: Mapping[str, float], axes: Any) -> None:
    bars = axes.bar(list(properties), list(properties.values()), color=COLOUR, alpha=0.6)
    axes.bar_label(bars, fmt="%.2f")
    axes.set(ylim=(0, 1.15), ylabel="Probability")
    axes.tick_params("x", labelsize=8)


def _regions(axes: Any, x: Reals, y: Reals, ranges: list[tuple[float, float]]) -> None:
    """The smallest regions that hold 50% and 90% of the samples, slightly smoothed."""
    counts, x_edges, y_edges = np.histogram2d(x, y, _BINS, ranges)
    density = gaussian_filter(counts, 1.0)
    ordered = np.sort(density.ravel())
    levels = np.unique(ordered[np.searchsorted(np.cumsum(ordered), np.array([0.1, 0.5]) * ordered.sum())])
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in (x_edges, y_edges)]
    shades = [(COLOUR, 0.25), (COLOUR, 0.6)]
    axes.contourf(*centres, density.T, [*levels, 2 * density.max()], colors=shades[: len(levels)])
    axes.set(xlim=ranges[0], ylim=ranges[1])


def _span(values: Reals) -> tuple[float, float]:
    low, high = np.quantile(values, [0.001, 0.999])
    margin = 0.05 * (high - low) + 1e-6
    return low - margin, high + margin


def _quoted(values: Reals, form: str) -> str:
    """The median and the 90% interval."""
    median, low, high = interval(values).values()
    return f"{median:{form}} ({low:{form}} to {high:{form}})"
