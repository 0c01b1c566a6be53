"""From a --strain argument to files: globs, directories, and .lcf and .ffl caches."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.core.gps import parse_gps
from fastsky.core.records import record
from fastsky.files.paths import expand, known_detectors, local_path
from fastsky.files.text import GZIP_MAGIC, decode, read_text, reading
from fastsky.io.strain.pieces import Span

_FOLDER_DEPTH = 4
# As in H-H1_llhoft-1400000000-1.gwf.
_STANDARD_NAME = re.compile(r"([A-Z][A-Z0-9]*)-(.+)-([0-9]{1,10})-([0-9]{1,9})\.(.+)")
_BINARY_SUFFIXES = (".gwf", ".hdf5", ".hdf", ".h5")
_TIME = r"[0-9]+(?:\.[0-9]*)?"
_LCF = rf"(\S+)\s+(\S+)\s+({_TIME}|-)\s+({_TIME}|-)\s+(\S*[/.][^0-9\s].*|\S*/.*)"
_FFL = rf"(.*?[^0-9\s.,;+eE-].*?)\s+({_TIME})\s+({_TIME})(?:\s+{_TIME}){{0,2}}"


@record
class StrainFile:
    """A file, and what is known of it without opening it."""

    path: Path
    detector: str | None = None
    extent: Span | None = None
    listed: bool = False  # found in a directory or a cache, where a detector may well be absent at times
    found: bool = False  # by a glob or in a directory, from which it may be gone when it is opened

    def overlaps(self, span: Span) -> bool:
        return self.extent is None or (self.extent[0] < span[1] and span[0] < self.extent[1])


def list_files(pattern: str) -> list[StrainFile]:
    paths = expand(pattern)
    globbed = bool(re.search(r"[*?[]", pattern)) and not os.path.lexists(pattern)
    files: list[StrainFile] = []
    for path in paths:
        named = named_file(path)
        if path.is_dir():
            with reading(path):
                found = [replace(file, found=True) for file in _in_folder(path, _FOLDER_DEPTH)]
            if not found and len(paths) == 1:
                raise InputError(f"{path} holds no strain files (.gwf, .hdf5 or GWOSC text). Check the path.")
            files += found
        elif path.suffix.lower() not in _BINARY_SUFFIXES and _is_cache(path):
            files += _in_cache(path)
        else:
            # A lone file is opened whatever its name says about its times.
            files.append(replace(named, extent=named.extent if len(paths) > 1 else None, found=globbed))
    return files


def named_file(path: Path, listed: bool = False) -> StrainFile:
    match = _STANDARD_NAME.fullmatch(path.name)
    if not match:
        return StrainFile(path, listed=listed)
    start, duration = int(match[3]) * NANOSECONDS, int(match[4]) * NANOSECONDS
    return StrainFile(path, _detector(match[1], match[2]), (start, start + duration), listed)


def _detector(observatory: str, tag: str) -> str | None:
    """H1 for H and H1_llhoft, V1 for V and V1Online. None for a file shared by several sites."""
    names = (observatory, tag[:2]) if len(observatory) <= 2 else ()
    return next((name for name in names if name in known_detectors() and name.startswith(observatory)), None)


def _in_folder(folder: Path, depth: int) -> Iterator[StrainFile]:
    """Files with standard names, else other frames and HDF5 files, else the subfolders' files."""
    with os.scandir(folder) as scan:
        entries = sorted(
            (entry for entry in scan if not entry.name.startswith(".")), key=lambda entry: entry.name
        )
    files = [
        named_file(Path(entry.path), listed=True)
        for entry in entries
        if entry.name.lower().endswith(_BINARY_SUFFIXES) or re.search(r"OSC_.*[0-9]\.txt(\.gz)?$", entry.name)
    ]
    if files:
        yield from [file for file in files if file.extent] or files
    elif depth:
        for entry in entries:
            if entry.is_dir():
                yield from _in_folder(Path(entry.path), depth - 1)


def _is_cache(path: Path) -> bool:
    if re.search(r"\.(lcf|ffl|cache)(\.gz)?$", path.name.lower()):
        return True
    with reading(path), path.open("rb") as file:
        head = file.read(4096)
    if head.startswith((GZIP_MAGIC, b"IGWD", b"\x89HDF")):
        return False
    try:
        return bool(re.search(r"^[^#\n]*\.(gwf|hdf5?|h5)\b", decode(head, path), re.MULTILINE))
    except InputError:
        return False


def _in_cache(cache: Path) -> list[StrainFile]:
    files: list[StrainFile] = []
    for number, line in enumerate(read_text(cache).split("\n"), start=1):
        line = line.strip()
        if not line.strip(",;") or line.startswith("#"):
            continue
        if file := _cache_entry(line, cache):
            files.append(file)
        elif files:  # above the first entry it is a title
            raise InputError(
                f"{cache}, line {number}: {line[:40]!r} is not a cache entry. Write OBSERVATORY TAG START "
                "DURATION URL, or PATH START DURATION 0 0."
            )
    if not files:
        raise InputError(f"{cache} lists no files. Check the search that made it.")
    return files


def _cache_entry(line: str, cache: Path) -> StrainFile | None:
    if len(line) > 4096:
        return None
    # Other separators are tried last, since a path may hold them.
    for text in (line, re.sub(r'[,;|"]', " ", line).strip()):
        if lcf := re.fullmatch(_LCF, text):
            location, start, duration = lcf[5], lcf[3], lcf[4]
        elif ffl := re.fullmatch(_FFL, text):
            location, start, duration = ffl.groups()
        elif text.lower().endswith(_BINARY_SUFFIXES) and not re.search(r"[,;|]", text):
            location, start, duration = text, "-", "-"
        else:
            continue
        location = location.strip('"')
        if re.match(r"(?!file:)[a-z+]+://", location):
            raise InputError(f"{cache} lists {location[:80]}, which is not a local file. Ask for file URLs.")
        path = local_path(location)
        if not path.is_absolute() and not os.path.lexists(path):
            path = cache.parent / path
        named = named_file(path, listed=True)
        detector = named.detector or (_detector(lcf[1].upper(), lcf[2].upper()) if lcf else None)
        if "-" in (start, duration) or max(len(start), len(duration)) > 30:
            return StrainFile(path, detector, named.extent, listed=True)
        return StrainFile(
            path, detector, (parse_gps(start), parse_gps(start) + parse_gps(duration)), listed=True
        )
    return None
