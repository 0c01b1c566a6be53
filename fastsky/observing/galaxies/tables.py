"""A galaxy table's cells, kept compactly: as Python strings, a million rows would take a gigabyte."""

import csv
import io
import warnings
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.errors import InputError
from fastsky.core.notices import warn
from fastsky.files.paths import PathLike
from fastsky.files.text import MEBIBYTE, decode, one_line, read_bytes
from fastsky.observing.galaxies.headings import ANGLES, letters, roles_of

TABLE_LIMIT = 256 * MEBIBYTE
BLOCK = 10_000  # rows that are unpacked at once
_HEADER_LINES = 1000
Cells = list[str]


class Table(ABC):
    header: Cells

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def where(self, row: int) -> str:
        """Names the row in a message."""

    @abstractmethod
    def columns(self, rows: Integers) -> list[Cells]:
        """These rows as text, column by column."""

    @abstractmethod
    def block(self, start: int, places: Iterable[int]) -> Sequence[Cells | Reals]:
        """These columns of up to BLOCK rows: as numbers if the file has them so, and otherwise as text."""

    def row(self, row: int) -> Cells:
        return [column[0] for column in self.columns(np.array([row]))]


class TextTable(Table):
    """All cells in one run of UTF-8, each ended by a zero byte."""

    def __init__(self, header: Cells, places: str | Sequence[str]) -> None:
        """`places` names each row, or else is what comes before a row's line number."""
        self.header, self._places = header, places
        self._bytes, self._starts, self._lines = bytearray(), array("q", [0]), array("i")

    def add(self, row: Cells, line: int = 0) -> None:
        self._bytes += ("\0".join(row) + "\0").encode(errors="replace")
        self._starts.append(len(self._bytes))
        self._lines.append(line)

    def __len__(self) -> int:
        return len(self._lines)

    def where(self, row: int) -> str:
        return f"{self._places} {self._lines[row]}" if isinstance(self._places, str) else self._places[row]

    def columns(self, rows: Integers) -> list[Cells]:
        held, starts = self._bytes, np.asarray(self._starts)
        spans = zip(starts[rows].tolist(), starts[rows + 1].tolist(), strict=True)
        columns = self._unpacked(b"".join([held[a:b] for a, b in spans]), range(len(self.header)))
        return [list(map(str.strip, column)) for column in columns]

    def block(self, start: int, places: Iterable[int]) -> list[Cells]:
        end = min(start + BLOCK, len(self))
        return self._unpacked(self._bytes[self._starts[start] : self._starts[end]], places)

    def _unpacked(self, rows: bytes | bytearray, places: Iterable[int]) -> list[Cells]:
        cells = rows.decode().split("\0")
        return [cells[place : -1 : len(self.header)] for place in places]


class AstropyTable(Table):
    def __init__(self, source: object, format: str, path: PathLike) -> None:
        from astropy import table

        try:
            with warnings.catch_warnings(action="ignore"):
                self._columns = list(table.Table.read(source, format=format).itercols())
        except Exception as error:  # astropy has many ways to refuse a file
            raise InputError(f"{path} is not a whole table: {one_line(error)}.") from None
        self._path = path
        self.header = [f"{each.name} ({each.unit})" if each.unit else each.name for each in self._columns]

    def __len__(self) -> int:
        return len(self._columns[0]) if self._columns else 0

    def where(self, row: int) -> str:
        return f"{self._path}, row {row + 1}"

    def columns(self, rows: Integers) -> list[Cells]:
        return [_as_text(column.data[rows]) for column in self._columns]

    def block(self, start: int, places: Iterable[int]) -> list[Cells | Reals]:
        parts = (self._columns[place].data[start : start + BLOCK] for place in places)
        return [
            np.ma.filled(part.astype(float), np.nan)
            if part.dtype.kind in "fiu" and part.ndim == 1
            else _as_text(part)
            for part in parts
        ]


def _as_text(values: Any) -> Cells:
    if values.dtype.kind == "S" and values.ndim == 1:
        return [(cell or b"").decode(errors="replace").strip() for cell in values.tolist()]
    return ["" if cell is None else str(cell) for cell in values.tolist()]


