"""A slow, plain sampler on the direct likelihood, against which the fast models are judged.

It is sequential Monte Carlo: a population drawn from the prior is cooled to the posterior, with Metropolis
moves at each step. Every likelihood is a sum over frequency bins of a waveform from LAL, with psi and the
distance integrated by quadrature. It shares the priors, the geometry and the coordinates of the masses with
the fast code.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastsky.binaries.prior import masses_at, spin_weights
from fastsky.binaries.waveforms import SignalModel, row_of
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Booleans, Complexes, Reals
from fastsky.core.detectors import Network
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.core.masses import chirp_mass
from fastsky.marginals.curves.calibration import CalibrationPrior
from fastsky.marginals.curves.spectrum import SpectrumPrior
from fastsky.waveforms.generate import aligned, polarisations

Population = dict[str, np.ndarray]  # every array has the particles along its first axis
# The columns of population["x"]. The first three need no new waveform.
RA, SIN_DEC, ARRIVAL, COS_INCLINATION, PHASE, SPIN_ANGLE, MASSES = 0, 1, 2, 3, 4, 5, slice(6, 10)
_ANGLES = [RA, PHASE, SPIN_ANGLE]
_TWO_PSI = 2 * np.pi * np.arange(64) / 64
_NODES, _NODE_WEIGHTS = (x.astype(np.float32) for x in np.polynomial.legendre.leggauss(20))
_SKY_MOVES = 3  # for each move that needs a new waveform


NAMES = ("mass1", "mass2", "spin1z", "spin2z")


@dataclass(frozen=True)
class MassBounds:
    """The prior is uniform in NAMES. Particles move in (ln chirp mass, asymmetry, spin term, spin2z)."""

    chirp_mass: tuple[float, float]
    max_asymmetry: float
    max_spins: Reals

    @staticmethod
    def point_of(template: Template) -> list[float]:
        asymmetry = np.array((template.mass1 - template.mass2) / (template.mass1 + template.mass2))
        spin_term = spin_weights(asymmetry) @ [template.spin1z, template.spin2z]
        return [np.log(chirp_mass(template.mass1, template.mass2)), asymmetry, spin_term, template.spin2z]

    @staticmethod
    def parameters(points: Reals) -> Reals:
        weights = spin_weights(points[..., 1])
        spin1 = (points[..., 2] - weights[..., 1] * points[..., 3]) / weights[..., 0]
        return np.concatenate(
            [masses_at(points[..., 0], points[..., 1]), spin1[..., None], points[..., 3:]], axis=-1
        )


def dominant_mode(template: Template, frequencies: Reals) -> Complexes:
    return SignalModel(template).harmonics(row_of(aligned(template))[None], frequencies)[0, 0, 0]


class Alignment:
    """The turn of the orbit and the delay that bring a nearby template's dominant mode into step."""

    def __init__(self, data: ConditionedData) -> None:
        self.template, self.frequencies = data.template, np.geomspace(*data.band.frequencies[[0, -1]], 512)
        self.reference = dominant_mode(data.template, self.frequencies)
        smooth = np.interp(self.frequencies, data.band.frequencies, data.weights.sum(axis=0))
        self.weights = smooth * self.frequencies

    def __call__(self, template: Template) -> tuple[float, float]:
        own = dominant_mode(template, self.frequencies)
        product = own * self.reference.conj()
        if np.count_nonzero(product) < 3:
            return 0.0, 0.0
        weights = np.sqrt(self.weights * np.abs(product))
        slope, offset = np.polyfit(self.frequencies, np.unwrap(np.angle(product)), 1, w=weights)
        return -offset / 2, slope / (2 * np.pi)


