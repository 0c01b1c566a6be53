"""Columns of numbers in a text file, as programs and spreadsheets write them."""

import ctypes
import re

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.libraries import address, compiled_library
from fastsky.core.records import record
from fastsky.files.text import Source, plain

_HEADER_LIMIT = 1000  # lines
_LINE_LIMIT = 10_000  # characters
_COMMENT = re.compile(r"[#%!]|//")
_QUOTED = r"""(["'])([^"']*)\1"""
_BROKEN_ROW = r"[^#%][^,;\t]*[,;\t]\s*[0-9][0-9.,]*+[eE][-+][0-9]+([,;\t].*)?"
_SPELLING = str.maketrans({"D": "e", "d": "e"})


@record
class Columns:
    header: list[str]  # the lines above the numbers, without blank ones
    values: Reals  # (row, column); an empty cell is NaN


def parse_columns(text: str, name: Source) -> Columns:
    """Whatever precedes the first row of numbers is header. After it, any other text is an error."""
    lines = plain(text).split("\n", _HEADER_LIMIT)  # the last holds all the rest
    first = next((i for i, line in enumerate(lines[:_HEADER_LIMIT]) if is_row(line)), None)
    if first is None:
        raise InputError(f"{name} holds no rows of only numbers. Check that it is the file you meant.")
    if first and re.fullmatch(_BROKEN_ROW, lines[first - 1][:_LINE_LIMIT].strip()):
        first -= 1  # so that it is reported, and not taken for a title
    header, rows = [line for line in lines[:first] if line.strip(" \t,;|\"'")], "\n".join(lines[first:])
    try:
        return Columns(header, _between_blanks(rows))
    except ValueError:
        return Columns(header, _parse_rows(rows.split("\n"), first, name))


def by_frequency(values: Reals, name: Source) -> Reals:
    """The rows of (row, column) with the first column strictly rising. Repeated frequencies are dropped."""
    if len(values) < 2:
        raise InputError(f"{name} has only one row. It needs one for each frequency.")
    if values[0, 0] > values[-1, 0]:
        values = values[::-1]
    frequencies = values[:, 0]
    if not np.isfinite(frequencies).all() or frequencies[0] < 0:
        raise InputError(f"{name} has a missing or negative frequency in its first column. Mend that row.")
    steps = np.diff(frequencies)
    if (steps < 0).any():
        row = int(np.argmax(steps < 0))
        raise InputError(
            f"{name}: {frequencies[row + 1]:g} follows {frequencies[row]:g} in the first column, "
            "which must hold frequencies in order. Sort the rows, and use no thousands separator."
        )
    if not frequencies[-1] > 1e-3:
        raise InputError(f"{name}: the first column ends at {frequencies[-1]:g}. It must be frequency in Hz.")
    return values[np.concatenate([[True], steps > 0])]


def is_row(line: str) -> bool:
    try:
        return len(_numbers(line)) > 0
    except ValueError:
        return False


def _between_blanks(rows: str) -> Reals:
    """Raises ValueError for any other layout. NumPy alone would spend tens of ms on a fine spectrum."""
    if library := compiled_library("fastsky.files._decimals"):
        read, text = library.fastsky_decimals, f"{rows}\n".encode(errors="replace")
        read.argtypes = ctypes.c_char_p, ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_void_p
        read.restype = ctypes.c_ssize_t
        values, columns = np.empty(len(text) // 2 + 1), ctypes.c_ssize_t()
        if count := read(text, len(text), address(values), ctypes.byref(columns)):
            return values[:count].reshape(-1, columns.value).copy()
    return np.loadtxt(rows.split("\n"), ndmin=2)


def _parse_rows(lines: list[str], skipped: int, name: Source) -> Reals:
    rows: list[list[float]] = []
    for number, line in enumerate(lines, start=skipped + 1):
        try:
            row = _numbers(line)
        except ValueError:
            raise InputError(
                f"{name}, line {number}: {line.strip()[:40]!r} is not a row of numbers. "
                "Mend it, or start it with #."
            ) from None
        if row and rows and len(row) != len(rows[0]):
            raise InputError(
                f"{name}, line {number} has {len(row)} columns where the rows above have {len(rows[0])}. "
                "Mend or remove it."
            )
        if row:
            rows.append(row)
    values = np.array(rows)
    # Spreadsheets pad tables with empty columns. At the left they cannot be a detector's.
    filled = np.flatnonzero(~np.isnan(values).all(axis=0))
    return values[:, filled[0] : filled[-1] + 1] if len(filled) else values


def _numbers(line: str) -> list[float]:
    """One line's cells; none for a blank line or a comment. Raises ValueError for other text."""
    if len(line) > _LINE_LIMIT:
        raise ValueError
    line = _COMMENT.split(line, 1)[0].translate(_SPELLING)
    line = re.sub(_QUOTED, lambda quoted: _with_point(quoted[2]), line).strip()
    if not line.strip(" \t,;|\"'"):
        return []
    words = line.split()
    if ";" in line or "|" in line:
        cells = line.replace("|", ";").split(";")
    elif "," not in line or (len(words) > 1 and not any("," in (w[0], w[-1]) for w in words)):
        cells = words
    else:
        cells = line.split(",")
    return [float(_with_point(cell)) if cell.strip() else np.nan for cell in cells]


def _with_point(cell: str) -> str:
    """1,5 and 1.000,5 and 1,000.5, spelled for Python."""
    if cell.rfind(",") > cell.rfind("."):
        return cell.replace(".", "").replace(",", ".")
    return cell.replace(",", "")
