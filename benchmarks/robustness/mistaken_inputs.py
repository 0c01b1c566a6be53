"""What users get wrong. Each mistake takes a sound case and a generator, and draws its own size."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.signal import butter, sosfiltfilt

from fastsky import Event
from fastsky.core.event import NANOSECONDS, Spectrum, Strain

Random = np.random.Generator


@dataclass(frozen=True)
class Case:
    event: Event
    distance: float  # the mean of the clean map, Mpc
    prior: dict[str, float] = field(default_factory=dict)

    def changed(self, **changes: Any) -> "Case":
        return replace(self, event=replace(self.event, **changes))

    def with_template(self, **changes: Any) -> "Case":
        trigger = self.event.trigger
        return self.changed(trigger=replace(trigger, template=replace(trigger.template, **changes)))

    def with_samples(self, treat: Callable[[str, Strain], np.ndarray], only: str | None = None) -> "Case":
        strain = self.event.strain
        treated = {name: replace(strain[name], samples=treat(name, strain[name])) for name in strain}
        return self.changed(strain=strain | {only: treated[only]} if only else treated)

    def with_psds(self, treat: Callable[[np.ndarray], np.ndarray], only: str | None = None) -> "Case":
        spectra = self.event.spectra
        names = [only] if only else spectra
        treated = {name: Spectrum(spectra[name].frequencies, treat(spectra[name].values)) for name in names}
        return self.changed(spectra=spectra | treated)

    def detector(self, rng: Random) -> str:
        return str(rng.choice(sorted(self.event.strain)))

    def seconds(self, strain: Strain) -> np.ndarray:
        """Of each sample from the trigger."""
        start = (strain.start_ns - self.event.trigger.gps_ns) / NANOSECONDS
        return start + np.arange(len(strain.samples)) / strain.rate

    def noise(self, name: str) -> np.ndarray:
        """The PSD at the frequencies of the strain's transform, and infinite outside the band."""
        strain, spectrum = self.event.strain[name], self.event.spectra[name]
        frequencies = np.fft.rfftfreq(len(strain.samples), 1 / strain.rate)
        noise = np.interp(frequencies, spectrum.frequencies, spectrum.values, 0, 0)
        return np.where((noise > 0) & (frequencies > 18) & (frequencies < 0.4 * strain.rate), noise, np.inf)


