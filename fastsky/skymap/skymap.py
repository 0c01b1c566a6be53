"""A three-dimensional multi-order sky map."""

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.records import frozen
from fastsky.skymap import healpix

SQUARE_DEGREES = (180 / np.pi) ** 2  # in a steradian


@frozen
class SkyMap:
    """The columns of the FITS table, each (cell,), sorted by UNIQ. The cells cover the sky once.

    Attributes
    ----------
    uniq
        Each cell's HEALPix order and index, in one number.
    probdensity
        The probability per steradian.
    distmu, distsigma, distnorm
        Each cell's distance distribution, in ligo.skymap's form, in Mpc.
    distmean, diststd
        The mean and the standard deviation of the distance over the whole sky, in Mpc.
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
