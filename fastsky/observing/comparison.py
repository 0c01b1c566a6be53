"""Two maps of one event: how far they agree, and their product. Every sum is exact, on the cells of both."""

import math
import re
from functools import cached_property
from typing import Any

import numpy as np

from fastsky import __version__
from fastsky.core.advice import warning_lines, warning_records
from fastsky.core.detectors import unit_vectors
from fastsky.core.errors import InputError
from fastsky.core.notices import log
from fastsky.files.text import plain, printable, shortened
from fastsky.io.products.summary import rounded
from fastsky.observing.galaxies.positions import parse_coordinates
from fastsky.observing.maps import MapFile
from fastsky.observing.regions import Regions
from fastsky.skymap import healpix
from fastsky.skymap.skymap import SkyMap

FORMAT_VERSION = 1
_RADIUS = re.compile(r"([\d.]+(?:e[-+]?\d+)?)\s*(|d|deg|°|'|arcmin|\"|arcsec)", re.IGNORECASE)
_DEGREES = {"'": 1 / 60, "arcmin": 1 / 60, '"': 1 / 3600, "arcsec": 1 / 3600}
_LEAST_RADIUS = 0.5 / 3600  # degrees. It needs cells of order 24, the last whose UNIQ a float holds exactly
_COARSEST, _FINEST = 5, 24


def error_circle(text: str) -> MapFile:
    """From RA,DEC,RADIUS[,PERCENT]: a Gaussian on the sphere, of which the circle holds that share."""
    cells = [cell.strip() for cell in plain(text).split(",")]
    match = _RADIUS.fullmatch(cells[2]) if len(cells) in (3, 4) else None
    try:
        radius = float(match[1]) * _DEGREES.get(match[2].lower(), 1) if match else math.nan
        held = float(cells[3].removesuffix("%")) / 100 if len(cells) == 4 else 0.9
    except ValueError:
        radius = held = math.nan
    if not (_LEAST_RADIUS <= radius <= 60 and 0.3 <= held < 1):
        raise InputError(
            f"{text} is neither a file nor RA,DEC,RADIUS[,PERCENT], such as 197.45,-23.38,2.5,68. The radius "
            "is 0.5arcsec to 60 degrees, and holds 30 to below 100 percent of the probability."
        )
    place = parse_coordinates([",".join(cells[:2])], "The position")
    skymap = _gaussian(unit_vectors(place.ra, place.dec)[0], _width(math.radians(radius), held))
    return MapFile(skymap, {"objid": f"{cells[0]}, {cells[1]} ({held:.0%} within {radius:.3g} deg)"})


def _width(radius: float, held: float) -> float:
    """The sigma at which a circle holds this share of exp(-chord^2 / 2 sigma^2), von Mises-Fisher's law."""
    chord, width = 2 * math.sin(radius / 2), 1e-9
    for _ in range(50):  # the whole sphere's share of a plane's Gaussian depends on the width in turn
        width = chord / math.sqrt(-2 * math.log(1 + held * math.expm1(-2 / width**2)))
    return width


def _gaussian(centre: np.ndarray, width: float) -> SkyMap:
    """Cells are split until those within six widths of the centre are a tenth of a width across."""
    order, index = np.full(12 * 4**_COARSEST, _COARSEST), np.arange(12 * 4**_COARSEST)
    while True:
        chord = np.linalg.norm(unit_vectors(*healpix.centres(order, index)) - centre, axis=1)
        side = np.sqrt(healpix.cell_area(order))
        split = (chord < 6 * width + 1.5 * side) & (side > width / 10) & (order < _FINEST)
        if not split.any():
            break
        index = np.append(index[~split], (4 * index[split, None] + np.arange(4)).ravel())
        order = np.append(order[~split], order[split].repeat(4) + 1)
    rows = np.argsort(uniq := healpix.join_uniq(order, index))
    density = np.exp(-((chord / width) ** 2) / 2)
    density /= density @ side**2
    mu, sigma, norm = (np.full(len(rows), unknown) for unknown in (np.inf, 1.0, 0.0))
    return SkyMap(uniq[rows], density[rows], mu, sigma, norm, np.nan, np.nan)


