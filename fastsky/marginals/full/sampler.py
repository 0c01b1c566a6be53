"""Sets the draws up from the dominant mode's fit: the prior, the first proposal, the nodes and the times."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastsky.conditioning.arrivals import light_travel_times
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.detectors import EARTH_LIGHT_TIME
from fastsky.core.event import INTRINSIC_NAMES, Envelope, Template
from fastsky.dsp.panels import Panels
from fastsky.dsp.timegrid import REALISATION_TOLERANCE, SignalSpectrum, TimeGrid
from fastsky.likelihood.overlaps import Overlaps, matched_filter
from fastsky.likelihood.target import Target
from fastsky.marginals.best_signal import best_signal
from fastsky.marginals.curves.fit import CurveFit
from fastsky.marginals.curves.realisations import CurvePriors
from fastsky.marginals.full.harmonics import Carriers
from fastsky.marginals.full.population import PILOT, Population
from fastsky.marginals.full.prior import BinaryPrior
from fastsky.marginals.full.proposal import Mixture
from fastsky.marginals.full.relative_binning import Nodes, Reference, SummaryData
from fastsky.marginals.intrinsic.aligned_waveforms import own_waveform, waveforms
from fastsky.marginals.intrinsic.fit import MassFit
from fastsky.marginals.intrinsic.prior import NAMES, NEUTRON_STAR_MASS, values_of
from fastsky.marginals.intrinsic.refine import refine
from fastsky.models.best_fit import best_fit
from fastsky.models.dominant import dominant_target
from fastsky.models.modes import QUADRUPOLE, USUAL_MODES, Layout
from fastsky.sampler.importance import normalised, systematic
from fastsky.settings import Settings
from fastsky.waveforms.generate import aligned

_START_POWER = 0.6  # the first proposal follows the dominant mode's likelihood to this power
_TRUSTED_SNR = 14.0  # in a louder signal, what the dominant mode lacks moves its fit by more than its width
_ROOM = (1.5, 2.0)  # the bounds on chirp mass reach this factor below and above the dominant mode's
_RULED_OUT = 36  # times at which the network's SNR^2 is this far below its peak
_PANEL_RATIO = 2.4  # before any is split


class Sampler:
    """Fits the dominant mode, and from that sets up the population and its first proposal."""

    def __init__(
        self,
        data: ConditionedData,
        layout: Layout | None,
        calibration: Mapping[str, Envelope],
        settings: Settings,
    ) -> None:
        self.settings, self.rng = settings, np.random.default_rng([settings.sampler.seed, 3])
        self.given, rescale = data.template, settings.prior.rescale_loglikelihood
        self.swapped = layout is not None and self.given.mass1 < self.given.mass2
        self.data = data = refine(replace(data, template=_dominant_mode(self.given)), settings)
        waveform = own_waveform(data.template, data.band.frequencies)
        overlaps = matched_filter(data, waveform, settings.prior.time_window, REALISATION_TOLERANCE)
        fit = best_fit(overlaps, self.rng)
        signal = fit.response(data.band) * waveform
        self.start = MassFit.explore(
            fit, CurveFit.around(signal, data, CurvePriors(), rescale), settings, self.rng
        )

        self.priors = CurvePriors.of(data, calibration, settings.model)
        curves = CurveFit.around(signal, self.priors.corrected(data), self.priors, rescale)
        self.template, self.layout = (self.given, layout) if layout else _full_model(data.template)
        power = data.weights * np.abs(signal) ** 2
        grid = _grid(overlaps, data, power, self.layout, fit.snr, rescale)
        carriers = Carriers.of(data.template, data.band, self.layout.orders)
        heavier_first = _swapped(self.template) if self.swapped else self.template
        reference = Reference(data, heavier_first, self.layout, carriers, fit, power.sum(axis=0), grid)
        panels = curves.panels if self.priors.calibration else Panels.over(data.band, _PANEL_RATIO)

        plain = dominant_target(overlaps)
        blank = replace(
            plain,
            start=grid.start,
            step=grid.step,
            window=grid.window,
            horizon=max(plain.horizon, self._horizon(panels)),
            orders=self.layout.orders,
            log_prior=np.log([np.ptp(grid.window) / np.ptp(plain.window)]),
            plain=plain,
        )
        typical = float(np.exp(np.average(np.log(data.band.frequencies), weights=power.sum(axis=0))))
        prior = self._prior(heavier_first if layout else None, typical)
        self.first = self._first_proposal(prior).widened(min(1, (_TRUSTED_SNR / max(fit.snr, 1)) ** 2))
        nodes = Nodes.of(reference, panels).resolving(
            prior.parameters(self.first.within_prior(PILOT, self.rng)[0])
        )
        self.population = Population(prior, SummaryData.on(nodes), curves, blank, settings, self.rng)

    def grow(self, wanted: int) -> bool:
        def refit(target: Target) -> CurveFit:
            signal = best_signal(
                replace(self.data, template=self.template), self.numbered(target), self.settings
            )
            rescale = self.settings.prior.rescale_loglikelihood
            return CurveFit.around(signal, self.priors.corrected(self.data), self.priors, rescale)

        budget = self.settings.model.max_draws
        return self.population.grow(self.first, wanted, budget, refit if self.priors.vary else None)

    def numbered(self, target: Target) -> Target:
        """With the bodies numbered as in the trigger, and no columns for spins that are zero throughout."""
        own, flat = target.columns, self.population.prior.dimensions == 5
        numbers = str.maketrans("12", "21" if self.swapped else "12")
        return replace(
            target,
            columns=lambda *given: {
                name.translate(numbers): values
                for name, values in own(*given).items()
                if not (flat and name[-1] in "xy")
            },
        )

    def best_template(self) -> Template:
        draws, prior = self.population.draws, self.population.prior
        best = prior.parameters(draws.points[[draws.log_likelihood.max(axis=1).argmax()]])[0]
        found = replace(self.template, **dict(zip(INTRINSIC_NAMES, best[:-1].tolist(), strict=True)))
        found = _swapped(found) if self.swapped else found
        if prior.in_plane is None:
            return found
        return replace(self.template, **dict(zip(NAMES, values_of(found).tolist(), strict=True)))

    def _prior(self, held: Template | None, f_typical: float) -> BinaryPrior:
        bounds, model = self.start.prior, self.settings.model
        below, above = (1, 1) if model.chirp_mass_factor else _ROOM
        slow = bounds.neutron_star_spin if bounds.neutron_star_spin < 1 else bounds.max_spins[1]
        return BinaryPrior(
            (bounds.chirp_mass[0] / below, bounds.chirp_mass[1] * above),
            bounds.max_asymmetry,
            model.max_spin,
            slow,
            (complex(held.spin1x, held.spin1y), complex(held.spin2x, held.spin2y)) if held else None,
            self.template.reference_frequency,
            f_typical,
        )

    def _first_proposal(self, prior: BinaryPrior) -> Mixture:
        """The dominant mode's masses and aligned spins, widened, with all else from the prior."""
        draws = self.start.draws
        values = self.start.prior.heavier_first(draws.points)
        log_weights = draws.log_prior + _START_POWER * draws.log_likelihood + prior.log_spin_density(values)
        points = prior.points_at(values[systematic(normalised(log_weights), 2000, self.rng)], self.rng)
        return Mixture.fit(prior, points, np.ones(len(points)), self.rng, components=3)

    def _horizon(self, panels: Panels) -> float:
        """Of the loudest binaries that the dominant mode allows: the distance limit must hold them too."""
        draws = self.start.draws
        values = self.start.prior.parameters(draws.points[systematic(draws.weights, 100, self.rng)])
        squares = np.abs(waveforms(self.data.template, values, panels.frequencies)) ** 2
        return math.sqrt((squares @ panels.compress(self.data.weights).T).max())


