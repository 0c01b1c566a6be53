"""What the studies share for drawing and comparing maps."""

from typing import Any

import numpy as np
from ligo.skymap.postprocess import find_greedy_credible_levels

from fastsky.core.arrays import Reals
from fastsky.skymap import healpix
from fastsky.skymap.mesh import MAX_ORDER
from fastsky.skymap.skymap import SkyMap

DPI = 80


def flatten(skymap: SkyMap, order: int) -> Reals:
    """The probability in each NESTED pixel of one order."""
    own, index = healpix.split_uniq(skymap.uniq)
    starts = index << 2 * (MAX_ORDER - own)
    rank = np.argsort(starts)
    held = np.append(0, np.cumsum((skymap.probdensity * skymap.cell_areas)[rank]))
    edges = np.arange(12 * 4**order + 1) << 2 * (MAX_ORDER - order)
    return np.diff(np.interp(edges, np.append(starts[rank], edges[-1]), held))


def draw_contour(axes: Any, probability: Reals, **style: Any) -> None:
    """The edge of the 90% region."""
    axes.contour_hpx((find_greedy_credible_levels(probability), "ICRS"), nested=True, levels=[0.9], **style)


def draw_map(axes: Any, skymap: SkyMap, title: str, source: tuple[float, float]) -> None:
    probability = flatten(skymap, 8)
    axes.imshow_hpx((probability, "ICRS"), nested=True, cmap="cylon", vmin=0)
    draw_contour(axes, probability, colors="black", linewidths=0.5)
    marker = {"markersize": 12, "markerfacecolor": "none", "color": "tab:blue"}
    axes.plot(*np.degrees(source), "o", transform=axes.get_transform("world"), **marker)
    label(axes, title)


def label(axes: Any, title: str) -> None:
    axes.set_title(title, pad=10)
    axes.grid(alpha=0.3)
    for coordinate, name in zip(axes.coords, ("RA", "Dec"), strict=True):
        if "Zoom" in type(axes).__name__:
            coordinate.set_axislabel(name)
