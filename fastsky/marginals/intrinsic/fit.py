"""Realisations of the dominant mode's masses and spins, each with calibration and spectrum to suit it."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from fastsky.core.arrays import Complexes
from fastsky.core.errors import InputError
from fastsky.core.notices import log, warn
from fastsky.core.records import record
from fastsky.dsp.panels import MOST_NODES
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import Curves
from fastsky.marginals.intrinsic.aligned_waveforms import Carrier
from fastsky.marginals.intrinsic.bounds import holding, warn_if_piled, widest
from fastsky.marginals.intrinsic.importance_sampling import MassDraws, SurrogateLikelihood
from fastsky.marginals.intrinsic.prior import MassPrior
from fastsky.marginals.intrinsic.relative_binning import Heterodyne
from fastsky.models.best_fit import BestFit
from fastsky.settings import Settings

_TOLERANCE = 0.03  # the standard deviation of the expansion's error in ln L
_TESTED, _MAY_FAIL = 400, 2  # draws that are held against it
_LEAST_DRAWS = 30
_DECISIVE = 8.0  # in ln L: noise lifts a fit outside the prior by this much about once in 3000 times


@record
class MassFit:
    curves: CurveFit  # on the panels that the masses need
    carrier: Carrier
    surrogate: SurrogateLikelihood
    draws: MassDraws
    error: float  # of the expansion, in ln L

    @classmethod
    def explore(cls, fit: BestFit, curves: CurveFit, settings: Settings, rng: np.random.Generator) -> Self:
        """Under the prior for real sources, unless the template lies outside it and fits far better."""
        template = curves.data.template
        prior = MassPrior.of_sources(template, settings.model)
        found, centre = cls._under(prior, fit, curves, settings, rng), prior.centre[None]
        if found is None or not (
            prior.holds(centre)[0]
            or found.surrogate.log_likelihood(centre)[0] < found.draws.log_likelihood.max() + _DECISIVE
        ):
            warn(
                "unusual-source",
                "The signal needs a faster spin or a lighter body than the prior allows, so the prior was "
                "widened to hold the best fit. Treat the source's properties with care.",
            )
            found = cls._under(MassPrior.around(template, settings.model), fit, curves, settings, rng)
        if found is None:
            raise InputError("No masses and spins lie within the bounds under [model]. Widen them.")
        return found

    @classmethod
    def _under(
        cls, first: MassPrior, fit: BestFit, curves: CurveFit, settings: Settings, rng: np.random.Generator
    ) -> Self | None:
        """Draw masses and spins; then split the panels until the expansion holds where their weight lies."""
        data, panels = curves.data, curves.panels
        prior = wide = widest(first, data, settings)
        carrier, start = Carrier.of(data.template, data.band), first.centre
        draws: MassDraws | None = None
        while True:
            heterodyne = Heterodyne.of(data, fit, carrier, prior, panels)
            curves = curves.on(panels, heterodyne.power)
            surrogate = SurrogateLikelihood(heterodyne, curves.calibration, settings.prior.distance_power)
            if draws is None:
                draws = MassDraws.explore(surrogate, start, rng)
                if not len(draws.points):
                    return None
                prior = holding(first, wide, draws.points, draws.weights)
                draws = draws.within(wide, prior)
                surrogate = replace(surrogate, heterodyne=replace(heterodyne, prior=prior))
            errors = heterodyne.errors(heterodyne.shapes(draws.points[draws.choose(_TESTED, rng)[0]]))
            error = float(np.sqrt(np.sort(errors.sum(axis=1))[-_MAY_FAIL - 1]))
            if error < _TOLERANCE or len(panels.frequencies) >= MOST_NODES:
                return cls(curves, carrier, surrogate, draws, error)
            worst = np.sort(errors, axis=0)[-_MAY_FAIL - 1]
            panels = panels.split(worst >= min(_TOLERANCE**2 / 4, worst.max() / 2))
            if error > 1:  # the surrogate itself was misled
                start, draws, prior = draws.points[draws.log_likelihood.argmax()], None, wide

    @property
    def prior(self) -> MassPrior:
        return self.surrogate.heterodyne.prior

    def report(self, settings: Settings) -> dict[str, Any]:
        """Warn if the bounds, the draws or the expansion fall short, and describe them for the summary."""
        prior, effective = self.prior, self.draws.effective
        terms = len(self.curves.panels.frequencies)
        log.info("Masses and spins: %d effective draws, %d terms", effective, terms)
        warn_if_piled(prior, self.draws.points, self.draws.weights, settings)
        if self.error > 0.1:
            warn(
                "expansion-error",
                f"The expansion over masses and spins is off by up to {self.error:.1g} in ln L.",
            )
        if effective < _LEAST_DRAWS:
            warn(
                "few-draws",
                f"Only {effective:.0f} draws of masses and spins count: the map may be too narrow.",
            )
        return {
            "chirp_mass": list(prior.chirp_mass),
            "min_mass_ratio": prior.min_mass_ratio,
            "max_spins": list(prior.max_spins),
            "max_neutron_star_spin": prior.neutron_star_spin if prior.neutron_star_spin < 1 else None,
            "effective_draws": round(effective),
            "terms": terms,
            "expansion_error": round(self.error, 4),
        }

    @property
    def basis(self) -> Complexes:
        """What a realisation's shape multiplies: (frequency,)."""
        return self.carrier.on_band() * self._unit

    @property
    def _unit(self) -> float:
        """Any waveform's size will do to keep the shapes within single precision."""
        return float(np.abs(self.carrier.waveform).max())

    def draw(self, count: int, rng: np.random.Generator) -> Curves:
        """At most this many realisations, whose shares of the prior add up to one on average."""
        heterodyne, calibration = self.surrogate.heterodyne, self.curves.calibration
        index, log_prior = self.draws.choose(count, rng)
        distinct, first, which, copies = np.unique(index, True, True, True)
        if not self.curves.priors.vary:  # copies would be identical
            which, log_prior = np.arange(len(distinct)), log_prior[first] + np.log(copies)
        points = self.draws.points[distinct]
        shapes = heterodyne.shapes(points)
        mean = calibration.solve(heterodyne.residuals(shapes))[0][which] if calibration else None
        curves = self.curves.draw(len(which), rng, mean)
        return replace(
            curves,
            log_prior=log_prior + curves.log_weight,
            masses=heterodyne.prior.parameters(points)[which],
            shapes=(shapes.values / self._unit).astype(np.complex64)[which],
            time_shift=shapes.delays[which],
        )
