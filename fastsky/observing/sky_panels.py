"""The panels that show the sky, on ligo.skymap's axes."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter

from fastsky.core.arrays import Integers, Reals
from fastsky.io.products.summary import rounded
from fastsky.observing.marks import Mark, draw_marks
from fastsky.observing.regions import Regions
from fastsky.observing.zoom import ZoomView
from fastsky.skymap.skymap import SQUARE_DEGREES

with warnings.catch_warnings(action="ignore"):  # its own deprecations are nothing a user can act on
    import ligo.skymap.plot  # noqa: F401 (registers the projections and the colour map)

Box = tuple[float, float, float, float]  # left, bottom, width and height, as shares of the figure
OWN_COLOUR, OTHER_COLOUR = "k", "#0060d0"
_CONTOURS = {0.5: "--", 0.9: "-"}
_TICK_STEPS = [step * 10.0**power for power in range(-6, 1) for step in (1, 2, 5)] + [10, 15, 30]  # degrees
_BACKING = {"boxstyle": "round,pad=0.15", "facecolor": "w", "alpha": 0.8, "lw": 0}


@dataclass(frozen=True)
class Sky:
    """What the sky panels show."""

    regions: Regions
    zoom: ZoomView | None
    marks: Sequence[Mark] = ()
    other: Regions | None = None  # a second map, drawn by its contours alone


def all_sky_panel(figure: Figure, box: Box, sky: Sky) -> Any:
    axes: Any = figure.add_axes(box, projection="astro hours mollweide")
    axes.coords[0].set_ticks(np.arange(3, 24, 3) * units.hourangle)
    axes.coords[1].set_ticks(spacing=30 * units.deg)
    _paint(axes, sky)
    _label_whole_sky(axes, sky)
    zoom = sky.zoom
    if zoom and zoom.radius < 20:  # a small region is easily missed on the whole sky
        turns = np.linspace(0, 360, 181) * units.deg
        ring = zoom.centre.directional_offset_by(turns, max(zoom.radius, 5) * units.deg)
        x, y = axes.wcs.world_to_pixel_values(ring.ra.deg, ring.dec.deg)
        seams = np.flatnonzero(np.abs(np.diff(ring.ra.deg)) > 180) + 1  # lift the pen across RA 0
        axes.plot(np.insert(x, seams, np.nan), np.insert(y, seams, np.nan), color="#1b9e77", lw=1)
    # The zoom has more room for the names of what it shows.
    zoomed = [zoom and zoom.centre.separation(_place(mark)).deg < zoom.radius for mark in sky.marks]
    draw_marks(
        axes, [mark._replace(name="") if z else mark for mark, z in zip(sky.marks, zoomed, strict=True)], 9
    )
    return axes


def _place(mark: Mark) -> SkyCoord:
    return SkyCoord(mark.ra, mark.dec, unit="rad")


def _label_whole_sky(axes: Any, sky: Sky) -> None:
    """astropy's own labels run into the outline, and are lost on a dark map."""
    for coordinate in axes.coords:
        coordinate.set_ticklabel_visible(False)
        coordinate.set_ticks_visible(False)
    style = {"textcoords": "offset points", "size": 9, "annotation_clip": False}
    for hour in range(3, 24, 3):
        _label_inside(axes, sky, f"{hour}h", 15 * hour, 0, 4 * np.pi * SQUARE_DEGREES)
    for dec in range(-60, 61, 30):
        place, up = axes.wcs.world_to_pixel_values(359.999, dec), dec / 10
        axes.annotate(_degrees(dec), place, (-4, up), ha="right", va="center", **style)


def _label_inside(axes: Any, sky: Sky, text: str, ra: float, dec: float, view: float) -> None:
    """A label on the map itself, unless it would hide a piece of a 90% region that is small in the view.

    `view` is the panel's area in square degrees.
    """
    axes.apply_aspect()
    place = axes.wcs.world_to_pixel_values(ra, dec)
    if not axes.viewLim.expanded(1, 0.88).contains(*place):
        return
    label = axes.text(*place, text, size=9, ha="center", va="center", bbox=_BACKING)
    (left, bottom), (right, top) = axes.transData.inverted().transform(label.get_window_extent().padded(6))
    under = axes.wcs.pixel_to_world_values(
        *np.meshgrid(np.linspace(left, right, 40), np.linspace(bottom, top, 20))
    )
    for regions in filter(None, (sky.regions, sky.other)):
        if (
            regions.skymap.area(0.9) < view / 4
            and regions.levels[regions.find(*np.radians(under))].min() < 0.9
        ):
            label.set_visible(False)


