"""Population Monte Carlo: rounds of draws, each from a proposal fitted to all the draws before it.

Every draw is weighted against the mixture of all the proposals (Cornuet et al. 2012), so none is wasted.
While a few draws hold nearly all of the weight, the proposal is fitted to flattened weights: annealing.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastsky.core.arrays import Integers, Reals
from fastsky.core.notices import log
from fastsky.core.progress import progress
from fastsky.core.records import record
from fastsky.likelihood.target import Columns, Target
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import Curves
from fastsky.marginals.full.evaluate import Waveforms, Weigher
from fastsky.marginals.full.pool import Pool
from fastsky.marginals.full.prior import COLUMNS, BinaryPrior, mirrored
from fastsky.marginals.full.proposal import Mixture
from fastsky.marginals.full.relative_binning import TOLERANCE, SummaryData
from fastsky.sampler.importance import effective_count, flattened, normalised, systematic
from fastsky.settings import Settings

PILOT = 40  # draws by which the frequency nodes are chosen
_POOR_SHARE = 0.25  # of a round's weight may miss the tolerance before the nodes are chosen again
_FIRST_ROUND = 600  # draws
_LEAST_ROUNDS = 3
_FIT_TO = 120  # effective draws
_LEAP = 3.0  # in ln L: a best draw that gains this much has found new ground


@record
class Draws:
    """Every array is (draw, ...)."""

    points: Reals
    log_prior: Reals  # with the curves' importance weights
    log_mixture: Reals  # ln of the expected number of draws per unit volume
    log_likelihood: Reals  # of each draw and of its mirror image: (draw, 2)
    delays: Reals
    errors: Reals  # the variance of ln L's error from the expansion

    @property
    def log_shares(self) -> Reals:
        """Each realisation's share of the prior: (draw, 2)."""
        return np.repeat(self.log_prior - self.log_mixture - math.log(2), 2).reshape(-1, 2)

    @property
    def weights(self) -> Reals:
        return normalised(self.log_shares + self.log_likelihood).sum(axis=1)

    @property
    def effective(self) -> float:
        return effective_count(self.weights)

    def joined(self, other: "Draws") -> "Draws":
        return Draws(*(np.concatenate([ours, vars(other)[name]]) for name, ours in vars(self).items()))


