"""LOGBSN beside nested sampling by a public sampler, nautilus (Lange 2023, arXiv:2306.16923).

    python -m benchmarks.correctness.nested_study [--keep DIR] [online] [full]

The signal is 40 + 30 solar masses at SNR 12 in H1 and L1. The sampler's likelihood is a direct sum over
frequency of LAL's waveform and antenna patterns, with the time, psi and the distance summed on grids. It
shares only the conditioned data with fastsky.
"""

import argparse
import sys
from pathlib import Path

import lal
import lalsimulation as lalsim
import numpy as np
from nautilus import Sampler
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.special import logsumexp

from benchmarks.harness import heading, row
from fastsky import Template, load_settings, localize
from fastsky.conditioning.data import ConditionedData
from fastsky.simulation.injection import simulate

SOURCE = Template(40, 30, f_low=30, f_high=200)
MASS1, MASS2, MAX_DISTANCE, WINDOW, MAX_SPIN = (35.0, 60.0), (15.0, 35.0), 10_000.0, 0.05, 0.99
APPROXIMANTS = {"online": lalsim.IMRPhenomXAS, "full": lalsim.IMRPhenomXPHM}
NODES = 200  # at which LAL is asked. A spline through them is enough for so short a signal
LIMIT = 0.5


class DirectLikelihood:
    """Of a point in the unit cube: sky, inclination, phase, masses, and two or six spin coordinates."""

    def __init__(self, data: ConditionedData, approximant: int) -> None:
        self.data, self.approximant = data, approximant
        self.sites = [lal.cached_detector_by_prefix[name] for name in data.detectors]
        self.epoch = lal.LIGOTimeGPS(*divmod(data.gps_ns, 10**9))
        self.frequencies, self.nodes = data.band.frequencies, lal.CreateREAL8Sequence(NODES)
        self.nodes.data = np.geomspace(*self.frequencies[[0, -1]], NODES)
        times = WINDOW * (2 * (np.arange(160) + 0.5) / 160 - 1)
        self.waves = np.exp(2j * np.pi * np.outer(data.band.frequencies, times)).astype(np.complex64)
        self.turns = np.exp(-2j * np.pi * np.arange(24) / 24)  # exp(-2i psi)
        # ln of the mean over distance, by the matched SNR and ln of the optimal SNR at the distance limit.
        snr, least = np.linspace(-8, 18, 131), np.linspace(-6, 3, 91)
        near = (np.arange(4000) + 0.5) / 4000
        logs = np.log(1e-4) * near
        optimal = np.exp(least[:, None] - logs)
        table = [logsumexp(z * optimal - optimal**2 / 2 + 3 * logs, axis=1) for z in snr]
        self.table = RectBivariateSpline(snr, least, np.array(table) + np.log(3 * -np.log(1e-4) / 4000))

    def __call__(self, unit: np.ndarray) -> float:
        ra, dec = 2 * np.pi * unit[0], np.arcsin(2 * unit[1] - 1)
        pair, sidereal = self.polarisations(unit[2:]), lal.GreenwichMeanSiderealTime(self.epoch)
        overlap = norm = 0
        for site, strain, weights in zip(self.sites, self.data.strain, self.data.weights, strict=True):
            antenna = complex(*lal.ComputeDetAMResponse(site.response, ra, dec, 0.0, sidereal)) * self.turns
            antenna = np.column_stack([antenna.real, antenna.imag])
            delay = lal.TimeDelayFromEarthCenter(site.location, ra, dec, self.epoch)
            terms = weights * strain * pair.conj() * np.exp(2j * np.pi * delay * self.frequencies)
            overlap = overlap + antenna @ (terms.astype(np.complex64) @ self.waves).real
            norm = norm + ((antenna @ ((pair * weights) @ pair.conj().T).real) * antenna).sum(axis=1)
        snr = overlap / np.sqrt(norm)[:, None]
        rows, columns = np.nonzero(snr * np.abs(snr) > snr.max() ** 2 - 24)
        terms = self.table.ev(snr[rows, columns], np.log(norm[rows]) / 2)
        return float(terms.max() + np.log(np.exp(terms - terms.max()).sum() / snr.size))

    def polarisations(self, unit: np.ndarray) -> np.ndarray:
        """h+ and hx at the distance limit: (2, frequency)."""
        inclination, phase = np.arccos(2 * unit[0] - 1), 2 * np.pi * unit[1]
        bodies = [
            lal.MSUN_SI * np.interp(x, (0, 1), ends) for x, ends in ((unit[2], MASS1), (unit[3], MASS2))
        ]
        for body in unit[4:].reshape(2, -1):
            height = 2 * body[0] - 1
            size, turn = (body[1], 2 * np.pi * body[2]) if len(body) > 1 else (1.0, None)
            across = 0 if turn is None else np.sqrt(1 - height**2) * np.exp(1j * turn)
            bodies += [MAX_SPIN * size * part for part in (np.real(across), np.imag(across), height)]
        rest = SOURCE.f_low, MAX_DISTANCE * 1e6 * lal.PC_SI, inclination, None, self.approximant, self.nodes
        pair = lalsim.SimInspiralChooseFDWaveformSequence(phase, *bodies, *rest)
        return CubicSpline(self.nodes.data, [each.data.data for each in pair], axis=1)(self.frequencies)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("presets", nargs="*", metavar="PRESET")
    parser.add_argument(
        "--keep", type=Path, default="out/nested", help="for the sampler's state, so that it resumes"
    )
    arguments = parser.parse_args()
    arguments.keep.mkdir(parents=True, exist_ok=True)
    event, _ = simulate(SOURCE, ("H1", "L1"), snr=12, seed=5, rate=1024, duration=8)
    prior = {"mass1": MASS1, "mass2": MASS2, "max_distance": MAX_DISTANCE}
    heading("ln Bayes factor against noise", "Preset", "fastsky", "nautilus", "Its calls", "")
    gaps = []
    for preset in arguments.presets or APPROXIMANTS:
        tables = {"prior": prior, "conditioning": {"drift_correction": False, "padding": 2}}
        found = localize(event, load_settings(preset, tables))
        likelihood = DirectLikelihood(found._data, APPROXIMANTS[preset])
        dimensions, angles = (8, [0, 3]) if preset == "online" else (12, [0, 3, 8, 11])
        path = arguments.keep / f"{preset}.hdf5"
        sampler = Sampler(
            lambda unit: unit,
            likelihood,
            dimensions,
            n_live=1000,
            n_networks=1,
            periodic=np.array(angles),
            seed=1,
            filepath=path,
        )
        sampler.run(n_eff=500, discard_exploration=True)
        gaps.append(abs(found.log_bsn - sampler.log_z))
        row(
            preset,
            f"{found.log_bsn:.2f}",
            f"{sampler.log_z:.2f}",
            f"{sampler.n_like:,}",
            "ok" if gaps[-1] <= LIMIT else "FAILS",
        )
    return int(max(gaps) > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
