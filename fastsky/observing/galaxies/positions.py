"""From a table's cells, or from typed coordinates, to positions, distances and weights."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.errors import InputError
from fastsky.core.notices import warn
from fastsky.files.paths import PathLike
from fastsky.files.text import plain
from fastsky.observing.galaxies.headings import NAMES, Roles, find_column, has_magnitudes, letters, roles_of
from fastsky.observing.galaxies.tables import BLOCK, Cells, Table, TextTable, read_table

_BLANKS = {"", "-", "--", "nan", "null", "none", "na", "n/a", "#n/a", "~"}
_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)\s*([:hd° ])\s*(\d+)(?:\s*[:m'′ ]\s*(\d+\.?\d*))?\s*[ms'′\"″]?")
_RANGES = {  # with what an error says of them
    "ra": (-180, 360, "0 to 360 degrees, or hours as in 13:09:48.1"),
    "dec": (-90, 90, "-90 to 90 degrees, as in -23.38 or -23:22:53"),
    "distance": (0, 1e6, "blank, or 0 to 1e6 Mpc with no thousands separator"),
    "redshift": (-0.01, 10, "blank or below 10"),
    # Catalogues write an unknown error as -1 or -99, so any number passes, and those count as none.
    "distance error": (-math.inf, math.inf, "blank, or a number with no thousands separator"),
    "redshift error": (-math.inf, math.inf, "blank or a number"),
    "weight": (0, 1e300, "blank, or 0 or more with no thousands separator. A magnitude is no weight"),
    "log weight": (-300, 300, "blank, or a decimal logarithm"),
}


@dataclass(frozen=True)
class Galaxies:
    """Each array is (galaxy,)."""

    ra: Reals  # radians
    dec: Reals
    distance: Reals  # luminosity distance in Mpc; NaN where unknown
    distance_error: Reals | None  # one standard deviation in Mpc; 0 where unknown
    weight: Reals | None
    table: Table  # as it was given
    roles: Roles

    def names(self, rows: Integers) -> list[str]:
        if "name" not in self.roles:
            return [f"row {row + 1}" for row in rows.tolist()]
        return self.table.columns(rows)[self.roles["name"][0]]


def parse_coordinates(texts: Sequence[str], flag: str = "--coordinate") -> Galaxies:
    """From texts of the form [NAME=]RA,DEC[,MPC]. Without a name, the text is the name."""
    table = TextTable(["name", "ra", "dec", "distance"], [f"{flag} {text}" for text in texts])
    for text in texts:
        name, _, place = text.rpartition("=")
        cells = place.split(",") if "," in place else place.split()
        if len(cells) not in (2, 3):
            raise InputError(f"{flag} {text} must be RA,DEC or RA,DEC,MPC, such as 197.45,-23.38.")
        table.add([name or place, *cells, ""][:4])
    return _galaxies(table, roles_of(table.header))


def read_galaxies(path: PathLike, weight: str | None = None) -> Galaxies:
    """A table with columns ra and dec, and perhaps name, and a distance or redshift with its error.

    `weight` is the heading of a column to weigh the galaxies by.
    """
    table = read_table(path)
    roles = roles_of(table.header)
    if not {"ra", "dec"} <= roles.keys():
        raise InputError(f"{path} has no header row with columns ra and dec. Add one, or rename the columns.")
    if not len(table):
        raise InputError(f"{path} lists no galaxies below its header.")
    unread = [name for name in table.header if re.match(r"dist(ance)?\s*[(\[]", name.lower())]
    if unread and "distance" not in roles:
        raise InputError(f"The galaxy table's column {unread[0]!r} has an unknown unit. Use Mpc, kpc or Gpc.")
    if weight is not None:
        roles |= _weight_role(table, weight, path)
    if not roles.keys() & {"distance", "redshift"}:
        roles |= _guessed_distance(table, roles, path)
    galaxies = _galaxies(table, roles)
    if _in_hours(galaxies, path):
        galaxies.ra[:] = 15 * galaxies.ra % (2 * np.pi)
    if galaxies.weight is not None:
        _fill_blanks(galaxies.weight, f"{path}: column {weight!r}")
    return galaxies


def _weight_role(table: Table, name: str, path: PathLike) -> Roles:
    place = find_column(table.header, name)
    if place is None:
        raise InputError(
            f"{path} has no column {name!r} for --weight. It has {', '.join(table.header)[:200]}."
        )
    logarithmic = re.search(r"(?<![a-z])(log|dex\b)", table.header[place].lower())
    return {"log weight" if logarithmic else "weight": (place, 1.0)}


def _fill_blanks(weights: Reals, column: str) -> None:
    """A galaxy whose mass was never measured may still be the host."""
    blank = np.isnan(weights)
    if not (weights > 0).any():
        raise InputError(f"{column} has no weight above 0. Name another with --weight.")
    if blank.any():
        weights[blank] = np.median(weights[~blank])
        warn("galaxy-columns", f"{column} is blank in {blank.sum():,} rows, which get its median.")


def _guessed_distance(table: Table, roles: Roles, path: PathLike) -> Roles:
    if "z" in roles and not has_magnitudes(table.header):
        return {"redshift": roles["z"]}
    if "d" in roles:
        heading = table.header[roles["d"][0]]
        warn("galaxy-columns", f"{path}: column {heading!r} is read as Mpc. To confirm, name it distance.")
        return {"distance": roles["d"]}
    used = {place for role, (place, _) in roles.items() if role != "z"}
    if any(
        math.isfinite(_number(cell, "", 1)) for place, cell in enumerate(table.row(0)) if place not in used
    ):
        warn(
            "galaxy-columns",
            f"{path} has no column named distance or redshift, so its rows are ranked on the sky alone.",
        )
    return {}


def _in_hours(galaxies: Galaxies, path: PathLike) -> bool:
    """Right ascensions without a unit are degrees, unless they fill just the range of hours."""
    place = galaxies.roles["ra"][0]
    heading, first = galaxies.table.header[place], galaxies.table.row(0)[place]
    low, high = np.degrees([galaxies.ra.min(), galaxies.ra.max()])
    if (
        not re.fullmatch(NAMES["ra"], letters(heading))
        or high > 24
        or not re.fullmatch(r"[\d.,eE+-]+", first)
    ):
        return False
    hours = len(galaxies.ra) >= 10 and low < 4 and high > 20
    warn(
        "galaxy-columns",
        f"{path}: no {heading} is above 24, and they are read as {'hours' if hours else 'degrees, not hours'}"
        f". Head the column '{heading} (h)' or '{heading} (deg)' to say which.",
    )
    return hours


def _galaxies(table: Table, roles: Roles) -> Galaxies:
    measure = "distance" if "distance" in roles else "redshift"
    wanted = ["ra", "dec", measure, *[f"{measure} error"] * (measure in roles), "weight", "log weight"]
    values = _columns(table, {role: roles[role] for role in wanted if role in roles})
    distance, error = values.get(measure, np.full(len(table), np.nan)), values.get(f"{measure} error")
    if error is not None:
        error = np.where(np.isfinite(error) & (error > 0), error, 0)
    if "redshift" in values:
        distance, slope = _luminosity_distance(distance)
        error = None if error is None else np.nan_to_num(error * slope)
    weight = 10 ** values["log weight"] if "log weight" in values else values.get("weight")
    ra, dec = np.radians(values["ra"]) % (2 * np.pi), np.radians(values["dec"])
    return Galaxies(ra, dec, distance, error, weight, table, roles)


def _columns(table: Table, roles: Roles) -> dict[str, Reals]:
    """Each role's numbers, checked, with NaN for a blank. The coordinates come first."""
    values: dict[str, Reals] = {role: np.empty(len(table)) for role in roles}
    decimal_commas = False
    for start in range(0, len(table), BLOCK):
        block = table.block(start, [place for place, _ in roles.values()])
        decimal_commas |= any("," in "".join(cells) for cells in block[:2] if isinstance(cells, list))
        for (role, (place, factor)), cells in zip(roles.items(), block, strict=True):
            text = isinstance(cells, list)
            found = (
                _numbers(cells, role, factor, decimal_commas) if isinstance(cells, list) else cells * factor
            )
            low, high, expected = _RANGES[role]
            for row in np.flatnonzero(~((low <= found) & (found <= high))).tolist():
                blank = str(cells[row]).strip().lower() in _BLANKS if text else math.isnan(found[row])
                if role in ("ra", "dec") or not blank:
                    cell = table.row(start + row)[place]
                    raise InputError(f"{table.where(start + row)}: {role} {cell[:30]!r} must be {expected}.")
            values[role][start : start + BLOCK] = found
    return values


