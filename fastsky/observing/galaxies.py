"""Positions to look up in a map: typed coordinates, and galaxy tables as people and catalogues save them."""

import csv
import io
import math
import re
import shlex
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.notices import warn
from fastsky.files.paths import PathLike
from fastsky.files.text import MEBIBYTE, decode, one_line, read_bytes

TABLE_LIMIT = 256 * MEBIBYTE
_HEADER_LINES = 1000
# A column's name in lower case with only its letters and digits, before its unit.
_NAMES = {
    "ra": r"(?:ra|rightascension)(?:j2000|2000|icrs)?",
    "dec": r"(?:dec|de|decl|declination)(?:j2000|2000|icrs)?",
    "distance": r"(?:distance|dist|dl|lumdist|luminositydistance|d(?=[kmg]pc))",
    "redshift": r"(?:redshift|z(?:cmb|helio|hel|spec|phot|best)|(?:spec|photo)z)",
    # These letters may also be a magnitude and a diameter, so they serve only for want of the above.
    "z": "z",
    "d": "d",
    "name": r"(?:name|galaxy|galaxyname|objname|objectname|object|id)",
}
_ANGLES = {"": 1.0, "d": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "dms": 1.0, "hms": 15.0}
_ANGLES |= dict.fromkeys(("h", "hour", "hours", "hourangle"), 15.0)
_ANGLES |= dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
_UNITS: dict[str, dict[str, float]] = {
    "ra": _ANGLES,
    "dec": _ANGLES,
    "distance": {"": 1.0, "mpc": 1.0, "kpc": 1e-3, "gpc": 1e3},
}
_BLANKS = {"", "-", "--", "nan", "null", "none", "na", "n/a", "#n/a", "~"}
_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)\s*([:hd° ])\s*(\d+)(?:\s*[:m'′ ]\s*(\d+\.?\d*))?\s*[ms'′\"″]?")
Row = list[str]
Roles = dict[str, tuple[int, float]]  # by kind of column: its place, and the factor to degrees or Mpc


@dataclass(frozen=True)
class Galaxies:
    """Each array is (galaxy,)."""

    names: list[str]
    ra: Reals  # radians
    dec: Reals
    distance: Reals  # luminosity distance in Mpc; NaN where unknown
    header: Row  # the table as it was given
    rows: list[Row]


def parse_coordinates(texts: Sequence[str]) -> Galaxies:
    """From texts of the form RA,DEC or RA,DEC,MPC."""
    rows = []
    for text in texts:
        cells = text.split(",") if "," in text else text.split()
        if len(cells) not in (2, 3):
            raise InputError(f"--coordinate {text} must be RA,DEC or RA,DEC,MPC, such as 197.45,-23.38.")
        rows.append((f"--coordinate {text}", [text, *cells, ""][:4]))
    header = ["name", "ra", "dec", "distance"]
    return _galaxies(header, rows, _roles(header))


def read_galaxies(path: PathLike) -> Galaxies:
    """Text, ECSV, FITS or VOTable, with columns ra and dec, and perhaps name and distance or redshift."""
    data = read_bytes(path, TABLE_LIMIT)
    if data.startswith(b"SIMPLE  ="):
        header, rows = _astropy_rows(io.BytesIO(data), "fits", path)
    elif (text := decode(data, path)).startswith("# %ECSV"):
        header, rows = _astropy_rows(text.split("\n"), "ascii.ecsv", path)
    elif "<VOTABLE" in text[:2000]:
        header, rows = _astropy_rows(io.BytesIO(data), "votable", path)
    else:
        header, rows = _text_rows(text, path)
        if b"\0" not in data and "\ufffd" in data.decode(errors="replace"):
            warn(
                "encoding",
                f"{path} has bytes that are not UTF-8, now read as Windows-1252. Check accented names.",
            )
    if not {"ra", "dec"} <= _roles(header).keys():
        raise InputError(f"{path} has no header row with columns ra and dec. Add one, or rename the columns.")
    if not rows:
        raise InputError(f"{path} lists no galaxies below its header.")
    roles = _roles(header)
    unread = [name for name in header if re.match(r"dist(ance)?\s*[(\[]", name.lower())]
    if unread and "distance" not in roles:
        raise InputError(f"The galaxy table's column {unread[0]!r} has an unknown unit. Use Mpc, kpc or Gpc.")
    if not roles.keys() & {"distance", "redshift"}:
        roles = _with_guessed_distance(roles, header, rows[0][1], path)
    return _checked_hours(_galaxies(header, rows, roles), roles["ra"][0], path)


def _with_guessed_distance(roles: Roles, header: Row, first: Row, path: PathLike) -> Roles:
    magnitudes = len({"g", "r", "i"}.intersection(map(_letters, header))) > 1
    if "z" in roles and not magnitudes:
        return roles | {"redshift": roles["z"]}
    if "d" in roles:
        heading = header[roles["d"][0]]
        warn("galaxy-columns", f"{path}: column {heading!r} is read as Mpc. To confirm, name it distance.")
        return roles | {"distance": roles["d"]}
    used = {place for role, (place, _) in roles.items() if role != "z"}
    if any(math.isfinite(_number(cell, "", 1)) for place, cell in enumerate(first) if place not in used):
        warn(
            "galaxy-columns",
            f"{path} has no column named distance or redshift, so its rows are ranked on the sky alone.",
        )
    return roles


def _checked_hours(galaxies: Galaxies, place: int, path: PathLike) -> Galaxies:
    """Right ascensions without a unit are degrees, unless they fill just the range of hours."""
    heading, values = galaxies.header[place], np.degrees(galaxies.ra)
    bare = re.fullmatch(_NAMES["ra"], _letters(heading))
    if not bare or values.max() > 24 or not re.fullmatch(r"[\d.,eE+-]+", galaxies.rows[0][place].strip()):
        return galaxies
    hours = len(values) >= 10 and values.min() < 4 and values.max() > 20
    warn(
        "galaxy-columns",
        f"{path}: no {heading} is above 24, and they are read as {'hours' if hours else 'degrees, not hours'}"
        f". Head the column '{heading} (h)' or '{heading} (deg)' to say which.",
    )
    return replace(galaxies, ra=15 * galaxies.ra % (2 * np.pi)) if hours else galaxies


def _astropy_rows(source: object, format: str, path: PathLike) -> tuple[Row, list[tuple[str, Row]]]:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(source, format=format)
    except Exception as error:  # astropy has many ways to refuse a file
        raise InputError(f"{path} is not a whole table: {one_line(error)}.") from None
    table.convert_bytestring_to_unicode()
    header = [f"{column.name} ({column.unit})" if column.unit else column.name for column in table.itercols()]
    columns = [["" if cell is None else str(cell) for cell in column.tolist()] for column in table.itercols()]
    rows = enumerate(zip(*columns, strict=True), start=1)
    return header, [(f"{path}, row {number}", list(row)) for number, row in rows]


def _text_rows(text: str, path: PathLike) -> tuple[Row, list[tuple[str, Row]]]:
    """The header is the first line that names both coordinates; whatever splits it so splits the rest."""
    lines = text.replace("\xa0", " ").split("\n")
    for start, line in enumerate(lines[:_HEADER_LINES]):
        for separator in "\t;|, ":
            try:
                header = next(_split([line.lstrip("#%")[:100_000]], separator))[1]
            except (ValueError, csv.Error):
                continue
            if {"ra", "dec"} <= _roles(header).keys():
                return _rows_below(header, lines, start + 1, separator, path)
    return [], []


def _rows_below(
    header: Row, lines: list[str], start: int, separator: str, path: PathLike
) -> tuple[Row, list[tuple[str, Row]]]:
    rows: list[tuple[str, Row]] = []
    ra, dec = (_roles(header)[role][0] for role in ("ra", "dec"))
    number, first = 0, header
    try:
        for number, row in _split(lines[start:], separator):
            where = f"{path}, line {start + number}"
            if not "".join(row).strip("-=: ") or row == first or _is_comment(row, ra):
                continue
            if any(row[len(header) :]) or len(row) < (len(header) if separator == " " else max(ra, dec) + 1):
                raise InputError(
                    f"{where} has {len(row)} cells under {len(header)} headings. Mend it, or start it with #."
                )
            row = (row + [""] * len(header))[: len(header)]
            if not rows and row[ra] and _letters(row[ra]) in _ANGLES.keys() - {""}:  # a row of units
                header = [
                    f"{name} ({unit})" if unit else name for name, unit in zip(header, row, strict=True)
                ]
            else:
                rows.append((where, row))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {start + number + 1}: {one_line(error)}. Check its quotes.") from None
    return header, rows


def _is_comment(row: Row, ra: int) -> bool:
    """A name such as #12 starts a row, not a comment."""
    return row[0].startswith("#") and not (
        re.match(r"#\w", row[0]) and "".join(row[ra : ra + 1])[:1].isdigit()
    )


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, Row]]:
    """Each row with its line number."""
    if separator == " ":
        for number, line in enumerate(lines, start=1):
            quoted = '"' in line and not line.lstrip().startswith("#")
            yield number, shlex.split(line) if quoted else line.split()
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    for row in reader:
        if reader.line_num == len(lines) > 1 and row and row[-1].count("\n") > 1:
            raise ValueError("a quote is never closed")
        yield reader.line_num, [cell.strip() for cell in row]


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


