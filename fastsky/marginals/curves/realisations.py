"""Joint realisations of calibration and noise spectrum, and their overlaps with the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.event import Envelope
from fastsky.core.records import record
from fastsky.dsp.panels import Panels
from fastsky.dsp.timegrid import TimeGrid
from fastsky.marginals.curves.calibration import CalibrationPrior, calibration_prior
from fastsky.marginals.curves.spectrum import SpectrumPrior, spectrum_prior
from fastsky.settings.model import ModelSettings

_CHUNK = 256  # realisations contracted at once


@record
class CurvePriors:
    """What is held fixed is None."""

    calibration: CalibrationPrior | None = None
    spectrum: SpectrumPrior | None = None

    @classmethod
    def of(cls, data: ConditionedData, envelopes: Mapping[str, Envelope], settings: ModelSettings) -> Self:
        marginals = settings.marginals(bool(envelopes))
        return cls(
            calibration_prior(data, envelopes, settings) if "calibration" in marginals else None,
            spectrum_prior(data, settings) if "psd" in marginals and settings.psd_error else None,
        )

    @property
    def vary(self) -> bool:
        return bool(self.spectrum or (self.calibration and self.calibration.varies))

    def corrected(self, data: ConditionedData) -> ConditionedData:
        """The data with the median calibration undone: the same object, if there is nothing to undo."""
        if not (self.calibration and self.calibration.biased):
            return data
        return data.undoing(self.calibration.median(data.band.frequencies))


@record
class Curves:
    """Realisations of whatever is marginalised. What is held fixed is None."""

    priors: CurvePriors
    log_weight: Reals  # ln of prior over draw density: (realisation,)
    calibration: Reals | None = None  # (realisation, detector, coefficient)
    spectrum: Reals | None = None  # (realisation, detector, coefficient)
    log_noise: Reals | None = None  # (realisation,)

    def __len__(self) -> int:
        return len(self.log_weight)

    @property
    def log_prior(self) -> Reals:
        """Each one's share of the prior. They add up to one on average: (realisation,)."""
        return self.log_weight - np.log(len(self))

    def recalibrated(self, steps: Reals) -> Self:
        """As if each one's calibration had been drawn about a mean that is further by its step."""
        assert self.calibration is not None
        moved = self.calibration + steps
        change = (self.calibration**2 - moved**2).sum(axis=(1, 2)) / 2
        return replace(self, calibration=moved, log_weight=self.log_weight + change)

    def gain(self, frequencies: Reals) -> Complexes:
        """The factor on the signal: (realisation, detector, frequency), or ones that broadcast to that."""
        if self.priors.calibration is None or self.calibration is None:
            return np.ones((len(self), 1, len(frequencies)), np.complex64)
        return self.priors.calibration.gain(self.calibration, frequencies)

    def scale(self, frequencies: Reals) -> Reals:
        """B(f), shaped as the gain."""
        if self.priors.spectrum is None or self.spectrum is None:
            return np.ones((len(self), 1, len(frequencies)))
        return np.exp(self.priors.spectrum.log_scale(self.spectrum, frequencies))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name, value in vars(parts[0]).items()
            if isinstance(value, np.ndarray)
        }
        return replace(parts[0], **arrays)

    def take(self, index: Integers | slice) -> Self:
        taken: dict[str, Any] = {
            name: value[index] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **taken)


@record
class NodeOverlaps:
    """The paper's C_k(t) and H_k, for a basis times the curves that are 1 at one node and 0 at the others."""

    series: Complexes  # complex64: (detector, basis, node, time)
    gram: Complexes  # (detector, basis, basis, node)

    @classmethod
    def of(cls, data: ConditionedData, basis: Complexes, grid: TimeGrid, panels: Panels) -> Self:
        """`basis` is (basis, frequency). Its scale must keep overlaps within single precision."""
        weighted, size = data.weights * data.strain, len(basis)
        series = np.empty((len(weighted), size, len(panels.frequencies), grid.count), np.complex64)
        gram = np.empty((len(weighted), size, size, len(panels.frequencies)), complex)
        for j, function in enumerate(basis):
            series[:, j] = panels.correlate(weighted * function.conj(), grid)
            gram[:, j, j:] = panels.compress(data.weights[:, None] * (function.conj() * basis[j:]))
            gram[:, j:, j] = gram[:, j, j:].conj()
        return cls(series, gram)

    def contract(self, curves: Curves, frequencies: Reals) -> tuple[Complexes, Complexes]:
        """C(t) (realisation, detector, time, basis) and the Gram matrices (realisation, detector, j, k)."""
        detectors, size, _, times = self.series.shape
        series = np.empty((len(curves), detectors, times, size), np.complex64)
        gram = np.empty((len(curves), detectors, size, size), complex)
        for first in range(0, len(curves), _CHUNK):
            rows = slice(first, first + _CHUNK)
            some = curves.take(rows)
            gain, scale = some.gain(frequencies), some.scale(frequencies)
            linear = (gain.conj() * scale).astype(np.complex64).swapaxes(0, 1)
            square = ((gain.real**2 + gain.imag**2) * scale).swapaxes(0, 1)
            series[rows] = (linear[:, None] @ self.series).transpose(2, 0, 3, 1)
            products = square @ self.gram.reshape(detectors, size * size, -1).swapaxes(1, 2)
            gram[rows] = products.swapaxes(0, 1).reshape(-1, detectors, size, size)
        return series, gram
