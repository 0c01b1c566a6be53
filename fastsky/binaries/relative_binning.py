"""Relative binning: the overlaps of any binary near a reference, from its waveform on a few frequencies."""

from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from fastsky.binaries.reference import Reference
from fastsky.binaries.waveforms import SignalModel
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.records import record
from fastsky.dsp.band import phasor
from fastsky.dsp.panels import TERMS, Panels
from fastsky.dsp.spline import sharpening
from fastsky.dsp.timegrid import TimeGrid

TOLERANCE = 0.03  # the standard deviation of the expansion's error in ln L, as for the series' time step
_MOST_NODES = 2048
_UNIT = 1e-20  # keeps waveforms at 1 Mpc, and their products, within single precision
_SCAN = np.linspace(-6, 6, 41)  # times about a draw's first delay, in units of one over the bandwidth


@record
class RelativeBinning:
    """Sums over the band against the reference's carriers. Each is taken when it is first needed.

    `ratios` are harmonics over their carriers: (order, draw, polarisation, node). A `gain` multiplies the
    signal and a `scale` the weights: each is (draw, detector, node), or broadcasts to that.
    """

    data: ConditionedData
    reference: Reference
    model: SignalModel
    panels: Panels
    grid: TimeGrid  # of the series

    @property
    def nodes(self) -> int:
        """At how many frequencies each binary's waveform is made."""
        return len(self.panels.frequencies)

    def ratios(self, parameters: Reals) -> Complexes:
        """For rows of `prior.COLUMNS`."""
        return self._over_carriers(self.model.harmonics(parameters, self.panels.frequencies))

    def aligned(self, ratios: Complexes, gain: Complexes | None = None) -> tuple[Complexes, Reals]:
        """The ratios, each delayed to where it fits best from the reference's place; and those delays."""
        omega, bandwidth, leverage, scan_phases = self._timing
        ratios = ratios.astype(np.complex64, copy=False)
        main = ratios[self.model.layout.orders.index(2)]
        # The nodes on either side of a panel's edge are so close that they give the group delay.
        below, above = slice(TERMS - 1, -1, TERMS), slice(TERMS, None, TERMS)
        turns = np.angle((main[..., above] * main[..., below].conj()).sum(axis=1))
        delays = turns / (omega[above] - omega[below]) @ leverage
        placed = self._placed.sum(axis=0) if gain is None else (gain.conj() * self._placed).sum(axis=1)
        heard = (placed * phasor(np.outer(delays, omega))).astype(np.complex64)
        scan = (main.conj() * heard[:, None]).reshape(-1, len(omega)) @ scan_phases
        power = (np.abs(scan).astype(float) ** 2).reshape(*main.shape[:2], -1).sum(axis=1)
        # ln L, with a mild pull that keeps a draw which fits nothing from running after a noise peak.
        power = power / (2 * self.norms(main))[:, None] - _SCAN**2 / 8
        at = power[:, 1:-1].argmax(axis=1)
        before, top, after = np.take_along_axis(power, at[:, None] + np.arange(3), axis=1).T
        bend = np.maximum(2 * top - before - after, np.abs(after - before)) + 1e-300
        delays += (_SCAN[at + 1] + (after - before) / (2 * bend) * (_SCAN[1] - _SCAN[0])) / bandwidth
        return ratios * phasor(-np.outer(delays, omega))[:, None], delays

    def fitted(self, ratios: Complexes) -> tuple[Reals, Complexes]:
        """Aligned dominant modes, put at the reference's place with their best phase and distance.

        Returns each one's share of SNR^2, and weights x (d - h) conj(h): both (detector, draw, node).
        """
        shapes = ratios[0, :, 0]
        shapes = shapes * (shapes.conj() @ self._placed.sum(axis=0) / self.norms(ratios[0]))[:, None]
        power = self._placed_weights[:, None] * (shapes.real**2 + shapes.imag**2)
        return power, self._placed[:, None] * shapes.conj() - power

    def overlaps(self, ratios: Complexes, gain: Complexes, scale: Reals, series: Complexes) -> Complexes:
        """Fills the series of aligned ratios, as a Target's spline, and returns their Gram matrices."""
        (orders, count, sides, nodes), conjugate, detectors = ratios.shape, ratios.conj(), series.shape[1]
        factors = (gain.conj() * scale).astype(np.complex64).swapaxes(0, 1)[:, :, None]
        for order in range(orders):
            found = (conjugate[order] * factors).reshape(-1, count * sides, nodes) @ self._series[order]
            for side in range(sides):
                series[..., sides * order + side] = found[:, side::sides].swapaxes(0, 1)
        gram = np.empty((count, detectors, orders, sides, orders, sides), np.complex64)
        weighted = ratios[:, None] * (factors * gain.swapaxes(0, 1)[:, :, None]).real.astype(np.float32)
        for (j, k), weights in self._gram.items():
            products = conjugate[j][:, :, None] * weighted[k][:, :, None]
            block = products.reshape(-1, count * sides**2, nodes) @ weights[..., None]
            block = block.reshape(detectors, count, sides, sides).swapaxes(0, 1)
            gram[:, :, j, :, k], gram[:, :, k, :, j] = block, block.conj().swapaxes(2, 3)
        return gram.reshape(count, detectors, sides * orders, -1)

    def errors(self, ratios: Complexes) -> Reals:
        """The variance of ln L's error from the expansion, at the reference's SNR: (draw, panel)."""
        weights = self._placed_weights.sum(axis=0).reshape(-1, TERMS).sum(axis=1)
        missed = self.panels.truncation(ratios).sum(axis=(0, 2)) * weights
        return missed * (self.reference.fit.snr**2 / self.norms(np.concatenate(ratios, axis=1)))[:, None]

    def resolving(self, parameters: Reals, share: float = 0.1, harmonics: Complexes | None = None) -> Self:
        """With the panels split until the expansion holds for all but this share of these binaries.

        `harmonics` are theirs on the present nodes, if the caller has them already.
        """
        # Where LAL's waveform has a step no nodes will do, so a strict call may only treble them.
        finer, most = self, _MOST_NODES if share else min(3 * self.nodes, _MOST_NODES)
        allowed = share * len(parameters)
        while finer.nodes < most:
            if harmonics is None or finer is not self:
                harmonics = self.model.harmonics(parameters, finer.panels.frequencies)
            errors = finer.errors(finer.aligned(finer._over_carriers(harmonics))[0])
            failed = errors.sum(axis=1) > TOLERANCE**2
            poor, parameters = errors[failed], parameters[failed]  # more nodes will not spoil the others
            if len(poor) <= allowed:
                break
            blame = np.minimum(poor, TOLERANCE**2).mean(axis=0)
            finer = replace(finer, panels=finer.panels.split(blame >= (0.5 if share else 0.15) * blame.max()))
        return finer

    def ready(self) -> Self:
        """With every sum taken, so that forked processes need not each take them."""
        _ = self._series, self._gram, self._timing, self._node_carriers, self._placed, self._placed_weights
        return self

    def norms(self, ratios: Complexes) -> Reals:
        """(h|h) at the reference's place, summed over the middle axis of (draw, any, node)."""
        squares = (ratios.real**2 + ratios.imag**2).sum(axis=1)
        return np.maximum(squares @ self._placed_weights.sum(axis=0), 1e-30)

    def _over_carriers(self, harmonics: Complexes) -> Complexes:
        """In the harmonics' own precision."""
        return harmonics * self._node_carriers[:, None, None].astype(harmonics.dtype)

    @cached_property
    def _node_carriers(self) -> np.ndarray:
        """What turns harmonics into ratios: (order, node)."""
        logs = np.log(self.panels.frequencies)
        return (
            np.exp(-1j * np.array([self.reference.chirp.phase(logs, m) for m in self.model.layout.orders]))
            / _UNIT
        )

    @cached_property
    def _placed(self) -> Complexes:
        """The data against the m = 2 carrier, at the reference's place in the sky: (detector, node)."""
        return self.panels.compress(
            _UNIT * self.data.weights * self.data.strain * self.reference.placed.conj()
        )

    @cached_property
    def _placed_weights(self) -> Reals:
        squares = np.abs(_UNIT * self.reference.fit.amplitudes[:, None]) ** 2
        return self.panels.compress(self.data.weights) * squares

    @cached_property
    def _series(self) -> Complexes:
        """(order, detector, node, time)."""
        carriers = np.array([self.reference.carrier(order) for order in self.model.layout.orders])
        cycles = (self.data.band.frequencies - self.grid.carrier) * self.grid.step
        weights = _UNIT * self.data.weights * sharpening(cycles)
        return self.panels.correlate(weights * self.data.strain * carriers[:, None].conj(), self.grid)

    @cached_property
    def _gram(self) -> dict[tuple[int, int], Complexes]:
        """For each pair of orders: (detector, node)."""
        orders, weights, gram = self.model.layout.orders, _UNIT**2 * self.data.weights, {}
        for j, k in combinations_with_replacement(range(len(orders)), 2):
            beat = (
                1 if j == k else self.reference.carrier(orders[j]).conj() * self.reference.carrier(orders[k])
            )
            gram[j, k] = self.panels.compress(weights * beat).astype(np.complex64)
        return gram

    @cached_property
    def _timing(self) -> tuple[Reals, float, Reals, Complexes]:
        """Angular frequencies, their spread, the mean of group delays that best straightens a phase, and
        the phases of _SCAN: (node, time).
        """
        omega, edges = 2 * np.pi * self.panels.frequencies, self.panels.edges
        share = (
            np.abs(self._placed_weights.sum(axis=0))
            * self.reference.chirp.amplitude(np.log(omega / (2 * np.pi))) ** 2
        )
        share = (share + 1e-300) / (share + 1e-300).sum()
        offsets = omega - share @ omega
        leverage = (
            np.abs(np.cumsum(share * offsets))[TERMS - 1 : -1 : TERMS] * (edges[2:] - edges[:-2]) + 1e-300
        )
        bandwidth = float(np.sqrt(share @ offsets**2))
        return omega, bandwidth, leverage / leverage.sum(), phasor(np.outer(omega, _SCAN / bandwidth))
