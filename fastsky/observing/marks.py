"""Candidates on a sky panel, each with its name where that covers no other."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.transforms import Bbox

from fastsky.files.text import shortened

# Where a name may go, in points from its star, the nearest first.
_OFFSETS = sorted(
    product((9, -9, 30, -30, 60, -60, 90, -90), range(70, -71, -7)), key=lambda xy: np.hypot(*xy)
)


class Mark(NamedTuple):
    name: str
    ra: float  # radians
    dec: float


def draw_marks(axes: Any, marks: Sequence[Mark], size: float) -> None:
    """Those outside the panel are left out. `size` is the star's, in points."""
    axes.apply_aspect()
    places = [axes.wcs.world_to_pixel_values(*np.degrees([mark.ra, mark.dec])) for mark in marks]
    shown = [
        (mark, place) for mark, place in zip(marks, places, strict=True) if axes.viewLim.contains(*place)
    ]
    half = size * axes.figure.dpi / 72 / 2
    taken = [text.get_window_extent() for text in axes.texts]
    for _, place in shown:
        axes.plot(*place, "*", color="#00a0ff", mec="w", mew=0.6, ms=size, zorder=5)
        centre = axes.transData.transform(place)
        taken.append(Bbox([centre - half, centre + half]))
    for mark, place in shown:
        if mark.name:
            taken.append(_name(axes, shortened(mark.name, 24), place, taken))


def _name(axes: Any, name: str, place: tuple[float, float], taken: Sequence[Bbox]) -> Bbox:
    """Write the name in the nearest free spot, and return the room that it takes."""
    label = axes.annotate(name, place, _OFFSETS[0], textcoords="offset points", size=9, va="center", zorder=6)
    label.set_annotation_clip(False)  # or it has no size until the frame is drawn
    label.set(parse_math=False, bbox={"boxstyle": "round,pad=0.15", "facecolor": "w", "alpha": 0.85, "lw": 0})

    def move(offset: tuple[int, int]) -> Bbox:
        label.set(position=offset, ha="left" if offset[0] > 0 else "right")
        return label.get_window_extent().padded(2)

    def clashes(box: Bbox) -> int:
        return box.count_overlaps(taken) + 2 - axes.bbox.count_contains(box.get_points())

    free = next((each for each in _OFFSETS if not clashes(move(each))), None)
    box = move(offset := free or min(_OFFSETS, key=lambda each: clashes(move(each))))
    line = {"arrowstyle": "-", "lw": 0.5, "color": "0.3", "shrinkA": 0, "shrinkB": 3}
    axes.annotate(
        "", place, offset, textcoords="offset points", arrowprops=line, zorder=4, annotation_clip=False
    )
    return box
