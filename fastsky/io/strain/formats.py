"""Tells strain formats apart by their first bytes. Each reader loads its library when first needed."""

import errno
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.files.text import GZIP_MAGIC, HDF5_MAGIC, decode, reading
from fastsky.io.strain.pieces import DamagedFileError, Piece, Request

_FRAME_MAGIC = b"IGWD"
_HEAD = 4096  # bytes


def read_files(jobs: Sequence[tuple[Path, Request]]) -> list[list[Piece] | DamagedFileError]:
    """Each file's pieces, or else what is the matter with it, in the order given."""
    results: dict[int, list[Piece] | DamagedFileError] = {}
    frames = {}
    for place, (path, request) in enumerate(jobs):
        try:
            if (kind := _format(path)) == "gwf":
                frames[place] = path, request
            else:
                results[place] = _read(kind, path, request)
        except DamagedFileError as error:
            # Its traceback, or its context's, would tie every caller's strain into a reference cycle.
            results[place] = DamagedFileError(path, str(error))
    results |= zip(frames, _read_frames(list(frames.values())), strict=True)
    return [results[place] for place in range(len(jobs))]


def _read_frames(jobs: list[tuple[Path, Request]]) -> list[list[Piece] | DamagedFileError]:
    if not jobs:
        return []
    from fastsky.io.strain.gwf import read_frames

    return read_frames(jobs)


def _read(kind: str, path: Path, request: Request) -> list[Piece]:
    if kind == "hdf5":
        from fastsky.io.strain.hdf5 import read_hdf5

        return read_hdf5(path, request)
    if kind == "text":
        from fastsky.io.strain.text import read_text_strain

        return read_text_strain(path, request)
    from fastsky.io.strain.via_gwpy import read_with_gwpy

    return read_with_gwpy(path, request)


def _format(path: Path) -> str:
    with reading(path):
        if path.is_fifo():
            raise InputError(f"{path} is a pipe, but strain is read in parts. Save it to a file first.")
        try:
            with path.open("rb") as file:
                head = file.read(_HEAD)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EIO, errno.EISDIR):
                raise
            raise DamagedFileError(path, f"{path} cannot be read: {error.strerror}.") from None
    if not head:
        raise DamagedFileError(path, f"{path} is empty. Copy it again.")
    if head.startswith(_FRAME_MAGIC):
        return "gwf"
    if any(head.startswith(HDF5_MAGIC, start) for start in (0, 512, 1024, 2048)):  # after any user block
        return "hdf5"
    if head.startswith(GZIP_MAGIC):
        with suppress(zlib.error):
            if zlib.decompressobj(wbits=31).decompress(head, 8).startswith((_FRAME_MAGIC, HDF5_MAGIC)):
                raise InputError(
                    f"{path} is a gzipped binary file, which cannot be read in parts. Run gunzip on it."
                )
        return "text"
    if path.suffix.lower() in (".gwf", ".hdf5", ".h5", ".hdf") and not head.lstrip().startswith(b"#"):
        raise DamagedFileError(
            path, f"{path} does not start as a {path.suffix} file does. It is damaged: copy it again."
        )
    try:
        decode(head, path)
    except InputError:
        return "other"
    return "text"
