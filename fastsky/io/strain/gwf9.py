"""Version 9 frame files, which lalframe cannot open: little-endian FrProcData, unless zstd packed them."""

import struct
from pathlib import Path
from typing import BinaryIO

from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.io.strain.gwf_bytes import StoredVector, read_name, stored_vector, structures, vector_pointer
from fastsky.io.strain.pieces import Span

_LITTLE_ENDIAN = 0x8000
_KINDS = {0: "raw", 1: "zero suppression", 2: "gzip", 4: "gzipped differences"}  # by FrVect's compression
_PACKINGS = {0: "raw"} | {_LITTLE_ENDIAN | code: kind for code, kind in _KINDS.items()}


def unreadable(path: Path, what: str) -> InputError:
    return InputError(
        f"{path} {what}, which lalframe and fastsky cannot read. With ldas-tools-framecpp from conda-forge, "
        "convert it and its state vector: framecpp_compressor --compression-mode gzip"
    )


def list_frames(path: Path, file: BinaryIO) -> list[tuple[Span, dict[str, StoredVector | None]]]:
    """Each frame's extent and channels. A channel that is packed in another way is None."""
    frames: list[tuple[Span, dict[str, StoredVector | None]]] = []
    awaited: dict[int, tuple[str, float]] = {}  # by the vector's instance: the channel and its offset
    whole = False
    for kind, instance, position in structures(file):
        file.seek(position)
        whole = kind == b"FrEndOfFile"
        if kind == b"FrameH":
            read_name(file)
            seconds, nanoseconds, length = struct.unpack("<12xIId", file.read(28))
            start = seconds * NANOSECONDS + nanoseconds
            frames.append(((start, start + round(length * NANOSECONDS)), {}))
            awaited.clear()
        elif kind in (b"FrProcData", b"FrAdcData", b"FrSimData"):
            name = read_name(file)
            frames[-1][1][name] = None
            if kind == b"FrProcData":
                vector, offset = vector_pointer(file)
                awaited[vector] = name, offset
        elif kind == b"FrVect" and instance in awaited:
            name, offset = awaited.pop(instance)
            frames[-1][1][name] = stored_vector(path, file, offset, _PACKINGS)
    if not whole:
        raise ValueError("the file ends early")
    return frames
