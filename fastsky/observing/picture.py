"""One picture of a map: its warnings, the sky, a zoom, the distance, the SNR series and the source."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from fastsky.core.advice import advice, gravest_first, verdict
from fastsky.core.arrays import Reals
from fastsky.files.text import shortened
from fastsky.io.products.fits import utc
from fastsky.localization import Localization
from fastsky.observing import source_panels
from fastsky.observing.canvas import no_downloads
from fastsky.observing.marks import Mark
from fastsky.observing.regions import Regions
from fastsky.observing.sky_panels import Box, Sky, all_sky_panel, contour_legend, zoom_panel
from fastsky.observing.zoom import choose_zoom
from fastsky.skymap.skymap import SkyMap
from fastsky.source.parameters import source_parameters

Panel = Callable[[Any], None]  # draws itself on the axes that it is given
_STYLE: dict[Any, Any] = {"font.size": 11, "axes.titlesize": 11, "legend.frameon": False}
_BANNERS = {"bad": ("#a51111", "#fde8e8"), "caution": ("#7a4e00", "#fff4d6")}  # the ink, and the paper
_WIDTH, _ROW, _LINE = 12.4, 3.0, 0.22  # inches: the picture, a row of panels, a line of the banner


@dataclass(frozen=True)
class Annotations:
    """What a picture shows beside the map. Whatever is missing is left out."""

    name: str | None = None
    gps_ns: int | None = None
    detectors: Sequence[str] = ()
    snr: Mapping[str, float] = field(default_factory=dict)
    snr_times: Reals | None = None  # (time,), seconds from the trigger
    snr_series: Mapping[str, Reals] = field(default_factory=dict)  # |z(t)| by detector
    warning_codes: Sequence[str] = ()
    marks: Sequence[Mark] = ()
    source: Mapping[str, Reals] = field(default_factory=dict)  # see `source_parameters`
    properties: Mapping[str, float] = field(default_factory=dict)  # and classes, where masses were measured


def annotations_of(localization: Localization, name: str | None) -> Annotations:
    """`name` serves if the trigger has none."""
    measured = "no-signal" not in localization.warning_codes  # otherwise the samples are the prior's
    source = localization.source if measured else {}
    return Annotations(
        localization.trigger.name or name,
        localization.trigger.gps_ns,
        localization.detectors,
        localization.snr,
        localization.snr_times,
        dict(zip(localization.detectors, np.abs(localization.snr_series), strict=True)),
        localization.warning_codes,
        list(map(candidate_mark, localization.counterparts)),
        source_parameters(localization.samples, localization.template) if measured else {},
        source.get("classification", {}) | source.get("properties", {}),
    )


def candidate_mark(counterpart: Mapping[str, Any]) -> Mark:
    ra, dec = counterpart["ra_deg"], counterpart["dec_deg"]
    return Mark(counterpart.get("name") or f"{ra:.2f}, {dec:+.2f}", math.radians(ra), math.radians(dec))


def localization_picture(localization: Localization, format: str, name: str | None = None) -> bytes:
    return picture_bytes(partial(draw, localization.skymap, annotations_of(localization, name)), format)


@contextmanager
def drawing() -> Iterator[None]:
    """Our own style, whatever the user's, and no downloads."""
    with no_downloads(), matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # an event's name in another script
        yield


def picture_bytes(make: Callable[[], Figure], format: str) -> bytes:
    buffer = io.BytesIO()
    with drawing():
        make().savefig(buffer, format=format)
    return buffer.getvalue()


def draw(skymap: SkyMap, notes: Annotations) -> Figure:
    regions = Regions(skymap)
    sky = Sky(regions, choose_zoom(regions), notes.marks)
    rows = [list(row.values()) for row in (signal_panels(skymap, notes), mass_panels(notes)) if row]
    headings = shortened(notes.name or "", 60) or "Sky localization", _subtitle(notes)
    return lay_out(sky, headings, {"": notes.warning_codes}, rows)


