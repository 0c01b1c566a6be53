"""The likelihood of masses and spins by relative binning (heterodyning), with the source near its best fit.

It guides refinement and the draws of masses and spins. The map itself never rests on it.
"""

from dataclasses import field
from functools import cached_property
from typing import Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.records import record
from fastsky.dsp.panels import TERMS, Panels, phasor
from fastsky.marginals.curves.calibration import without_extrinsic
from fastsky.marginals.intrinsic.aligned_waveforms import Carrier, waveforms
from fastsky.marginals.intrinsic.prior import MassPrior, stretch
from fastsky.models.best_fit import BestFit

_SCAN = np.linspace(-8, 8, 41)  # times about the first guess, in units of one over the bandwidth
_NUDGES = np.linspace(-2.4, 2.4, 25)  # of one detector's time, in the same unit
_GIVE = 1.0  # how far its time, its phase (radians) and its amplitude (as a fraction) may leave the best fit
_STEPS = np.array([1e-7, 1e-5, 1e-5, 1e-5])  # of the finite differences


@record
class Shapes:
    """Waveforms over the carrier, each moved in time to where it fits the data best."""

    values: Complexes  # h(f) exp(-2 pi i f delay) / carrier: (point, node)
    delays: Reals  # (point,), seconds
    overlaps: Complexes  # with the data: (point,)
    norms: Reals  # (h|h): (point,)

    @property
    def fitted(self) -> Complexes:
        """The values at the best phase and distance."""
        return self.values * (self.overlaps / self.norms)[:, None]


