"""The overlaps of any nearby binary, from its harmonics on a few frequency nodes."""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.event import Template
from fastsky.core.records import record
from fastsky.dsp.panels import TERMS, Panels, phasor
from fastsky.dsp.timegrid import TimeGrid
from fastsky.marginals.curves.realisations import Curves
from fastsky.marginals.full.harmonics import Carriers, harmonics
from fastsky.models.best_fit import BestFit
from fastsky.models.modes import Layout

TOLERANCE = 0.03  # the standard deviation of the expansion's error in ln L
_MOST_NODES = 2048
_UNIT = 1e-20  # keeps waveforms at 1 Mpc, and their products, within single precision
_SCAN = np.linspace(-6, 6, 41)  # times about the first guess, in units of one over the bandwidth


@record
class Reference:
    """The signal model, and the dominant mode's best fit, to which every draw is compared."""

    data: ConditionedData
    template: Template  # names the approximant
    layout: Layout
    carriers: Carriers
    fit: BestFit
    power: Reals  # the best fit's share of SNR^2 in each bin: (frequency,)
    grid: TimeGrid


@record
class Nodes:
    """Where the waveforms are evaluated, and what it takes to judge whether those are enough."""

    reference: Reference
    panels: Panels
    carriers: Complexes  # (order, node)
    coherent: Complexes  # the m = 2 carrier's overlap with the data, placed as the best fit: (detector, node)
    weights: Reals  # of the whole network: (node,)
    power: Reals  # the best fit's share of SNR^2: (node,)

    @classmethod
    def of(cls, reference: Reference, panels: Panels) -> Self:
        data, carriers = reference.data, reference.carriers
        placed = reference.fit.response(data.band) * carriers.at(2, data.band.frequencies)
        return cls(
            reference,
            panels,
            np.array([carriers.at(order, panels.frequencies) for order in reference.layout.orders]),
            panels.compress(_UNIT * data.weights * data.strain * placed.conj()),
            *np.abs(panels.compress(np.array([_UNIT**2 * data.weights.sum(axis=0), reference.power]))),
        )

    def ratios(self, parameters: Reals, gain: Complexes) -> tuple[Complexes, Reals]:
        """The harmonics over their carriers (order, draw, 2, node), and the delay given to each draw."""
        reference, frequencies = self.reference, self.panels.frequencies
        made = harmonics(reference.template, reference.layout, parameters, frequencies)
        ratios = (made * (self.carriers.conj() / _UNIT)[:, None, None]).astype(np.complex64)
        delays = self._delays(ratios[reference.layout.orders.index(2)], gain)
        ratios *= phasor(-2 * np.pi * np.outer(delays, frequencies))[:, None]
        return ratios, delays

    def resolving(self, parameters: Reals, share: float = 0.1) -> Self:
        """With the panels split until the expansion holds for all but this share of these binaries."""
        # Where LAL's waveform has a step no nodes will do, so a strict call may only treble them.
        nodes, most = self, _MOST_NODES if share else min(3 * len(self.power), _MOST_NODES)
        while len(nodes.power) < most:
            errors = nodes.errors(nodes.ratios(parameters, np.ones((1, 1, 1), np.complex64))[0])
            poor = errors[errors.sum(axis=1) > TOLERANCE**2]
            if len(poor) <= share * len(errors):
                break
            blame = np.minimum(poor, TOLERANCE**2).mean(axis=0)
            nodes = self.of(self.reference, nodes.panels.split(blame >= 0.5 * blame.max()))
        return nodes

    def _delays(self, ratios: Complexes, gain: Complexes) -> Reals:
        """When the m = 2 harmonics (draw, 2, node) fit the data best, with the source at its best fit."""
        omega, bandwidth, leverage = self._timing
        # The nodes on either side of a panel's edge are so close that they give the group delay.
        below, above = slice(TERMS - 1, -1, TERMS), slice(TERMS, None, TERMS)
        turns = np.angle((ratios[..., above] * ratios[..., below].conj()).sum(axis=1))
        delays = turns / (omega[above] - omega[below]) @ leverage
        heard = (gain.conj() * self.coherent).sum(axis=1) * phasor(np.outer(delays, omega))
        scan = (ratios.conj() * heard[:, None].astype(np.complex64)).reshape(
            -1, len(omega)
        ) @ self._scan_phases
        power = (np.abs(scan).astype(float) ** 2).reshape(len(ratios), 2, -1).sum(axis=1)
        at = power[:, 1:-1].argmax(axis=1)
        before, top, after = np.take_along_axis(power, at[:, None] + np.arange(3), axis=1).T
        bend = np.maximum(2 * top - before - after, np.abs(after - before)) + 1e-300
        return delays + (_SCAN[at + 1] + (after - before) / (2 * bend) * (_SCAN[1] - _SCAN[0])) / bandwidth

    def errors(self, ratios: Complexes) -> Reals:
        """The variance of ln L's error from the expansion, at the best fit's SNR: (draw, panel)."""
        weights = self.weights
        norms = (ratios.real**2 + ratios.imag**2).sum(axis=(0, 2)) @ weights
        missed = self.panels.truncation(ratios).sum(axis=(0, 2)) * weights.reshape(-1, TERMS).sum(axis=1)
        return missed * (self.power.sum() / np.maximum(norms, 1e-300))[:, None]

    @cached_property
    def _timing(self) -> tuple[Reals, float, Reals]:
        """Angular frequencies, their spread, and the mean of group delays that best straightens a phase."""
        omega, share, edges = (
            2 * np.pi * self.panels.frequencies,
            self.power / self.power.sum(),
            self.panels.edges,
        )
        offsets = omega - share @ omega
        leverage = (
            np.abs(np.cumsum(share * offsets))[TERMS - 1 : -1 : TERMS] * (edges[2:] - edges[:-2]) + 1e-300
        )
        return omega, float(np.sqrt(share @ offsets**2)), leverage / leverage.sum()

    @cached_property
    def _scan_phases(self) -> Complexes:
        omega, bandwidth, _ = self._timing
        return phasor(np.outer(omega, _SCAN / bandwidth))


