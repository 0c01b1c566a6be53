"""One pair of neutron stars by nested sampling, over LAL's waveform and antenna patterns.

The likelihood shares only the conditioned data with fastsky. It takes the ratio of each waveform to the true
one as linear between nodes, and sums the time on a grid and the phase in closed form.
"""

from pathlib import Path

import lal
import lalsimulation as lalsim
import numpy as np
from nautilus import Sampler
from scipy import sparse
from scipy.special import i0e, logsumexp

from fastsky import Event, Settings, Template, load_settings
from fastsky.conditioning.data import ConditionedData
from fastsky.core.masses import chirp_mass
from fastsky.simulation.injection import Truth, simulate
from fastsky.simulation.signal import Source, responses

SOURCE = Template(1.55, 1.27, 0.02, 0, 0.02, 0, 0.01, -0.01, f_low=45, f_high=1400, lambda1=250, lambda2=750)
MAX_SPIN, MAX_LAMBDA, MAX_DISTANCE, RATIOS = 0.05, 5000.0, 400.0, (0.4, 1.0)
# The sampler looks only this far from the truth, which `samples` checks is beyond the posterior.
CHIRP_REACH, SKY_REACH = 0.002, 0.12  # solar masses, radians
NODES, TIMES = 400, np.linspace(-0.006, 0.006, 401)


def case() -> tuple[Event, Truth, Settings]:
    """The event, the source, and the settings that give fastsky the sampler's prior."""
    event, truth = simulate(SOURCE, snr=35, seed=4, rate=4096, ra=1.0, dec=0.4, inclination=0.7)
    prior = {"mass2": (0.5, 2.0), "mass_ratio": RATIOS, "max_distance": MAX_DISTANCE}
    tables = {"model": {"max_neutron_star_spin": MAX_SPIN}, "conditioning": {"drift_correction": False}}
    return event, truth, load_settings("full", tables | {"prior": prior})


