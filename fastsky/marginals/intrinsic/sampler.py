"""Adaptive importance sampling: rounds of draws, each from a proposal fitted to all the draws before it.

Every draw is weighted against the mixture of all the proposals (Cornuet et al. 2012, arXiv:0907.1254), so
none is wasted. While a few draws hold nearly all of the weight, the proposal is fitted to flattened weights.
"""

import math
from dataclasses import replace

import numpy as np

from fastsky.binaries.prior import COLUMNS, mirrored
from fastsky.binaries.relative_binning import TOLERANCE
from fastsky.core.arrays import Integers, Reals
from fastsky.core.notices import log
from fastsky.core.records import record
from fastsky.likelihood.target import Target
from fastsky.marginals.best_signal import best_signal
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import Curves
from fastsky.marginals.intrinsic.evaluate import Evaluator
from fastsky.marginals.intrinsic.pool import Pool
from fastsky.marginals.intrinsic.proposal import FIT_TO, Mixture
from fastsky.marginals.intrinsic.setup import PILOT, Setup
from fastsky.marginals.intrinsic.weigh import weigh
from fastsky.sampler.evidence import CLEAR_SIGNAL
from fastsky.sampler.importance import effective_count, normalised, systematic, tempered
from fastsky.sampler.job import KernelJob
from fastsky.sampler.tally import Tally

_POOR_SHARE = 0.25  # of a round's weight may miss the tolerance before the nodes are chosen again
_ROUND = 70  # draws in a short round, for each dimension
_NO_SIGNAL_DRAWS = 4000  # after these, data without a clear signal get no more: their map is mostly the prior
_LEAP = 3.0  # in ln L: a best draw that gains this much has found new ground


@record
class WeightedDraws:
    """Every array is (draw, ...)."""

    points: Reals
    parameters: Reals  # the same, as rows of `prior.COLUMNS`
    log_prior: Reals
    log_broad: Reals  # the density of the prior's broad draws
    log_mixture: Reals  # ln of the expected number of draws per unit volume
    log_curves: Reals  # ln of prior over draw density, for the calibration and spectrum that go with each
    log_likelihood: Reals  # of each draw, and of its mirror image if it has one: (draw, image)
    delays: Reals
    errors: Reals  # the variance of ln L's error from the expansion

    @property
    def log_shares(self) -> Reals:
        """Each realisation's share of the prior: (draw, image)."""
        images = self.log_likelihood.shape[1]
        own = self.log_prior + self.log_curves - self.log_mixture - math.log(images)
        return np.repeat(own[:, None], images, axis=1)

    @property
    def log_weights(self) -> Reals:
        return np.logaddexp.reduce(self.log_shares + self.log_likelihood, axis=1)

    def joined(self, other: "WeightedDraws") -> "WeightedDraws":
        both = ([ours, vars(other)[name]] for name, ours in vars(self).items())
        return WeightedDraws(*map(np.concatenate, both))