def spread(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def either_way(rng: Random, size: float) -> float:
    return size * float(rng.choice([-1, 1]))


def late(case: Case, seconds: float) -> Case:
    trigger = case.event.trigger
    return case.changed(trigger=replace(trigger, gps_ns=trigger.gps_ns + round(seconds * NANOSECONDS)))


def heavier(case: Case, factor: float) -> Case:
    template = case.event.trigger.template
    return case.with_template(mass1=template.mass1 * factor, mass2=template.mass2 * factor)


def source_frame(case: Case, rng: Random) -> Case:
    """The redshift is that of the source's own distance, roughly, give or take a factor of two."""
    redshift = np.log1p(case.distance / 4400) * spread(rng, 0.5, 2)
    return heavier(case, 1 / (1 + redshift)).with_template(spin1z=0.0, spin2z=0.0)


def redshifted_twice(case: Case, rng: Random) -> Case:
    return heavier(case, 1 + np.log1p(case.distance / 4400) * spread(rng, 0.5, 2))


def wrong_spins(case: Case, rng: Random) -> Case:
    return case.with_template(spin1z=rng.uniform(-0.9, 0.9), spin2z=rng.uniform(-0.9, 0.9))


def band_passed(case: Case, rng: Random) -> Case:
    order, low, high = int(rng.choice([2, 4, 8])), spread(rng, 20, 60), spread(rng, 200, 420)
    return case.with_samples(
        lambda _, strain: sosfiltfilt(
            butter(order, [low, high], "band", fs=strain.rate, output="sos"), strain.samples
        )
    )


def zeroed(case: Case, rng: Random) -> Case:
    centre, half = -spread(rng, 0.05, 3), spread(rng, 0.02, 0.5)
    taper = rng.choice([1e-9, spread(rng, 0.03, 0.5)], p=[0.25, 0.75])

    def gate(_: str, strain: Strain) -> np.ndarray:
        outside = (np.abs(case.seconds(strain) - centre) - half) / taper
        return strain.samples * np.sin(np.pi / 2 * np.clip(outside, 0, 1)) ** 2

    return case.with_samples(gate, case.detector(rng))


def scaled(case: Case, factor: float) -> Case:
    return case.with_samples(lambda _, strain: strain.samples * factor)


def whitened(case: Case, rng: Random) -> Case:
    def whiten(name: str, strain: Strain) -> np.ndarray:
        spectrum = np.fft.rfft(strain.samples) / np.sqrt(case.noise(name) * strain.rate / 2)
        return np.fft.irfft(spectrum, len(strain.samples))

    treated = case.with_samples(whiten)
    return treated if rng.random() < 0.5 else treated.changed(spectra={})


def glitch(case: Case, rng: Random) -> Case:
    """A sine-Gaussian of SNR 6 to 300 that was left in, up to a second and a half from the merger."""
    centre, snr = either_way(rng, spread(rng, 0.02, 1.5)), spread(rng, 6, 300)
    frequency, cycles = spread(rng, 40, 250), spread(rng, 0.5, 4)

    def add(name: str, strain: Strain) -> np.ndarray:
        turns = (case.seconds(strain) - centre) * frequency
        shape = np.exp(-np.minimum((turns / cycles) ** 2, 200)) * np.sin(2 * np.pi * turns)
        power = 4 * np.sum(np.abs(np.fft.rfft(shape)) ** 2 / case.noise(name)) / (strain.rate * len(shape))
        return strain.samples + shape * snr / np.sqrt(power)

    return case.with_samples(add, case.detector(rng))


def wrong_rate(case: Case, rng: Random) -> Case:
    factor = float(rng.choice([0.5, 2, 4, 1000 / 1024]))
    strain = {name: replace(each, rate=each.rate * factor) for name, each in case.event.strain.items()}
    return case.changed(strain=strain)


def exchanged(values: dict, rng: Random) -> dict:
    one, other = rng.choice(sorted(values), 2, replace=False).tolist()
    return values | {one: values[other], other: values[one]}


def distance_limit(case: Case, rng: Random) -> Case:
    factor = spread(rng, 1, 4)
    if rng.random() < 0.7:
        return replace(case, prior={"max_distance": case.distance / factor})
    return replace(case, prior={"min_distance": case.distance * factor**0.5})


def wrong_clock(case: Case, rng: Random) -> Case:
    name, strain = case.detector(rng), case.event.strain
    start_ns = strain[name].start_ns + round(either_way(rng, spread(rng, 1e-3, 1)) * NANOSECONDS)
    return case.changed(strain=strain | {name: replace(strain[name], start_ns=start_ns)})


def wrong_names(case: Case, rng: Random) -> Case:
    names = exchanged({name: name for name in case.event.strain}, rng)
    return case.changed(
        strain={name: case.event.strain[other] for name, other in names.items()},
        spectra={name: case.event.spectra[other] for name, other in names.items()},
    )


Mistake = Callable[[Case, Random], Case]
NEAR_TIME = "Time off by up to 0.5 s"
REVEALED: dict[str, Mistake] = {
    NEAR_TIME: lambda case, rng: late(case, either_way(rng, spread(rng, 0.03, 0.5))),
    "Time off by 0.5 to 18 s": lambda case, rng: late(case, either_way(rng, spread(rng, 0.5, 18))),
    "Source-frame masses, no spins": source_frame,
    "Masses redshifted twice": redshifted_twice,
    "Wrong spins": wrong_spins,
    "Band-passed, PSD estimated": lambda case, rng: band_passed(case, rng).changed(spectra={}),
    "Band-passed, PSD of the raw strain": band_passed,
    "A stretch zeroed": zeroed,
    "A glitch left in": glitch,
    "Strain scaled": lambda case, rng: scaled(case, 2 ** either_way(rng, spread(rng, 0.2, 80))),
    "Strain whitened": whitened,
    "Wrong sample rate": wrong_rate,
    "PSD in single precision": lambda case, _: case.with_psds(lambda psd: psd.astype("f4").astype(float)),
    "One PSD scaled": lambda case, rng: case.with_psds(
        lambda psd: psd * 2 ** either_way(rng, spread(rng, 0.2, 4)), case.detector(rng)
    ),
    "PSDs exchanged": lambda case, rng: case.changed(spectra=exchanged(dict(case.event.spectra), rng)),
    "Distance limit too tight": distance_limit,
}
# The result is often just what another source would give, so that nothing in the data can reveal these.
HIDDEN: dict[str, Mistake] = {
    "One detector's sign": lambda case, rng: case.with_samples(
        lambda _, strain: -strain.samples, case.detector(rng)
    ),
    "One detector's clock": wrong_clock,
    "Detectors' names exchanged": wrong_names,
    "Strain scaled, PSD estimated": lambda case, rng: scaled(
        case, 2 ** either_way(rng, spread(rng, 0.2, 80))
    ).changed(spectra={}),
}
