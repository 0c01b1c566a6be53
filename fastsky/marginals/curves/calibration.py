"""Calibration errors: the signal in each detector is multiplied by a smooth complex gain."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.event import Envelope
from fastsky.core.notices import log, warn
from fastsky.core.records import record
from fastsky.dsp.band import phasor
from fastsky.dsp.panels import MOST_NODES, TERMS, Panels, without_extrinsic
from fastsky.marginals.curves.gaussian_process import GaussianProcess
from fastsky.settings.model import ModelSettings

_TOLERANCE = 0.01  # of ln L. It is strict because the terms for a kink fall slowly
_LEAST_AMPLITUDE = 0.05  # keeps a draw far in the tail from dividing by zero


@record
class CalibrationPrior:
    """Amplitude and phase are each an envelope's median plus its width times a Gaussian process."""

    process: GaussianProcess
    envelopes: tuple[Envelope, ...]  # by detector
    inverted: tuple[bool, ...]  # by detector: the envelope corrects the data, so its inverse the signal
    description: Mapping[str, Any]  # for the summary

    @property
    def size(self) -> int:
        """Coefficients for each detector: the amplitude's, then the phase's."""
        return 2 * self.process.size

    @property
    def varies(self) -> bool:
        return any(envelope.amplitude_std.any() or envelope.phase_std.any() for envelope in self.envelopes)

    @property
    def biased(self) -> bool:
        return any((envelope.amplitude != 1).any() or envelope.phase.any() for envelope in self.envelopes)

    def median(self, frequencies: Reals) -> Complexes:
        """The factor on the signal where every coefficient is 0: (detector, frequency)."""
        return self._factor(*self._tables(frequencies)[:2])

    def gain(self, coefficients: Reals, frequencies: Reals) -> Complexes:
        """The factor on the signal: (..., detector, coefficient) to (..., detector, frequency)."""
        amplitude, phase, amplitude_std, phase_std = self._tables(frequencies)
        modes, half = self.process.modes(frequencies), self.process.size
        return self._factor(
            amplitude + amplitude_std * (coefficients[..., :half] @ modes),
            phase + phase_std * (coefficients[..., half:] @ modes),
        )

    def slopes(self, frequencies: Reals) -> Complexes:
        """The derivatives of ln gain at the median: (detector, coefficient, frequency)."""
        amplitude, _, amplitude_std, phase_std = self._tables(frequencies)
        widths = self._signs * amplitude_std / amplitude, 1j * self._signs * phase_std
        modes = self.process.modes(frequencies)
        return np.concatenate([width[:, None] * modes for width in widths], axis=1)

    def resolve(self, panels: Panels, power: Reals) -> Panels:
        """Split the panels until they follow the envelopes, which can have sharp features.

        `power` is the signal's SNR^2 in each bin: (detector, frequency).
        """
        ends = np.array([np.zeros(self.size), np.ones(self.size)])[:, None].repeat(len(power), axis=1)
        while len(panels.frequencies) < MOST_NODES // 2:
            shares = panels.compress(power).reshape(len(power), -1, TERMS).sum(axis=2)
            errors = (panels.truncation(self.gain(ends, panels.frequencies)) * shares).sum(axis=1).max(axis=0)
            if errors.sum() < _TOLERANCE**2:
                break
            panels = panels.split(errors >= errors.max() / 4)
        return panels

    @property
    def _signs(self) -> Reals:
        return np.where(self.inverted, -1.0, 1.0)[:, None]

    def _factor(self, amplitude: Reals, phase: Reals) -> Complexes:
        size = np.maximum(amplitude, _LEAST_AMPLITUDE)
        return np.where(self._signs < 0, 1 / size, size).astype(np.float32) * phasor(self._signs * phase)

    def _tables(self, frequencies: Reals) -> Reals:
        """(4, detector, frequency). Beyond its ends an envelope keeps its last values."""
        at, names = np.log(frequencies), ("amplitude", "phase", "amplitude_std", "phase_std")
        rows = [[np.interp(at, np.log(e.frequencies), getattr(e, n)) for e in self.envelopes] for n in names]
        return np.array(rows)


def calibration_prior(
    data: ConditionedData, calibration: Mapping[str, Envelope], settings: ModelSettings
) -> CalibrationPrior:
    """Each detector's envelope, or the errors of the settings where it has none."""
    amplitude, phase = settings.calibration_amplitude, settings.calibration_phase_deg
    flat = Envelope(*np.array([[1.0], [1.0], [0.0], [amplitude], [math.radians(phase)]]))
    description: dict[str, Any] = {}
    for name in data.detectors:
        if name in calibration:
            convention = settings.calibration_convention.get(name, "data")
            description[name] = {"envelope": calibration[name].source, "convention": convention}
            log.info("%s calibration: %s, %s convention", name, calibration[name].source, convention)
            low, high = calibration[name].frequencies[[0, -1]]
            if low > 2 * data.template.f_low or high < min(300, data.band.frequencies[-1]):
                warn(
                    "short-envelope",
                    f"{name}'s calibration envelope covers only {low:.4g} to {high:.4g} Hz. "
                    "Its end values are used beyond.",
                )
        else:
            description[name] = {"amplitude": amplitude, "phase_deg": phase}
    return CalibrationPrior(
        GaussianProcess.over(data.band, settings.calibration_crossings),
        tuple(calibration.get(name, flat) for name in data.detectors),
        tuple(entry.get("convention") == "data" for entry in description.values()),
        description,
    )


@record
class CalibrationFit:
    """The Gaussian that the coefficients follow, given a signal, to first order in the errors.

    Each detector's amplitude, phase and arrival time are left free. What a gain does to those moves the
    source on the sky, so there the draws must follow the prior, and the sampler does the weighing.
    """

    slopes: Complexes  # of ln gain, without their free part: (detector, coefficient, node)
    precision: Reals  # (detector, coefficient, coefficient)

    @classmethod
    def around(cls, prior: CalibrationPrior, frequencies: Reals, power: Reals) -> Self:
        """`power` is the signal's share of SNR^2 at each node: (detector, node)."""
        slopes, precision = [], []
        for own, weight in zip(prior.slopes(frequencies), np.abs(power), strict=True):
            slopes.append(without_extrinsic(own, frequencies, weight))
            precision.append(np.eye(prior.size) + ((slopes[-1] * weight) @ slopes[-1].conj().T).real)
        return cls(np.array(slopes), np.array(precision))

    def solve(self, residual: Complexes) -> Reals:
        """The mean: (draw, detector, coefficient).

        `residual` is weights x (d - h) conj(h) at the nodes: (detector, draw, node).
        """
        gradient = (residual @ self.slopes.conj().swapaxes(1, 2)).real
        return (gradient @ np.linalg.inv(self.precision)).swapaxes(0, 1)
