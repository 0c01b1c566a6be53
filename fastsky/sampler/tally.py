"""What the weights of all the proposals say about the posterior."""

import math
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.records import record
from fastsky.sampler.job import COUNT, DISTANCE, DISTANCE_SQUARED, WEIGHT, WEIGHT_SQUARED, KernelJob, Sums


@record
class Tally:
    sky: Reals  # posterior mass: (cell,)
    cell_samples: Reals  # the effective number of proposals behind each: (cell,)
    distance: Reals  # E[r] and E[r^2], Mpc: (2, cell)
    time: Reals  # posterior mass: (bin,)
    realisation: Reals  # posterior mass: (realisation,)
    log_evidence: float  # of signal against noise, at inverse temperature 1
    effective_samples: float
    calls: int
    acceptance: float

    @classmethod
    def of(cls, job: KernelJob, sums: Sums) -> Self:
        cells = sums.sky.T
        # Dividing by the proposals that a cell did get, not those it expected, removes their counting noise.
        factor = job.sky.probability / np.maximum(cells[COUNT], 1)
        sky, weight = factor * cells[WEIGHT], np.maximum(cells[WEIGHT], 1e-300)
        evidence, calls, unit = sky.sum(), cells[COUNT].sum(), job.problem.distance.unit
        realisation = sums.realisation if len(job.problem.log_prior) > 1 else np.ones(1)
        effective = evidence**2 / (factor**2 @ cells[WEIGHT_SQUARED])
        if job.problem.peaks_apart:
            # One heavy proposal on a far peak would rule that sum of squares, though it hardly moves the map.
            # So count the independent samples that would leave the same error in total variation.
            effective = evidence * (np.sqrt(sky).sum() / (factor @ np.sqrt(cells[WEIGHT_SQUARED]))) ** 2
        return cls(
            sky=sky / evidence,
            cell_samples=cells[WEIGHT] ** 2 / np.maximum(cells[WEIGHT_SQUARED], 1e-300),
            distance=np.array([cells[DISTANCE] * unit, cells[DISTANCE_SQUARED] * unit**2]) / weight,
            time=sums.time / sums.time.sum(),
            realisation=realisation / realisation.sum(),
            log_evidence=math.log(evidence) + job.log_scale + float(job.problem.log_prior.max()),
            effective_samples=float(effective),
            calls=int(calls),
            acceptance=float(sums.accepted.sum(dtype=float) / calls),
        )

    @property
    def effective_realisations(self) -> float:
        return float(1 / (self.realisation @ self.realisation))
