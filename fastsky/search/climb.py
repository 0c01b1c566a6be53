"""From a binary to the nearest peak of the likelihood, and along the ridge on which that lies."""

from dataclasses import replace

import numpy as np

from fastsky.binaries.prior import BinaryPrior, masses_at
from fastsky.binaries.relative_binning import RelativeBinning
from fastsky.core.arrays import Reals
from fastsky.search.laplace import Patches

_MOST_STEPS = 16
_TRIES = np.linspace(-1, 1, 21) ** 3  # changes of asymmetry, as shares of a step's reach
# Stops along the ridge, as shares of the range of asymmetry. They crowd where the stretch grows fastest.
_STOPS = np.array([0.12, 0.36, 0.53, 0.66, 0.77, 0.86, 0.93, 0.98])
_END = 25.0  # in ln L: no prior here lifts a stop that is this far below the peak


def climb(patch: Patches, binning: RelativeBinning, prior: BinaryPrior, settled: float = 0.3) -> Patches:
    """Levenberg-Marquardt steps, which may slide along the prior's bounds, until one would gain less ln L."""
    damping = 1.0
    for _ in range(_MOST_STEPS):
        tries = replace(patch, fisher=patch.fisher * damping).take([0] * len(_TRIES))
        asymmetry = tries.binaries[:, 1]
        asymmetry = np.clip(asymmetry + 0.3 / damping * (1 - asymmetry**2) * _TRIES, *prior.asymmetry)
        widths = np.full((len(_TRIES), 2), 0.5 / damping)
        binaries, heights, _ = tries.peaks(prior, asymmetry, tries.binaries[:, 2:], widths)
        if not heights.max() > patch.log_likelihood[0] + settled:
            break
        moved = Patches.at(binaries[[heights.argmax()]], binning)
        better = moved.log_likelihood[0] > patch.log_likelihood[0]
        patch, damping = (moved, max(damping / 2, 1)) if better else (patch, 3 * damping)
    return patch


def ridge(peak: Patches, binning: RelativeBinning, prior: BinaryPrior) -> Patches:
    """The peak, and patches that reach from it to equal and to unequal masses for as long as they fit."""
    stops, found = np.interp(_STOPS, (0, 1), prior.asymmetry), [peak]
    above = stops > peak.binaries[0, 1]
    for way in stops[above], stops[~above][::-1]:
        here, floor = peak, 0.95 * peak.log_likelihood[0] - _END - peak.chi_squared[0] / 2
        binaries = _likeliest_at(here, way[:1], prior)[0]
        for index in range(len(way)):
            for attempt in range(3):  # a long stride lands beside the ridge, and the next lands on it
                here = Patches.at(binaries[-1:], binning)
                binaries, heights = _likeliest_at(here, way[index : index + 2], prior)
                if attempt == 2 or heights[0] < max(floor, here.log_likelihood[0] + 2):
                    break
                binaries = binaries[:1]
            if heights[0] < floor:
                break
            found.append(here)
    patches = Patches.joined(sorted(found, key=lambda patch: patch.binaries[0, 1]))
    asymmetry = patches.binaries[:, 1]
    middles = (asymmetry[1:] + asymmetry[:-1]) / 2
    return replace(
        patches, spans=np.column_stack([[asymmetry[0] - 0.25, *middles], [*middles, asymmetry[-1] + 0.15]])
    )


def _likeliest_at(patch: Patches, asymmetries: Reals, prior: BinaryPrior) -> tuple[Reals, Reals]:
    """The binaries that one patch foretells at these asymmetries, with usual spins, and their ln L."""
    fast = prior.fast_shares(masses_at(patch.binaries[0, 0], asymmetries))
    widths = np.sqrt((1 - fast) * prior.limits[0] ** 2 + (fast + 0.03) * prior.limits[1] ** 2)
    binaries, heights, _ = patch.take([0] * len(fast)).peaks(prior, asymmetries, 0 * widths, widths)
    return binaries, heights + ((binaries[:, 2:] / widths) ** 2).sum(axis=1) / 2
