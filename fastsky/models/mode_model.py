"""Targets for harmonics and precession, where each realisation fixes the viewing angle of the binary."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.records import record
from fastsky.dsp.timegrid import TimeGrid
from fastsky.likelihood.overlaps import Overlaps
from fastsky.likelihood.target import Target
from fastsky.models.harmonics import horizon, mode_overlaps
from fastsky.models.modes import Basis, Layout, turned_spins
from fastsky.models.precession import Expansion
from fastsky.models.viewing_angles import ViewingAngleDensity, ViewingAngles
from fastsky.sampler.chains import survey
from fastsky.sampler.importance import effective_count
from fastsky.settings import Settings

_MEMORY = 130_000_000  # bytes of series in one target
_ROUNDS = 4
_RESOLVED = 12  # angles that must share the posterior before its estimate is trusted


@record
class Variants:
    """A basis's overlaps under each draw of the calibration and the spectrum."""

    # For each, C(t) as (detector, time, basis) and the Gram matrices. All together they would fill the
    # memory, so they may be made one by one as they are used.
    overlaps: Iterable[tuple[Complexes, Complexes]]
    log_prior: Reals  # each variant's share of the prior: (variant,)
    log_noise: Reals | None = None  # (variant,)


@record
class ModeModel:
    """What the realisations of one event share."""

    basis: Basis
    overlaps: Overlaps  # of the template itself, with nothing marginalised
    details: Mapping[str, Any]

    @classmethod
    def of(cls, data: ConditionedData, basis: Basis, settings: Settings) -> Self:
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
    def angle_count(self) -> int:
        return 1024 if self.layout.precessing else 256

    def coarse(self) -> Self:
        """With every other sample of the series, which is accurate enough for a survey."""
        grid = replace(self.grid, step=2 * self.grid.step, count=(self.grid.count + 1) // 2)
        overlaps = replace(self.overlaps, series=self.overlaps.series[..., ::2], grid=grid)
        return replace(self, overlaps=overlaps)

    def affordable(self, count: int) -> int:
        """This many realisations, or fewer where long series would take too much memory."""
        each = 16 * len(self.layout.orders) * len(self.overlaps.detectors) * self.grid.count
        return min(count, max(384, _MEMORY // each))

    def survey_angles(self, density: ViewingAngleDensity) -> ViewingAngles:
        return density.lattice(self.affordable(self.angle_count) // 2)

    def target(self, angles: ViewingAngles, variants: Variants | None = None) -> Target:
        """One realisation for each angle. The variants take them in turn, and must not outnumber them."""
        overlaps = self.overlaps
        variants = variants or Variants([(overlaps.series.swapaxes(1, 2), overlaps.gram)], np.zeros(1))
        weights = self._weights(angles)
        conjugate, (count, functions, size) = weights.conj().astype(np.complex64), weights.shape
        chosen = np.arange(count) % len(variants.log_prior)
        series = np.empty((count, len(overlaps.detectors), self.grid.count, size), np.complex64)
        gram = np.empty((count, len(overlaps.detectors), size, size), complex)
        for variant, (own_series, own_gram) in enumerate(variants.overlaps):
            own = slice(variant, None, len(variants.log_prior))
            flat = np.ascontiguousarray(own_series, np.complex64).reshape(-1, functions)
            np.matmul(flat, conjugate[own], out=series.reshape(count, -1, size)[own])
            gram[own] = weights[own, None].conj().swapaxes(2, 3) @ own_gram @ weights[own, None]
        # A variant's share of the prior is divided among its angles.
        log_prior = angles.log_prior + (variants.log_prior + np.log(count / np.bincount(chosen)))[chosen]

        template = self.basis.template
        spins = turned_spins(template, -angles.azimuth) if template.precessing else {}
        return Target(
            gps_ns=overlaps.gps_ns,
            detectors=overlaps.detectors,
            series=series,
            gram=gram,
            start=self.grid.start,
            step=self.grid.step,
            window=self.grid.window,
            horizon=horizon(overlaps, self.layout),
            orders=self.layout.orders,
            log_prior=log_prior,
            log_noise=None if variants.log_noise is None else variants.log_noise[chosen],
            parameters={"inclination": angles.inclination, **spins},
            model={**self.details, "realisations": count},
        )

    def _weights(self, angles: ViewingAngles) -> Complexes:
        """Each function's part in the plus and the cross of each order: (angle, basis, 2 * order).

        The orbit is turned back by the azimuth, so that the kernel's orbital phase is LAL's `phase`.
        """
        seen = self.layout.coefficients(angles.inclination, angles.azimuth, -angles.azimuth)
        split = seen[:, None] * self.layout.by_order[:, None]
        return np.ascontiguousarray(split.reshape(len(seen), -1, seen.shape[-1]).swapaxes(1, 2))


def viewing_angle_density(model: ModeModel, settings: Settings) -> ViewingAngleDensity:
    """Where the template's posterior lies, from short runs on angles that close in on it."""
    density = ViewingAngleDensity.even(model.layout.precessing)
    for _ in range(_ROUNDS):
        angles = model.survey_angles(density)
        found = survey(model.coarse().target(angles), settings.prior, settings.sampler, 2000)
        density = density.following(angles, found.realisation_weights)
        if effective_count(found.realisation_weights) >= _RESOLVED:
            break
    return density
