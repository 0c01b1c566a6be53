"""One picture of a localization: the sky, a zoom, the distance, the SNR series and the source."""

import io
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from fastsky.core.arrays import Reals
from fastsky.files.text import printable
from fastsky.io.products.fits import utc
from fastsky.io.products.summary import rounded
from fastsky.localization import Localization
from fastsky.observing.canvas import no_downloads
from fastsky.observing.regions import Regions
from fastsky.observing.sky_panels import all_sky_panel, choose_zoom, contour_legend, zoom_panel
from fastsky.observing.source_panels import COLOUR, mass_panel, orientation_panel, property_panel, spin_panel
from fastsky.observing.volumes import Volumes
from fastsky.skymap.skymap import SkyMap
from fastsky.source.parameters import source_parameters

_STYLE: dict[Any, Any] = {"font.size": 11, "axes.titlesize": 11, "legend.frameon": False}
_DETECTOR_COLOURS = {"H1": "#ee0000", "L1": "#4ba6ff", "V1": "#9b59b6", "K1": "#ffb200"}  # as is customary
_ROW = 3.0  # inches


@dataclass(frozen=True)
class Annotations:
    """What a picture shows beside the map. Whatever is missing is left out."""

    name: str | None = None
    gps_ns: int | None = None
    detectors: Sequence[str] = ()
    snr: Mapping[str, float] = field(default_factory=dict)
    snr_times: Reals | None = None  # (time,), seconds from the trigger
    snr_series: Mapping[str, Reals] = field(default_factory=dict)  # |z(t)| by detector
    converged: bool = True
    marks: Sequence[tuple[float, float]] = ()  # RA and Dec, radians
    source: Mapping[str, Reals] = field(default_factory=dict)  # see `source_parameters`
    properties: Mapping[str, float] = field(default_factory=dict)  # where masses and spins were varied


def localization_picture(localization: Localization, format: str) -> bytes:
    there = localization.counterpart
    notes = Annotations(
        localization.trigger.id,
        localization.trigger.gps_ns,
        localization.detectors,
        localization.snr,
        localization.snr_times,
        dict(zip(localization.detectors, np.abs(localization.snr_series), strict=True)),
        localization.converged,
        [(math.radians(there["ra_deg"]), math.radians(there["dec_deg"]))] if there else (),
        source_parameters(localization.samples, localization.template),
        localization.source.get("properties", {}),
    )
    return picture_bytes(localization.skymap, notes, format)


def picture_bytes(skymap: SkyMap, notes: Annotations, format: str) -> bytes:
    buffer = io.BytesIO()
    with no_downloads(), matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # an event's name in another script
        draw(skymap, notes).savefig(buffer, format=format, dpi=150)
    return buffer.getvalue()


def draw(skymap: SkyMap, notes: Annotations) -> Figure:
    regions = Regions(skymap)
    zoom = choose_zoom(regions)
    rows = _panels(skymap, notes)
    # The layout is in inches, from the bottom left.
    base = 0.1 + _ROW * len(rows)
    sky_width = 7.2 if zoom else 9.0
    width, height = 12.4 if zoom else 10.4, base + sky_width / 2 + 1.75
    figure = Figure(figsize=(width, height))

    def box(left: float, bottom: float, wide: float, high: float) -> tuple[float, float, float, float]:
        return left / width, bottom / height, wide / width, high / height

    sky = all_sky_panel(figure, box(0.7, base + 0.6, sky_width, sky_width / 2), regions, zoom, notes.marks)
    contour_legend(sky, skymap)
    if zoom:
        zoom_panel(figure, box(8.95, base + 0.7, 3.25, 3.25), regions, zoom, notes.marks)
    for level, panels in enumerate(reversed(rows)):
        wide = (width - 0.2) / max(len(panels), 2)
        for index, panel in enumerate(panels):
            left = (index + (len(panels) == 1) / 2) * wide
            panel(figure.add_axes(box(left + 0.85, 0.6 + _ROW * level, wide - 0.85, 2.1)))
    figure.text(0.5, 1 - 0.4 / height, _title(notes), size=16, ha="center", parse_math=False)
    figure.text(0.5, 1 - 0.7 / height, _subtitle(notes), ha="center", color="0.25", parse_math=False)
    if not notes.converged:
        figure.text(0.02, 1 - 0.4 / height, "NOT CONVERGED", color="red", weight="bold")
    return figure


def _panels(skymap: SkyMap, notes: Annotations) -> list[list[Callable[[Any], None]]]:
    """The rows below the sky, from the top. Each panel draws itself on the axes that it is given."""
    first: list[Callable[[Any], None]] = []
    if np.isfinite(skymap.distmean):
        first.append(partial(_distance_panel, skymap))
    if notes.source:
        first.append(partial(orientation_panel, notes.source))
    if notes.snr_series:
        first.append(partial(_snr_panel, notes))
    if not notes.properties:
        return [first] if first else []
    masses, spin = partial(mass_panel, notes.source), partial(spin_panel, notes.source)
    return [first, [masses, spin, partial(property_panel, notes.properties)]]


def _title(notes: Annotations) -> str:
    name = " ".join(printable(notes.name or "").split())
    if len(name) > 60:
        name = name[:57] + "..."
    return f"Event {name}" if name.isdigit() else name or "Sky localization"


def _subtitle(notes: Annotations) -> str:
    parts = [", ".join(notes.detectors)] if notes.detectors else []
    if notes.gps_ns is not None:
        parts.insert(0, utc(notes.gps_ns)[0][:-4].replace("T", " ") + " UTC")
    if notes.snr:
        parts.append(f"network SNR {np.linalg.norm(list(notes.snr.values())):.1f}")
    return "   |   ".join(parts)


def _distance_panel(skymap: SkyMap, axes: Any) -> None:
    volumes = Volumes(skymap)
    low, median, high, end = volumes.distance_quantiles([0.05, 0.5, 0.95, 0.999])
    distances = np.union1d(np.linspace(0, 1.1 * end, 300), [low, high])
    density = volumes.distance_density(distances)
    axes.plot(distances, density, color=COLOUR)
    axes.axvline(median, ymax=0.78, color=COLOUR, lw=0.8, ls=":")
    inside = (low <= distances) & (distances <= high)
    label = f"90%: {rounded(low)} to {rounded(high)} Mpc, median {rounded(median)}"
    axes.fill_between(distances, density, where=inside, color=COLOUR, alpha=0.25, lw=0, label=label)
    axes.set(xlim=(0, distances[-1]), ylim=(0, 1.28 * density.max()), yticks=[])
    axes.set(xlabel="Luminosity distance (Mpc)", ylabel="Probability density")
    axes.legend(loc="upper center", fontsize=9, handlelength=1, borderaxespad=0.2)


def _snr_panel(notes: Annotations, axes: Any) -> None:
    times = 1e3 * np.asarray(notes.snr_times)
    spare = iter(["0.3", "C2", "C5", "C8", "C9", "C6"])
    for name, series in notes.snr_series.items():
        label = f"{name}: {notes.snr[name]:.1f}" if name in notes.snr else name
        axes.plot(times, series, lw=1.2, color=_DETECTOR_COLOURS.get(name) or next(spare, None), label=label)
    rows = -(-len(notes.snr_series) // 3)
    top = (1.08 + 0.2 * rows) * max(series.max() for series in notes.snr_series.values())
    axes.set(xlim=times[[0, -1]], ylim=(0, top), xlabel="Time from the trigger (ms)", ylabel="SNR")
    axes.legend(loc="upper center", ncols=3, fontsize=9, columnspacing=1, handlelength=1, handletextpad=0.5)
