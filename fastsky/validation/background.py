"""The noise that a campaign's signals are added to: Gaussian, or recorded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from fastsky.conditioning.spectrum import without_roll_off
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Spectrum, Strain
from fastsky.io.spectra.psd import read_spectra
from fastsky.io.strain.read import read_strain
from fastsky.io.triggers.read import read_triggers
from fastsky.simulation import noise
from fastsky.simulation.population import Observatories
from fastsky.waveforms.generate import duration

_AFTER = 4  # seconds of data after the merger
_RECORDED = 32  # seconds of a recording used on each side of its event, at most
_BEFORE = 2  # seconds of data before the signal starts
_DEAF = 1e-36  # 1/Hz


@dataclass(frozen=True)
class GaussianBackground:
    spectra: Mapping[str, Spectrum]
    rate: float

    @classmethod
    def of(cls, network: Observatories) -> Self:
        rate = network.sample_rate
        return cls({name: noise.noise_curve(curve, rate) for name, curve in network.curves.items()}, rate)

    def draw(self, rng: np.random.Generator, gps_ns: int, signal_seconds: float) -> dict[str, Strain]:
        """Noise that can hold a signal of this length which merges at gps_ns."""
        seconds = 2 ** math.ceil(math.log2(_BEFORE + signal_seconds + _AFTER))
        start_ns = gps_ns - (seconds - _AFTER) * NANOSECONDS
        return {
            name: Strain(
                noise.gaussian_noise(psd, round(seconds * self.rate), self.rate, rng), start_ns, self.rate
            )
            for name, psd in self.spectra.items()
        }


@dataclass(frozen=True)
class RecordedBackground:
    """The data around a real event. Sliding each detector by its own amount gives many noise realisations."""

    event: Event

    @classmethod
    def read(cls, folder: Path) -> Self:
        """From trigger.json, with a strain file and an IFO-psd.txt for each detector."""
        trigger = read_triggers(folder / "trigger.json")
        found = trigger.trigger(trigger.select(None))
        span = found.gps_ns - _RECORDED * NANOSECONDS, found.gps_ns + _RECORDED * NANOSECONDS
        files = sorted([*folder.glob("*.hdf5"), *folder.glob("*.gwf")])
        strain = read_strain(files or [folder / "*.hdf5"], span, found.gps_ns)
        if len({(each.rate, len(each.samples)) for each in strain.values()}) > 1 or not all(
            np.isfinite(each.samples).all() for each in strain.values()
        ):
            raise InputError(f"The strain in {folder} must have no gaps, and one sample rate and length.")
        spectra = read_spectra([f"{name}:{folder / name}-psd.txt" for name in strain], (), strain)
        return cls(Event(found, strain, {name: _deaf_in_stop_bands(spectra[name]) for name in strain}))

    @property
    def spectra(self) -> Mapping[str, Spectrum]:
        return self.event.spectra

    @property
    def rate(self) -> float:
        return next(iter(self.event.strain.values())).rate

    def draw(self, rng: np.random.Generator, gps_ns: int, signal_seconds: float) -> dict[str, Strain]:
        """The recording, with its clock moved so that a signal merging at gps_ns misses the real one."""
        moved = {}
        for name, strain in self.event.strain.items():
            real = (self.event.trigger.gps_ns - strain.start_ns) / NANOSECONDS
            times = np.arange(_BEFORE + signal_seconds, len(strain.samples) / strain.rate - _AFTER, 0.001)
            clear = (times < real - duration(self.event.trigger.template) - 1) | (
                times > real + signal_seconds + 1
            )
            if not clear.any():
                raise InputError(
                    f"{strain.source} has no room for a {signal_seconds:.0f} s signal beside its own event. "
                    "Raise f_low or the masses."
                )
            moved[name] = replace(strain, start_ns=gps_ns - round(rng.choice(times[clear]) * NANOSECONDS))
        return moved


def _deaf_in_stop_bands(spectrum: Spectrum) -> Spectrum:
    """A PSD of filtered data falls away outside the passband, where an injection would be boundless."""
    low, high = without_roll_off(spectrum)
    stopped = (spectrum.frequencies < low) | (spectrum.frequencies > high)
    return replace(spectrum, values=np.where(stopped, _DEAF, spectrum.values))


Background = GaussianBackground | RecordedBackground
