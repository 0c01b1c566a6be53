"""The fast likelihood, for use in other samplers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastsky.conditioning.condition import condition
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.detectors import Network
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Template
from fastsky.dsp.timegrid import stencil
from fastsky.likelihood.overlaps import Overlaps
from fastsky.models.dominant import dominant_overlaps, known_dominant
from fastsky.models.harmonics import mode_overlaps
from fastsky.models.modes import QUADRUPOLE, Layout, fit_basis
from fastsky.settings import Configs, Settings, as_settings
from fastsky.settings.prior import PriorSettings
from fastsky.waveforms.generate import duration

_CHUNK = 2048  # points evaluated at once, so that the work stays in cache


@dataclass(frozen=True)
class FastLikelihood:
    """ln L = (d|h) - (h|h)/2 for one template, as a function of the extrinsic parameters.

    Building it takes a few waveforms and Fourier transforms. A call then touches no frequency array.
    """

    data: ConditionedData
    prior: PriorSettings  # only its time window matters here
    layout: Layout
    overlaps: Overlaps

    @classmethod
    def from_event(cls, event: Event, settings: Settings | Configs = None) -> Self:
        """Condition the event's strain and take its overlaps with the trigger's template.

        Parameters
        ----------
        event
            From `read_event`.
        settings
            As for `localize`. Only the section `conditioning` and the time window matter.

        Raises
        ------
        InputError
            If the event has no usable strain.
        """
        if not event.strain:
            raise InputError("FastLikelihood needs strain, and this event has only SNR series.")
        settings = as_settings(settings)
        return cls.from_data(condition(event, settings.conditioning), settings.prior)

    @classmethod
    def from_data(cls, data: ConditionedData, prior: PriorSettings | None = None) -> Self:
        prior = prior or PriorSettings()
        if known_dominant(data.template):
            return cls(data, prior, Layout(QUADRUPOLE, precessing=False), dominant_overlaps(data, prior))
        basis = fit_basis(data)
        return cls(data, prior, basis.layout, mode_overlaps(data, basis, prior.time_window))

    def with_template(self, **changes: Any) -> Self:
        """The likelihood of the same conditioned data for other masses, spins or approximant.

        Parameters
        ----------
        **changes
            New values for fields of the `Template`.

        Raises
        ------
        InputError
            If the band would change, or if the signal would be longer than the data.
        """
        for name in ("f_low", "f_high"):
            if name in changes:
                raise InputError(f"{name} was fixed when the data were conditioned. Use from_event again.")
        template = replace(self.template, **changes)
        segment = 1 / self.data.band.step
        if duration(template) > max(segment, duration(self.template)):
            raise InputError(
                f"Masses {template.mass1:g} and {template.mass2:g} give a signal longer than the "
                f"{segment:g} s of data. Use from_event with the lightest template that you need."
            )
        return self.from_data(replace(self.data, template=template), self.prior)

    @property
    def template(self) -> Template:
        return self.data.template

    @property
    def gps_time(self) -> float:
        """The trigger's GPS time, from which `time` is counted."""
        return self.data.gps_ns / NANOSECONDS

    @property
    def time_window(self) -> tuple[float, float]:
        """The range of `time` that is tabulated, in seconds. Outside it the likelihood is zero."""
        return self.overlaps.grid.window

    def __call__(
        self,
        *,
        ra: ArrayLike,
        dec: ArrayLike,
        psi: ArrayLike,
        inclination: ArrayLike,
        phase: ArrayLike,
        distance: ArrayLike,
        time: ArrayLike,
        spin_angle: ArrayLike = 0.0,
    ) -> Reals:
        """ln L at arguments that broadcast together, in radians, Mpc and seconds from the trigger.

        `time` is at the geocentre. `spin_angle` turns both in-plane spins about z, from x towards y.
        """
        overlap, norm = self.inner_products(
            ra=ra, dec=dec, psi=psi, inclination=inclination, phase=phase, time=time, spin_angle=spin_angle
        )
        reach = np.asarray(distance, float)
        return (overlap - norm / (2 * reach)) / reach

    def inner_products(
        self,
        *,
        ra: ArrayLike,
        dec: ArrayLike,
        psi: ArrayLike,
        inclination: ArrayLike,
        phase: ArrayLike,
        time: ArrayLike,
        spin_angle: ArrayLike = 0.0,
    ) -> tuple[Reals, Reals]:
        """(d|h) and (h|h) for a source at 1 Mpc, for callers who integrate over distance themselves."""
        points = np.array(np.broadcast_arrays(ra, dec, psi, inclination, phase, time, spin_angle), float)
        flat = points.reshape(len(points), -1)
        products = np.empty((2, flat.shape[1]))
        for first in range(0, flat.shape[1], _CHUNK):
            products[:, first : first + _CHUNK] = self._products(*flat[:, first : first + _CHUNK])
        overlap, norm = products.reshape(2, *points.shape[1:])
        return overlap, norm

    @cached_property
    def _network(self) -> Network:
        return Network.at(self.data.detectors, self.data.gps_ns)

    def _products(
        self, ra: Reals, dec: Reals, psi: Reals, inclination: Reals, phase: Reals, time: Reals, angle: Reals
    ) -> tuple[Reals, Reals]:
        grid = self.overlaps.grid
        seen = self.layout.coefficients(inclination, phase + angle, -angle)
        antenna = self._network.antenna(ra, dec, psi)
        # NaN has no place in the table, but it still reaches the result.
        arrivals = np.nan_to_num(time[:, None] + self._network.delays(ra, dec))
        overlap, norm = np.zeros((2, len(ra)))
        for detector, (series, gram) in enumerate(zip(self.overlaps.series, self.overlaps.gram, strict=True)):
            response = antenna[:, detector, None]
            weights = response.real * seen[:, 0] + response.imag * seen[:, 1]
            first, taps = stencil(grid.start, grid.step, grid.count, arrivals[:, detector])
            values = sum(tap * series[:, first + index] for index, tap in enumerate(taps))
            overlap += np.einsum("nk,kn->n", weights.conj(), values).real
            norm += np.einsum("nk,nk->n", weights.conj() @ gram, weights).real
        return np.where((time >= grid.window[0]) & (time <= grid.window[1]), overlap, -np.inf), norm
