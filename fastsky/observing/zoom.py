"""Which part of the sky deserves a closer view."""

from dataclasses import dataclass

import numpy as np
from astropy.coordinates import SkyCoord

from fastsky.core.arrays import Integers
from fastsky.core.detectors import unit_vectors
from fastsky.observing.regions import Regions

_LARGEST_ZOOMED_AREA = 1000.0  # square degrees
_WIDEST_ZOOM = 35.0  # degrees from the centre


@dataclass(frozen=True)
class ZoomView:
    centre: SkyCoord
    radius: float  # degrees
    note: str  # says so if the view leaves part of the 90% region out


def choose_zoom(regions: Regions) -> ZoomView | None:
    """A view of a small 90% region, or of its main mode if the parts lie far apart."""
    if regions.skymap.area(0.9) > _LARGEST_ZOOMED_AREA:
        return None
    modes = regions.modes(0.9)
    main = modes[0]
    centre, radius = _enclosing_circle(regions, main.cells)
    # Take in other modes while the main one stays large in the frame.
    cells, held, limit = main.cells, main.probability, min(_WIDEST_ZOOM, 3 * radius)
    for mode in modes[1:50]:
        wider = _enclosing_circle(regions, joined := np.concatenate([cells, mode.cells]))
        if wider[1] <= (limit if mode.probability > 0.005 else 1.1 * radius):
            (centre, radius), cells, held = wider, joined, held + mode.probability
    if radius > _WIDEST_ZOOM:
        return None
    note = "" if held > 0.885 else f"Main part: {held:.0%} of the probability"
    return ZoomView(centre, 1.25 * radius, note)


def _enclosing_circle(regions: Regions, cells: Integers) -> tuple[SkyCoord, float]:
    """Nearly the smallest: centred between the two cells farthest apart. The radius is in degrees."""
    points = unit_vectors(*regions.centres(cells))
    end = points[np.argmin(points @ points[0])]
    x, y, z = middle = end + points[np.argmin(points @ end)]
    cosine = (points @ middle).min() / max(float(np.linalg.norm(middle)), 1e-12)
    radius = np.degrees(np.arccos(np.clip(cosine, -1, 1))) + np.sqrt(regions.areas[cells].max())
    return SkyCoord(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), unit="rad"), float(radius)
