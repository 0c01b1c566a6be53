"""One template's dominant mode, placed where it fits the data best. Other binaries are compared with it."""

import math
from dataclasses import field
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastsky.binaries.waveforms import Chirp
from fastsky.conditioning.arrivals import CLEAR_SNR, light_travel_times
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import EARTH_LIGHT_TIME
from fastsky.core.records import record
from fastsky.dsp.band import phasor, phasors
from fastsky.dsp.spline import spline_grid
from fastsky.dsp.timegrid import REALISATION_TOLERANCE, SignalSpectrum, TimeGrid
from fastsky.likelihood.overlaps import Overlaps, matched_filter
from fastsky.models.best_fit import BestFit, best_fit

_RULED_OUT = 45  # times at which the network's SNR^2 is this far below its peak have a weight of exp(-22)
_MARGIN = 1.5  # on the spline's error: room for a draw that turns a tenth faster than any that chose the step


@record
class Reference:
    data: ConditionedData  # its template is the reference, with aligned spins
    chirp: Chirp
    overlaps: Overlaps
    fit: BestFit
    time_window: float  # the prior's half width as the user set it, seconds
    _carriers: dict[int, Complexes] = field(default_factory=dict)

    @classmethod
    def locate(cls, data: ConditionedData, time_window: float) -> Self:
        """It takes no seed, so that every seed starts from the same place."""
        frequencies = data.band.frequencies
        # Harmonics 1 to 6 follow the dominant mode from a third of their frequency to twice it.
        chirp, logs = Chirp.of(data.template, frequencies[0] / 3, 2.1 * frequencies[-1]), np.log(frequencies)
        carrier = phasor(chirp.phase(logs))
        overlaps = matched_filter(data, chirp.amplitude(logs) * carrier, time_window, REALISATION_TOLERANCE)
        return cls(
            data, chirp, overlaps, best_fit(overlaps, np.random.default_rng(0)), time_window, {2: carrier}
        )

    def carrier(self, order: int) -> Complexes:
        """A harmonic's phase on the band. Unlike a real harmonic it has no zeros: (frequency,)."""
        if order not in self._carriers:
            self._carriers[order] = phasor(self.chirp.phase(np.log(self.data.band.frequencies), order))
        return self._carriers[order]

    @cached_property
    def placed(self) -> Complexes:
        """The m = 2 carrier as each detector sees it: (detector, frequency)."""
        delayed = np.array([phasors(self.data.band, -time) for time in self.fit.arrivals])
        return self.fit.amplitudes[:, None] * delayed * self.carrier(2)

    @cached_property
    def amplitude(self) -> Reals:
        """At 1 Mpc: (frequency,)."""
        return self.chirp.amplitude(np.log(self.data.band.frequencies))

    @cached_property
    def power(self) -> Reals:
        """The best fit's share of SNR^2, and never quite 0: (detector, frequency)."""
        return self.data.weights * (np.abs(self.fit.amplitudes[:, None]) ** 2 + 1e-30) * self.amplitude**2

    @property
    def nearness(self) -> float:
        """The best fit's SNR over the template's at 1 Mpc in all detectors."""
        return float(
            np.linalg.norm(self.fit.amplitudes * self.overlaps.sigma) / np.linalg.norm(self.overlaps.sigma)
        )

    def grid(self, rescale: float, frequencies: Reals, power: Reals) -> TimeGrid:
        """Only the times that the signal allows, since every draw holds a copy of the series.

        The step suits a spline through signals with this power: see `spline_grid`. Beyond the grid the kernel
        reads its ends, which are as good as ruled out.
        """
        wide, squares = self.overlaps.grid, np.abs(rescale * self.overlaps.snr_series) ** 2
        reaches, possible = np.ceil(light_travel_times(self.data.detectors) / wide.step).astype(int), []
        for own in reaches:  # from each detector: the network's best SNR^2, given the arrival there
            padded = (np.pad(each, reach) for each, reach in zip(squares, own, strict=True))
            network = np.sum(
                [sliding_window_view(each, len(each) - wide.count + 1).max(axis=1) for each in padded], axis=0
            )
            possible.append(wide.times[network > network.max() - _RULED_OUT][[0, -1]])
        spectrum = SignalSpectrum.of(self.data.band.frequencies, self.power)
        first, last = np.transpose(possible) + np.array([[-2.0], [2.0]]) / spectrum.bandwidth
        window = (
            max(first.max() - EARTH_LIGHT_TIME, wide.window[0]),
            min(last.min() + EARTH_LIGHT_TIME, wide.window[1]),
        )
        peaks = wide.times[squares.argmax(axis=1)]
        stray = (squares.max(axis=1) > CLEAR_SNR**2) & ((peaks < first) | (peaks > last))
        # The checks must see peaks that disagree.
        if stray.any() or window[1] - window[0] < EARTH_LIGHT_TIME / 4:
            first, last, window = wide.times[:1], wide.times[-1:], wide.window
        step, carrier = spline_grid(frequencies, power, self.fit.snr, REALISATION_TOLERANCE / _MARGIN)
        start = max(first.min(), window[0] - EARTH_LIGHT_TIME) - 2 * step
        end = min(last.max(), window[1] + EARTH_LIGHT_TIME) + 2 * step
        count = math.ceil((end - start) / step) + 1
        return TimeGrid(float(start), step, count, (float(window[0]), float(window[1])), carrier)
