"""The panels that show the sky, on ligo.skymap's axes."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from scipy.ndimage import gaussian_filter

from fastsky.core.arrays import Integers, Reals
from fastsky.core.detectors import unit_vectors
from fastsky.io.products.summary import rounded
from fastsky.observing.regions import Regions
from fastsky.skymap.skymap import SkyMap

with warnings.catch_warnings(action="ignore"):  # its own deprecations are nothing a user can act on
    import ligo.skymap.plot  # noqa: F401 (registers the projections and the colour map)

Box = tuple[float, float, float, float]  # left, bottom, width and height, as shares of the figure
Marks = Sequence[tuple[float, float]]
_CONTOURS: dict[float, dict[str, Any]] = {0.5: {"ls": "--", "lw": 0.9}, 0.9: {"ls": "-", "lw": 0.9}}
_LARGEST_ZOOMED_AREA = 1000.0  # square degrees
_WIDEST_ZOOM = 35.0  # degrees from the centre


@dataclass(frozen=True)
class Zoom:
    centre: SkyCoord
    radius: float  # degrees
    title: str


def choose_zoom(regions: Regions) -> Zoom | None:
    """A view of a small 90% region, or of its main mode if the parts lie far apart."""
    if regions.skymap.area(0.9) > _LARGEST_ZOOMED_AREA:
        return None
    modes = regions.modes(0.9)
    main = modes[0]
    centre, radius = _enclosing_circle(regions, main.cells)
    # Take in other modes while the main one stays large in the frame.
    cells, held, limit = main.cells, main.probability, min(_WIDEST_ZOOM, 3 * radius)
    for mode in modes[1:50]:
        wider = _enclosing_circle(regions, joined := np.concatenate([cells, mode.cells]))
        if wider[1] <= (limit if mode.probability > 0.005 else 1.1 * radius):
            (centre, radius), cells, held = wider, joined, held + mode.probability
    if radius > _WIDEST_ZOOM:
        return None
    return Zoom(centre, 1.25 * radius, "" if held > 0.885 else f"Main part: {held:.0%} of the probability")


def _enclosing_circle(regions: Regions, cells: Integers) -> tuple[SkyCoord, float]:
    """Nearly the smallest: centred between the two cells farthest apart. The radius is in degrees."""
    points = unit_vectors(*regions.centres(cells))
    end = points[np.argmin(points @ points[0])]
    x, y, z = middle = end + points[np.argmin(points @ end)]
    cosine = (points @ middle).min() / max(float(np.linalg.norm(middle)), 1e-12)
    radius = np.degrees(np.arccos(np.clip(cosine, -1, 1))) + np.sqrt(regions.areas[cells].max())
    return SkyCoord(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), unit="rad"), float(radius)


def all_sky_panel(figure: Figure, box: Box, regions: Regions, zoom: Zoom | None, marks: Marks) -> Any:
    axes: Any = figure.add_axes(box, projection="astro hours mollweide")
    _paint(axes, regions, 1400, marks)
    axes.coords[0].set_ticks(np.arange(3, 24, 3) * units.hourangle)
    axes.coords[0].set_major_formatter("hh")
    axes.coords[0].set_ticklabel(size=9, path_effects=[withStroke(linewidth=2, foreground="w", alpha=0.8)])
    axes.coords[1].set_ticks(spacing=30 * units.deg)
    if zoom and zoom.radius < 20:
        # A small region is easily missed on the whole sky.
        turns = np.linspace(0, 360, 181) * units.deg
        ring = zoom.centre.directional_offset_by(turns, max(zoom.radius, 5) * units.deg)
        axes.plot_coord(ring, color="C0", lw=1)
    return axes


def zoom_panel(figure: Figure, box: Box, regions: Regions, zoom: Zoom, marks: Marks) -> None:
    radius = zoom.radius * units.deg
    axes: Any = figure.add_axes(box, projection="astro degrees zoom", center=zoom.centre, radius=radius)
    _paint(axes, regions, 500, marks)
    for coordinate, side, label in zip(axes.coords, "bl", ("Right ascension", "Declination"), strict=True):
        coordinate.set_major_formatter("d" if zoom.radius > 2 else "d.d" if zoom.radius > 0.2 else "d.dd")
        coordinate.set_ticks(number=4)
        coordinate.set_ticklabel(size=9, exclude_overlapping=True)
        coordinate.set_ticklabel_position(side)
        coordinate.set_axislabel(label, minpad=0.6)
        coordinate.set_axislabel_position(side)
    axes.set_title(zoom.title)


def contour_legend(axes: Any, skymap: SkyMap) -> None:
    lines = [
        Line2D([], [], color="k", label=f"{level:.0%}: {rounded(skymap.area(level))} deg²", **style)
        for level, style in _CONTOURS.items()
    ]
    axes.legend(handles=lines, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, fontsize=12)


def _paint(axes: Any, regions: Regions, columns: int, marks: Marks) -> None:
    """Look the map up under each pixel, so that a fine map never has to be flattened."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    rows = round(columns * (top - bottom) / (right - left))
    x = left + (right - left) * (np.arange(columns) + 0.5) / columns
    y = bottom + (top - bottom) * (np.arange(rows) + 0.5) / rows
    world = np.radians(axes.wcs.pixel_to_world_values(*np.meshgrid(x, y)))
    on_sky = np.isfinite(world).all(axis=0)
    cells = regions.find(*np.where(on_sky, world, 0))
    density = _without_steps(regions.skymap.probdensity[cells], cells, on_sky, regions)
    image = np.ma.masked_array(density, ~on_sky)
    peak = regions.skymap.probdensity[regions.cells(0.01)[-1]]
    axes.imshow(image, extent=(left, right, bottom, top), origin="lower", cmap="cylon", vmin=0, vmax=peak)
    for level, style in _CONTOURS.items():
        threshold = regions.skymap.probdensity[regions.cells(level)[-1]]
        if image.min() < threshold < image.max():
            axes.contour(x, y, image, [threshold], colors="k", linestyles=style["ls"], linewidths=style["lw"])
    axes.grid(color="0.6", lw=0.4, alpha=0.7)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    for ra, dec in marks:
        star = SkyCoord(ra, dec, unit="rad")
        axes.plot_coord(star, "*", color="#00a0ff", mec="w", mew=0.6, ms=13 if rows == columns else 8)


def _without_steps(density: Reals, cells: Integers, on_sky: np.ndarray, regions: Regions) -> Reals:
    """Blur by under half a cell at the 90% contour, which would otherwise trace each cell's corners."""
    edge = regions.cells(0.92)[len(regions.cells(0.88)) - 1 :]
    pixels = np.bincount(cells[on_sky], minlength=len(regions.levels))[edge]
    width = 0.45 * np.sqrt(np.median(pixels[pixels > 0])) if pixels.any() else 0
    weight = gaussian_filter(on_sky.astype(float), width)
    return gaussian_filter(density * on_sky, width) / np.maximum(weight, 1e-9)
