"""A manifest: a list of trigger files, or a table with a row for each trigger."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.core.notices import log
from fastsky.files.paths import FILE_FLAGS
from fastsky.files.text import read_text
from fastsky.io.triggers.simple import KEYS, STAND_INS, SYNONYMS

_MANY = (*FILE_FLAGS, "channel")  # columns that may repeat
COLUMNS = ("name", "trigger", "coinc_event_id", *_MANY, *KEYS)
_OTHER_KEYS = (*STAND_INS, *SYNONYMS)  # used only in a row that lacks what they stand for
_TIMES = {"gps_time", *(key for key in _OTHER_KEYS if SYNONYMS.get(key, key) == "utc_time")}
_DELIMITERS = ",\t;| "


@dataclass(frozen=True)
class Row:
    where: str  # the file and the line, for messages
    values: dict[str, str] = field(default_factory=dict)  # blank cells are left out
    sources: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by flag
    problem: str = ""


def trigger_values(row: Row) -> dict[str, str]:
    return {key: value for key, value in row.values.items() if key in KEYS + _OTHER_KEYS}


def read_manifest(path: Path) -> list[Row]:
    lines = read_text(path).split("\n")
    if not any(map(str.strip, lines)):
        raise InputError(f"{path} is empty. A manifest lists trigger files, or is a table of triggers.")
    # The header is the first line that reads as one. It may be written as a comment.
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            header = [
                _column(cell) for _, cells in _split(line.lstrip("# "), delimiter, path) for cell in cells
            ]
            if _is_header(header, strict=delimiter == " " or line.lstrip().startswith("#")):
                _check_header(header, path)
                body = "\n" * (number + 1) + "\n".join(map(_uncommented, lines[number + 1 :]))
                return [
                    _row(f"{path}, line {at}", header, cells, delimiter)
                    for at, cells in _split(body, delimiter, path)
                    if [*map(_column, cells)] != header
                ]
    names = {number: _uncommented(line).strip().strip('"') for number, line in enumerate(lines, start=1)}
    names = {number: name for number, name in names.items() if name.strip(_DELIMITERS)}
    if names and not any(_exists(path.parent / name) for name in names.values()):
        raise InputError(
            f"{path} is not a manifest: it has no header with a trigger or gps_time column, and none of its "
            "lines names a file. Paths start from the manifest's folder."
        )
    return [Row(f"{path}, line {number}", {"trigger": name}) for number, name in names.items()]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _uncommented(line: str) -> str:
    """Comments are blanked, not removed, which keeps the line numbers."""
    return "" if line.lstrip().startswith(("#", "```")) else line


def _split(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path} is not a manifest: {error}. Check that it is the file you meant.") from None


def _column(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.lower())


def _is_header(names: list[str], strict: bool) -> bool:
    """`strict` keeps a title or a comment that mentions a trigger from passing for the header."""
    known = [name in COLUMNS + _OTHER_KEYS for name in names if name]
    return bool({"trigger", *_TIMES} & set(names)) and (all(known) or not strict)


def _check_header(header: list[str], path: Path) -> None:
    for name in filter(None, header):
        if name in COLUMNS:
            if header.count(name) > 1 and name not in _MANY:
                raise InputError(f"{path} has the column {name} twice. Keep one.")
            if "trigger" in header and name in KEYS and name not in ("id", "format_version"):
                log.warning("%s: the column %s is ignored, since the trigger files give it.", path, name)
        elif name not in _OTHER_KEYS and (close := get_close_matches(name[:40], COLUMNS, n=1, cutoff=0.7)):
            # A slip such as strian or psd_h1 would silently change the maps.
            repeat = " Repeat that heading for each file." if close[0] in _MANY else ""
            raise InputError(f"{path} has the unknown column {name[:40]!r}. Did you mean {close[0]}?{repeat}")
        elif name not in _OTHER_KEYS:
            log.info("%s: the column %r is ignored.", path, name)


def _row(where: str, header: list[str], cells: list[str], delimiter: str) -> Row:
    values: dict[str, str] = {}
    sources: dict[str, tuple[str, ...]] = {}
    for name, cell in zip(header, cells, strict=False):
        if cell and name in _MANY:
            sources[name] = (*sources.get(name, ()), cell)
        elif cell and name in COLUMNS + _OTHER_KEYS:
            decimal_comma = (
                delimiter != ","
                and name in KEYS + _OTHER_KEYS
                and re.fullmatch(r"[-+]?\d+,\d+([eE].*)?", cell)
            )
            values[name] = cell.replace(",", ".") if decimal_comma and name != "id" else cell
    for name in values.keys() & _OTHER_KEYS:  # a search's table may well hold both, which is no mistake
        key = SYNONYMS.get(name, name)
        if values.keys() & STAND_INS.get(key, (key,)):
            del values[name]
    problem = ""
    if any(cells[len(header) :]):
        problem = (
            f"{where} has more cells than the header. Put quotes around a cell that holds {delimiter!r}."
        )
    elif values.get("format_version", "1") not in ("1", "1.0"):
        problem = f"{where} has a format_version other than 1. Upgrade fastsky."
    elif "trigger" in header and "trigger" not in values:
        problem = f"{where} names no trigger file. Fill in its trigger cell, or remove the row."
    return Row(where, values, sources, problem)
