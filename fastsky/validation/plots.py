"""P-P plots and the distribution of searched areas."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

from fastsky.validation.report import Line, Row, column, tested


def _plain(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def plot_campaign(title: str, rows: Mapping[str, Sequence[Row]], lines: Sequence[Line], path: Path) -> None:
    """One curve per analysis. A grey band holds 95% of the chance scatter, for each event count."""
    keys = list({key: None for line in lines for key in line.p_values})
    height = 1 + len(keys) // 4
    figure = Figure(figsize=(12, 3.4 * height), layout="constrained")
    figure.suptitle(_plain(title))
    *panels, areas = (figure.add_subplot(height, 4, place + 1) for place in range(len(keys) + 1))
    levels = np.linspace(0, 1, 201)
    for axes, key in zip(panels, keys, strict=True):
        for count in {line.events for line in lines}:
            low, high = binom.interval(0.95, count, levels)
            axes.fill_between(levels, low / count, high / count, color="black", alpha=0.1, linewidth=0)
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.5)
        for line in (line for line in lines if key in line.p_values):
            label = f"{_plain(line.analysis)}: p = {line.p_values[key]:.2g}"
            found = rows[line.analysis]
            axes.ecdf(column(found, tested(found)[key]), label=label, linestyle="--" if line.control else "-")
        axes.set(xlim=(0, 1), ylim=(0, 1), xlabel=f"Searched probability, {key.replace('_', ' ')}")
        axes.legend(loc="upper left", fontsize=8, frameon=False)
    panels[0].set_ylabel("Share of sources")
    for line in lines:
        label = f"{_plain(line.analysis)}: {line.events} events"
        areas.ecdf(
            column(rows[line.analysis], "searched_area"), label=label, linestyle="--" if line.control else "-"
        )
    areas.set(xscale="log", xlabel="Searched area, deg²", ylim=(0, 1))
    areas.legend(loc="upper left", fontsize=8, frameon=False)
    figure.savefig(path, format="png", dpi=80)