class Population:
    def __init__(
        self,
        prior: BinaryPrior,
        summary: SummaryData,
        curves: CurveFit,
        blank: Target,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        """`blank` is the target but for its realisations."""
        self.prior, self.curve_fit, self._blank, self._rng = prior, curves, blank, rng
        self._waveforms, self._weigh = Waveforms(summary, settings), Weigher(settings)
        self._pool = Pool(len(blank.detectors), summary.nodes.reference.grid.count, 2 * len(blank.orders))
        self._proposals: list[tuple[Mixture, float]] = []  # each with ln of its number of draws
        self._curves: list[Curves] = []
        none = np.empty(0)
        self.draws = Draws(np.empty((0, prior.dimensions)), none, none, np.empty((0, 2)), none, none)

    @property
    def terms(self) -> int:
        return len(self._waveforms.summary.nodes.panels.frequencies)

    def grow(
        self, proposal: Mixture, wanted: int, budget: int, refit: Callable[[Target], CurveFit] | None = None
    ) -> bool:
        """Draw until this many count, or the budget is spent. Returns whether they do.

        `refit` gives curves that suit a target's best signal.
        """
        count, best = _FIRST_ROUND, -math.inf
        with progress(wanted, "effective draws") as show:
            while True:
                count = min(count, budget - len(self.draws.points), self._waveforms.most)
                self._round(proposal, count)
                weights, spent = self.draws.weights, len(self.draws.points)
                effective, top = effective_count(weights), float(self.draws.log_likelihood.max())
                log.info(
                    "%d draws, %d effective, on %d nodes; best ln L %.1f", spent, effective, self.terms, top
                )
                show(effective)
                leapt, best = top > best + _LEAP, max(top, best)
                settled = effective >= wanted and len(self._proposals) >= _LEAST_ROUNDS and not leapt
                if settled or spent >= budget:
                    self._mend_errors()
                    return settled
                if leapt and len(self._proposals) > 1:
                    self._weigh.forget()
                if leapt and refit:
                    self.curve_fit = refit(self.target())
                flat = flattened(weights + 1e-300, min(_FIT_TO, spent / 4))
                newest, errors = flat[-count:], self.draws.errors[-count:]
                if newest @ (errors > TOLERANCE**2) > _POOR_SHARE * newest.sum():
                    self._resolve(self.draws.points[systematic(flat, PILOT, self._rng)])
                proposal = Mixture.fit(self.prior, self.draws.points, flat, self._rng)
                # The last round's yield says how many more it takes, but a proposal must earn a long round.
                rate = effective * weights[-count:].sum() / count
                needed = 1.05 * (wanted - effective) / max(rate, 1e-9)
                count = int(max(min(needed, spent * (0.7 if effective > _FIT_TO else 0.15)), _FIRST_ROUND))

    def target(self) -> Target:
        """The realisations kept. Their shares of the prior add up to one, on average."""
        pool, draws = self._pool, self.draws
        parameters = self.prior.parameters(draws.points[pool.members // 2])
        parameters = np.where(pool.members[:, None] % 2, mirrored(parameters), parameters)
        log_noise = Curves.joined(self._curves).log_noise
        return replace(
            self._blank,
            series=pool.series,
            gram=pool.gram,
            log_prior=self._blank.log_prior + draws.log_shares.ravel()[pool.members] - pool.log_chance,
            log_noise=None if log_noise is None else log_noise[pool.members // 2],
            time_shift=draws.delays[pool.members // 2],
            columns=_Columns(parameters),
        )

    def _round(self, proposal: Mixture, count: int) -> None:
        points, tried = proposal.within_prior(count, self._rng)
        self._proposals.append((proposal, math.log(tried)))
        curves = self.curve_fit.draw(count, self._rng)
        self._curves.append(curves)
        batch = self._waveforms.batch(self.prior.parameters(points), curves)
        log_prior = self.prior.log_density(points) + curves.log_weight
        parts = [log_count + each.log_density(points) for each, log_count in self._proposals]
        log_mixture = np.logaddexp.reduce(parts)
        target = replace(
            self._blank,
            series=batch.series,
            gram=batch.gram.astype(complex),
            log_prior=np.repeat(log_prior - log_mixture, 2),
            log_noise=None if curves.log_noise is None else np.repeat(curves.log_noise, 2),
        )
        new = Draws(
            points, log_prior, log_mixture, self._weigh(target).reshape(-1, 2), batch.delays, batch.errors
        )
        old = self.draws
        denser = np.logaddexp(old.log_mixture, math.log(tried) + proposal.log_density(old.points))
        self.draws = replace(old, log_mixture=denser).joined(new)
        self._pool.add(
            batch.series, batch.gram, (self.draws.log_shares + self.draws.log_likelihood).ravel(), self._rng
        )

    def _resolve(self, points: Reals, share: float = 0.1) -> None:
        nodes = self._waveforms.summary.nodes
        finer = nodes.resolving(self.prior.parameters(points), share)
        if finer is not nodes:
            self._waveforms.summary = SummaryData.on(finer)

    def _mend_errors(self) -> None:
        """Evaluate again, on finer panels, the realisations kept for which the expansion was poor."""
        pool, draws = self._pool, self.draws
        weights = draws.weights
        poor = np.flatnonzero((draws.errors > 2 * TOLERANCE**2) & (weights > 2e-5))
        poor = np.intersect1d(poor, pool.members // 2)
        if not len(poor):
            return
        log.info("Evaluating %d draws again", len(poor))
        self._resolve(draws.points[poor[np.argsort(-draws.errors[poor] * weights[poor])[:PILOT]]], 0)
        curves = Curves.joined(self._curves)
        for first in range(0, len(poor), self._waveforms.most):
            some = poor[first : first + self._waveforms.most]
            batch = self._waveforms.batch(self.prior.parameters(draws.points[some]), curves.take(some))
            draws.delays[some], draws.errors[some] = batch.delays, batch.errors
            slots = np.flatnonzero(np.isin(pool.members // 2, some))
            rows = 2 * np.searchsorted(some, pool.members[slots] // 2) + pool.members[slots] % 2
            pool.put(slots, batch.series[rows], batch.gram[rows])


@record
class _Columns:
    parameters: Reals  # (realisation, 9)

    def __call__(self, realisation: Integers, orbital_phase: Reals) -> Columns:
        """Advancing the orbit is, to LAL, a later phase with the in-plane spins turned back."""
        table = dict(zip(COLUMNS, self.parameters[realisation].T, strict=True))
        for body in ("spin1", "spin2"):
            turned = (table[f"{body}x"] + 1j * table[f"{body}y"]) * np.exp(-1j * orbital_phase)
            table[f"{body}x"], table[f"{body}y"] = turned.real, turned.imag
        return table | {"phase": orbital_phase}
