"""The little of NESTED HEALPix (Gorski et al. 2005) that the main path needs: healpy is slow to import."""

import numpy as np

from fastsky.core.arrays import Integers, Reals

# The ring and the longitude, in steps of 45 degrees, of each face's southern corner.
_FACE_RING = np.array([2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4])
_FACE_LONGITUDE = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])


def cell_area(order: Integers) -> Reals:
    """In steradians."""
    return np.ldexp(np.pi / 3, -2 * order)


def join_uniq(order: Integers, index: Integers) -> Integers:
    return (4 << 2 * order) + index


def split_uniq(uniq: Integers) -> tuple[Integers, Integers]:
    """The order and the NESTED index."""
    order = (np.frexp(uniq)[1].astype(np.int64) - 3) // 2
    return order, uniq - (4 << 2 * order)


def _even_bits(value: Integers) -> Integers:
    value = value & 0x5555555555555555
    for shift, mask in enumerate(
        (0x3333333333333333, 0x0F0F0F0F0F0F0F0F, 0x00FF00FF00FF00FF, 0xFFFF0000FFFF)
    ):
        value = (value | value >> (1 << shift)) & mask
    return (value | value >> 16) & 0xFFFFFFFF


def corners(order: Integers, index: Integers) -> tuple[Reals, Reals, Reals, Reals]:
    """Each cell's southern corner as the first three arguments of `direction`, and its side.

    The point at (x, y) in [0, 1)^2 inside a cell has ring - side (x + y) and offset + side (x - y).
    """
    face = index >> 2 * order
    within = index - (face << 2 * order)
    side = np.ldexp(1.0, -order)
    x, y = (side * _even_bits(bits).astype(float) for bits in (within, within >> 1))
    return _FACE_RING[face] - x - y, x - y, _FACE_LONGITUDE[face].astype(float), side


def direction(ring: Reals, offset: Reals, longitude: Reals) -> tuple[Reals, Reals]:
    """RA and Dec of a point: ring runs from 0 at the north pole to 4, and offset is east of the longitude."""
    width = np.clip(np.minimum(ring, 4 - ring), 1e-12, 1)
    sine = np.where(width < 1, np.sign(2 - ring) * (1 - width * width / 3), (2 - ring) * 2 / 3)
    return np.pi / 4 * (longitude + offset / width) % (2 * np.pi), np.arcsin(sine)


def centres(order: Integers, index: Integers) -> tuple[Reals, Reals]:
    ring, offset, longitude, side = corners(order, index)
    return direction(ring - side, offset, longitude)
