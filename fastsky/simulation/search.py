"""A plain matched filter, which turns simulated data into the trigger that a search would report."""

import math
from collections.abc import Iterable
from dataclasses import replace

import lal
import numpy as np

from fastsky.core.arrays import Complexes
from fastsky.core.detectors import site
from fastsky.core.event import NANOSECONDS, Event, Single, Template, Trigger
from fastsky.simulation.injection import band_weights, optimal_snr
from fastsky.simulation.signal import polarisations

_WINDOW = 0.1  # seconds on each side of the nominal time in which to look
_SLACK = 0.005  # seconds allowed beyond the light travel time between detectors
_SERIES = 0.08  # seconds of SNR series kept on each side of a peak
_TAPER = 1.0  # seconds


class MatchedFilter:
    """An event's strain, ready to be filtered. All its detectors must have one sample rate and length."""

    def __init__(self, event: Event, oversample: int = 1) -> None:
        self.event = event
        self.detectors = tuple(event.strain)
        first = event.strain[self.detectors[0]]
        count, edge = len(first.samples), round(_TAPER * first.rate)
        self.frequencies = np.fft.rfftfreq(count, 1 / first.rate)
        self.length, self.step = count * oversample, 1 / (first.rate * oversample)
        window = np.ones(count)
        window[:edge] = np.sin(np.linspace(0, np.pi / 2, edge)) ** 2
        window[-edge:] = window[:edge][::-1]
        spectra = [event.spectra[name] for name in self.detectors]
        self.weights = band_weights(event.trigger.template, spectra, self.frequencies)
        samples = np.array([each.samples for each in event.strain.values()])
        self.weighted = np.fft.rfft(samples * window) / first.rate * self.weights

    def _series(self, template: Template) -> Complexes:
        """z(t) from each detector's first sample on: (detector, time)."""
        from scipy.fft import ifft

        wave = polarisations(template, self.frequencies)[0]
        product = self.weighted * wave.conj() / optimal_snr(wave, self.weights)[:, None]
        return ifft(product.astype(np.complex64), self.length, norm="forward")

    def _single(self, name: str, series: Complexes, centre_ns: int, reach: float) -> Single:
        """The highest peak within `reach` seconds of centre_ns."""
        start_ns = self.event.strain[name].start_ns
        centre = (centre_ns - start_ns) / NANOSECONDS
        first, last = (round((centre + side * reach) / self.step) for side in (-1, 1))
        peak = first + int(np.argmax(np.abs(series[first : last + 1])))
        half = round(_SERIES / self.step)
        return Single(
            gps_ns=start_ns + round(peak * self.step * NANOSECONDS),
            snr=float(abs(series[peak])),
            phase=float(np.angle(series[peak])),
            series=series[peak - half : peak + half + 1].copy(),
            series_start_ns=start_ns + round((peak - half) * self.step * NANOSECONDS),
            series_step=self.step,
        )

    def trigger(self, template: Template) -> Trigger:
        """The loudest detector's peak, with the highest peak coincident with it in each of the others."""
        series = dict(zip(self.detectors, self._series(template), strict=True))
        peaks = {
            name: self._single(name, z, self.event.trigger.gps_ns, _WINDOW) for name, z in series.items()
        }
        loudest = max(peaks, key=lambda name: peaks[name].snr or 0)
        gps_ns = peaks[loudest].gps_ns or 0
        singles = {
            name: self._single(
                name, z, gps_ns, _SLACK + 1e-9 * lal.LightTravelTime(site(name), site(loudest))
            )
            for name, z in series.items()
        }
        return replace(self.event.trigger, gps_ns=gps_ns, template=template, singles=singles)

    def best_trigger(self, templates: Iterable[Template]) -> Trigger:
        return max(map(self.trigger, templates), key=observed_snr)


def observed_snr(trigger: Trigger) -> float:
    return math.hypot(*(single.snr or 0 for single in trigger.singles.values()))