def _dominant_mode(template: Template) -> Template:
    """With the heavier body first, and of an approximant that is quick on any frequencies."""
    plain = replace(aligned(template), approximant=None)
    return _swapped(plain) if plain.mass1 < plain.mass2 else plain


def _full_model(best: Template) -> tuple[Template, Layout]:
    """Two neutron stars have nearly equal masses, and so harmonics too faint to be worth their cost."""
    if max(best.mass1, best.mass2) < NEUTRON_STAR_MASS:
        name = "IMRPhenomXP_NRTidalv2" if best.tidal else "IMRPhenomXP"
        return replace(best, approximant=name), Layout(QUADRUPOLE, precessing=True)
    return replace(best, approximant="IMRPhenomXPHM"), Layout(USUAL_MODES, precessing=True)


def _swapped(template: Template) -> Template:
    numbers = str.maketrans("12", "21")
    return replace(template, **{name.translate(numbers): value for name, value in vars(template).items()})


def _grid(
    overlaps: Overlaps, data: ConditionedData, power: Reals, layout: Layout, snr: float, rescale: float
) -> TimeGrid:
    """Only the times that the signal allows, since every realisation holds a copy.

    Beyond the grid the kernel reads its ends, which are as good as ruled out.
    """
    wide, squares = overlaps.grid, np.abs(rescale * overlaps.snr_series) ** 2
    loudest = int(squares.max(axis=1).argmax())
    travel = light_travel_times(overlaps.detectors)[loudest]
    network = np.zeros(wide.count)
    for own, reach in zip(squares, np.ceil(travel / wide.step).astype(int), strict=True):
        network += np.lib.stride_tricks.sliding_window_view(np.pad(own, reach), 2 * reach + 1).max(axis=1)
    spectrum = SignalSpectrum.of(data.band.frequencies, power + 1e-30 * data.weights / data.weights.max())
    margin = 1.5 / spectrum.bandwidth
    possible = wide.times[network > network.max() - _RULED_OUT]
    first, last = possible[0] - margin, possible[-1] + margin
    window = max(first - EARTH_LIGHT_TIME, wide.window[0]), min(last + EARTH_LIGHT_TIME, wide.window[1])
    # Higher harmonics, and lighter binaries, turn faster than the best fit's dominant mode.
    step = spectrum.step(snr, REALISATION_TOLERANCE) / (1.45 if len(layout.orders) > 1 else 1.1)
    start = max(first - travel.max(), window[0] - EARTH_LIGHT_TIME) - 2 * step
    end = min(last + travel.max(), window[1] + EARTH_LIGHT_TIME) + 2 * step
    return TimeGrid(
        float(start), step, math.ceil((end - start) / step) + 1, (float(window[0]), float(window[1]))
    )
