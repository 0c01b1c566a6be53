"""A least-squares fit of the template and some wavelets together, so that neither robs the other."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from fastsky.conditioning.wavelets.excerpt import WIDTHS, Excerpt
from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.records import record

# What a wavelet must add to SNR^2. The scan makes some 10^4 independent tries, and refining multiplies them
# by ten: Gaussian noise passes the first figure in one of three detectors once in 500 times. The second is
# for a wavelet beside another, where the tries are few, and a glitch is known to be.
FIRST, FURTHER = 38.0, 16.0
_BESIDE = 0.2  # seconds
_SCANNED = 0.7  # the scan finds at least this share of what a refined wavelet adds
_FEW, _MOST = 5, 28  # wavelets: most glitches take fewer than the first, and that of GW170817 takes about 20
_FAINT = 20.0  # an SNR that few signals pass in one detector, so a wavelet below it may be the signal's
_OVERWHELMS = (
    10.0  # times a signal's SNR^2: three times the most that a template leaves of it (see subtract.py)
)
_STARTS = 3  # for a rich glitch: as many as fit into a second
# From this SNR on, what the lines of the PSD spread of a glitch beyond the excerpt may stand out.
_RINGS = 300.0


@record
class JointFit:
    excerpt: Excerpt
    wavelets: Reals  # (wavelet, 3)
    arrival: float | None  # of the template, seconds from the trigger; None if it is left out

    @classmethod
    def of_template(cls, excerpt: Excerpt, window: tuple[float, float]) -> Self:
        return cls(excerpt, np.empty((0, 3)), None).placed(window)

    @cached_property
    def basis(self) -> Complexes:
        """Each wavelet, and last the template if there is one: (function, frequency), of unit norm."""
        rows = [
            *self.excerpt.shapes(self.wavelets),
            *([] if self.arrival is None else [self.excerpt.delayed(self.arrival)]),
        ]
        basis = np.array(rows, complex).reshape(len(rows), len(self.excerpt.data))
        return basis / (np.linalg.norm(basis, axis=1, keepdims=True) + 1e-30)

    @cached_property
    def _inverse(self) -> Complexes:
        """Of the Gram matrix. The ridge keeps wavelets from cancelling each other with huge amplitudes."""
        return np.linalg.inv(self.basis.conj() @ self.basis.T + 1e-6 * np.eye(len(self.basis)))

    @cached_property
    def amplitudes(self) -> Complexes:
        return self._inverse @ (self.basis.conj() @ self.excerpt.data)

    @cached_property
    def residual(self) -> Complexes:
        return self.excerpt.data - self.amplitudes @ self.basis

    @cached_property
    def misfit(self) -> float:
        return float(np.vdot(self.residual, self.residual).real)

    @property
    def cost(self) -> float:
        return self.misfit + FURTHER * len(self.wavelets)

    @property
    def gains(self) -> Reals:
        """What each function adds to SNR^2, given all the others."""
        return np.abs(self.amplitudes) ** 2 / self._inverse.diagonal().real

    def apart(self, other: Self) -> float:
        """The SNR^2 of the difference between two fits' signals."""
        return float(
            np.linalg.norm(self.amplitudes[-1] * self.basis[-1] - other.amplitudes[-1] * other.basis[-1]) ** 2
        )

    def without(self, which: Integers) -> Self:
        return replace(self, wavelets=np.delete(self.wavelets, which, axis=0))

    def placed(self, window: tuple[float, float]) -> Self:
        """With the template where, within the window, it best fits what the wavelets cannot."""
        alone, excerpt = replace(self, arrival=None), self.excerpt
        times, series = excerpt.correlation(
            np.vstack([alone.residual, alone.basis]) * excerpt.template.conj(), window
        )
        hidden = (series[1:].conj() * (alone._inverse.conj() @ series[1:])).real.sum(axis=0)
        fit = replace(self, arrival=float(times[(np.abs(series[0]) ** 2 / (1.02 - hidden)).argmax()]))
        return fit if len(self.wavelets) else fit.refined(window, 1)

    def refined(self, window: tuple[float, float], steps: int = 6) -> Self:
        """Gauss-Newton steps in the wavelets' shapes and the template's time."""
        fit, damping, logs = self, 0.01, np.log(self.excerpt.frequencies)
        turning = (-2j * np.pi * self.excerpt.frequencies).astype(np.complex64)
        low, high = (
            [self.excerpt.span[0], logs[0] - 0.5, math.log(WIDTHS[0])],
            [self.excerpt.span[1], logs[-1], math.log(WIDTHS[1])],
        )
        for _ in range(steps):
            # Single precision is enough for the direction of a step.
            count, basis = len(fit.wavelets), fit.basis.astype(np.complex64)
            parts, widths = fit.amplitudes.astype(np.complex64)[:, None] * basis, np.exp(fit.wavelets[:, 2:])
            offsets = ((logs - fit.wavelets[:, 1:2]) / widths).astype(np.float32)
            sideways = offsets * parts[:count]
            slopes = np.vstack([turning * parts, sideways / widths.astype(np.float32), offsets * sideways])
            slopes -= (slopes @ basis.conj().T @ fit._inverse.T).astype(np.complex64) @ basis
            flat = slopes.view(np.float32)
            curvature, pull = (
                (flat @ flat.T).astype(float),
                flat @ fit.residual.view(float).astype(np.float32),
            )
            step = np.linalg.solve(curvature + np.diag(damping * curvature.diagonal() + 1), pull)
            wavelets = fit.wavelets + np.column_stack([step[:count], *step[len(parts) :].reshape(2, count)])
            arrival = None if fit.arrival is None else float(np.clip(fit.arrival + step[count], *window))
            moved = replace(fit, wavelets=np.clip(wavelets, low, high), arrival=arrival)
            if abs(gain := fit.misfit - moved.misfit) < 0.3:
                return moved
            fit, damping = (moved, damping / 3) if gain > 0 else (fit, damping * 10 + 0.1)
        return fit

    def grown(self, window: tuple[float, float], most: int = _MOST) -> Self:
        """With wavelets added one at a time, for as long as each earns its place."""
        fit = self
        while len(fit.wavelets) < most:
            power, wavelet = self.excerpt.loudest(
                fit.residual, _SCANNED * (FURTHER if len(fit.wavelets) else FIRST)
            )
            needed = FURTHER if (np.abs(fit.wavelets[:, 0] - wavelet[0]) < _BESIDE).any() else FIRST
            if power < _SCANNED * needed:
                break
            more = replace(fit, wavelets=np.vstack([fit.wavelets, wavelet])).refined(window)
            if fit.arrival is not None:
                more = min(more, more.placed(window).refined(window, 2), key=lambda each: each.misfit)
            if fit.misfit - more.misfit < needed:
                break
            fit = more
        return fit

    def pruned(self, window: tuple[float, float]) -> Self:
        """Without the wavelets that later ones, or the template, have made needless."""
        fit = self
        while len(gains := fit.gains[: len(fit.wavelets)]) and gains.min() < FURTHER:
            fit = fit.without(gains.argsort()[:1]).refined(window, 3)
        return fit


