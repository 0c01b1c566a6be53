"""From the chains' states to physical parameters, in double precision."""

from typing import Self

import numpy as np

from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.event import NANOSECONDS
from fastsky.core.records import record
from fastsky.likelihood.distance import draw_distances
from fastsky.sampler.job import FIELDS, LONGITUDE, OFFSET, ORIENTATION, REALISATION, RING, TIME
from fastsky.sampler.problem import Problem
from fastsky.skymap import healpix

_CHUNK = 2000  # rows at once. It orders the random numbers, so a seed's samples depend on it


@record
class Draws:
    """Each array is (draw,) or (draw, detector, ...). The signal is sum_k coefficients e_k, at 1 Mpc,
    for the e_k of the realisation's row.
    """

    ra: Reals
    dec: Reals
    psi: Reals
    inclination: Reals | None  # None where the realisation fixes it
    orbital_phase: Reals  # 0 where it was integrated out
    time: Reals  # at the geocentre, seconds from the trigger
    realisation: Integers
    arrivals: Reals  # (draw, detector)
    coefficients: Complexes  # (draw, detector, basis)
    overlap: Complexes  # (d|h) is its real part
    norm: Reals  # (h|h)

    @classmethod
    def of(cls, problem: Problem, states: Reals) -> Self:
        """`states` is (FIELDS, draw)."""
        target, states = problem.target, states.astype(float)
        ra, dec = healpix.direction(states[RING], states[OFFSET], states[LONGITUDE])
        first, second = states[ORIENTATION::2] + 1j * states[ORIENTATION + 1 :: 2]
        psi = np.angle(first) / 2 if target.orders else np.angle(first * second.conj()) / 4
        antenna = problem.network.antenna(ra, dec, psi)
        time, realisation = target.start + target.step * states[TIME], states[REALISATION].astype(int)
        row, sign = target.rows(realisation)
        if target.orders:
            inclination, phase = None, np.angle(second)
            turns = np.exp(1j * np.outer(phase, target.orders))
            sides = np.stack([antenna.real, antenna.imag * sign[:, None]], axis=-1)
            pairs = turns[:, None, :, None] * sides[:, :, None]
            coefficients = pairs.reshape(*antenna.shape, -1)
        else:
            inclination = 2 * np.arctan2(np.abs(second) ** 0.25, np.abs(first) ** 0.25)
            cosine, phase = np.cos(inclination)[:, None], np.zeros(len(ra))
            coefficients = (antenna.real * (1 + cosine**2) / 2 - 1j * antenna.imag * cosine)[..., None]
        arrivals = time[:, None] + problem.network.delays(ra, dec)
        values = target.at(row, (arrivals - target.start) / target.step)
        overlap = (coefficients.conj() * values).sum(axis=(1, 2))
        heard = target.gram[row] @ coefficients.astype(target.gram.dtype)[..., None]
        norm = (coefficients.conj() * heard[..., 0]).real.sum(axis=(1, 2))
        return cls(ra, dec, psi, inclination, phase, time, realisation, arrivals, coefficients, overlap, norm)


def spread(states: Reals, count: int) -> Reals:
    """This many of the states (FIELDS, kept, chain), from all chains and all of the run: (FIELDS, count)."""
    rows = np.linspace(states.shape[1] - 1, 0, -(-count // states.shape[2])).round().astype(int)
    return states[:, rows].reshape(FIELDS, -1)[:, :count]


def posterior_samples(problem: Problem, states: Reals, count: int, seed: int) -> dict[str, Reals]:
    """The samples table, with distance and phase drawn from their conditionals."""
    random, chosen = np.random.default_rng(seed), spread(states, count)
    parts = [
        _complete(problem, Draws.of(problem, chosen[:, first : first + _CHUNK]), random)
        for first in range(0, count, _CHUNK)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _complete(problem: Problem, draws: Draws, random: "np.random.Generator") -> dict[str, Reals]:
    target, prior, count = problem.target, problem.distance, len(draws.ra)
    free_phase = problem.harmonics <= 1
    amplitude = np.sqrt(draws.norm)
    overlap = np.abs(draws.overlap) if free_phase else draws.overlap.real
    scaled = problem.rescale * overlap / amplitude, problem.rescale * amplitude / prior.unit
    distance = prior.unit * draw_distances(prior, *scaled, free_phase, random.random(count))
    psi, phase = draws.psi, draws.orbital_phase
    if free_phase:
        twice = random.vonmises(np.angle(draws.overlap), problem.rescale**2 * overlap / distance)
        overlap = (draws.overlap * np.exp(-1j * twice)).real
        # The signal is the same after a half turn of the phase, or a quarter turn of both angles.
        quarters = np.pi / 2 * random.integers(4, size=count)
        psi, phase = psi + quarters, twice / 2 + quarters
    seconds, nanoseconds = divmod(target.gps_ns, NANOSECONDS)
    time = draws.time + (0 if target.time_shift is None else target.time_shift[draws.realisation])
    columns = {
        "ra": draws.ra,
        "dec": draws.dec,
        "psi": psi % np.pi,
        "distance": distance,
        "geocent_time": seconds + (nanoseconds / NANOSECONDS + time),
        "log_likelihood": overlap / distance - draws.norm / (2 * distance**2),
    }
    if draws.inclination is not None:
        columns["inclination"] = draws.inclination
    return columns | target.columns(draws.realisation, phase % (2 * np.pi))


def snr_series(problem: Problem, states: Reals) -> tuple[Reals, Complexes, Reals]:
    """Times, the best draw's z(t) as (detector, time), and its peak among each one's likely arrivals."""
    target, draws = problem.target, Draws.of(problem, states[:, -1])
    fit = np.abs(draws.overlap) ** 2 / draws.norm / 2
    best = np.argmax(fit if target.log_noise is None else fit + target.log_noise[draws.realisation])
    target = target.alone(target.rows(draws.realisation)[0][best])
    series, gram = target.series[0], target.gram[0]
    shape = draws.coefficients[best] if target.orders else np.ones((len(gram), 1))
    sigma = np.sqrt(np.einsum("dj,djk,dk->d", shape.conj(), gram, shape).real)
    snr = np.einsum("dk,dtk->dt", shape.conj(), series) / sigma[:, None]
    likely = np.sort((draws.arrivals - target.start) / target.step, axis=0).astype(int)[[5, -6]]
    peaks = [np.abs(z[max(first, 0) : last + 2]).max() for z, first, last in zip(snr, *likely, strict=True)]
    return target.start + target.step * np.arange(snr.shape[1]), snr, np.array(peaks)
