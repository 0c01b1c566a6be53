"""Glitches of the kinds that the detectors have. None is one of the wavelets that are fitted to them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event
from fastsky.simulation.injection import band_weights, optimal_snr

KINDS = ("blip", "tomte", "double-blip", "burst", "arch")


@dataclass(frozen=True)
class Transient:
    detector: str
    kind: str = "blip"
    time: float = 0.0  # of its middle, seconds from the trigger
    snr: float = 20.0  # over the template's band

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"There is no glitch of the kind {self.kind!r}. Choose from {', '.join(KINDS)}.")
        if not (0 < self.snr <= 1e6 and abs(self.time) < 1e4):
            raise InputError(
                f"A glitch needs an SNR from 0 to a million, not {self.snr:g}, and a time in the data."
            )

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            detector, kind, time, snr = text.split(":")
            numbers = float(time), float(snr)
        except ValueError:
            raise InputError(
                f"--glitch {text} must be IFO:KIND:SECONDS:SNR, such as L1:blip:-0.1:25."
            ) from None
        return cls(detector.upper(), kind.lower(), *numbers)

    def added_to(self, event: Event, rng: np.random.Generator) -> Event:
        """The generator draws its frequency, length and phase."""
        if self.detector not in event.strain:
            raise InputError(f"A glitch names {self.detector}, which is not among the detectors.")
        strain = event.strain[self.detector]
        start = (strain.start_ns - event.trigger.gps_ns) / NANOSECONDS - self.time
        times = start + np.arange(len(strain.samples)) / strain.rate
        if not times[0] < 0 < times[-1]:
            raise InputError(f"The glitch at {self.time:g} s from the trigger lies outside the strain.")
        shape, frequencies = _shape(self.kind, times, rng), np.fft.rfftfreq(len(times), 1 / strain.rate)
        weights = band_weights(event.trigger.template, [event.spectra[self.detector]], frequencies)[0]
        shape *= self.snr / float(optimal_snr(np.fft.rfft(shape) / strain.rate, weights))
        return replace(
            event, strain={**event.strain, self.detector: replace(strain, samples=strain.samples + shape)}
        )


@dataclass(frozen=True)
class Glitches:
    """One for each event of a campaign, in any one of its detectors."""

    snr: tuple[float, float] = (8.0, 100.0)  # uniform in its logarithm
    within: float = 0.25  # seconds of the trigger
    close: float = 1 / 3  # the share that lies within `close_within` instead
    close_within: float = 0.04
    kinds: tuple[str, ...] = KINDS

    def __post_init__(self) -> None:
        if not (
            self.kinds
            and 0 < self.snr[0] <= self.snr[1]
            and 0 <= self.close_within <= self.within
            and 0 <= self.close <= 1
        ):
            raise InputError(
                "[glitches] needs a kind, a rising snr, close from 0 to 1, and close_within <= within."
            )
        for kind in self.kinds:
            Transient("", kind, self.within, self.snr[1])

    def draw(self, detectors: tuple[str, ...], rng: np.random.Generator) -> Transient:
        reach = (0, self.close_within) if rng.random() < self.close else (self.close_within, self.within)
        time, snr = rng.choice([-1, 1]) * rng.uniform(*reach), np.exp(rng.uniform(*np.log(self.snr)))
        return Transient(str(rng.choice(detectors)), str(rng.choice(self.kinds)), float(time), float(snr))


def _shape(kind: str, times: Reals, rng: np.random.Generator) -> Reals:
    frequencies = np.fft.rfftfreq(len(times), times[1] - times[0])

    def from_spectrum(size: Reals, delay: Reals | float = 0.0) -> Reals:
        turns = rng.random() - frequencies * (delay - times[0])
        return np.fft.irfft(size * np.exp(2j * np.pi * turns), len(times))

    def pulse(peak: float, power: float, delay: Reals | float = 0.0) -> Reals:
        """Its spectrum rises as a power of frequency, and falls exponentially."""
        return from_spectrum((frequencies / peak) ** power * np.exp(-power * frequencies / peak), delay)

    def window(length: float) -> Reals:
        return np.cos(np.pi * np.clip(times / length, -0.5, 0.5)) ** 2

    if kind == "blip":
        return pulse(rng.uniform(50, 160), rng.uniform(1.5, 4))
    if kind == "tomte":  # lower, and its lowest frequencies lag
        return pulse(rng.uniform(22, 45), rng.uniform(3, 6), rng.uniform(0, 0.4) / (frequencies + 10))
    if kind == "double-blip":
        apart, peak = rng.uniform(0.01, 0.05), rng.uniform(50, 160)
        return pulse(peak, 3, -apart) + rng.uniform(0.4, 1) * pulse(peak, 2, apart)
    if kind == "burst":
        middle, noise = rng.uniform(50, 220), np.fft.rfft(rng.standard_normal(len(times)))
        passed = np.abs(frequencies / middle - 1) < rng.uniform(0.2, 0.5)
        return np.fft.irfft(noise * passed, len(times)) * window(rng.uniform(0.03, 0.15))
    length, top = rng.uniform(0.8, 2), rng.uniform(32, 55)  # the fringe frequency of a swinging mirror
    phase = 2 * top * length * np.sin(np.pi * times / length) + 2 * np.pi * rng.random()
    return np.cos(phase) * window(length)