@record
class SummaryData:
    """Sums over the band, after which a draw's overlaps are matrix products."""

    nodes: Nodes
    series: Complexes  # (order, detector, node, time)
    gram: dict[tuple[int, int], Complexes]  # for each pair of orders: (detector, node)

    @classmethod
    def on(cls, nodes: Nodes) -> Self:
        reference, panels = nodes.reference, nodes.panels
        data, orders = reference.data, reference.layout.orders
        carriers = np.array([reference.carriers.at(order, data.band.frequencies) for order in orders])
        filtered = _UNIT * data.weights * data.strain * carriers[:, None].conj()
        pairs = list(combinations_with_replacement(range(len(orders)), 2))
        products = np.array([carriers[j].conj() * carriers[k] for j, k in pairs])[:, None]
        gram = panels.compress(_UNIT**2 * data.weights * products).astype(np.complex64)
        return cls(nodes, panels.correlate(filtered, reference.grid), dict(zip(pairs, gram, strict=True)))

    def overlaps(self, parameters: Reals, curves: Curves) -> tuple[Complexes, Complexes, Reals, Reals]:
        """For rows of `prior.COLUMNS`, each with its own curves: the series and Gram matrices as a Target's,
        the seconds by which each was moved so that all peak together, and the variance of its error in ln L.
        """
        frequencies = self.nodes.panels.frequencies
        gain, scale = curves.gain(frequencies), curves.scale(frequencies).astype(np.float32)
        ratios, delays = self.nodes.ratios(parameters, gain)

        orders, detectors, _, times = self.series.shape
        count, conjugate = len(parameters), ratios.conj()
        series = np.empty((count, detectors, times, orders, 2), np.complex64)
        factors = np.broadcast_to(gain.conj() * scale, (count, detectors, len(frequencies)))
        for order, detector in np.ndindex(orders, detectors):
            rows = (conjugate[order] * factors[:, detector, None]).reshape(2 * count, -1)
            found = (rows @ self.series[order, detector]).reshape(count, 2, times)
            series[:, detector, :, order] = found.swapaxes(1, 2)
        gram = np.empty((count, detectors, orders, 2, orders, 2), np.complex64)
        squares = (gain.real**2 + gain.imag**2) * scale
        for (j, k), weights in self.gram.items():
            products = (conjugate[j][:, :, None] * ratios[k][:, None]).reshape(count, 4, -1)
            block = ((squares * weights) @ products.swapaxes(1, 2)).reshape(count, detectors, 2, 2)
            gram[:, :, j, :, k], gram[:, :, k, :, j] = block, block.conj().swapaxes(2, 3)
        shape = count, detectors, -1, 2 * orders
        return series.reshape(shape), gram.reshape(shape), delays, self.nodes.errors(ratios).sum(axis=1)