def read_table(path: PathLike) -> Table:
    """Text, ECSV, FITS or VOTable. Text without a header row gives a table without columns."""
    data = read_bytes(path, TABLE_LIMIT)
    if data.startswith(b"SIMPLE  ="):
        return AstropyTable(io.BytesIO(data), "fits", path)
    text = decode(data, path)
    if "<VOTABLE" in text[:2000]:
        return AstropyTable(io.BytesIO(data), "votable", path)
    if not data.isascii() and b"\0" not in data and "\ufffd" in data.decode(errors="replace"):
        warn(
            "encoding",
            f"{path} has bytes that are not UTF-8, now read as Windows-1252. Check accented names.",
        )
    del data
    if not text.startswith("# %ECSV"):
        return _text_table(text, 0, path)
    # astropy's reader would hold every cell as a string, so it reads only the header, for the units.
    start = next((number for number, line in enumerate(_lines(text)) if line.strip()[:1] not in "#"), 0)
    header = AstropyTable(list(islice(_lines(text), start + 1)), "ascii.ecsv", path).header
    table = _text_table(text, start, path)
    if len(table.header) == len(header):
        table.header = header
    return table


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + MEBIBYTE) + 1 or len(text)
        yield from text[start:end].replace("\xa0", " ").removesuffix("\n").split("\n")
        start = end


def _text_table(text: str, skipped: int, path: PathLike) -> TextTable:
    """The header is the first line that names both coordinates; whatever splits it so splits the rest."""
    lines = islice(_lines(text), skipped, None)
    for number, line in enumerate(islice(lines, _HEADER_LINES), start=skipped + 1):
        for separator in "\t;|, ":
            try:
                header = [cell.strip() for cell in next(_split([line.lstrip("#%")[:100_000]], separator))[1]]
            except csv.Error:
                continue
            if {"ra", "dec"} <= roles_of(header).keys():
                return _rows_below(header, lines, number, separator, path)
    return TextTable([], "")


def _rows_below(header: Cells, lines: Iterable[str], start: int, separator: str, path: PathLike) -> TextTable:
    table, width = TextTable(header, f"{path}, line"), len(header)
    ra, dec = (roles_of(header)[role][0] for role in ("ra", "dec"))
    number, last = 0, ""
    try:
        for end, row in _split(lines, separator):
            if (last := row[-1] if row else "").count("\n") > 1 and last.endswith("\n"):
                raise csv.Error("a quote is never closed")
            number = end
            if len(row) != width or not row[ra][:1].isdigit() or row[0][:1] == "#":  # anything unusual
                row = [cell.strip() for cell in row]
                if not "".join(row).strip("-=: ") or row == header or _is_comment(row, ra):
                    continue
                if any(row[width:]) or len(row) < (width if separator == " " else max(ra, dec) + 1):
                    raise InputError(
                        f"{path}, line {start + number} has {len(row)} cells under {width} headings. "
                        "Mend it, or start it with #."
                    )
                row = (row + [""] * width)[:width]
                if not len(table) and letters(row[ra]) in ANGLES.keys() - {""}:  # a row of units
                    pairs = zip(header, row, strict=True)
                    table.header = [f"{name} ({unit})" if unit else name for name, unit in pairs]
                    continue
            table.add(row, start + number)
    except csv.Error as error:
        raise InputError(f"{path}, line {start + number + 1}: {one_line(error)}. Check its quotes.") from None
    return table


def _is_comment(row: Cells, ra: int) -> bool:
    """A name such as #12 starts a row, not a comment. A table pasted from a chat ends in a fence."""
    if row[0].startswith("```"):
        return True
    return row[0].startswith("#") and not (row[0][1:2].isalnum() and "".join(row[ra : ra + 1])[:1].isdigit())


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, Cells]]:
    """Each row with its line number. Cells may still have spaces around them."""
    if separator == " ":
        for number, line in enumerate(lines, start=1):
            words = line.split()
            yield number, next(csv.reader([" ".join(words)], delimiter=" ")) if '"' in line else words
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row
