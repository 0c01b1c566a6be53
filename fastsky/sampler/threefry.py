"""Counter-based random numbers: Threefry-2x32 with 13 rounds (Salmon et al. 2011)."""

import numpy as np

from fastsky.core.arrays import Integers, Reals

_TURNS = (13, 15, 26, 6, 17, 29, 16, 24)


def threefry(seed: int, x: Integers, y: Integers) -> tuple[Integers, Integers]:
    """Two random words for each pair of uint32 counters."""
    key = [seed & 0xFFFFFFFF, seed >> 32]
    key.append(key[0] ^ key[1] ^ 0x1BD11BDA)
    x, y = x + key[0], y + key[1]
    for index in range(13):
        turn = _TURNS[index % 8]
        x = x + y
        y = (y << turn | y >> (32 - turn)) ^ x
        if index % 4 == 3:
            n = index // 4 + 1
            x, y = x + key[n % 3], y + key[(n + 1) % 3] + n
    return x, y


def halves(word: Integers) -> tuple[Reals, Reals]:
    """Two uniform numbers in (0, 1), from the upper and the lower 16 bits."""
    return ((word >> 16) + 0.5) / 65536, ((word & 0xFFFF) + 0.5) / 65536


def below(word: Integers, size: int) -> Integers:
    """A uniform integer below `size`."""
    return (word.astype(np.int64) * size) >> 32