@record
class Heterodyne:
    prior: MassPrior
    panels: Panels
    carrier: Complexes  # (node,)
    data: Complexes  # weights d conj(response carrier): (detector, node)
    weights: Reals  # weights |response|^2: (detector, node)
    power: Reals  # the carrier's template's share of SNR^2 in each detector: (detector, node)
    # The same points come up again and again, and LAL takes most of the time.
    _made: dict[bytes, Complexes] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, data: ConditionedData, fit: BestFit, carrier: Carrier, prior: MassPrior, panels: Panels
    ) -> Self:
        response = fit.response(data.band)
        weights = panels.compress(data.weights * np.abs(fit.amplitudes[:, None]) ** 2)
        return cls(
            prior,
            panels,
            carrier.at(panels.frequencies),
            panels.compress(data.weights * data.strain * (response * carrier.on_band()).conj()),
            weights,
            weights * np.interp(panels.frequencies, data.band.frequencies, np.abs(carrier.waveform) ** 2),
        )

    def shapes(self, points: Reals) -> Shapes:
        """Evaluate points (point, 4) of the prior's coordinates."""
        omega, data = self._omega, self.data.sum(axis=0)
        values = self._over_carrier(points)
        # The nodes on either side of a panel's edge are so close that they give the group delay.
        below, above = slice(TERMS - 1, -1, TERMS), slice(TERMS, None, TERMS)
        turns = np.angle(values[:, above] * values[:, below].conj())
        delays = turns / (omega[above] - omega[below]) @ self._delay_weights
        products = data * values.conj() * phasor(np.outer(delays, omega))
        delays += self._scan[np.abs(products @ self._scan_phases).argmax(axis=1)]
        products = data * values.conj() * phasor(np.outer(delays, omega))
        centred = 1j * (omega - self._moments[0])
        z, first, second = (products @ centred**power for power in range(3))
        slope, curvature = (first * z.conj()).real, (second * z.conj()).real + np.abs(first) ** 2
        limit = self._scan[1] - self._scan[0]
        delays += slope / np.maximum(-curvature, np.abs(slope) / limit + 1e-300)
        values *= phasor(-np.outer(delays, omega))
        norms = np.maximum(np.abs(values) ** 2 @ self.weights.sum(axis=0), 1e-30)
        return Shapes(values, delays, values.conj() @ data, norms)

    def log_likelihood(self, shapes: Shapes) -> Reals:
        """Maximised over time, phase and distance, with some give in the source's place: (point,).

        Other masses fit the noise differently, and would rather have the source a little elsewhere.
        """
        fitted, total = shapes.fitted, np.zeros(len(shapes.values))
        for data, weights in zip(self.data, self.weights, strict=True):
            norms = (np.abs(fitted) ** 2 @ weights)[:, None]
            misfit = (data * fitted.conj()) @ self._nudge_phases - norms
            gains = np.abs(misfit) ** 2 / (np.abs(norms) + _GIVE**-2) - (_NUDGES / _GIVE) ** 2
            total += _summit(norms + 2 * misfit.real + gains) / 2
        return total

    def residuals(self, shapes: Shapes) -> Complexes:
        """weights (d - h) conj(h) for the fitted signals: (detector, point, node)."""
        fitted = shapes.fitted
        return self.data[:, None] * fitted.conj() - self.weights[:, None] * np.abs(fitted) ** 2

    def derivatives(self, point: Reals) -> tuple[Reals, Complexes, Reals, Complexes]:
        """What a quadratic model of ln L about a point needs, with the stretch in place of the asymmetry.

        They are: the point as used; the derivatives of ln h (4, node); the fitted signal's power (node,);
        and its residual (node,).
        """
        point = np.array([point[0], max(point[1], 0.02), *point[2:]])  # the stretch is flat at equal masses
        moved = point + np.diag(_STEPS)
        steps = np.array([_STEPS[0], stretch(moved[1, 1]) - stretch(point[1]), *_STEPS[2:]])
        values = self._over_carrier(np.vstack([point, moved]))
        usable = values.all(axis=0)
        values[:, ~usable] = 1
        slopes: Complexes = np.log(values[1:] / values[0]) / steps[:, None]
        shapes = self.shapes(point[None])
        power = np.abs(self.weights.sum(axis=0)) * np.abs(shapes.fitted[0]) ** 2
        slopes = without_extrinsic(slopes, self.panels.frequencies, power)
        return point, slopes, power, self.residuals(shapes).sum(axis=0)[0]

    def errors(self, shapes: Shapes) -> Reals:
        """The squared norm of the expansion's error, which is the variance of ln L's: (point, panel)."""
        weights = self.weights.sum(axis=0).reshape(-1, TERMS).sum(axis=1)
        return self.panels.truncation(shapes.fitted) * weights

    def _over_carrier(self, points: Reals) -> Complexes:
        keys = [point.tobytes() for point in points]
        if new := [row for row, key in enumerate(keys) if key not in self._made]:
            parameters = self.prior.parameters(points[new])
            parameters[:, 2:] = np.clip(parameters[:, 2:], -1, 1)
            made = waveforms(self.prior.template, parameters, self.panels.frequencies) * self.carrier.conj()
            self._made.update(zip((keys[row] for row in new), made, strict=True))
        return np.array([self._made[key] for key in keys], complex).reshape(len(keys), len(self.carrier))

    @cached_property
    def _omega(self) -> Reals:
        return 2 * np.pi * self.panels.frequencies

    @cached_property
    def _share(self) -> Reals:
        power = np.abs(self.power.sum(axis=0))
        return power / power.sum()

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the signal's angular frequency."""
        mean = self._share @ self._omega
        return float(mean), float(np.sqrt(self._share @ (self._omega - mean) ** 2))

    @cached_property
    def _delay_weights(self) -> Reals:
        """The mean of the group delays at the inner edges with these weights best straightens the phase."""
        leverage = -np.cumsum(self._share * (self._omega - self._moments[0]))[TERMS - 1 : -1 : TERMS]
        weights = np.abs(leverage) * (self.panels.edges[2:] - self.panels.edges[:-2]) + 1e-300
        return weights / weights.sum()

    @cached_property
    def _scan(self) -> Reals:
        return _SCAN / self._moments[1]

    @cached_property
    def _scan_phases(self) -> Complexes:
        return np.exp(1j * np.outer(self._omega, self._scan))

    @cached_property
    def _nudge_phases(self) -> Complexes:
        return np.exp(1j * np.outer((self._omega - self._moments[0]) / self._moments[1], _NUDGES))


def _summit(values: Reals) -> Reals:
    """The top of the parabola through each row's three highest neighbours: (row, sample) to (row,)."""
    rows, middle = np.arange(len(values)), values[:, 1:-1].argmax(axis=1) + 1
    before, top, after = (values[rows, middle + step] for step in (-1, 0, 1))
    bend = np.maximum(2 * top - before - after, np.abs(after - before)) + 1e-300
    return top + (after - before) ** 2 / (8 * bend)