def zoom_panel(figure: Figure, box: Box, sky: Sky) -> None:
    zoom = sky.zoom
    assert zoom is not None
    radius = zoom.radius * units.deg
    axes: Any = figure.add_axes(box, projection="astro degrees zoom", center=zoom.centre, radius=radius)
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    # Beyond a pole the meridians are not the region's, so they are labelled on the edge towards the equator.
    side, edge = ("t", top) if zoom.centre.dec.deg < -30 else ("b", bottom)
    along = np.linspace(0, 1, 50)
    ra = axes.wcs.pixel_to_world_values(left + (right - left) * along, edge)[0]
    dec = axes.wcs.pixel_to_world_values(left, bottom + (top - bottom) * along)[1]
    _label_edge(axes.coords[0], side, "Right ascension", np.ptp(np.unwrap(ra, period=360)))
    step = _label_edge(axes.coords[1], "l", "Declination", np.ptp(dec))
    _paint(axes, sky)
    if abs(dec[len(dec) // 2] - zoom.centre.dec.deg) > zoom.radius / 3:
        _label_parallels(axes, sky, zoom, step)
    draw_marks(axes, sky.marks, 13)
    if zoom.note:
        axes.text(0.5, 0.02, zoom.note, transform=axes.transAxes, ha="center", size=9, bbox=_BACKING)


def _label_parallels(axes: Any, sky: Sky, zoom: ZoomView, step: float) -> None:
    """Near a pole they bend so much that the edge's labels would mislead. Label them down the middle."""
    axes.coords[1].set_ticklabel_visible(False)
    axes.coords[1].set_ticks_visible(False)
    axes.text(-0.05, 0.5, "Declination", transform=axes.transAxes, rotation=90, ha="right", va="center")
    for dec in step * np.arange(1 - round(90 / step), round(90 / step)):
        _label_inside(axes, sky, _degrees(dec), zoom.centre.ra.deg, dec, (2 * zoom.radius) ** 2)


def _degrees(value: float) -> str:
    return f"{value:g}°".replace("-", "−")


def _label_edge(coordinate: Any, side: str, label: str, span: float) -> float:
    """At least two ticks along an edge that spans this many degrees. Returns the step between them."""
    step = max((step for step in _TICK_STEPS if step < span / 2.2), default=_TICK_STEPS[0])
    coordinate.set_major_formatter(("d." + "d" * -math.floor(math.log10(step) + 1e-9)).rstrip("."))
    coordinate.set_ticks(spacing=step * units.deg)
    coordinate.set_ticks_position(side)
    coordinate.set_ticklabel(size=9, exclude_overlapping=True)
    coordinate.set_ticklabel_position(side)
    coordinate.set_axislabel(label, minpad=0.8)
    coordinate.set_axislabel_position(side)
    return step


def contour_legend(axes: Any, sky: Sky, names: Sequence[str] = ("", "")) -> None:
    """`names` tell two maps apart."""
    lines = [
        Line2D([], [], color=colour, ls=style, lw=0.9, label=f"{name} {level:.0%}: {area} deg²".strip())
        for regions, colour, name in zip(
            (sky.regions, sky.other), (OWN_COLOUR, OTHER_COLOUR), names, strict=True
        )
        for level, style in _CONTOURS.items()
        if regions and (area := rounded(regions.skymap.area(level)))
    ]
    legend = axes.legend(handles=lines, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, fontsize=11)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _paint(axes: Any, sky: Sky) -> None:
    """Look the map up under each pixel, so that a fine map never has to be flattened."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    columns = round(axes.get_position(original=True).width * axes.figure.bbox.width)
    rows = round(columns * (top - bottom) / (right - left))
    x = left + (right - left) * (np.arange(columns) + 0.5) / columns
    y = bottom + (top - bottom) * (np.arange(rows) + 0.5) / rows
    world = np.radians(axes.wcs.pixel_to_world_values(*np.meshgrid(x, y)))
    on_sky = np.isfinite(world).all(axis=0)
    for regions, colour in ((sky.regions, OWN_COLOUR), (sky.other, OTHER_COLOUR)):
        if regions is None:
            continue
        cells, density = regions.find(*np.where(on_sky, world, 0)), regions.skymap.probdensity
        image = np.ma.masked_array(_without_steps(density[cells], cells, on_sky, regions), ~on_sky)
        if regions is sky.regions:
            peak = density[regions.cells(0.01)[-1]]
            axes.imshow(
                image, extent=(left, right, bottom, top), origin="lower", cmap="cylon", vmin=0, vmax=peak
            )
        for level, style in _CONTOURS.items():
            threshold = density[regions.cells(level)[-1]]
            if image.min() < threshold < image.max():
                axes.contour(x, y, image, [threshold], colors=colour, linestyles=style, linewidths=0.9)
    axes.grid(color="0.6", lw=0.4, alpha=0.7)
    axes.set(xlim=(left, right), ylim=(bottom, top))


def _without_steps(density: Reals, cells: Integers, on_sky: np.ndarray, regions: Regions) -> Reals:
    """Blur by under half a cell at the 90% contour, which would otherwise trace each cell's corners."""
    edge = regions.cells(0.92)[len(regions.cells(0.88)) - 1 :]
    pixels = np.bincount(cells[on_sky], minlength=len(regions.levels))[edge]
    width = 0.45 * np.sqrt(np.median(pixels[pixels > 0])) if pixels.any() else 0
    weight = gaussian_filter(on_sky.astype(float), width)
    return gaussian_filter(density * on_sky, width) / np.maximum(weight, 1e-9)
