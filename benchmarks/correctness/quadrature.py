"""The dominant-mode posterior by brute force, sharing no code with the sampler or the fast likelihood."""

from pathlib import Path

import healpy
import lal
import numpy as np
from astropy.io import fits
from scipy import interpolate, signal, special

from fastsky.conditioning.data import ConditionedData
from fastsky.waveforms.generate import face_on

_SNR_STEP, _LIMIT_STEP = 0.01, 0.04
_NEGLIGIBLE = 22  # in ln L, below the loudest point


class Quadrature:
    """Sums over arrival time, inclination and polarisation on grids, and over distance by a table."""

    def __init__(self, data: ConditionedData, finer: float = 1) -> None:
        h0, frequencies = face_on(data.template, data.band), data.band.frequencies
        self.sigma = np.sqrt(data.weights @ np.abs(h0) ** 2)
        times = np.linspace(-0.075, 0.075, 5001)
        zoom = signal.zoom_fft(data.weights * data.strain.conj() * h0, times[[0, -1]], len(times),
                               fs=1 / data.band.step, endpoint=True).conj()  # fmt: skip
        z = zoom * np.exp(2j * np.pi * frequencies[0] * times) / self.sigma[:, None]
        self.z = [interpolate.CubicSpline(times, row) for row in z]
        self.sites = [lal.cached_detector_by_prefix[name] for name in data.detectors]
        self.epoch = lal.LIGOTimeGPS(*divmod(data.gps_ns, 10**9))
        self.snr = np.sqrt((np.abs(z).max(axis=1) ** 2).sum())
        self.farthest = self.sigma.max() / 4

        # Time is counted at the loudest detector, so that only a few steps of it matter.
        self.loudest = np.abs(z).max(axis=1).argmax()
        bandwidth = max(np.cov(frequencies, aweights=w * np.abs(h0) ** 2) for w in data.weights) ** 0.5
        steps = np.arange(-0.0745, 0.0745, 1.2 / (2 * np.pi * bandwidth * self.snr))
        power = np.abs(self.z[self.loudest](steps)) ** 2
        self.arrivals = steps[power > power.max() - 2 * _NEGLIGIBLE]

        # Two detectors that are nearly blind to one polarisation squeeze a loud signal's peak in orientation.
        fineness = finer * self.snr * (2.5 if len(self.sites) == 2 and self.snr > 30 else 1)
        cosine, weights = np.polynomial.legendre.leggauss(int(1.3 * fineness) + 10)
        psi = np.linspace(0, np.pi / 2, int(0.8 * fineness) + 6, endpoint=False)[:, None]
        plus, cross = (1 + cosine**2) / 2, -1j * cosine
        a = (plus * np.cos(2 * psi) - cross * np.sin(2 * psi)).ravel()  # times F+ at psi = 0
        b = (plus * np.sin(2 * psi) + cross * np.cos(2 * psi)).ravel()  # times Fx
        self.forms = np.array([abs(a) ** 2, abs(b) ** 2, 2 * (a * b.conj()).real, 2 * (a * b.conj()).imag])
        self.weights = np.tile(weights, len(psi))

        # With x = R / r, an integral of r^k up to the limit is R^(k + 1) times one from x = R / limit.
        rho = np.arange(0, self.snr + 1, _SNR_STEP)[:, None]
        x = np.arange(0.5, (self.snr + 8) / _LIMIT_STEP) * _LIMIT_STEP
        profile = np.exp(-((x - rho) ** 2) / 2) * special.i0e(rho * x)
        self.tables = [
            np.cumsum((profile / x ** (4 + k))[:, ::-1], axis=1)[:, ::-1][:, :260] for k in range(3)
        ]

    def at(self, ra: float, dec: float) -> np.ndarray:
        """The unnormalised density, and the same times distance and times its square."""
        sidereal = lal.GreenwichMeanSiderealTime(self.epoch)
        response = self.sigma * np.transpose(
            [lal.ComputeDetAMResponse(site.response, ra, dec, 0, sidereal) for site in self.sites]
        )
        delays = np.array([lal.TimeDelayFromEarthCenter(s.location, ra, dec, self.epoch) for s in self.sites])
        times = self.arrivals - delays[self.loudest]
        times = times[np.abs(times) <= 0.05]
        z = np.array([series(times + delay) for series, delay in zip(self.z, delays, strict=True)])
        bound = (np.abs(z) ** 2).sum(axis=0)
        if not len(times):
            return np.zeros(3)
        # The best few times always count, so that faint pixels keep their ranking.
        z = z[:, bound >= max(bound.max() - 24, min(self.snr**2 - 2 * _NEGLIGIBLE, bound.max()))]
        p, c = response @ z
        overlap = (
            np.transpose([abs(p) ** 2, abs(c) ** 2, (p.conj() * c).real, -(p.conj() * c).imag]) @ self.forms
        )
        gram = response @ response.T
        norm = np.array([gram[0, 0], gram[1, 1], gram[0, 1], 0]) @ self.forms
        power, amplitude = np.maximum(overlap / norm, 0), np.sqrt(norm)
        rows = np.rint(np.sqrt(power) / _SNR_STEP).astype(int)
        columns = np.clip(np.rint(amplitude / self.farthest / _LIMIT_STEP).astype(int), 1, 259)
        peak = np.exp(np.maximum(power - self.snr**2, -1300) / 2)
        sums = [(peak * table[rows, columns]).sum(axis=0) for table in self.tables]
        return np.array([(total * amplitude ** (3 + k)) @ self.weights for k, total in enumerate(sums)])


def write_exact_map(data: ConditionedData, path: Path, rounds: int = 8, split: int = 1536) -> None:
    """Start from order 5, and in each round split the heaviest cells."""
    quadrature = Quadrature(data)

    def evaluate(order: np.ndarray, index: np.ndarray) -> np.ndarray:
        colatitude, ra = healpy.pix2ang(2**order, index, nest=True)
        return np.array([quadrature.at(*point) for point in zip(ra, np.pi / 2 - colatitude, strict=True)])

    order, index = np.full(12288, 5), np.arange(12288)
    values = evaluate(order, index)
    for _ in range(rounds):
        # A thin ring can slip between the centres of large cells, so a heavy neighbour counts too.
        starts = index << 2 * (11 - order)
        along = np.argsort(starts)
        neighbours = healpy.get_all_neighbours(2**order, index, nest=True) << 2 * (11 - order)
        nearby = values[along[np.searchsorted(starts[along], neighbours, "right") - 1], 0].max(axis=0)
        rank = np.argsort(np.where(order < 11, -(values[:, 0] + 0.3 * nearby) / 8.0**order, 1))
        parents, rest = rank[:split], rank[split:]
        children = np.repeat(order[parents] + 1, 4), (4 * index[parents, None] + np.arange(4)).ravel()
        order, index = np.append(order[rest], children[0]), np.append(index[rest], children[1])
        values = np.vstack([values[rest], evaluate(*children)])
    total, mean, square = (np.pi / 3 / 4.0**order) @ values
    columns = np.rec.fromarrays([4 * 4**order + index, values[:, 0] / total], names="UNIQ,PROBDENSITY")
    table = fits.BinTableHDU(columns)
    table.header.update(DISTMEAN=mean / total, DISTSTD=np.sqrt(square / total - (mean / total) ** 2))
    table.writeto(path, overwrite=True)