def _roles(header: Row) -> Roles:
    """The first column of each kind that is present."""
    roles: Roles = {}
    for place, heading in enumerate(header):
        for role, pattern in _NAMES.items():
            units = _UNITS.get(role, {"": 1.0})
            if match := re.fullmatch(f"{pattern}({'|'.join(units)})(?:j2000)?", _letters(heading)):
                roles.setdefault(role, (place, units[match[1]]))
    return roles


def _galaxies(header: Row, rows: list[tuple[str, Row]], roles: Roles) -> Galaxies:
    decimal_commas = any("," in row[roles[role][0]] for _, row in rows for role in ("ra", "dec"))
    # 1,234 may be either number, and so may 1.234 where the coordinates have decimal commas.
    ambiguous = re.compile(rf"[1-9]\d{{0,2}}[{'.,' if decimal_commas else ','}]\d{{3}}")

    def column(role: str, low: float, high: float, expected: str) -> Reals:
        place, factor = roles[role]
        values = np.empty(len(rows))
        for index, (where, row) in enumerate(rows):
            cell = row[place].strip()
            blank = role not in ("ra", "dec") and cell.lower() in _BLANKS
            unclear = role == "distance" and ambiguous.fullmatch(cell)
            values[index] = np.nan if blank or unclear else _number(cell, role, factor)
            if not (blank or low <= values[index] <= high):
                raise InputError(f"{where}: {role} {cell[:30]!r} must be {expected}.")
        return values

    ra = np.radians(column("ra", -180, 360, "0 to 360 degrees, or hours as in 13:09:48.1")) % (2 * np.pi)
    dec = np.radians(column("dec", -90, 90, "-90 to 90 degrees, as in -23.38 or -23:22:53"))
    if "distance" in roles:
        distance = column("distance", 0, 1e6, "blank, or 0 to 1e6 Mpc with no thousands separator")
    elif "redshift" in roles:
        distance = _luminosity_distance(column("redshift", -0.01, 10, "blank or below 10"))
    else:
        distance = np.full(len(rows), np.nan)
    names = [row[roles["name"][0]] if "name" in roles else f"row {n}" for n, (_, row) in enumerate(rows, 1)]
    return Galaxies(names, ra, dec, distance, header, [row for _, row in rows])


