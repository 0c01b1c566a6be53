"""What lalframe does not do with a frame file: a quick checksum, and reading part of a long vector."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.files.text import MEBIBYTE

_HEADER = 40  # bytes at the start of the file
_STRUCTURE = struct.Struct("<QBBI")  # length, checksum type, class, instance
_FLOATS = {2: "<f8", 3: "<f4"}  # FrVect types
_RAW, _GZIP = 256, 257  # FrVect compression in version 8, from a little-endian writer
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def checksum_fails(data: bytes) -> bool:
    """Whether a whole file of version 8 carries a checksum, and a wrong one."""
    if len(data) < 2 * _HEADER:
        return True
    if data[5] != 8 or data[39] != 1:
        return False
    size = len(data) - 4
    message = data[:size] + size.to_bytes((size.bit_length() + 7) // 8, "little")
    # Frames use the POSIX cksum. zlib's CRC is the same polynomial with every bit order mirrored.
    mirrored = zlib.crc32(message.translate(_MIRRORED), 0xFFFFFFFF).to_bytes(4, "big").translate(_MIRRORED)
    stored = data[size:] if data[12:14] == b"\x34\x12" else data[size:][::-1]
    return mirrored != stored


@dataclass(frozen=True)
class StoredVector:
    """Where a channel's floats lie in a file that has one frame."""

    path: Path
    position: int  # of the data, in bytes
    size: int
    gzipped: bool
    dtype: str
    count: int
    step: float  # seconds
    offset: float  # seconds from the frame's start to the first sample

    def read(self, part: slice) -> Reals:
        """Holds little more than the part in memory. Damage raises ValueError or zlib.error."""
        width = np.dtype(self.dtype).itemsize
        skip, size = part.start * width, (part.stop - part.start) * width
        kept = bytearray()
        with self.path.open("rb") as file:
            file.seek(self.position + (0 if self.gzipped else skip))
            if not self.gzipped:
                kept += file.read(size)
            for chunk in self._inflate(file) if self.gzipped and size else ():
                kept += chunk[skip : skip + size - len(kept)]
                skip = max(skip - len(chunk), 0)
                if len(kept) == size:
                    break
        if len(kept) != size:
            raise ValueError("the vector ends early")
        return np.frombuffer(kept, self.dtype).astype(float)

    def _inflate(self, file: BinaryIO) -> Iterator[bytes]:
        stream = zlib.decompressobj()
        while not stream.eof and (packed := stream.unconsumed_tail or file.read(MEBIBYTE)):
            yield stream.decompress(packed, 4 * MEBIBYTE)


def find_vector(path: Path, channel: str) -> StoredVector | None:
    """None unless it is stored as GWOSC and LAL do: version 8, little-endian FrProcData, raw or gzipped."""
    name = struct.pack("<H", len(channel.encode()) + 1) + channel.encode() + b"\0"
    offset = wanted = None
    with path.open("rb") as file:
        header = file.read(_HEADER)
        if header[5] != 8 or header[12:14] != b"\x34\x12":
            return None
        for kind, instance, position, body in _structures(file):
            if kind == b"FrProcData" and body.startswith(name):
                file.seek(position + len(name))
                file.seek(struct.unpack("<H", file.read(2))[0], 1)  # past the comment
                _, _, offset, *_, parameters = struct.unpack("<HHdddfddH", file.read(50))
                wanted = None if parameters else struct.unpack("<HI", file.read(6))[1]
            elif kind == b"FrVect" and instance == wanted and offset is not None:
                file.seek(position + 2 + struct.unpack_from("<H", body)[0])
                compression, dtype, count, size = struct.unpack("<HHQQ", file.read(20))
                start = file.tell()
                file.seek(size, 1)
                dimensions, _, step, first = struct.unpack("<IQdd", file.read(28))
                if compression not in (0, _RAW, _GZIP) or dtype not in _FLOATS or dimensions != 1:
                    return None
                return StoredVector(
                    path, start, size, compression == _GZIP, _FLOATS[dtype], count, step, offset + first
                )
    return None


def _structures(file: BinaryIO) -> Iterator[tuple[bytes, int, int, bytes]]:
    """Each structure's class name, its instance number, where its body starts, and the body's first bytes."""
    classes: dict[int, bytes] = {}
    position = _HEADER
    while file.seek(position) and len(head := file.read(512)) >= _STRUCTURE.size:
        length, _, number, instance = _STRUCTURE.unpack_from(head)
        body = head[_STRUCTURE.size :]
        if length < _STRUCTURE.size:
            raise ValueError("a structure has no length")
        if number == 1:  # FrSH gives a class its number
            (size,) = struct.unpack_from("<H", body)
            classes[struct.unpack_from("<H", body, 2 + size)[0]] = body[2 : 1 + size]
        yield classes.get(number, b""), instance, position + _STRUCTURE.size, body
        position += length
