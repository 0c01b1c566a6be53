"""Sources drawn from the analysis prior and kept when the *data* look loud enough.

A cut on the observed SNR depends on the data alone, so it leaves every posterior as it is. A cut on the true
SNR would change the prior, and bend the P-P line of a correct analysis.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Template, Trigger
from fastsky.simulation import noise
from fastsky.simulation.injection import DEFAULT_GPS_NS, Truth, band_weights, optimal_snr, signal_frequencies
from fastsky.simulation.population import Observatories, Population, Search, turned
from fastsky.simulation.search import MatchedFilter, observed_snr
from fastsky.simulation.signal import (
    CalibrationErrors,
    Source,
    detector_signals,
    polarisations,
    responses,
    signal_seconds,
    to_samples,
)
from fastsky.validation.background import Background
from fastsky.validation.bank import Bank

# Sources whose true SNR is this far below the threshold are not simulated. Noise lifts so few of them over it
# that they would be about one detection in a thousand, at the most.
_HOPELESS = 4.0
_HEADROOM = 1.2  # harmonics and precession can be this much louder than the face-on aligned binary
_PRIOR_SNR = 4.0  # the default distance prior ends where the best detector would see this SNR at most
_TEMPLATES_TRIED = 24  # of the bank: the rest match too poorly to win
_MAX_DRAWS = 2_000_000


def _unturned(template: Template) -> Template:
    """The true template without the direction of its in-plane spins, which the analysis must find."""
    return turned(template, -math.atan2(template.spin1y, template.spin1x) if template.precessing else 0.0)


class Detections:
    """The events of one campaign in one background."""

    def __init__(
        self,
        population: Population,
        network: Observatories,
        search: Search,
        background: Background,
        bank: Bank | None,
    ) -> None:
        self.population, self.network, self.search = population, network, search
        self.background, self.bank = background, bank
        self.detectors = tuple(background.spectra)
        extremes = population.extremes()
        self.coarse = np.arange(background.rate // 2 + 1)  # Hz: enough for an SNR, but not for a signal
        self.weights = band_weights(extremes[0], list(background.spectra.values()), self.coarse)
        headroom = _HEADROOM * (1 + 3 * network.calibration_amplitude)
        self.reach = headroom * np.max([self._horizons(each) for each in extremes], axis=0)  # (detector,)
        if not self.reach.all():
            raise InputError(f"The population has no power above f_low = {population.f_low:g} Hz. Lower it.")

    def _horizons(self, template: Template) -> Sequence[float]:
        """The distance in Mpc at which each detector would see SNR 1 at most."""
        return optimal_snr(polarisations(template, self.coarse)[0], self.weights).tolist()

    def draw(self, rng: np.random.Generator) -> tuple[Event, Truth]:
        """Draw everything afresh until the search reports an event. The cheapest rejections come first."""
        floor = self.search.snr_threshold - _HOPELESS
        gps_ns = DEFAULT_GPS_NS + int(rng.integers(86_400)) * NANOSECONDS
        for _ in range(_MAX_DRAWS):
            source = Source.draw(rng, math.hypot(*self.reach) / floor)
            antenna = responses(source, self.detectors, gps_ns)[:, :2]
            if np.linalg.norm(antenna * self.reach[:, None]) < floor * source.distance:
                continue
            template = self.population.draw(rng)
            calibration = self.network.calibration_errors(rng, self.detectors, template)
            signals = detector_signals(template, source, self.detectors, gps_ns, self.coarse, calibration)
            snr = optimal_snr(signals, self.weights)
            if math.hypot(*snr) < floor or source.distance > max(self._horizons(template)) / _PRIOR_SNR:
                continue
            event = self._inject(rng, template, source, gps_ns, calibration)
            nearest = (
                self.bank.nearest(template, _TEMPLATES_TRIED) if self.bank else [(_unturned(template), 1.0)]
            )
            trigger = MatchedFilter(event).best_trigger(each for each, _ in nearest)
            if self.search.snr_threshold <= observed_snr(trigger) < (self.search.snr_ceiling or math.inf):
                by_detector = dict(zip(self.detectors, snr.tolist(), strict=True))
                truth = Truth(template, source, gps_ns + round(source.time * NANOSECONDS), by_detector)
                return self._deliver(rng, replace(event, trigger=trigger)), truth
        raise InputError("Almost no source of this population is detected. Narrow its ranges.")

    def _inject(
        self,
        rng: np.random.Generator,
        template: Template,
        source: Source,
        gps_ns: int,
        errors: CalibrationErrors,
    ) -> Event:
        strain = self.background.draw(rng, gps_ns, signal_seconds(template))
        rate, count = self.background.rate, len(strain[self.detectors[0]].samples)
        frequencies = signal_frequencies(template, rate, count / rate, after=0)
        signals = detector_signals(template, source, self.detectors, gps_ns, frequencies, errors)
        for name, signal in zip(self.detectors, signals, strict=True):
            added = to_samples(signal, rate, (gps_ns - strain[name].start_ns) / NANOSECONDS, count)
            strain[name] = replace(strain[name], samples=strain[name].samples + added)
        return Event(Trigger(gps_ns, template), strain, self.background.spectra)

    def _deliver(self, rng: np.random.Generator, event: Event) -> Event:
        """Swap the true spectra for estimates, if the search makes them."""
        if self.search.psd_seconds is None:
            return event
        rate = self.background.rate
        count = round(self.search.psd_seconds * rate)
        spectra = {
            name: noise.estimate_spectrum(noise.gaussian_noise(true, count, rate, rng), rate)
            for name, true in event.spectra.items()
        }
        return replace(event, spectra=spectra)
