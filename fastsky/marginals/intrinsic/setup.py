"""From the search's fit to what the draws are made from: the waveform, the prior and the first proposal."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from fastsky.binaries.bounds import near_range, prior_for, stated_prior
from fastsky.binaries.prior import COSINE, BinaryPrior, masses_at
from fastsky.binaries.reference import Reference
from fastsky.binaries.relative_binning import RelativeBinning
from fastsky.binaries.waveforms import SignalModel, with_row
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Booleans, Reals
from fastsky.core.event import Envelope
from fastsky.core.records import record
from fastsky.dsp.panels import Panels
from fastsky.dsp.spline import SPLINE
from fastsky.likelihood.target import Target
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import CurvePriors
from fastsky.marginals.intrinsic.model import choose_model
from fastsky.marginals.intrinsic.proposal import Mixture
from fastsky.models.dominant import dominant_target
from fastsky.sampler.problem import FAINT
from fastsky.search.fit import Fit
from fastsky.search.laplace import Patches
from fastsky.settings import Settings
from fastsky.waveforms.generate import aligned

PILOT = 32  # draws by which the frequency nodes and the time step are chosen
_BROAD = 0.15  # of a faint signal's first draws come from all over the prior
# With so many, the far wing meets 19 in 20 peaks that fill 0.5% of it. `sampler_study.py faint` had one.
_EXPLORING = 1200
_CLOUD = 300  # points of the approximate posterior for each dimension, to which the first proposal is fitted
_START_POWER = 0.7  # they follow the dominant mode's likelihood to this power
_FACE_ON = 0.35  # a uniform cosine to this power is close to that of detected sources
_PANEL_RATIO = 2.4  # before any is split
_HEARD = 0.95  # of that cloud lies within the horizon that sets the default distance limit


@record
class Setup:
    """What the draws are made from."""

    prior: BinaryPrior
    binning: RelativeBinning
    curves: CurveFit
    proposal: Mixture  # the first
    first_round: int  # draws, at the least
    horizon: float  # as a Target's
    settings: Settings

    @classmethod
    def of(cls, fit: Fit, calibration: Mapping[str, Envelope], settings: Settings) -> Self:
        reference, data, model, rng = fit.reference, fit.reference.data, fit.model, np.random.default_rng(0)
        priors = CurvePriors.of(data, calibration, settings.model)
        rescale = settings.prior.rescale_loglikelihood
        if (corrected := priors.corrected(data)) is not data:
            reference = Reference.locate(corrected, reference.time_window)
        curves = CurveFit.around(reference.placed * reference.amplitude, corrected, priors, rescale)

        low, high = near_range(reference, settings)
        prior = prior_for(data.template, (min(low, fit.near[0]), max(high, fit.near[1])), settings)
        power = _START_POWER * rescale**2
        if not (model and model.layout.dominant):
            prior = _with_viewing_angle(prior, reference, model)
            power = min(power, _START_POWER * (fit.trusted_snr / max(fit.snr, 1)) ** 2)
        binaries, slow = _cloud(fit, prior, power, rng)
        model, tides = choose_model(model, data, masses_at(binaries[:, 0], binaries[:, 1]), settings)
        prior = replace(prior, tides=tides)
        points, faint = _completed(binaries, slow, prior, rng), fit.snr < FAINT
        proposal = Mixture.fit(prior, points, np.zeros(len(points)), rng, _BROAD * faint, explore=faint)

        pilot = prior.parameters(points[np.linspace(0, len(points) - 1, PILOT).astype(int)])
        binning = _binning(data, reference, model, curves, pilot, rescale)
        return cls(prior, binning, curves, proposal, _EXPLORING * faint, _horizon(fit, pilot), settings)

    @property
    def dominant(self) -> bool:
        """Whether the model has neither harmonics nor precession. The kernel then samples the inclination."""
        return self.binning.model.layout.dominant

    def around(self, pilot: Reals) -> Self:
        """With the first of these rows of `prior.COLUMNS` as the reference, and nodes that suit them all."""
        old = self.binning.reference
        data = replace(old.data, template=aligned(with_row(old.data.template, pilot[0, :9])))
        reference = Reference.locate(data, old.time_window)
        rescale = self.settings.prior.rescale_loglikelihood
        return replace(
            self,
            binning=_binning(self.binning.data, reference, self.binning.model, self.curves, pilot, rescale),
        )

    def blank(self) -> Target:
        """The target but for its realisations. Its `log_prior` is the share of the prior that they divide."""
        plain, grid = dominant_target(self.binning.reference.overlaps), self.binning.grid
        of_masses = self.prior.mass_extent / self.stated_prior.mass_extent
        share = of_masses * np.ptp(grid.window) / np.ptp(plain.window)
        return replace(
            plain,
            start=grid.start,
            step=grid.step,
            spline=SPLINE,
            carrier=grid.carrier * grid.step,
            window=grid.window,
            horizon=self.horizon,
            orders=() if self.dominant else self.binning.model.layout.orders,
            log_prior=np.log([share]),
            plain=plain,
        )

    @property
    def stated_prior(self) -> BinaryPrior:
        return stated_prior(self.prior, self.binning.data.template, self.settings)


def _with_viewing_angle(prior: BinaryPrior, reference: Reference, model: SignalModel | None) -> BinaryPrior:
    """With the trigger's own model its in-plane spins are held. Otherwise all six components vary."""
    data, held = reference.data, model and model.template
    plane = (complex(held.spin1x, held.spin1y), complex(held.spin2x, held.spin2y)) if held else None
    typical = np.average(np.log(data.band.frequencies), weights=reference.power.sum(axis=0))
    return replace(prior, in_plane=plane, view=(data.template.reference_frequency, math.exp(typical)))