def _number(cell: str, role: str, factor: float) -> float:
    """NaN if the cell is no number. Sexagesimal right ascension is in hours, unless marked as degrees."""
    cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    if "," in cell and "." in cell:
        cell = cell.replace(min(",.", key=cell.rfind), "")
    cell = cell.replace(",", ".")
    try:
        return float(cell.removesuffix("°")) * factor
    except ValueError:
        match = _SEXAGESIMAL.fullmatch(cell) if role in ("ra", "dec") else None
    if not match or int(match[4]) >= 60 or float(match[5] or 0) > 60:
        return np.nan
    size = int(match[2]) + int(match[4]) / 60 + float(match[5] or 0) / 3600
    return size * (-1 if match[1] == "-" else 1) * (15 if role == "ra" and match[3] not in "d°" else 1)


def _luminosity_distance(redshift: Reals) -> Reals:
    from astropy.cosmology import Planck15

    return Planck15.luminosity_distance(np.maximum(redshift, 0)).to_value("Mpc")


def table_text(header: Row, rows: Sequence[Row], path: PathLike) -> str:
    """CSV, or tab-separated if the name ends in .tsv. A spreadsheet will run no cell as a formula."""
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter="\t" if Path(path).suffix.lower() == ".tsv" else ",", lineterminator="\n"
    )
    for row in [header, *rows]:
        writer.writerow(
            f"'{cell}" if re.match(r"[=@]|[+-](?![\d.,:eE+\- dms°'\"]*$)", cell) else cell for cell in row
        )
    return text.getvalue()