@dataclass(frozen=True)
class Posterior:
    """What to sample. Whatever is None is held fixed."""

    data: ConditionedData
    window: tuple[float, float]  # of the geocentre time
    max_distance: float
    calibration: CalibrationPrior | None = None
    spectrum: SpectrumPrior | None = None
    masses: MassBounds | None = None

    def draw(self, count: int, rng: np.random.Generator) -> Population:
        x = np.zeros((count, 10))
        x[:, _ANGLES] = rng.uniform(0, 2 * np.pi, (count, 3))
        x[:, [SIN_DEC, COS_INCLINATION]] = rng.uniform(-1, 1, (count, 2))
        x[:, ARRIVAL] = rng.uniform(*self.window, count) + self._geometry(x)[1][:, 0]
        if self.masses:
            heaviest = 10 * self.masses.chirp_mass[1]
            box = rng.uniform([0, 0, -1, -1], [heaviest, heaviest, 1, 1], (2000 * count, 4))
            templates = map(self._with_masses, box[self._allowed_masses(box)][:count])
            x[:, MASSES] = [self.masses.point_of(template) for template in templates]
        population = {"x": x, "waveform": self.waveforms(x)}
        sizes = {"calibration": self.calibration, "spectrum": self.spectrum and self.spectrum.process}
        for name, prior in sizes.items():
            if prior:
                population[name] = rng.standard_normal((count, len(self.data.detectors), prior.size))
        return population | self.evaluate(population)

    def allows(self, x: Reals) -> Booleans:
        """Which particles lie within the prior's bounds."""
        inside = (np.abs(x[:, [SIN_DEC, COS_INCLINATION]]) < 1).all(axis=1)
        time = x[inside, ARRIVAL] - self._geometry(x[inside])[1][:, 0]
        inside[inside] = (time > self.window[0]) & (time < self.window[1])
        if self.masses:
            inside &= np.abs(x[:, MASSES][:, 1]) < 1
            inside[inside] = self._allowed_masses(self.masses.parameters(x[inside, MASSES]))
        return inside

    def waveforms(self, x: Reals) -> Complexes:
        """h+ and hx in units of 1e-21: (particle, 2, frequency)."""
        made, band = np.zeros((len(x), 2, self.data.band.count), np.complex64), self.data.band
        for row, values in zip(made, x, strict=True):
            template, turn, delay = self.data.template, 0.0, 0.0
            if self.masses:
                # Counting phase and time from where the waveforms agree only straightens the posterior.
                template = self._with_masses(self.masses.parameters(values[MASSES]))
                turn, delay = self._align(template)
            rotation = np.exp(1j * (values[SPIN_ANGLE] - turn))
            one = rotation * complex(template.spin1x, template.spin1y)
            two = rotation * complex(template.spin2x, template.spin2y)
            template = replace(template, spin1x=one.real, spin1y=one.imag, spin2x=two.real, spin2y=two.imag)
            try:
                pair = polarisations(template, band, np.arccos(values[COS_INCLINATION]), values[PHASE] + turn)
            except InputError:  # no waveform, and so no signal
                continue
            row[:] = np.array(pair) * 1e21 * np.exp(-2j * np.pi * delay * band.frequencies)
        return made

    def evaluate(self, population: Population) -> Population:
        """ln L with psi and distance integrated out, and the mean of the distance and of its square."""
        frequencies = self.data.band.frequencies
        strain, weights = (1e21 * self.data.strain).astype(np.complex64), 1e-42 * self.data.weights[None]
        noise = 0.0
        if self.spectrum:
            log_scale = self.spectrum.log_scale(population["spectrum"], frequencies)
            power = weights * np.abs(strain) ** 2 / 2
            noise = (log_scale - power * np.expm1(log_scale)).sum(axis=(1, 2))
            weights = weights * np.exp(log_scale)
        antenna, delays = self._geometry(population["x"])
        arrivals = population["x"][:, ARRIVAL, None] + delays - delays[:, :1]
        angle = (2 * np.pi * arrivals).astype(np.float32)[..., None] * frequencies.astype(np.float32)
        weights = weights.astype(np.float32)
        filtered = weights * strain * (np.cos(angle) + 1j * np.sin(angle))
        if self.calibration:
            gain = self.calibration.gain(population["calibration"], frequencies)
            filtered, weights = filtered * gain.conj(), weights * np.abs(gain) ** 2
        plus, cross = population["waveform"].swapaxes(0, 1)
        overlaps = (filtered @ population["waveform"].conj().swapaxes(1, 2)).real
        products = np.stack([np.abs(plus) ** 2, 2 * (plus * cross.conj()).real, np.abs(cross) ** 2], axis=-1)
        turned = antenna[:, :, None] * np.exp(-1j * _TWO_PSI)
        overlap = np.einsum("kndp,ndk->np", [turned.real, turned.imag], overlaps)
        squares = [turned.real**2, turned.real * turned.imag, turned.imag**2]
        norm = np.einsum("kndp,ndk->np", squares, weights @ products)
        log_likelihood, moments = self._over_distance(overlap, np.maximum(norm, 1e-3))
        return {"log_likelihood": log_likelihood + noise, "moments": moments}

    def _over_distance(self, overlap: Reals, norm: Reals) -> tuple[Reals, Reals]:
        """Gauss-Legendre in the log of u = 1/r, across the peak; then the mean over psi."""
        peak, width = np.maximum(overlap / norm, 1 / self.max_distance), norm**-0.5
        low, high = np.log(np.maximum(peak - 6 * width, 1 / self.max_distance)), np.log(peak + 6 * width)
        low, half, overlap, norm = np.array([low, (high - low) / 2, overlap, norm], np.float32)[..., None]
        log_u = low + half * (1 + _NODES)
        u = np.exp(log_u)
        exponent = u * (overlap - norm * u / 2) - 3 * log_u
        top = exponent.max(axis=(1, 2), keepdims=True)
        terms = np.exp(np.maximum(exponent - top, -60)) * half * _NODE_WEIGHTS
        total, first, second = (part.sum(axis=(1, 2)) for part in (terms, terms / u, terms / u / u))
        scale = 3 / self.max_distance**3 / len(_TWO_PSI)
        moments = np.column_stack([first, second]) / total[:, None]
        return top.ravel() + np.log(total.astype(float) * scale), moments

    def _geometry(self, x: Reals) -> tuple[Complexes, Reals]:
        network, sky = Network.at(self.data.detectors, self.data.gps_ns), (x[:, RA], np.arcsin(x[:, SIN_DEC]))
        return network.antenna(*sky), network.delays(*sky)

    def log_prior(self, x: Reals) -> Reals:
        """Uniform in masses and spins, so the Jacobian of the coordinates in which they are moved."""
        if not self.masses:
            return np.zeros(len(x))
        points = x[:, None, MASSES]
        slopes = self.masses.parameters(points - 1e-6 * np.eye(4)) - self.masses.parameters(points)
        return np.linalg.slogdet(slopes)[1]

    @cached_property
    def _align(self) -> Alignment:
        return Alignment(self.data)

    def _allowed_masses(self, values: Reals) -> Booleans:
        assert self.masses
        heavy, light = np.maximum(values[:, :2].T, 1e-9)
        own, (low, high) = chirp_mass(heavy, light), self.masses.chirp_mass
        inside = (light <= heavy) & (heavy - light <= self.masses.max_asymmetry * (heavy + light))
        inside &= (own > low) & (own < high)
        return inside & (np.abs(values[:, 2:]) < self.masses.max_spins).all(axis=1)

    def _with_masses(self, values: Reals) -> Template:
        return replace(self.data.template, **dict(zip(NAMES, values.tolist(), strict=True)))


