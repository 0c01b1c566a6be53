"""A source's signal in each detector.

Everything here comes straight from LAL, and nothing from fastsky's own geometry or likelihood, so that an
injection is an independent check of them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import lal
import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import lal_time, site
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.dsp.band import Band
from fastsky.waveforms.generate import duration, from_lal

# By detector, the factor (1 + dA) exp(i dphi) that multiplies the signal, as a function of frequency in Hz.
CalibrationErrors = Mapping[str, Callable[[Reals], Complexes]]

_ONSET = 0.85  # the signal fades in between this share of f_low and f_low


@dataclass(frozen=True)
class Source:
    """The extrinsic parameters. Angles are in radians."""

    ra: float
    dec: float
    psi: float
    inclination: float
    phase: float
    distance: float  # Mpc
    time: float = 0.0  # at the geocentre, seconds from the nominal GPS time

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not math.isfinite(value):
                raise InputError(f"The source's {name} = {value} must be finite.")
        if abs(self.dec) > math.pi / 2:
            raise InputError(f"dec = {self.dec:g} must lie between -pi/2 and pi/2. Give angles in radians.")
        if self.distance <= 0:
            raise InputError(f"distance = {self.distance:g} Mpc must be above 0.")

    @classmethod
    def draw(cls, rng: np.random.Generator, max_distance: float) -> Self:
        """From the default prior: isotropic, uniform in volume, and within 10 ms of the nominal time."""
        ra, sin_dec, psi, cos_inclination, phase, volume, time = rng.random(7).tolist()
        return cls(
            ra=2 * math.pi * ra,
            dec=math.asin(2 * sin_dec - 1),
            psi=math.pi * psi,
            inclination=math.acos(2 * cos_inclination - 1),
            phase=2 * math.pi * phase,
            distance=max_distance * (1 - volume) ** (1 / 3),
            time=0.02 * (time - 0.5),
        )


def responses(source: Source, detectors: Sequence[str], gps_ns: int) -> Reals:
    """F+, Fx and the arrival time in seconds from gps_ns: (detector, 3)."""
    gps = lal_time(gps_ns) + source.time
    sidereal = lal.GreenwichMeanSiderealTime(gps)
    return np.array([
        (
            *lal.ComputeDetAMResponse(place.response, source.ra, source.dec, source.psi, sidereal),
            source.time + lal.TimeDelayFromEarthCenter(place.location, source.ra, source.dec, gps),
        )
        for place in map(site, detectors)
    ])  # fmt: skip


def polarisations(
    template: Template, frequencies: Reals, inclination: float = 0.0, phase: float = 0.0
) -> Complexes:
    """h+ and hx at 1 Mpc, on evenly spaced frequencies that start at 0: (2, frequency)."""
    onset, band = _ONSET * template.f_low, Band(frequencies[1], 0, len(frequencies))
    try:
        both = from_lal(template, band, (onset, frequencies[-1]), inclination, phase)
    except RuntimeError:
        raise InputError(
            f"{template.waveform} gives no waveform for masses {template.mass1:g} and {template.mass2:g} "
            f"with these spins above {onset:g} Hz. Check them, or change f_low or the approximant."
        ) from None
    # A sharp edge in frequency would ring through the whole time series.
    below = frequencies[frequencies < template.f_low]
    both[:, : len(below)] *= (
        np.sin(np.pi / 2 * np.clip((below - onset) / (template.f_low - onset), 0, 1)) ** 2
    )
    return both


def detector_signals(
    template: Template,
    source: Source,
    detectors: Sequence[str],
    gps_ns: int,
    frequencies: Reals,
    calibration: CalibrationErrors | None = None,
) -> Complexes:
    """h(f) with gps_ns as time zero, on evenly spaced frequencies that start at 0: (detector, frequency)."""
    response = responses(source, detectors, gps_ns)
    both = polarisations(template, frequencies, source.inclination, source.phase) / source.distance
    signals = (response[:, :2] @ both) * np.exp(-2j * np.pi * np.outer(response[:, 2], frequencies))
    for row, name in zip(signals, detectors, strict=True):
        if calibration and name in calibration:
            row[1:] *= calibration[name](frequencies[1:])
    return signals


def signal_seconds(template: Template) -> float:
    """An upper bound on how long before the merger the simulated signal starts."""
    # The m = 4 harmonic enters the band while the dominant one is still at half that frequency.
    return duration(template, _ONSET * template.f_low / (2 if "HM" in template.waveform else 1))


def to_samples(signals: Complexes, rate: float, before: float, count: int) -> Reals:
    """Signals from 0 Hz to Nyquist as `count` samples that start `before` seconds ahead of time zero."""
    frequencies = np.linspace(0, rate / 2, signals.shape[-1])
    whole = np.fft.irfft(signals * np.exp(-2j * np.pi * frequencies * before)) * rate
    return whole[..., :count]
