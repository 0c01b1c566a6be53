"""A three-dimensional multi-order sky map."""

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.records import frozen
from fastsky.skymap import healpix

SQUARE_DEGREES = (180 / np.pi) ** 2  # in a steradian


@frozen
class SkyMap:
    """The FITS table's columns, as arrays with a value for each cell. The cells cover the sky once.

    Attributes
    ----------
    uniq
        Each cell's HEALPix order and index, in one number. The cells are sorted by it.
    probdensity
        The probability per steradian.
    distmu
        The location of each cell's distance distribution, in ligo.skymap's form, in Mpc.
    distsigma
        Its scale, in Mpc.
    distnorm
        Its normalisation, per square Mpc.
    distmean
        The mean distance over the whole sky, in Mpc.
    diststd
        Its standard deviation, in Mpc.
    """

    uniq: Integers
    probdensity: Reals  # 1/sr
    distmu: Reals  # Mpc
    distsigma: Reals  # Mpc
    distnorm: Reals  # 1/Mpc^2
    distmean: float  # over the whole sky, Mpc
    diststd: float

    @property
    def cell_areas(self) -> Reals:
        """In steradians."""
        return healpix.cell_area(healpix.split_uniq(self.uniq)[0])

    def area(self, level: float) -> float:
        """The smallest area, in square degrees, that holds this share of the probability, such as 0.9."""
        rank = np.argsort(-self.probdensity)
        areas = self.cell_areas[rank]
        held = np.cumsum(self.probdensity[rank] * areas)
        return SQUARE_DEGREES * float(np.interp(level, np.append(0, held), np.append(0, np.cumsum(areas))))

    def peak(self) -> tuple[float, float]:
        """RA and Dec of the densest cell, in radians."""
        ra, dec = healpix.centres(*healpix.split_uniq(self.uniq[[np.argmax(self.probdensity)]]))
        return float(ra[0]), float(dec[0])