def fit_jointly(alone: JointFit, window: tuple[float, float], elsewhere: float) -> list[JointFit]:
    """Fits from several starts, the best first. It is only `alone` if wavelets have nothing to add.

    `elsewhere` is the signal's highest SNR^2 in another detector.
    """
    if not len((first := alone.grown(window, _FEW)).wavelets):
        return [alone]
    if len(first.wavelets) < _FEW or alone.misfit - first.misfit < _OVERWHELMS * elsewhere:
        # The template may have settled on the glitch, so start again with a wavelet going first.
        second = replace(alone, arrival=None).grown(window, 1).placed(window).refined(window)
        fits = [first.grown(window) if len(first.wavelets) == _FEW else first, second.grown(window)]
    else:
        # The template could stand in for any part of so rich a glitch, and wavelets would settle round it.
        blind = replace(first, arrival=None).refined(window).grown(window)
        if len(blind.wavelets) == _MOST and alone.misfit - blind.misfit > _RINGS**2:
            return [alone]  # this is beyond wavelets, and is left for inpainting
        fits = [each.refined(window).grown(window) for each in _exchanges(blind, window)]
    return sorted((fit.pruned(window) for fit in fits), key=lambda fit: fit.cost)


def _exchanges(blind: JointFit, window: tuple[float, float]) -> list[JointFit]:
    """Places for the template: in the stead of all the faint wavelets, of one of them, or of none."""
    faint = np.flatnonzero(np.abs(blind.amplitudes) < _FAINT)
    tries = (blind.without(which).placed(window) for which in (faint[:0], *faint[:, None]))
    chosen = [blind.without(faint).placed(window)]
    for fit in sorted(tries, key=lambda each: each.cost):
        if len(chosen) < _STARTS and all(fit.apart(other) > FURTHER for other in chosen):
            chosen.append(fit)
    return chosen