class Sampler:
    def __init__(self, posterior: Posterior, count: int, seed: int) -> None:
        self.posterior, self.rng = posterior, np.random.default_rng(seed)
        self.population, self.beta = posterior.draw(count, self.rng), 0.0

    def run(self, sweeps: int) -> tuple[Population, float]:
        """Draws of x and of the distance's moments, from successive sweeps; and ln of the evidence.

        `sweeps` is the number of rounds of moves at each step of the cooling.
        """
        log_evidence = 0.0
        while self.beta < 1:
            log_evidence += self._cool()
            for _ in range(sweeps):
                self._sweep()
        kept = []
        for _ in range(5 * sweeps + 1):
            self._sweep()
            kept.append({name: self.population[name].copy() for name in ("x", "moments")})
        return {name: np.concatenate([one[name] for one in kept]) for name in kept[0]}, log_evidence

    def _cool(self) -> float:
        """Raise the likelihood's power as far as leaves half of the population effective, and resample."""
        values = self.population["log_likelihood"]
        step = 1 - self.beta
        while True:
            weights = np.exp(step * (values - values.max()))
            if weights.sum() ** 2 >= 0.5 * len(values) * (weights @ weights):
                break
            step *= 0.9
        self.beta = 1.0 if step == 1 - self.beta else self.beta + step
        marks = (self.rng.random() + np.arange(len(values))) / len(values)
        chosen = np.searchsorted(np.cumsum(weights[:-1]) / weights.sum(), marks)
        self.population = {name: array[chosen] for name, array in self.population.items()}
        return step * values.max() + np.log(weights.mean())

    def _sweep(self) -> None:
        self._differential(slice(None))
        for _ in range(_SKY_MOVES):
            self._differential(slice(0, COS_INCLINATION))
        for name in ("calibration", "spectrum"):
            if name in self.population:
                self._crank_nicolson(name)

    def _differential(self, columns: slice) -> None:
        """Step by a random share of the difference between two other particles, in some of the columns."""
        x, rng = self.population["x"], self.rng
        step = x[rng.permutation(len(x))] - x[rng.permutation(len(x))]
        step *= rng.choice([1, 0.5, 0.25, 0.1, 0.03], (len(x), 1))
        new_waveform = columns.stop is None
        if new_waveform:  # half of these leave the sky alone, and some turn the orbit by half or flip it
            step[rng.random(len(x)) < 0.5, :ARRIVAL] = 0
            step[:, PHASE] += np.pi * (rng.random(len(x)) < 0.1)
            if self.posterior.masses:  # a step in everything at once is seldom taken
                part = rng.integers(3, size=len(x))
                step[part == 0, MASSES] = 0
                step[part == 1, : MASSES.start] = 0
        moved = x.copy()
        moved[:, columns] += step[:, columns]
        moved[:, _ANGLES] %= 2 * np.pi
        rows = np.flatnonzero(self.posterior.allows(moved))
        changes = {"x": moved[rows]}
        if new_waveform:
            changes["waveform"] = self.posterior.waveforms(moved[rows])
        log_prior = self.posterior.log_prior
        self._metropolis(rows, changes, log_prior(moved[rows]) - log_prior(x[rows]))

    def _crank_nicolson(self, name: str) -> None:
        """A step that would leave the population's Gaussian fit unchanged, in each detector's curve."""
        old = self.population[name].swapaxes(0, 1)
        mean = old.mean(axis=1, keepdims=True)
        root = np.linalg.cholesky([np.cov(one.T) for one in old]).swapaxes(1, 2)
        before = (old - mean) @ np.linalg.inv(root)
        size = self.rng.choice([1, 0.6, 0.3], (old.shape[1], 1))
        after = np.sqrt(1 - size**2) * before + size * self.rng.standard_normal(old.shape)
        new = mean + after @ root
        log_ratio = (old**2 - new**2 + after**2 - before**2).sum(axis=(0, 2)) / 2
        self._metropolis(np.arange(len(log_ratio)), {name: new.swapaxes(0, 1)}, log_ratio)

    def _metropolis(self, rows: np.ndarray, changes: Population, log_ratio: Reals) -> None:
        now = {name: array[rows] for name, array in self.population.items()}
        changes |= _in_pieces(self.posterior.evaluate, now | changes)
        gain = self.beta * (changes["log_likelihood"] - now["log_likelihood"]) + log_ratio
        accepted = np.log(self.rng.random(len(rows))) < gain
        for name, array in changes.items():
            self.population[name][rows[accepted]] = array[accepted]


def _in_pieces(function: Callable[[Population], Population], population: Population) -> Population:
    """A hundred particles at a time, which keeps the arrays in cache."""
    starts = range(0, len(population["x"]), 100)
    parts = [function({name: array[at : at + 100] for name, array in population.items()}) for at in starts]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
