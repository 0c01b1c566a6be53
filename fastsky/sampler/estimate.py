"""From the chains' weights in each cell to a sky map."""

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.notices import warn
from fastsky.sampler.tally import Tally
from fastsky.skymap import healpix
from fastsky.skymap.distance import fit_ansatz
from fastsky.skymap.mesh import MAX_ORDER, Mesh
from fastsky.skymap.skymap import SkyMap

_NEIGHBOURS = np.ones(17)  # along the NESTED curve
_NEIGHBOUR_SAMPLES = 2.0  # what the neighbours' distances count for, in effective samples
_UNSEEN = 1e-6  # the most that a cell without proposals takes from its neighbours: it may be far larger
_FLOOR = 1e-12  # of the probability, spread over the whole sky: sampling cannot rule anything out


def estimate(mesh: Mesh, tally: Tally) -> SkyMap:
    mean, square = tally.distance @ tally.sky
    seen = tally.cell_samples > 0
    along = np.arange(len(mesh))
    density = np.interp(along, along[seen], (tally.sky / mesh.share)[seen])
    density = np.where(seen, density, np.minimum(density, _UNSEEN / mesh.share)) + _FLOOR
    density /= density @ mesh.share
    mu, sigma, norm = _distance_layers(tally)

    mass = density * mesh.share
    if (unfitted := mass[norm == 0].sum()) > 0.01:
        warn(
            "broad-distance",
            f"Cells that hold {unfitted:.0%} of the probability have distances too broad for the map's form.",
        )
    if mass[mesh.order == MAX_ORDER].max(initial=0) > 0.1:
        warn(
            "unresolved",
            "The posterior is narrower than the map's finest cell, so the credible areas are upper limits.",
        )
    uniq = healpix.join_uniq(mesh.order, mesh.index)
    rows = np.argsort(uniq, kind="stable")
    return SkyMap(
        uniq=uniq[rows],
        probdensity=density[rows] / (4 * np.pi),
        distmu=mu[rows],
        distsigma=sigma[rows],
        distnorm=norm[rows],
        distmean=float(mean),
        diststd=float(np.sqrt(max(square - mean**2, 0))),
    )


def _distance_layers(tally: Tally) -> tuple[Reals, Reals, Reals]:
    """A faint cell's few samples give too narrow a distance, so each borrows a little from its neighbours."""
    own = tally.cell_samples
    borrowed = _NEIGHBOUR_SAMPLES / np.maximum(np.convolve(own, _NEIGHBOURS, "same"), 1e-300)
    mean, square = (
        (own * moment + borrowed * np.convolve(own * moment, _NEIGHBOURS, "same"))
        / (own + _NEIGHBOUR_SAMPLES)
        for moment in tally.distance
    )
    return fit_ansatz(mean, np.sqrt(np.maximum(square - mean**2, 0)))