def _numbers(cells: Cells, role: str, factor: float, decimal_commas: bool) -> Reals:
    """NaN for a cell that is no number, or that could be either of two."""
    try:
        if not decimal_commas:
            return np.array(cells, float) * factor
    except ValueError:
        pass
    found = np.array([_number(cell.strip(), role, factor) for cell in cells])
    if role in ("distance", "distance error", "weight"):
        # 1,234 may be either number, and so may 1.234 where the coordinates have decimal commas.
        ambiguous = re.compile(rf"\s*[1-9]\d{{0,2}}[{'.,' if decimal_commas else ','}]\d{{3}}\s*")
        found[[bool(ambiguous.fullmatch(cell)) for cell in cells]] = np.nan
    return found


def _number(cell: str, role: str, factor: float) -> float:
    """NaN if the cell is no number. Sexagesimal right ascension is in hours, unless marked as degrees."""
    cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    if "," in cell and "." in cell:
        cell = cell.replace(min(",.", key=cell.rfind), "")
    cell = cell.replace(",", ".")
    try:
        return float(plain(cell).removesuffix("°")) * factor
    except ValueError:
        match = _SEXAGESIMAL.fullmatch(cell) if role in ("ra", "dec") else None
    if not match or int(match[4]) >= 60 or float(match[5] or 0) > 60:
        return np.nan
    size = int(match[2]) + int(match[4]) / 60 + float(match[5] or 0) / 3600
    return size * (-1 if match[1] == "-" else 1) * (15 if role == "ra" and match[3] not in "d°" else 1)


def _luminosity_distance(redshift: Reals) -> tuple[Reals, Reals]:
    """In Mpc, and its slope. Interpolated, since astropy would do an integral for each galaxy."""
    from astropy.cosmology import Planck15

    grid = np.expm1(np.linspace(1e-7, np.log(11.1), 1000))
    distances = Planck15.luminosity_distance(grid).to_value("Mpc")
    distance = np.maximum(redshift, 0) * np.interp(redshift, grid, distances / grid)
    return distance, np.interp(redshift, grid, np.gradient(distances, grid))