class Sampler:
    """The draws so far. One with a viewing angle has two images: itself, and its mirror image."""

    def __init__(self, setup: Setup, capacity: int, rng: np.random.Generator) -> None:
        self.setup, self.rng, self.images = setup, rng, 1 if setup.dominant else 2
        self._blank = blank = setup.blank()
        shape = len(blank.detectors), setup.binning.grid.count, max(2 * len(blank.orders), 1)
        self.pool = Pool(capacity, shape, self.images)
        self.draws = self._unweighed(np.empty((0, setup.prior.dimensions)))
        self._proposals: list[tuple[Mixture, float]] = []  # with ln of the number of draws from each
        self._log_newest: Reals = np.empty(0)  # the newest one's density at every draw
        self._curves: list[Curves] = []
        self._evaluator: Evaluator | None = None
        self._finest = setup.binning  # the nodes on which draws were last evaluated again
        self.job: KernelJob | None = None  # the kernel's proposal, as the last short run left it

    @property
    def effective(self) -> float:
        """How many of the draws in the pool count."""
        return effective_count(normalised(self.draws.log_weights[self.pool.members] - self.pool.log_chance))

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.draws.log_weights) + self._blank.log_prior[0])

    def draw_until(self, wanted: float, budget: int, mend: bool = True) -> None:
        """Add rounds until this many draws count and the best has stopped rising, or until the budget."""
        try:
            self._add_rounds(wanted, budget)
            if mend:
                self._mend_errors()
        finally:
            self._close()

    def _add_rounds(self, wanted: float, budget: int) -> None:
        least, best = _ROUND * self.setup.prior.dimensions, self.draws.log_likelihood.max(initial=-math.inf)
        count = (
            least if self._proposals else max(int(np.clip(0.7 * wanted, least, 640)), self.setup.first_round)
        )
        while (room := min(budget - len(self.draws.points), self.pool.spare)) > 0:
            self._round(self._next_proposal(), count := min(count, room))
            weights, effective = normalised(self.draws.log_weights), self.effective
            top, nodes = self.draws.log_likelihood.max(), self.setup.binning.nodes
            log.info(
                "%d draws, %d effective, on %d nodes; best ln L %.1f", len(weights), effective, nodes, top
            )
            leapt, best = top > best + _LEAP, max(top, best)
            hopeless = len(weights) > _NO_SIGNAL_DRAWS and self.log_evidence < CLEAR_SIGNAL
            if hopeless or (effective >= wanted and not leapt):
                break
            if leapt:
                self._follow_best()
            count = _next_count(weights, count, effective, wanted, least)

    def reweigh(self, tally: Tally) -> None:
        """Take the weights of a run on `target`, which are better than those of the short runs."""
        own = tally.log_evidence + np.log(tally.realisation + 1e-300) - self._overlaps(0).log_prior
        self.draws.log_likelihood[self.pool.members], self.job = own.reshape(-1, self.images), None

    def target(self) -> Target:
        """The realisations in the pool. Their shares of the prior add up to one, on average."""
        members, prior, target = self.pool.members, self.setup.prior, self._overlaps(0)
        values = np.repeat(self.draws.parameters[members], self.images, axis=0)
        if target.mirrored:
            values[1::2] = mirrored(values[1::2])
        return replace(
            target,
            parameters={name: values[:, k] for k, name in enumerate(COLUMNS) if name in prior.varied},
            rough_log_likelihood=self.draws.log_likelihood[members].ravel(),
        )

    def _overlaps(self, first: int) -> Target:
        """As much of that as it takes to weigh the draws in the pool, from this slot on."""
        pool, draws = self.pool, self.draws
        members, slots = pool.members[first:], slice(first, len(pool.members))
        index, log_noise = np.repeat(members, self.images), Curves.joined(self._curves).log_noise
        log_shares = draws.log_shares[members] - pool.log_chance[slots, None]
        return replace(
            self._blank,
            series=pool.series[slots],
            gram=pool.gram[slots],
            mirrored=self.images == 2,
            log_prior=self._blank.log_prior + log_shares.ravel(),
            log_noise=None if log_noise is None else log_noise[index],
            time_shift=draws.delays[index],
        )

    def _next_proposal(self) -> Mixture:
        setup, draws = self.setup, self.draws
        if not self._proposals:
            return setup.proposal
        flat = tempered(draws.log_weights, min(FIT_TO * setup.prior.dimensions, len(draws.points) / 4))
        newest = slice(-len(self._curves[-1]), None)
        if flat[newest] @ (draws.errors[newest] > TOLERANCE**2) > _POOR_SHARE * flat[newest].sum():
            pilot = draws.parameters[systematic(flat, PILOT, self.rng)]
            self.setup = replace(setup, binning=setup.binning.resolving(pilot))
        # The broad draws get as much as they explain of the posterior.
        broad = 1 - self._proposals[-1][0].shares.sum()
        explained = np.exp(draws.log_broad - self._log_newest)
        return Mixture.fit(
            setup.prior, draws.points, draws.log_weights, self.rng, min(1.5 * broad * (flat @ explained), 0.3)
        )

    def _unweighed(self, points: Reals) -> WeightedDraws:
        prior, (log_curves, delays, errors) = self.setup.prior, np.zeros((3, len(points)))
        log_mixture, log_likelihood = np.full(len(points), -np.inf), np.zeros((len(points), self.images))
        known = points, prior.parameters(points), prior.log_density(points), prior.log_broad_density(points)
        return WeightedDraws(*known, log_mixture, log_curves, log_likelihood, delays, errors)

    def _round(self, proposal: Mixture, count: int) -> None:
        points, tried = proposal.within_prior(count, self.rng)
        new = self._unweighed(points)
        for earlier, log_count in self._proposals:
            np.logaddexp(
                new.log_mixture, log_count + earlier.log_density(points, new.log_broad), out=new.log_mixture
            )
        self.draws = draws = self.draws.joined(new)
        self._log_newest = proposal.log_density(draws.points, draws.log_broad)
        np.logaddexp(draws.log_mixture, math.log(tried) + self._log_newest, out=draws.log_mixture)
        self._proposals.append((proposal, math.log(tried)))
        self._curves.append(self.setup.curves.draw(count, self.rng))
        self._evaluate(np.arange(len(draws.points) - count, len(draws.points)), self.setup)

    def _evaluate(self, index: Integers, setup: Setup) -> None:
        """Put these draws' overlaps in the pool, and weigh them."""
        draws, pool = self.draws, self.pool
        first = pool.admit(index, draws.log_weights, self.rng)
        if not (self._evaluator and self._evaluator.setup is setup):
            self._close()
            self._evaluator = Evaluator(setup, pool)
        draws.delays[index], draws.errors[index], curves = self._evaluator(
            draws.parameters[index], Curves.joined(self._curves).take(index), first
        )
        draws.log_curves[index] = curves.log_weight
        found, self.job = weigh(
            self._overlaps(first), self.job, setup.settings, int(self.rng.integers(2**62))
        )
        draws.log_likelihood[index] = found.reshape(-1, self.images)

    def _close(self) -> None:
        if self._evaluator:
            self._evaluator.close()
        self._evaluator = None

    def _follow_best(self) -> None:
        """A better fit may lie elsewhere in the sky, and may call for other curves."""
        setup = self.setup
        if len(self._proposals) > 1:
            self.job = None
        if setup.curves.priors.vary and not setup.dominant:
            data, rescale = setup.binning.data, setup.settings.prior.rescale_loglikelihood
            signal = best_signal(
                replace(data, template=setup.binning.model.template), self.target(), setup.settings
            )
            curves = CurveFit.around(
                signal, setup.curves.priors.corrected(data), setup.curves.priors, rescale
            )
            self.setup = replace(setup, curves=curves)

    def _mend_errors(self) -> None:
        """Evaluate again, on finer panels, the draws of any weight for which the expansion was poor.

        Later rounds keep the usual panels. Few draws need the finer ones, which cost several times as much.
        """
        draws, weights = self.draws, normalised(self.draws.log_weights)
        poor = np.flatnonzero((draws.errors > 2 * TOLERANCE**2) & (weights > 2e-5))
        if weights[poor] @ np.minimum(draws.errors[poor] / TOLERANCE**2, 100) < 0.02:  # too few to show
            return
        log.info("Evaluating %d draws again", len(poor))
        worst = poor[np.argsort(-draws.errors[poor] * weights[poor])[: PILOT // 2]]
        binning = max(self._finest, self.setup.binning, key=lambda each: each.nodes)
        self._finest = binning.resolving(draws.parameters[worst], share=0)
        finer = replace(self.setup, binning=self._finest)
        for first in range(0, len(poor), most := self.pool.spare):
            self._evaluate(poor[first : first + most], finer)


def _next_count(weights: Reals, last: int, effective: float, wanted: float, least: int) -> int:
    """The size of the next round. The last round made the last `last` of these weights.

    Its yield says how many more draws it takes, but a proposal must earn a long round.
    """
    rate = effective * weights[-last:].sum() / last
    needed = max(1.25 * (wanted - effective) / max(rate, 1e-9), 0.7 * least if effective < wanted else least)
    earned = 1.5 if effective > 0.5 * len(weights) else 0.6 if effective > least / 5 else 0.15
    return int(min(needed, max(earned * len(weights), least)))
