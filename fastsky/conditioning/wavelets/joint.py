"""A least-squares fit of the template and some wavelets together, so that neither robs the other."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from fastsky.conditioning.wavelets.excerpt import WIDTHS, Excerpt, highest_powers
from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.records import record

# What a wavelet must add to SNR^2. The scan makes some 10^4 independent tries, and refining multiplies them
# by ten: Gaussian noise passes the first figure in one of three detectors once in 500 times. The second is
# for a wavelet beside another, where the tries are few, and a glitch is known to be.
FIRST, FURTHER = 38.0, 16.0
_BESIDE = 0.2  # seconds
_SCANNED = 0.7  # the scan finds at least this share of what a refined wavelet adds
_MOST = 24  # wavelets
_FAINT = 20.0  # an SNR that few signals pass in one detector, so a wavelet below it may be the signal's
_TOUCHES = 0.1  # the overlap of a wavelet with the template below which it hides under 1% of it
# A glitch that is so loud, and takes so many wavelets, has parts that the template fits better than it fits
# the signal. In `glitch_study.py real`, such fits were right only where they kept this share of the signal.
_ERRATIC_SNR, _ERRATIC_COUNT, _ERRATIC_KEPT = 150.0, 4, 0.9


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
        count = len(self.wavelets)
        basis = np.empty((count + (self.arrival is not None), len(self.excerpt.data)), complex)
        if count:
            basis[:count] = self.excerpt.shapes(self.wavelets)
        if self.arrival is not None:
            basis[count] = self.excerpt.delayed(self.arrival)
        parts = basis.view(float)
        parts *= 1 / (np.sqrt(np.vecdot(parts, parts)) + 1e-30)[:, None]
        return basis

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

    def kept(self, which: Integers) -> float:
        """The least that these wavelets leave of any change in the signal's amplitude, phase or time.

        Their own amplitudes, times and frequencies are as uncertain as the noise makes them, and that much of
        the signal is unknown.
        """
        frequencies = self.excerpt.frequencies
        signal = np.linalg.qr((self.basis[-1] * np.array([frequencies**0, frequencies])).T).Q
        loose = np.linalg.qr(np.vstack([self.basis[which], self.basis[which] * frequencies]).T).Q
        return 1 - float(np.linalg.norm(signal.conj().T @ loose, 2)) ** 2 * min(self.excerpt.share, 1)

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
        low = [self.excerpt.span[0], logs[0] - 0.5, math.log(WIDTHS[0])]
        high = [self.excerpt.span[1], logs[-1], math.log(WIDTHS[1])]
        for _ in range(steps):
            # Single precision is enough for the direction of a step.
            count, basis = len(fit.wavelets), fit.basis.astype(np.complex64)
            parts, widths = fit.amplitudes.astype(np.complex64)[:, None] * basis, np.exp(fit.wavelets[:, 2:])
            offsets = ((logs - fit.wavelets[:, 1:2]) / widths).astype(np.float32)
            sideways = offsets * parts[:count]
            slopes = np.vstack([turning * parts, sideways / widths.astype(np.float32), offsets * sideways])
            slopes -= (slopes @ basis.conj().T @ fit._inverse.T).astype(np.complex64) @ basis
            flat = slopes.view(np.float32)
            curvature = (flat @ flat.T).astype(float)
            pull = flat @ fit.residual.view(float).astype(np.float32)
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
            steps = 6 if len(fit.wavelets) < 8 else 3  # so many are refined again with each newcomer
            more = replace(fit, wavelets=np.vstack([fit.wavelets, wavelet])).refined(window, steps)
            if fit.arrival is not None and (moved := more.placed(window)).apart(more) > 1:
                more = min(more, moved.refined(window, 2), key=lambda each: each.misfit)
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


def with_first_wavelets(fits: list[JointFit], window: tuple[float, float]) -> list[JointFit]:
    """Each detector's fit of the template, with one wavelet if that earns its place."""
    powers = highest_powers([fit.excerpt for fit in fits], [fit.residual for fit in fits])
    return [
        fit if power < _SCANNED * FIRST else fit.grown(window, 1)
        for fit, power in zip(fits, powers, strict=True)
    ]


def fit_jointly(alone: JointFit, window: tuple[float, float]) -> list[JointFit]:
    """Fits from several starts, the best first. There is none for a glitch that is beyond wavelets."""
    if not (count := len((first := alone.grown(window)).wavelets)):
        return [alone]
    loud = np.linalg.norm(first.amplitudes[:-1] @ first.basis[:-1]) > _ERRATIC_SNR
    if loud and (count == _MOST or (count > _ERRATIC_COUNT and first.kept(np.arange(count)) < _ERRATIC_KEPT)):
        return []
    # The template may have settled on the glitch, so start again with a wavelet going first.
    second = replace(alone, arrival=None).grown(window, 1).placed(window).refined(window).grown(window)
    return sorted([first.pruned(window), second.pruned(window)], key=_cost)


def with_shifts(fits: list[JointFit], window: tuple[float, float]) -> list[JointFit]:
    """These, the best first, and more that start from the best with the template at another time."""
    return sorted([*fits, *_shifted(fits[0], window)], key=_cost)


def _cost(fit: JointFit) -> float:
    return fit.cost


def _shifted(fit: JointFit, window: tuple[float, float]) -> Iterator[JointFit]:
    """Fits with the template a little earlier and later. A faint wavelet can make up for a wrong time."""
    assert fit.arrival is not None
    overlaps = np.abs(fit.basis[:-1] @ fit.basis[-1].conj())
    if not len(helpers := np.flatnonzero((overlaps > _TOUCHES) & (np.abs(fit.amplitudes[:-1]) < _FAINT))):
        return
    bandwidth = math.sqrt(np.cov(fit.excerpt.frequencies, aweights=np.abs(fit.basis[-1]) ** 2))
    for time in fit.arrival + np.array([-1, 1]) / (4 * bandwidth):  # where its SNR has fallen by about half
        if window[0] < time < window[1]:
            held = replace(fit.without(helpers), arrival=time).refined((time, time), 3).grown((time, time))
            yield held.refined(window).pruned(window)