def _completed(binaries: Reals, slow: Booleans, prior: BinaryPrior, rng: np.random.Generator) -> Reals:
    """The cloud as points within the prior. If few are left, points from all over it take their place."""
    points = prior.points_at(binaries, slow, rng)
    if prior.view:
        points[:, COSINE] **= _FACE_ON
    points = points[np.isfinite(prior.log_density(points))]
    return points if len(points) > _CLOUD / 3 else prior.broad_draws(_CLOUD, rng)


def _binning(
    data: ConditionedData,
    reference: Reference,
    model: SignalModel,
    curves: CurveFit,
    pilot: Reals,
    rescale: float,
) -> RelativeBinning:
    panels = curves.panels if curves.calibration else Panels.over(data.band, _PANEL_RATIO)
    # Higher harmonics and lighter binaries turn faster than the reference, so all have a say in the step.
    harmonics = model.harmonics(pilot, panels.frequencies)
    squares = (np.abs(harmonics.astype(complex)) ** 2).sum(axis=(0, 2))
    squares = np.vstack([squares, reference.chirp.amplitude(np.log(panels.frequencies)) ** 2])
    power = squares[:, None] * np.abs(panels.compress(data.weights))
    grid = reference.grid(rescale, panels.frequencies, np.concatenate(power))
    return RelativeBinning(data, reference, model, panels, grid).resolving(pilot, 0.2, harmonics)


def _cloud(fit: Fit, prior: BinaryPrior, power: float, rng: np.random.Generator) -> tuple[Reals, Booleans]:
    """Binaries from the approximate posterior: see `Patches.draw`."""
    parts = [patches.log_evidences(prior, power) for patches in (fit.ridge, *fit.rivals)]
    # Each ridge's weight is rough, so the lesser ones get more than their share.
    totals = np.array([np.logaddexp.reduce(part.ravel()) for part in parts])
    log_evidences = np.vstack(
        [part - (total - totals.max()) / 2 for part, total in zip(parts, totals, strict=True)]
    )
    return Patches.joined([fit.ridge, *fit.rivals]).draw(
        prior, log_evidences, power, _CLOUD * prior.dimensions, rng
    )


def _horizon(fit: Fit, parameters: Reals) -> float:
    """Heavier binaries than the reference are seen further, and the distance limit must hold them too."""
    binning, rows = fit.binning, parameters[:, :9] * [1, 1, 0, 0, 1, 0, 0, 1, 0]
    squares = np.abs(binning.model.harmonics(rows, binning.panels.frequencies)[0, :, 0]) ** 2
    sigma = np.sqrt(np.sort((squares @ binning.panels.compress(binning.data.weights).T).max(axis=1)))
    return float(max(sigma[int(_HEARD * len(sigma))], fit.reference.overlaps.sigma.max()))
