"""Targets for harmonics and precession, where each realisation fixes the view of the binary."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fastsky.arrays import Complexes, Integers, Reals
from fastsky.conditioning.data import ConditionedData
from fastsky.likelihood.overlaps import Overlaps
from fastsky.likelihood.target import Columns, Target
from fastsky.likelihood.timegrid import TimeGrid
from fastsky.models.harmonics import horizon, mode_overlaps
from fastsky.models.modes import Basis, Layout, turned_spins
from fastsky.models.placement import ViewDensity, Views, effective_count
from fastsky.models.precession import Expansion
from fastsky.sampler.chains import survey

if TYPE_CHECKING:
    from fastsky.settings import Settings

_MEMORY = 160_000_000  # bytes of series in one target
_ROUNDS = 4
_RESOLVED = 12  # views that must share the posterior before its estimate is trusted


@dataclass(frozen=True)
class Variants:
    """A basis's overlaps under each draw of the calibration, the spectrum, and the masses and spins."""

    series: Complexes  # complex64: (variant, detector, time, basis)
    gram: Complexes  # (variant, detector, basis, basis)
    log_prior: Reals  # each variant's share of the prior: (variant,)
    log_noise: Reals | None = None  # (variant,)
    time_shift: Reals | None = None  # (variant,), seconds
    parameters: Mapping[str, Reals] = field(default_factory=dict)  # columns of the samples: (variant,)

    @classmethod
    def single(cls, overlaps: Overlaps) -> Self:
        series = np.ascontiguousarray(overlaps.series.transpose(0, 2, 1)[None], np.complex64)
        return cls(series, overlaps.gram[None], np.zeros(1))


@dataclass(frozen=True)
class ViewModel:
    """What the realisations of one event share."""

    basis: Basis
    overlaps: Overlaps  # of the template itself, with nothing marginalised
    details: Mapping[str, Any]

    @classmethod
    def of(cls, data: ConditionedData, basis: Basis, settings: "Settings") -> Self:
        layout, window, form = basis.layout, settings.prior.time_window, settings.model.precession
        details: dict[str, Any] = {"name": layout.name, "modes": [list(mode) for mode in layout.modes]}
        if not layout.precessing or form == "harmonics":
            return cls(basis, mode_overlaps(data, basis, window), details)
        tolerance = settings.model.precession_tolerance
        expansion = Expansion.within(basis, data, tolerance, logarithmic=form == "chebyshev-log")
        overlaps = mode_overlaps(data, basis, window, lambda grid: expansion.overlaps(data, grid))
        details |= {"name": f"{layout.name} ({form})", "chebyshev_terms": expansion.terms}
        return cls(replace(basis, functions=expansion.functions), overlaps, details)

    @property
    def layout(self) -> Layout:
        return self.basis.layout

    @property
    def grid(self) -> TimeGrid:
        return self.overlaps.grid

    @property
    def view_count(self) -> int:
        return 1024 if self.layout.precessing else 256

    def coarse(self) -> Self:
        """With every other sample of the series, which is accurate enough for a survey."""
        grid = replace(self.grid, step=2 * self.grid.step, count=(self.grid.count + 1) // 2)
        return replace(
            self, overlaps=replace(self.overlaps, series=self.overlaps.series[..., ::2], grid=grid)
        )

    def affordable(self, count: int) -> int:
        """This many realisations, or fewer where long series would take too much memory."""
        each = 16 * len(self.layout.orders) * len(self.overlaps.detectors) * self.grid.count
        return min(count, max(384, _MEMORY // each))

    def target(
        self, views: Views, variants: Variants | None = None, chosen: Integers | None = None
    ) -> Target:
        """One realisation for each view, with the variant chosen for it (view,); by default, each in turn.

        A variant's share of the prior is divided among the views that it is paired with.
        """
        variants = variants or Variants.single(self.overlaps)
        if chosen is None:
            chosen = np.arange(len(views.log_prior)) % len(variants.log_prior)
        weights = self._weights(views)
        count, size = len(chosen), weights.shape[-1]
        series = np.empty((count, *variants.series.shape[1:3], size), np.complex64)
        gram = np.empty((count, series.shape[1], size, size), complex)
        conjugate = weights.conj()
        for index, variant in enumerate(chosen):
            flat = variants.series[variant].reshape(-1, weights.shape[1])
            np.matmul(flat, conjugate[index].astype(np.complex64), out=series[index].reshape(-1, size))
            gram[index] = conjugate[index].T @ variants.gram[variant] @ weights[index]
        repeats = np.bincount(chosen)[chosen]

        def columns(realisation: Integers, orbital_phase: Reals) -> Columns:
            table = {"inclination": views.inclination[realisation], "phase": orbital_phase}
            table |= {name: values[chosen[realisation]] for name, values in variants.parameters.items()}
            if self.layout.precessing:
                table |= turned_spins(self.basis.template, orbital_phase - views.azimuth[realisation])
            return table

        return Target(
            gps_ns=self.overlaps.gps_ns,
            detectors=self.overlaps.detectors,
            series=series,
            gram=gram,
            start=self.grid.start,
            step=self.grid.step,
            window=self.grid.window,
            horizon=horizon(self.overlaps, self.layout),
            orders=self.layout.orders,
            log_prior=views.log_prior + variants.log_prior[chosen] + np.log(count / repeats),
            log_noise=None if variants.log_noise is None else variants.log_noise[chosen],
            time_shift=None if variants.time_shift is None else variants.time_shift[chosen],
            columns=columns,
            model={**self.details, "realisations": count},
        )

    def _weights(self, views: Views) -> Complexes:
        """Each function's part in the plus and the cross of each order: (view, basis, 2 * order).

        The orbit is turned back by the azimuth, so that the kernel's orbital phase is LAL's `phase`.
        """
        seen = self.layout.coefficients(views.inclination, views.azimuth, -views.azimuth)
        split = seen[:, None] * self.layout.by_order[:, None]
        return np.ascontiguousarray(split.reshape(len(seen), -1, seen.shape[-1]).swapaxes(1, 2))


def view_density(model: ViewModel, settings: "Settings") -> ViewDensity:
    """Where the template's posterior lies, from short runs on views that close in on it."""
    density = ViewDensity.even(model.layout.precessing)
    for _ in range(_ROUNDS):
        views = density.views(model.affordable(model.view_count) // 2)
        weights = survey(model.coarse().target(views), settings.prior, settings.sampler).realisation_weights
        density = density.following(views, weights)
        if effective_count(weights) >= _RESOLVED:
            break
    return density