class Comparison:
    def __init__(self, one: MapFile, other: MapFile) -> None:
        self.sources = one, other
        self.regions = Regions(one.skymap), Regions(other.skymap)
        self._uniq, *self._rows = self.regions[0].shared_cells(self.regions[1])
        self._areas = healpix.cell_area(healpix.split_uniq(self._uniq)[0])
        self._densities = [
            source.skymap.probdensity[rows] for source, rows in zip(self.sources, self._rows, strict=True)
        ]

    @property
    def names(self) -> tuple[str, str]:
        """The events' names, or the files' where those do not tell the two apart."""
        one, other = self.sources
        return (one.title, other.title) if one.title != other.title else (str(one.path), str(other.path))

    @cached_property
    def figures(self) -> dict[str, Any]:
        one, other = self._densities
        times = [source.gps_time for source in self.sources]
        return {
            "format_version": FORMAT_VERSION,
            "tv": np.abs(one - other) @ self._areas / 2,
            "overlap": 4 * np.pi * (one * other) @ self._areas,
            "map_holds_of_other": self._held(0),
            "other_holds_of_map": self._held(1),
            "seconds_apart": None if times[0] is None or times[1] is None else times[1] - times[0],
            **warning_records(self._codes),
            "map": self._described(0),
            "other": self._described(1),
        }

    @property
    def _codes(self) -> list[str]:
        return list(dict.fromkeys(code for source in self.sources for code in source.warning_codes))

    def _held(self, side: int) -> float:
        """The opposite map's probability inside this one's 90% region, whose last cell counts in part."""
        regions = self.regions[side]
        with np.errstate(divide="ignore", over="ignore"):
            inside = np.clip(1 - (regions.levels - 0.9) / regions.probabilities, 0, 1)
        return min(float(inside[self._rows[side]] * self._densities[1 - side] @ self._areas), 1.0)

    def _described(self, side: int) -> dict[str, Any]:
        source = self.sources[side]
        skymap = source.skymap
        distance = {"mean": skymap.distmean, "std": skymap.diststd}
        return {
            "name": self.names[side],
            "area_deg2": {"50": skymap.area(0.5), "90": skymap.area(0.9)},
            "distance_mpc": distance if np.isfinite(skymap.distmean) else None,
            **warning_records(source.warning_codes),
        }

    def product(self) -> MapFile:
        """The joint posterior, if the data are independent. The first map with distances gives those."""
        from ligo.skymap.distance import parameters_to_marginal_moments

        density = self._densities[0] * self._densities[1]
        if not (total := density @ self._areas) > 1e-300:
            raise InputError("The two maps share no sky, so they have no product. Leave out --product.")
        if max(self._held(0), self._held(1)) < 0.01:
            log.warning("The maps hardly meet, so the product rests on their far tails. Do not point by it.")
        density /= total
        ranged = [bool(np.isfinite(source.skymap.distmean)) for source in self.sources]
        if all(ranged):
            log.warning(
                "Both maps have distances, and the product keeps the first one's. If they come from the "
                "same data, the product counts those twice and is too narrow."
            )
        side = ranged.index(True) if any(ranged) else 0
        source, rows = self.sources[side], self._rows[side]
        mu, sigma, norm = (getattr(source.skymap, name)[rows] for name in ("distmu", "distsigma", "distnorm"))
        meta = {key: source.meta[key] for key in ("objid", "gps_time", "instruments") if key in source.meta}
        meta |= {
            "creator": "fastsky",
            "vcs_version": f"fastsky {__version__}",
            "WARNINGS": ",".join(self._codes),
        }
        mean = std = math.nan
        if (density * self._areas)[norm > 0].sum() > 0.01:
            mean, std = map(float, parameters_to_marginal_moments(density * self._areas, mu, sigma))
            meta |= {"distmean": mean, "diststd": std}
        return MapFile(SkyMap(self._uniq, density, mu, sigma, norm, mean, std), meta)


def _ratio(value: float) -> str:
    return rounded(value) if value >= 1e-3 else f"{value:.2g}"


def comparison_lines(figures: dict[str, Any]) -> list[str]:
    lines = []
    for side in ("map", "other"):
        found, distance = figures[side], figures[side]["distance_mpc"]
        away = f", {rounded(distance['mean'])} +/- {rounded(distance['std'])} Mpc" if distance else ""
        area = rounded(found["area_deg2"]["90"])
        lines.append(f"{side.title():10}{printable(found['name'])}: {area} deg2 (90%){away}")
        lines += warning_lines(found["warning_codes"])
    if (apart := figures["seconds_apart"]) is not None:
        lines.append(f"Time      the other is {abs(apart):,.2f} s {'earlier' if apart < 0 else 'later'}")
    return lines + [
        "",
        f"The map's 90% region holds {figures['map_holds_of_other']:.1%} of the other.",
        f"The other's 90% region holds {figures['other_holds_of_map']:.1%} of the map.",
        f"Overlap   {_ratio(figures['overlap'])} (above 1 favours one source; unrelated maps average 1)",
        f"tv        {figures['tv']:.3f} (0 for equal maps, 1 for maps that share no sky)",
    ]


def comparison_figure(comparison: Comparison) -> Any:
    """The first map in colour, with the other's contours over it."""
    from fastsky.observing.marks import Mark
    from fastsky.observing.picture import lay_out
    from fastsky.observing.sky_panels import Sky
    from fastsky.observing.zoom import choose_zoom

    (one, other), figures = comparison.regions, comparison.figures
    names = [shortened(name, 36) for name in comparison.names]
    # A region that is smaller than a line is thick gets a star.
    tiny = other.skymap.area(0.9) < min(1.0, one.skymap.area(0.9) / 100)
    sky = Sky(
        one, choose_zoom(one) or choose_zoom(other), [Mark("Other", *other.skymap.peak())] * tiny, other
    )
    held = (
        f"The map's 90% region holds {figures['map_holds_of_other']:.0%} of the other, and the other's "
        f"{figures['other_holds_of_map']:.0%} of the map   |   overlap {_ratio(figures['overlap'])}   |   "
        f"tv {figures['tv']:.2f}"
    )
    sides = "Map", "Other"
    codes = {side: source.warning_codes for side, source in zip(sides, comparison.sources, strict=True)}
    return lay_out(sky, (" against ".join(names), held), codes, names=sides)
