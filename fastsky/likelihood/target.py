"""The posterior as the sampler sees it."""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.records import record
from fastsky.dsp.timegrid import LAGRANGE, stencil

Columns = dict[str, Reals]
_FINER = 6  # a spline's grid is up to this many times coarser than one of plain values


@record
class Target:
    """Overlaps contracted into realisations, over whose index the chains step.

    A realisation fixes whatever the kernel does not sample itself: calibration, noise spectrum, masses,
    spins and, with harmonics or precession, the direction from which the binary is seen. The plain model
    has one. With g the orbital phase and r the distance in Mpc, the signal in a detector is

        orders == ():  (F+ (1 + cos^2 i)/2 - i Fx cos i) exp(2ig) e[0] / r, with the inclination i sampled
        otherwise:     sum_n exp(i orders[n] g) (F+ e[2n] + Fx e[2n + 1]) / r

    where orders is (2,) or (1, 2, ..., M) with M at most 6. A realisation's own time and phase offsets
    should be taken out of e, so that all peak together, and put back by `time_shift` and `parameters`.

    If `mirrored`, realisations 2k and 2k + 1 share row k of `series` and `gram`. The second is the first's
    mirror image in the orbital plane, for which e[2n + 1] has the other sign.
    """

    gps_ns: int
    detectors: tuple[str, ...]
    series: Complexes  # C(t) of each e, complex64: (realisation, detector, time, basis)
    gram: Complexes  # sum(weights conj(e_j) e_k): (realisation, detector, j, k)
    start: float  # of the series, seconds from the trigger
    step: float  # seconds; fine enough for cubic interpolation
    window: tuple[float, float]  # the prior on the geocentre time of the series, seconds from the trigger
    horizon: float  # max sigma_d of the face-on template, Mpc: sets the default distance limit
    orders: tuple[int, ...] = ()
    mirrored: bool = False
    spline: Reals | None = None  # its taps, if `series` holds a spline's coefficients: see dsp/spline.py
    carrier: float = 0.0  # turns in each step, from the first time on, that were taken out of `series`
    # Each realisation's share of the prior (prior over draw density over count), as a log: (realisation,)
    log_prior: Reals = field(default_factory=lambda: np.zeros(1))
    # Where the spectrum varies, ln L without a signal over the evidence for noise alone: (realisation,)
    log_noise: Reals | None = None
    rough_log_likelihood: Reals | None = None  # with `log_noise`; it only steers: (realisation,)
    time_shift: Reals | None = None  # geocent_time minus the time of the series: (realisation,), seconds
    # What each realisation fixes, as LAL's arguments at g = 0, with the inclination if orders is set.
    parameters: Mapping[str, Reals] = field(default_factory=dict)  # each is (realisation,)
    model: Mapping[str, Any] = field(default_factory=dict)  # for the summary: what made this target
    plain: "Target | None" = None  # the same data with nothing marginalised, from which LOGBCI is taken

    @property
    def count(self) -> int:
        """Of realisations."""
        return len(self.series) << self.mirrored

    @property
    def cubic(self) -> Reals:
        """What interpolates `series`: (tap, power)."""
        return LAGRANGE if self.spline is None else self.spline

    def at(self, rows: Integers, positions: Reals) -> Complexes:
        """C(t) of each draw's row, at its arrivals in steps from `start`: (draw, detector, basis)."""
        _, detectors, times, _ = self.series.shape
        positions = np.clip(positions, 1, times - 2.5)
        first, weights = stencil(0, 1, times, positions, self.cubic)
        neighbours = sliding_window_view(self.series, 4, axis=2).swapaxes(3, 4)
        taps = neighbours[rows[:, None], np.arange(detectors), first]
        weights = np.moveaxis(weights, 0, -1) * np.exp(2j * np.pi * self.carrier * positions)[..., None]
        return (weights.astype(np.complex64)[:, :, None] @ taps)[:, :, 0]

    def alone(self, row: int) -> Self:
        """One row as the only realisation, with plain values of C(t)."""
        series, step = self.series[row : row + 1], self.step
        if self.spline is not None:
            positions, step = np.arange(_FINER * (series.shape[2] - 1) + 1) / _FINER, step / _FINER
            values = self.at(np.full(len(positions), row), np.tile(positions[:, None], len(self.detectors)))
            series = values.swapaxes(0, 1)[None].astype(np.complex64)
        single = replace(
            self, log_prior=np.zeros(1), log_noise=None, rough_log_likelihood=None, time_shift=None
        )
        single = replace(single, step=step, spline=None, carrier=0.0, mirrored=False)
        return replace(single, series=series, gram=self.gram[row : row + 1])

    def rows(self, realisation: Integers) -> tuple[Integers, Integers]:
        """Each one's row of `series` and `gram`, and the sign that its hx has there."""
        return realisation >> self.mirrored, 1 - 2 * (realisation & self.mirrored)

    def columns(self, realisation: Integers, orbital_phase: Reals) -> Columns:
        """The samples' columns. Advancing the orbit is, to LAL, a later phase with the spins turned back."""
        table = {name: values[realisation] for name, values in self.parameters.items()}
        for x, y in (("spin1x", "spin1y"), ("spin2x", "spin2y")):
            if x in table:  # rounding must not lengthen a maximal spin
                turned = (table[x] + 1j * table[y]) * np.exp(-1j * orbital_phase) * (1 - 1e-15)
                table[x], table[y] = turned.real, turned.imag
        return table | {"phase": orbital_phase}

    def only(self, detector: int) -> Self:
        """The same signal model with one detector's data."""
        keep = slice(detector, detector + 1)
        return replace(
            self, detectors=self.detectors[keep], series=self.series[:, keep], gram=self.gram[:, keep]
        )
