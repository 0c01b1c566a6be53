"""The kernel in NumPy: its readable statement, its test oracle, and its stand-in where nothing was compiled.

It draws the same random numbers as csrc/kernel.h, so the two differ only by rounding.
"""

from dataclasses import dataclass

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.detectors import unit_vectors
from fastsky.sampler.job import CHAINS, FIELDS, IMPOSSIBLE, LOG_WEIGHT, KernelJob, Steps, Sums
from fastsky.sampler.threefry import below, halves, threefry
from fastsky.sampler.twin_harmonics import try_harmonics
from fastsky.sampler.twin_orientation import pick, try_dominant
from fastsky.skymap import healpix

_BATCH = 16  # steps worked out at once, since no proposal depends on the state


@dataclass(frozen=True)
class Moves:
    """Proposals, flat over (step, chain)."""

    state: Reals  # (FIELDS, proposal)
    cell: Integers
    bin: Integers
    realisation: Integers
    distance: Reals  # E[r] and E[r^2]: (2, proposal)
    threshold: Reals  # ln of a uniform number, for the Metropolis-Hastings test


def propose(job: KernelJob, seed: int, step: Integers, chain: Integers) -> Moves:
    problem, proposal = job.problem, job.proposal
    words = [threefry(seed, step, 4 * chain + k) for k in range(4)]
    cell, time_bin, realisation = (
        categorical.lookup[below(word, len(categorical.lookup))].astype(int)
        for categorical, word in zip(
            (job.sky, job.time, job.realisation), (*words[0], words[1][0]), strict=True
        )
    )
    (x, y), (within_bin, choice) = map(halves, words[2])
    ring, offset, longitude, side = job.cells[cell, :4].T
    ring, offset = ring - side * (x + y), offset + side * (x - y)
    ra, dec = healpix.direction(ring, offset, longitude)
    towards = unit_vectors(ra, dec)
    time = proposal.first_time + proposal.time_bin * (time_bin + within_bin) + towards @ problem.centre
    time += problem.lags[realisation]

    arrivals = time[:, None] - towards @ problem.geometry[:, :3].T
    row, sign = problem.target.rows(realisation)
    series = problem.series_scale * problem.target.at(row, arrivals)
    antenna, norms = problem.network.antenna(ra, dec), problem.norms[row]
    if problem.harmonics:
        series[..., 1::2] *= sign[:, None, None]
        norms[..., 4:6] *= sign[:, None, None, None]
        tries = try_harmonics(antenna, series, norms.view(np.complex64), job.beta, job.loud, words[3])
    else:
        tries = try_dominant(antenna, series[..., 0], norms[..., 0, 0], job.beta, words[3])
    chosen, log_weight = pick(tries, job.beta, choice)

    integral = problem.table(chosen.snr, 0.5 * np.log(chosen.norm))
    log_weight += job.beta * integral[0] - job.log_scale
    log_weight += job.sky.log_weight[cell] + job.time.log_weight[time_bin]
    log_weight += job.realisation.log_weight[realisation]
    log_weight[(time < problem.window[0]) | (time > problem.window[1])] = IMPOSSIBLE
    orientation = chosen.first.real, chosen.first.imag, chosen.second.real, chosen.second.imag
    state = np.array([log_weight, ring, offset, longitude, time, realisation, *orientation])
    return Moves(state, cell, time_bin, realisation, integral[1:], np.log(((words[1][1] >> 9) + 0.5) / 2**23))


def kernel(job: KernelJob, steps: Steps, sums: Sums, kept: Reals) -> None:
    chains = np.arange(CHAINS, dtype=np.uint32)
    for first in range(0, steps.count, _BATCH):
        numbers = np.arange(first, min(first + _BATCH, steps.count), dtype=np.uint32)
        moves = propose(
            job, steps.seed, np.repeat(steps.first + numbers, CHAINS), np.tile(chains, len(numbers))
        )
        proposed = moves.state.reshape(FIELDS, -1, CHAINS).swapaxes(0, 1)
        thresholds = moves.threshold.reshape(-1, CHAINS)
        for taken, new, threshold in zip(numbers + 1, proposed, thresholds, strict=True):
            accept = new[LOG_WEIGHT] - sums.state[LOG_WEIGHT] > threshold
            np.copyto(sums.state, new, where=accept)
            sums.accepted[accept] += 1
            sums.peak[:] = np.maximum(sums.peak, new[LOG_WEIGHT])
            if taken % steps.stride == 0:
                kept[:, taken // steps.stride - 1] = sums.state
        _tally(moves, sums, 480 if job.problem.harmonics else 60)


def _tally(moves: Moves, sums: Sums, reach: float) -> None:
    """Every proposal, accepted or not, adds its weight to the map and to the next proposal.

    `reach` bounds the log weights of realisations.
    """
    weight = np.exp(np.clip(moves.state[LOG_WEIGHT], -60, 60))
    for column, values in enumerate((1.0, weight, weight**2, *(weight * moves.distance))):
        np.add.at(sums.sky[:, column], moves.cell, values)
    np.add.at(sums.time, moves.bin, weight)
    np.add.at(sums.realisation, moves.realisation, np.exp(np.clip(moves.state[LOG_WEIGHT], -reach, reach)))
