"""Trigger files. The format is found from the content, never from the name."""

import json
import os
import re
from typing import Any

from fastsky.core.errors import InputError
from fastsky.files.paths import PathLike, expand
from fastsky.files.text import (
    HDF5_MAGIC,
    MEBIBYTE,
    XML_LIMIT,
    Content,
    Source,
    decode,
    first_bytes,
    is_xml,
    one_line,
    read_bytes,
    too_large,
)
from fastsky.io.triggers.base import TriggerFile
from fastsky.io.triggers.gracedb import GraceEvent, find_event
from fastsky.io.triggers.simple import SimpleTrigger

KEYED_LIMIT = 4 * MEBIBYTE  # JSON and TOML
_FORMATS = "A trigger is JSON, TOML, LIGO-LW XML or SQLite, or a set of PyCBC's HDF5 files"
_SQLITE_MAGIC = b"SQLite"
_OTHER_FORMATS = {
    HDF5_MAGIC: "an HDF5 file, which can be read only unpacked and from a disk",
    _SQLITE_MAGIC: "a database, which can be read only unpacked and from a disk",
    b"IGWD": "a frame file",
    b"SIMPLE  =": "a FITS file",
}


def read_triggers(path: PathLike | bytes, *more: PathLike, sample: str = "foreground") -> TriggerFile:
    """Parse a file once. Iterate over the result for every trigger, or use its `ids` and `trigger`.

    PyCBC's triggers lie in several files: give them all, or a glob. `sample` is the group of its coincs.
    """
    if isinstance(path, bytes):
        return _parse(Content("The trigger", path))
    paths = [path, *more]
    if not os.path.lexists(path) and re.search(r"[*?]", os.fspath(path)):
        paths[:1] = expand(os.fspath(path))
    if is_hdf5(paths[0]) or (first_bytes(paths[0], 6) == _SQLITE_MAGIC and len(paths) == 1):
        from fastsky.io.triggers.via_skymap import open_events

        return open_events("hdf" if is_hdf5(paths[0]) else "sqlite", paths, sample)
    if len(paths) > 1:
        raise InputError(f"{path} names {len(paths)} files. Give one trigger, or use fastsky batch.")
    return _parse(paths[0])


def is_hdf5(path: PathLike) -> bool:
    return first_bytes(path, len(HDF5_MAGIC)) == HDF5_MAGIC


def _parse(path: Source) -> TriggerFile:
    name, data = str(path), read_bytes(path, XML_LIMIT)
    if is_xml(data):
        from fastsky.io.ligolw import parse_document
        from fastsky.io.triggers.coinc import CoincFile

        return CoincFile(parse_document(data, name))
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {kind}. {_FORMATS}.")
    if len(data) > KEYED_LIMIT:
        raise too_large(path, KEYED_LIMIT)
    values = _parse_keys(decode(data, name), name)
    event = find_event(values)
    return GraceEvent(event, name) if event else SimpleTrigger(values, name)


def _parse_keys(text: str, name: str) -> dict[str, Any]:
    """Decimals stay text, since a float would round a GPS time."""
    text = text.replace("\xa0", " ")
    if not text.strip():
        raise InputError(f"{name} is empty. {_FORMATS}.")
    # Skip a title or comments: the content starts at the first line with a bracket or "key =".
    start = re.search(r"""^[ \t]*+(?:(\{|\[\s*+\{)|\[|["']?[\w -]++["']?[ \t]*+=)""", text, re.MULTILINE)
    if start is None:
        raise InputError(f"{name} holds no trigger. {_FORMATS}.")
    text = "\n" * text.count("\n", 0, start.start()) + text[start.start() :]  # keeps the line numbers
    try:
        if start[1]:
            values = json.loads(text, parse_float=str, parse_constant=str, object_pairs_hook=_without_repeats)
        else:
            import tomllib

            values = tomllib.loads(text, parse_float=lambda number: number.replace("_", ""))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid {'JSON' if start[1] else 'TOML'}: {one_line(error)}."
        ) from None
    if isinstance(values, list):
        if len(values) > 1:
            raise InputError(f"{name} holds a list of {len(values)} triggers. Give one trigger per file.")
        values = values[0]
    inner = values.get("trigger")
    return inner if len(values) == 1 and isinstance(inner, dict) else values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            raise ValueError(f"the key {key[:40]!r} comes twice")
    return values
