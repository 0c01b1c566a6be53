"""What an observer asks of a map: how large, where, and which galaxies first."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastsky.files.text import printable
from fastsky.io.products.summary import rounded
from fastsky.observing.galaxies import Galaxies
from fastsky.observing.maps import MapFile
from fastsky.observing.regions import Regions
from fastsky.observing.volumes import Volumes

FORMAT_VERSION = 1
SMALLEST_MODE = 0.005  # of the whole probability; smaller parts are mostly the ragged edge of a larger one
_PRINTED_GALAXIES = 10


class Report:
    def __init__(self, source: MapFile) -> None:
        self._source = source
        self.regions = Regions(source.skymap)
        self._volumes = Volumes(source.skymap) if np.isfinite(source.skymap.distmean) else None
        if self._volumes:
            self._thresholds, self._held, self._sizes = self._volumes.table()

    def overview(self, percents: Sequence[float]) -> dict[str, Any]:
        """Areas and volumes at each level, and the modes of the largest."""
        skymap, top = self._source.skymap, max(percents)
        ra, dec = np.degrees(skymap.peak())
        modes = self.regions.modes(top / 100)
        overview: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "id": self._source.name,
            "detectors": self._source.detectors,
            "peak": {"ra_deg": ra, "dec_deg": dec},
            "area_deg2": {f"{percent:g}": skymap.area(percent / 100) for percent in percents},
            "volume_mpc3": None,
            "distance_mpc": None,
            "mode_level": top,
            "modes": [
                {
                    "probability": mode.probability,
                    "area_deg2": mode.area,
                    "ra_deg": np.degrees(mode.ra),
                    "dec_deg": np.degrees(mode.dec),
                }
                for mode in modes[:1] + [mode for mode in modes[1:] if mode.probability >= SMALLEST_MODE]
            ],
        }
        if self._volumes:
            sizes = np.interp(np.divide(percents, 100), self._held, self._sizes, right=np.nan)
            overview["volume_mpc3"] = dict(zip(overview["area_deg2"], sizes, strict=True))
            overview["distance_mpc"] = {"mean": skymap.distmean, "std": skymap.diststd}
        return overview

    def ranked(self, galaxies: Galaxies) -> list[dict[str, Any]]:
        """Likeliest first: by density in volume, and then those without a distance by density on the sky."""
        cells = self.regions.find(galaxies.ra, galaxies.dec)
        log_density, volume_levels = np.full((2, len(cells)), np.nan)
        if self._volumes:
            log_density = self._volumes.log_density(cells, galaxies.distance)
            volume_levels = np.interp(-log_density, -self._thresholds, self._held, right=1)
        levels = self.regions.levels[cells]
        order = np.lexsort((self.regions.searched_areas[cells], -log_density))  # NaN sorts last
        ra, dec = np.degrees([galaxies.ra, galaxies.dec])
        return [
            {
                "rank": rank,
                "row": index + 1,
                "name": galaxies.names[index],
                "ra_deg": ra[index],
                "dec_deg": dec[index],
                "distance_mpc": galaxies.distance[index],
                "credible_level": levels[index],
                "searched_area_deg2": self.regions.searched_areas[cells[index]],
                "volume_credible_level": volume_levels[index],
            }
            for rank, index in enumerate(order.tolist(), start=1)
        ]


def report_lines(report: dict[str, Any]) -> list[str]:
    """The overview for a terminal, with its "coordinates" and "galaxies" if it has them."""
    lines = [f"Event     {printable(report['id'])}"] if report["id"] else []
    if report["detectors"]:
        lines.append(f"Detectors {printable(', '.join(report['detectors']))}")
    lines.append("Peak      RA {ra_deg:.2f} deg, Dec {dec_deg:+.2f} deg".format(**report["peak"]))
    if distance := report["distance_mpc"]:
        lines.append(f"Distance  {rounded(distance['mean'])} +/- {rounded(distance['std'])} Mpc")
    volumes = report["volume_mpc3"] or {}
    lines += _table(
        ["Level", "Area/deg2", "Volume/Mpc3"],
        [
            [f"{level}%", rounded(area), _cell(volumes.get(level, np.nan), ".3g")]
            for level, area in report["area_deg2"].items()
        ],
    )
    lines += _table(
        [f"Mode of {report['mode_level']:g}%", "Probability", "Area/deg2", "RA/deg", "Dec/deg"],
        [
            [str(number), f"{mode['probability']:.1%}", rounded(mode["area_deg2"]), *_position(mode, 2)]
            for number, mode in enumerate(report["modes"], start=1)
        ],
    )
    for key, heading in (("coordinates", "Coordinate"), ("galaxies", "Galaxy")):
        if places := report.get(key):
            shown = places[:_PRINTED_GALAXIES] if key == "galaxies" else places
            columns = [heading, "Rank", "RA/deg", "Dec/deg", "Mpc", "Sky level", "Area/deg2", "Volume level"]
            lines += _table(columns, [_place_row(place) for place in shown])
            if len(shown) < len(places):
                lines.append(f"and {len(places) - len(shown):,} more; --ranked FILE.csv writes them all")
    return lines


def _place_row(place: dict[str, Any]) -> list[str]:
    return [
        printable(place["name"]),
        str(place["rank"]),
        *_position(place, 4),
        _cell(place["distance_mpc"], ".1f"),
        f"{place['credible_level']:.1%}",
        rounded(place["searched_area_deg2"]),
        _cell(place["volume_credible_level"], ".1%"),
    ]


def _position(entry: dict[str, Any], decimals: int) -> list[str]:
    return [f"{entry['ra_deg']:.{decimals}f}", f"{entry['dec_deg']:+.{decimals}f}"]


def _cell(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "-"


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    return [""] + [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in [header, *rows]
    ]
