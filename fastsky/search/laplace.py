"""Laplace's approximation to the likelihood of masses and aligned spins, patch by patch.

A binary is a row of (ln chirp mass, asymmetry, spin1z, spin2z). About each, ln L is taken as quadratic in
(ln chirp mass, stretch, spin term, spin2z), in which the inspiral's phase is nearly linear. That holds for a
span of asymmetries, and a chain of such patches follows the posterior's long, bent ridge.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from fastsky.binaries.prior import BinaryPrior, masses_at, spin_weights, stretch
from fastsky.binaries.relative_binning import RelativeBinning
from fastsky.binaries.waveforms import aligned_rows
from fastsky.core.arrays import Booleans, Complexes, Integers, Reals
from fastsky.core.records import record
from fastsky.dsp.panels import without_extrinsic
from fastsky.sampler.importance import normalised, systematic

_STEPS = np.array([1e-7, 1e-5, 1e-5, 1e-5])  # of the finite differences
_CHIRP_REACH = 0.3  # in ln chirp mass: no quadratic holds further
DEGREES = 21  # 12 complex terms, less what the masses and spins fit
_CELLS = 16  # of asymmetry, in each patch
_SLOW = np.array([[False, False], [False, True], [True, True]])  # the kinds of spin that two bodies may have


def _linear(binaries: Reals) -> Reals:
    spin_term = (spin_weights(binaries[:, 1]) * binaries[:, 2:]).sum(axis=1)
    return np.column_stack([binaries[:, 0], stretch(binaries[:, 1]), spin_term, binaries[:, 3]])


def _with_give(power: Reals, residuals: Complexes, frequencies: Reals) -> tuple[Reals, Complexes, Reals]:
    """Other masses would rather have the source a little elsewhere. So each detector's amplitude, phase and
    time may move, as far as they would at SNR 1. Returns the network's power and residuals, and the gains in
    ln L.
    """
    shares = (np.abs(power) + 1e-300) / (np.abs(power) + 1e-300).sum(axis=2, keepdims=True)
    offsets = frequencies - (shares @ frequencies)[..., None]
    offsets /= np.sqrt((shares * offsets**2).sum(axis=2, keepdims=True))
    held = np.abs(power.sum(axis=2, keepdims=True)) + 1
    factor = residuals.sum(axis=2, keepdims=True) / held
    delay = (residuals * offsets).imag.sum(axis=2, keepdims=True) / held
    gains = (held * (np.abs(factor) ** 2 + delay**2)).sum(axis=(0, 2)) / 2
    return power.sum(axis=0), (residuals - power * (factor + 1j * delay * offsets)).sum(axis=0), gains


@record
class Patches:
    """Every array is (patch, ...). ln L is at the best time, phase and distance, near one sky position."""

    binaries: Reals
    log_likelihood: Reals
    gradient: Reals  # (patch, 4)
    fisher: Reals  # (patch, 4, 4)
    log_volume: Reals  # ln of the volume in which each is heard, up to a constant
    delays: Reals  # seconds after the reference
    chi_squared: Reals  # of the residual, with DEGREES of freedom in noise
    spans: Reals  # the asymmetries that each stands for: (patch, 2)

    @classmethod
    def at(cls, binaries: Reals, binning: RelativeBinning) -> Self:
        binaries = binaries.copy()
        binaries[:, 1] = np.maximum(binaries[:, 1], 0.02)  # the stretch is flat at equal masses
        binaries[:, 2:] = np.clip(binaries[:, 2:], -0.999, 0.999)
        moved = (binaries[:, None] + np.vstack([np.zeros(4), np.diag(_STEPS)])).reshape(-1, 4)
        ratios = binning.ratios(aligned_rows(moved))
        aligned, delays = binning.aligned(ratios[:, ::5])
        power, residuals, gains = _with_give(*binning.fitted(aligned), binning.panels.frequencies)
        values, places = ratios.reshape(len(binaries), 5, -1), _linear(moved).reshape(-1, 5, 4)
        values = np.where(values.all(axis=1, keepdims=True), values, 1)
        slopes = np.linalg.solve(places[:, 1:] - places[:, :1], np.log(values[:, 1:] / values[:, :1]))
        frequencies, weights = binning.panels.frequencies, np.abs(power)
        slopes = np.array(
            [without_extrinsic(own, frequencies, w) for own, w in zip(slopes, weights, strict=True)]
        )
        # The chi-squared's bands are cosines in the running share of SNR^2: smooth, and orthogonal.
        running = np.cumsum(weights, axis=1) + 1e-300
        along = (running - weights / 2) / running[:, -1:]
        parts = np.einsum("pkn,pn->pk", np.cos(np.pi * np.arange(1, 13)[:, None] * along[:, None]), residuals)
        return cls(
            binaries,
            power.sum(axis=1) / 2 + gains,
            np.einsum("pkn,pn->pk", slopes.conj(), residuals).real,
            ((slopes * weights[:, None]) @ slopes.conj().swapaxes(1, 2)).real,
            1.5 * np.log(binning.norms(aligned[0]) / binning.reference.nearness**2),
            delays,
            2 * (np.abs(parts) ** 2).sum(axis=1) / running[:, -1],
            binaries[:, 1:2] + [-0.15, 0.15],
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def take(self, index: Integers | list[int]) -> Self:
        return type(self)(*(values[index] for values in vars(self).values()))

    def mismatch(self, binaries: Reals) -> Reals:
        """The share of SNR^2 that each binary would miss of the nearest patch's signal: (binary,)."""
        offsets = _linear(binaries) - _linear(self.binaries)[:, None]
        squares = ((offsets @ self.fisher) * offsets).sum(axis=2) / (2 * self.log_likelihood[:, None] + 1e-30)
        return np.abs(squares).min(axis=0)

    def peaks(
        self, prior: BinaryPrior, asymmetry: Reals, spins: Reals, widths: Reals, power: float = 1.0
    ) -> tuple[Reals, Reals, Reals]:
        """For each patch at its given asymmetry, the top of L^power times a Gaussian on the spins.

        The Gaussian's means and widths are (patch, 2). Returns the binaries there, which lie within the
        prior's bounds; ln of the height; and the precision of the three other coordinates: (patch, 3, 3).
        """
        start = np.column_stack([self.binaries[:, 0], asymmetry, self.binaries[:, 2:]])
        offset, turn = _linear(start) - _linear(self.binaries), np.zeros((len(start), 4, 3))
        turn[:, 0, 0], turn[:, 2, 1:], turn[:, 3, 2] = 1, spin_weights(asymmetry), 1
        held = np.column_stack([np.full(len(start), _CHIRP_REACH), widths]) ** -2.0
        wanted = np.column_stack([np.zeros(len(start)), spins - start[:, 2:]])
        precision = power * turn.swapaxes(1, 2) @ self.fisher @ turn + held[:, None] * np.eye(3)
        slope = self.gradient - np.einsum("pjk,pk->pj", self.fisher, offset)
        pull = power * np.einsum("pj,pjk->pk", slope, turn) + held * wanted

        chirp_range = prior.chirp_range(asymmetry)
        limits = prior.spin_bounds(masses_at(start[:, 0], asymmetry))
        low, high = (
            np.column_stack([chirp_range[k], (2 * k - 1) * limits]) - start[:, [0, 2, 3]] for k in (0, 1)
        )
        step, pinned = np.zeros_like(pull), np.zeros_like(pull)
        for _ in range(3):  # what oversteps a bound is pinned to it, and the rest make up for that
            free = np.linalg.solve(
                precision + pinned[:, None] * np.eye(3), (pull + pinned * step)[..., None]
            )[..., 0]
            step = np.clip(free, low, high)
            if (step == free).all():
                break
            pinned = np.where(step != free, 1e9 * np.einsum("pkk->pk", precision), pinned)
        start[:, [0, 2, 3]] += step
        offset += np.einsum("pjk,pk->pj", turn, step)
        gain = ((self.gradient - np.einsum("pjk,pk->pj", self.fisher, offset) / 2) * offset).sum(axis=1)
        height = power * (self.log_likelihood + gain) - (held * (step - wanted) ** 2).sum(axis=1) / 2
        return start, np.where(high[:, 0] > low[:, 0], height, -np.inf), precision

    def log_evidences(self, prior: BinaryPrior, power: float = 1.0) -> Reals:
        """Each patch's part of the evidence, up to a constant, by kinds of spin: (patch, kinds, cell)."""
        patch, kinds, cell = np.indices((len(self.binaries), len(_SLOW), _CELLS)).reshape(3, -1)
        *_, log_weights = self._gaussians(prior, patch, kinds, (cell + 0.5) / _CELLS, power)
        return log_weights.reshape(len(self.binaries), len(_SLOW), _CELLS)

    def draw(
        self, prior: BinaryPrior, log_evidences: Reals, power: float, count: int, rng: np.random.Generator
    ) -> tuple[Reals, Booleans]:
        """Binaries from the approximate posterior, at no cost in waveforms; and whether body 2 is slow."""
        index = systematic(normalised(log_evidences.ravel()), count, rng)
        patch, kinds, cell = np.unravel_index(index, log_evidences.shape)
        binaries, roots, _ = self._gaussians(prior, patch, kinds, (cell + rng.random(count)) / _CELLS, power)
        steps = np.linalg.solve(roots.swapaxes(1, 2), rng.standard_normal((count, 3, 1)))
        binaries[:, [0, 2, 3]] += steps[..., 0]
        return binaries, _SLOW[kinds, 1]

    def _gaussians(
        self, prior: BinaryPrior, patch: Integers, kinds: Integers, along: Reals, power: float
    ) -> tuple[Reals, Reals, Reals]:
        """At these places along the spans: the means, the precisions' Cholesky factors, the log weights."""
        own, slow = self.take(patch), _SLOW[kinds]
        low, high = np.clip(own.spans, *prior.asymmetry).T
        asymmetry = low + along * (high - low)
        # The prior's own widths.
        widths = np.where(slow, prior.limits[0], prior.limits[1]) / (3 if prior.in_plane is None else 3**0.5)
        binaries, height, precision = own.peaks(prior, asymmetry, np.zeros_like(widths), widths, power)
        roots, fast = np.linalg.cholesky(precision), prior.fast_shares(masses_at(binaries[:, 0], asymmetry))
        weight = np.where(slow, 1 - fast, fast).prod(axis=1) / widths.prod(axis=1) * (high - low)
        weight *= prior.mass_density(binaries[:, 0], asymmetry) / np.einsum("pkk->pk", roots).prod(axis=1)
        return binaries, roots, height + own.log_volume + np.log(weight + 1e-300)
