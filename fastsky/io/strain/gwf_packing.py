"""The frame format's compressions that work on differences between samples, taken as whole numbers."""

import zlib

import numpy as np

from fastsky.core.arrays import Integers


def from_gzipped_differences(packed: bytes, dtype: str, count: int) -> np.ndarray:
    width = np.dtype(dtype).itemsize
    differences = np.frombuffer(zlib.decompressobj().decompress(packed, width * count), f"<u{width}", count)
    return np.cumsum(differences, dtype=differences.dtype).view(dtype)


def from_zero_suppressed(packed: bytes, dtype: str, count: int) -> np.ndarray:
    """The stream gives the length of a block. Each block then gives its bits per difference, less one.

    A difference of n bits is stored with 2^(n-1) - 1 added. Bits are counted from the least significant.
    """
    width, length = np.dtype(dtype).itemsize, int.from_bytes(packed[:2], "little")
    header = (8 * width).bit_length() - 1  # bits
    if not length or count > 8 * len(packed) * length:
        raise ValueError("the vector ends early")
    starts, sizes, position = [], [], 16
    for _ in range(0, count, length):
        size = (
            int.from_bytes(packed[position // 8 : position // 8 + 2], "little") >> position % 8
        ) % 2**header + 1
        size *= size > 1  # a block of zeros stores nothing
        starts.append(position + header)
        sizes.append(size)
        position += header + size * length
    block, place = np.divmod(np.arange(count), length)
    bits = np.array(sizes)[block]
    first = np.array(starts)[block] + place * bits
    if first[-1] + bits[-1] > 8 * len(packed):
        raise ValueError("the vector ends early")
    half = np.uint64(1) << np.maximum(bits - 1, 0).astype(np.uint64)
    differences = np.where(bits > 0, _fields(packed, first, bits) - half + np.uint64(1), np.uint64(0))
    return np.cumsum(differences).astype(f"<u{width}").view(dtype)


def _fields(packed: bytes, first: Integers, bits: Integers) -> np.ndarray:
    """The numbers that start at these bits and have these lengths, of at most 64."""
    words = np.frombuffer(packed + bytes(16 - len(packed) % 8), "<u8")
    shift = (first % 64).astype(np.uint64)
    joined = words[first // 64] >> shift | words[first // 64 + 1] << (np.uint64(64) - shift)
    return joined & ~(~np.uint64(0) << bits.astype(np.uint64))
