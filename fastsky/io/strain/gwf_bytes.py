"""What lalframe does not do with a frame file: a quick checksum, and reading part of a long vector."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.files.text import MEBIBYTE
from fastsky.io.strain.gwf_packing import from_gzipped_differences, from_zero_suppressed

_HEADER = 40  # bytes at the start of the file
_STRUCTURE = struct.Struct("<QBBI")  # length, checksum type, class, instance
_TYPES = {1: "<i2", 2: "<f8", 3: "<f4", 4: "<i4", 5: "<i8", 9: "<u2", 10: "<u4", 11: "<u8"}  # FrVect's
_PACKINGS = {0: "raw", 256: "raw", 257: "gzip"}  # by FrVect's compression, from a little-endian writer
_UNPACKERS = {"gzipped differences": from_gzipped_differences, "zero suppression": from_zero_suppressed}
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def checksum_fails(data: bytes) -> bool:
    """Whether a whole file of version 8 or 9 carries a checksum, and a wrong one."""
    if len(data) < 2 * _HEADER:
        return True
    if data[5] not in (8, 9) or data[39] != 1:
        return False
    size = len(data) - 4
    message = data[:size] + size.to_bytes((size.bit_length() + 7) // 8, "little")
    # Frames use the POSIX cksum. zlib's CRC is the same polynomial with every bit order mirrored.
    mirrored = zlib.crc32(message.translate(_MIRRORED), 0xFFFFFFFF).to_bytes(4, "big").translate(_MIRRORED)
    stored = data[size:] if is_little_endian(data) else data[size:][::-1]
    return mirrored != stored


@dataclass(frozen=True)
class StoredVector:
    """Where one frame's samples of a channel lie in a file."""

    path: Path
    position: int  # of the data, in bytes
    size: int
    packing: str
    dtype: str
    count: int
    step: float  # seconds
    offset: float  # seconds from the frame's start to the first sample

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> Reals:
        return self.read(slice(*part.indices(self.count)))

    def read(self, part: slice) -> Reals:
        """Of a raw or gzipped vector, only the part is held. Damage raises ValueError or zlib.error."""
        if self.packing in _UNPACKERS and part.stop > part.start:
            with self.path.open("rb") as file:
                file.seek(self.position)
                packed = file.read(self.size)
            return _UNPACKERS[self.packing](packed, self.dtype, part.stop)[part].astype(float)
        width, gzipped = np.dtype(self.dtype).itemsize, self.packing == "gzip"
        skip, size = part.start * width, (part.stop - part.start) * width
        kept = bytearray()
        with self.path.open("rb") as file:
            file.seek(self.position + (0 if gzipped else skip))
            if not gzipped:
                kept += file.read(size)
            for chunk in self._inflate(file) if gzipped and size else ():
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
    wanted, offset = None, 0.0
    with path.open("rb") as file:
        header = file.read(_HEADER)
        if header[5] != 8 or not is_little_endian(header):
            return None
        for kind, instance, position in structures(file):
            file.seek(position)
            if kind == b"FrProcData" and read_name(file) == channel:
                wanted, offset = vector_pointer(file)
            elif kind == b"FrVect" and instance == wanted:
                return stored_vector(path, file, offset, _PACKINGS)
    return None


def is_little_endian(header: bytes) -> bool:
    return header[12:14] == b"\x34\x12"


def read_name(file: BinaryIO) -> str:
    return file.read(struct.unpack("<H", file.read(2))[0]).rstrip(b"\0").decode(errors="replace")


def vector_pointer(file: BinaryIO) -> tuple[int, float]:
    """From just past an FrProcData's name: its vector's instance number, and its offset in seconds."""
    read_name(file)  # the comment
    _, _, offset, *_, parameters = struct.unpack("<HHdddfddH", file.read(50))
    file.seek(8 * parameters, 1)
    for _ in range(parameters):
        read_name(file)
    return struct.unpack("<HI", file.read(6))[1], offset


def stored_vector(
    path: Path, file: BinaryIO, offset: float, packings: Mapping[int, str]
) -> StoredVector | None:
    """From the start of an FrVect's body. `packings` lists the kinds of compression that can be read."""
    read_name(file)
    compression, dtype, count, size = struct.unpack("<HHQQ", file.read(20))
    start = file.tell()
    file.seek(size, 1)
    dimensions, _, step, first = struct.unpack("<IQdd", file.read(28))
    if compression not in packings or dtype not in _TYPES or dimensions != 1:
        return None
    return StoredVector(path, start, size, packings[compression], _TYPES[dtype], count, step, offset + first)


def structures(file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """Each structure's class name, its instance number, and where its body starts."""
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
        yield classes.get(number, b""), instance, position + _STRUCTURE.size
        position += length