def lay_out(
    sky: Sky,
    headings: tuple[str, str],
    codes: Mapping[str, Sequence[str]],
    rows: Sequence[Sequence[Panel]] = (),
    names: Sequence[str] = ("", ""),
) -> Figure:
    """From the top: the headings, a banner for each map that has warnings, the sky, and rows of panels.

    `codes` are the warnings' by the name of their map, and `names` go in the legend. Lengths are in inches.
    """
    banners = [(verdict(given).level, _banner_lines(name, given)) for name, given in codes.items() if given]
    base = 0.1 + _ROW * len(rows) + 0.25 * bool(sky.other)
    sky_width = 7.2 if sky.zoom else 9.0
    height = base + sky_width / 2 + 1.75 + sum(_LINE * len(lines) + 0.25 for _, lines in banners)
    figure = Figure(figsize=(_WIDTH, height), dpi=150)

    def box(left: float, bottom: float, wide: float, high: float) -> Box:
        return left / _WIDTH, bottom / height, wide / _WIDTH, high / height

    left = 0.7 if sky.zoom else (_WIDTH - sky_width) / 2
    contour_legend(all_sky_panel(figure, box(left, base + 0.6, sky_width, sky_width / 2), sky), sky, names)
    if sky.zoom:
        zoom_panel(figure, box(8.95, base + 0.65, 3.2, 3.2), sky)
    for level, panels in enumerate(reversed(rows)):
        wide = (_WIDTH - 0.25) / max(len(panels), 2)
        for index, panel in enumerate(panels):
            left = (index + (len(panels) == 1) / 2) * wide
            panel(figure.add_axes(box(left + 0.95, 0.6 + _ROW * level, wide - 0.95, 2.1)))

    write = partial(figure.text, transform=figure.dpi_scale_trans, parse_math=False)
    write(_WIDTH / 2, height - 0.4, headings[0], size=16, ha="center")
    write(_WIDTH / 2, height - 0.7, headings[1], ha="center", color="0.25")
    top = height - 0.85
    for kind, lines in banners:
        (ink, paper), high = _BANNERS[kind], _LINE * len(lines) + 0.15
        left, bottom, wide, share = box(0.25, top - high, _WIDTH - 0.5, high)
        figure.add_artist(Rectangle((left, bottom), wide, share, facecolor=paper, edgecolor=ink, zorder=0))
        for number, line in enumerate(lines, start=1):
            write(0.4, top - _LINE * number, line, color=ink, weight="bold" if number == 1 else "normal")
        top -= high + 0.1
    return figure


def _banner_lines(name: str, codes: Sequence[str]) -> list[str]:
    told = (f"{code}: {' '.join(advice(code))}" for code in gravest_first(codes))
    lines = [line for text in told for line in textwrap.wrap(text, 135, subsequent_indent="    ")]
    return [f"{name}: " * bool(name) + verdict(codes).words, *lines]


def signal_panels(skymap: SkyMap, notes: Annotations) -> dict[str, Panel]:
    """By what each shows."""
    panels: dict[str, Panel] = {}
    if np.isfinite(skymap.distmean):
        panels["Distance"] = partial(source_panels.distance_panel, skymap)
    if notes.source:
        panels["Distance and inclination"] = partial(source_panels.orientation_panel, notes.source)
    if notes.snr_times is not None:
        panels["SNR series"] = partial(source_panels.snr_panel, notes.snr_times, notes.snr_series, notes.snr)
    return panels


def mass_panels(notes: Annotations) -> dict[str, Panel]:
    if not notes.properties:
        return {}
    return {
        "Masses": partial(source_panels.mass_panel, notes.source),
        "Effective spin": partial(source_panels.spin_panel, notes.source),
        "Kind of source": partial(source_panels.property_panel, notes.properties),
    }


def utc_text(gps_ns: int) -> str:
    return utc(gps_ns)[0][:-4].replace("T", " ") + " UTC"


def _subtitle(notes: Annotations) -> str:
    parts = [", ".join(notes.detectors)] if notes.detectors else []
    if notes.gps_ns is not None:
        parts.insert(0, utc_text(notes.gps_ns))
    if notes.snr:
        parts.append(f"network SNR {np.linalg.norm(list(notes.snr.values())):.1f}")
    return "   |   ".join(parts)