class Posterior:
    """Over the unit cube: sky, distance, chirp mass, mass ratio, psi, inclination, tides and six spins."""

    def __init__(self, data: ConditionedData, truth: Truth) -> None:
        self.data, self.source, frequencies = data, truth.source, data.band.frequencies
        self.nodes = np.geomspace(*frequencies[[0, -1]], NODES)
        place = np.interp(frequencies, self.nodes, np.arange(NODES) * (1 - 1e-12))
        below, bins = place.astype(int), np.arange(len(place))
        shares = np.append(1 - place % 1, place % 1), (np.append(below, below + 1), np.append(bins, bins))
        hats = sparse.csr_array(shares, (NODES, len(place)))
        binary = SOURCE.mass1, SOURCE.mass2, *SOURCE.spins
        whole = _polarisations(binary, (SOURCE.lambda1, SOURCE.lambda2), 0.0, frequencies)[0]
        carrier = np.exp(1j * np.angle(whole))
        true = _polarisations(binary, (SOURCE.lambda1, SOURCE.lambda2), 0.0, self.nodes)[0]
        self.unwind = np.exp(-1j * np.angle(true))
        self.arrivals = responses(self.source, data.detectors, data.gps_ns)[:, 2]
        terms = data.weights * data.strain * carrier.conj()
        terms = terms * np.exp(2j * np.pi * np.outer(self.arrivals, frequencies))
        series = [hats @ (terms * np.exp(2j * np.pi * time * frequencies)).T for time in TIMES]
        self.series = np.ascontiguousarray(np.transpose(series, (2, 1, 0))).reshape(-1, len(TIMES))
        self.weights = (hats @ data.weights.T).T

    def values(self, unit: np.ndarray) -> dict[str, np.ndarray]:
        """For one point (dimension,), or for many (dimension, point)."""
        chirp = chirp_mass(SOURCE.mass1, SOURCE.mass2) + CHIRP_REACH * (2 * unit[3] - 1)
        ratio = np.interp(unit[4], (0, 1), RATIOS)
        mass1 = chirp * (1 + ratio) ** 0.2 / ratio**0.6
        return {
            "ra": self.source.ra + SKY_REACH * (2 * unit[0] - 1),
            "dec": self.source.dec + SKY_REACH * (2 * unit[1] - 1),
            "distance": MAX_DISTANCE * unit[2] + 1e-3,
            "mass1": mass1,
            "mass2": mass1 * ratio,
            "psi": np.pi / 2 * unit[5],  # a quarter turn more only changes the phase
            "inclination": np.arccos(2 * unit[6] - 1),
            "lambda1": MAX_LAMBDA * unit[7],
            "lambda2": MAX_LAMBDA * unit[8],
        }

    def __call__(self, unit: np.ndarray) -> float:
        """ln of the likelihood times the prior's density in the cube."""
        at = {name: float(value) for name, value in self.values(unit).items()}
        binary = [at["mass1"], at["mass2"]]
        for size, height, turn in unit[9:].reshape(2, 3):
            across = 2 * np.sqrt(height * (1 - height)) * np.exp(2j * np.pi * turn)
            binary += [MAX_SPIN * size * part for part in (across.real, across.imag, 2 * height - 1)]
        pair = _polarisations(binary, (at["lambda1"], at["lambda2"]), at["inclination"], self.nodes)
        source = Source(at["ra"], at["dec"], at["psi"], 0.0, 0.0, 1.0, self.source.time)
        response = responses(source, self.data.detectors, self.data.gps_ns)
        delays = np.exp(-2j * np.pi * np.outer(response[:, 2] - self.arrivals, self.nodes))
        ratios = response[:, :2] @ pair * delays * (self.unwind / at["distance"])
        overlaps = np.abs(ratios.conj().ravel() @ self.series)
        log_likelihood = (
            logsumexp(overlaps + np.log(i0e(overlaps))) - np.sum(self.weights * abs(ratios) ** 2) / 2
        )
        return float(log_likelihood + np.log(np.cos(at["dec"]) * (at["distance"] * at["mass1"]) ** 2))


def _polarisations(binary: list, tides: tuple, inclination: float, frequencies: np.ndarray) -> np.ndarray:
    """h+ and hx at 1 Mpc. LAL is asked up to past the merger, where it puts time zero."""
    options, asked = lal.CreateDict(), lal.CreateREAL8Sequence(len(frequencies) + 1)
    asked.data = np.append(frequencies, 16384.0)
    lalsim.SimInspiralWaveformParamsInsertTidalLambda1(options, tides[0])
    lalsim.SimInspiralWaveformParamsInsertTidalLambda2(options, tides[1])
    pair = lalsim.SimInspiralChooseFDWaveformSequence(
        0.0, binary[0] * lal.MSUN_SI, binary[1] * lal.MSUN_SI, *binary[2:], SOURCE.f_low, 1e6 * lal.PC_SI,
        inclination, options, lalsim.IMRPhenomXP_NRTidalv2, asked,
    )  # fmt: skip
    return np.array([each.data.data[:-1] for each in pair])


def samples(data: ConditionedData, truth: Truth, path: Path) -> dict[str, np.ndarray]:
    """Of equal weight. The sampler keeps its state in `path`, and resumes from it."""
    posterior, angles = Posterior(data, truth), np.array([5, 11, 14])
    sampler = Sampler(
        lambda unit: unit, posterior, 15, n_live=1500, n_networks=1, periodic=angles, seed=1, filepath=path
    )
    sampler.run(n_eff=2000, discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    weights = np.exp(log_weights - logsumexp(log_weights))
    if weights @ (np.abs(points[:, [0, 1, 3]] - 0.5) > 0.48).any(axis=1) > 0.002:
        raise RuntimeError("the posterior reaches the edge of the sampler's box")
    return posterior.values(points[np.random.default_rng(0).choice(len(points), 40_000, p=weights)].T)
