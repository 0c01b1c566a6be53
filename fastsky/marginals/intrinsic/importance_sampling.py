"""Draws of masses and aligned spins, by importance sampling from a mixture that grows to fit them.

The posterior is a long, bent ridge, and at low SNR it has side peaks. Each round adds components where the
weights say that the mixture is thinnest, and every draw is weighted against the whole mixture.
"""

from typing import Self

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.records import record
from fastsky.marginals.curves.calibration import CalibrationFit, without_extrinsic
from fastsky.marginals.intrinsic.bounds import QUIET
from fastsky.marginals.intrinsic.islands import first_components
from fastsky.marginals.intrinsic.prior import MassPrior
from fastsky.marginals.intrinsic.proposal import MixtureComponent, Quadratic
from fastsky.marginals.intrinsic.relative_binning import Heterodyne
from fastsky.sampler.importance import effective_count, normalised, systematic

_COMPONENT_DRAWS, _ROUND_COMPONENTS = 48, 4
_LEAST_ROUNDS, _QUIET_ROUNDS, _MOST_ROUNDS = 4, 7, 24
_ENOUGH = 400  # effective draws
# The surrogate holds the source near one place in the sky, and other places may prefer other masses.
# So the draws follow its likelihood to this power, which reaches well into the tails.
_FLATTEN = 0.55


@record
class SurrogateLikelihood:
    """A stand-in for the likelihood of masses and spins with everything else summed over."""

    heterodyne: Heterodyne
    calibration: CalibrationFit | None
    distance_power: float

    def log_likelihood(self, points: Reals) -> Reals:
        shapes = self.heterodyne.shapes(points)
        # A louder template is seen through more of the prior's volume.
        total = self.heterodyne.log_likelihood(shapes) + (self.distance_power + 1) / 2 * np.log(shapes.norms)
        if self.calibration:
            total += self.calibration.solve(self.heterodyne.residuals(shapes))[1]
        return total

    def quadratic(self, point: Reals) -> Quadratic:
        if not self.calibration:
            return Quadratic.at(point, self.heterodyne)
        # Only an error that is common to the detectors can mimic other masses.
        power = np.abs(self.heterodyne.power)
        share = power.sum(axis=1) / power.sum()
        loose = np.concatenate(list(self.calibration.slopes * share[:, None, None]))
        loose = without_extrinsic(loose, self.heterodyne.panels.frequencies, power.sum(axis=0))
        return Quadratic.at(point, self.heterodyne, loose)


@record
class MassDraws:
    points: Reals  # (draw, 4), in the prior's coordinates
    log_prior: Reals  # prior over draw density over count: (draw,)
    log_likelihood: Reals  # the surrogate's: (draw,)

    @classmethod
    def explore(cls, surrogate: SurrogateLikelihood, start: Reals, rng: np.random.Generator) -> Self:
        prior, new = (
            surrogate.heterodyne.prior,
            first_components(surrogate.quadratic, surrogate.heterodyne.prior, start),
        )
        loud = surrogate.heterodyne.log_likelihood(surrogate.heterodyne.shapes(start[None]))[0] > QUIET**2 / 2
        components: list[tuple[MixtureComponent, float]] = []  # with ln of the number of draws from each
        points, log_likelihood, log_mixture = np.empty((0, 4)), np.empty(0), np.empty(0)
        for rounds in range(_MOST_ROUNDS):
            drawn, counts = zip(
                *(component.draw(_COMPONENT_DRAWS, prior, rng) for component in new), strict=True
            )
            added, fresh = list(zip(new, np.log(counts), strict=True)), np.vstack(drawn)
            components += added
            log_mixture = np.append(np.logaddexp(log_mixture, _mix(added, points)), _mix(components, fresh))
            points = np.vstack([points, fresh])
            log_likelihood = np.append(log_likelihood, surrogate.log_likelihood(fresh))
            draws = cls(points, prior.log_density(points) - log_mixture, log_likelihood)
            if not len(points) or draws._enough(rounds, loud):
                break
            new = draws._new_components(surrogate, log_mixture)
        return draws

    def within(self, wide: MassPrior, narrow: MassPrior) -> Self:
        """Draws that were made under one prior, as draws under the same with narrower bounds."""
        kept = narrow.holds(self.points)
        log_prior = self.log_prior[kept] + np.log(wide.volume / narrow.volume)
        return type(self)(self.points[kept], log_prior, self.log_likelihood[kept])

    @property
    def weights(self) -> Reals:
        """The posterior shares, by the surrogate."""
        return normalised(self.log_prior + self.log_likelihood)

    @property
    def effective(self) -> float:
        return effective_count(self.weights)

    def choose(self, count: int, rng: np.random.Generator) -> tuple[Integers, Reals]:
        """Indices drawn nearly by weight, in order, and each one's share of the prior as a log."""
        chance = normalised(self.log_prior + _FLATTEN * self.log_likelihood)
        index = systematic(chance, count, rng)
        return index, self.log_prior[index] - np.log(count * chance[index])

    def _enough(self, rounds: int, loud: bool) -> bool:
        """A loud signal has no side peaks, so its draws may stop early if they cover the tails too."""
        if rounds < _LEAST_ROUNDS or self.effective <= _ENOUGH:
            return False
        tails = effective_count(normalised(self.log_prior + _FLATTEN * self.log_likelihood))
        return rounds >= _QUIET_ROUNDS or (loud and tails > _ENOUGH)

    def _new_components(self, surrogate: SurrogateLikelihood, log_mixture: Reals) -> list[MixtureComponent]:
        """New components at the heaviest draws, each placed knowing of the ones before."""
        prior, components = surrogate.heterodyne.prior, []
        log_target = self.log_prior + log_mixture + _FLATTEN * self.log_likelihood
        for _ in range(_ROUND_COMPONENTS):
            heaviest = int((log_target - log_mixture).argmax())
            components.append(
                MixtureComponent.of(
                    surrogate.quadratic(self.points[heaviest]), prior, _FLATTEN, 0.15, climb=0.5
                )
            )
            log_mixture = np.logaddexp(
                log_mixture, _mix([(components[-1], np.log(_COMPONENT_DRAWS))], self.points)
            )
            log_target[heaviest] = -np.inf
        return components


def _mix(components: list[tuple[MixtureComponent, float]], points: Reals) -> Reals:
    """ln of the expected number of draws per unit volume."""
    return np.logaddexp.reduce(
        [log_count + component.log_density(points) for component, log_count in components]
    )
