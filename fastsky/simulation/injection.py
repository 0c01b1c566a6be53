"""One simulated event in memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import require_sites
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Spectrum, Strain, Template, Trigger
from fastsky.simulation import noise
from fastsky.simulation.signal import CalibrationErrors, Source, detector_signals, signal_seconds, to_samples

DEFAULT_GPS_NS = 1_400_000_000_250_000_000
DEFAULT_SNR = 15.0
_MAX_SAMPLES = 2**26  # per detector: half a gigabyte


@dataclass(frozen=True)
class Truth:
    """What was injected."""

    template: Template
    source: Source
    geocent_ns: int
    snr: Mapping[str, float]  # each detector's optimal SNR over the template's band

    @property
    def network_snr(self) -> float:
        return math.hypot(*self.snr.values())


def band_weights(template: Template, spectra: Sequence[Spectrum], frequencies: Reals) -> Reals:
    """4 df / S inside the template's band and 0 outside: (detector, frequency)."""
    inside = (frequencies >= template.f_low) & (frequencies <= (template.f_high or math.inf))
    return np.array([4 * frequencies[1] * inside / noise.spectrum_at(each, frequencies) for each in spectra])


def optimal_snr(signals: Complexes, weights: Reals) -> Reals:
    """sqrt((h|h)) along the last axis."""
    return np.sqrt(np.sum(weights * np.abs(signals) ** 2, axis=-1))


def signal_frequencies(template: Template, rate: float, seconds: float, after: float) -> Reals:
    """A grid from 0 Hz to Nyquist that spans the signal and `seconds` of data ending `after` the merger."""
    count = 2 ** math.ceil(math.log2(max(seconds, signal_seconds(template) + after + 1) * rate))
    if count > _MAX_SAMPLES:
        raise InputError(
            f"The simulation needs {count / rate:.0f} s at {rate:g} Hz, which is too much. "
            "Raise f_low, or lower the duration or the sample rate."
        )
    return np.fft.rfftfreq(count, 1 / rate)


def simulate(
    template: Template,
    detectors: Sequence[str] = ("H1", "L1", "V1"),
    *,
    snr: float | None = None,
    seed: int = 0,
    rate: float = 2048,
    noise_curve: str | Mapping[str, str] = noise.DEFAULT_CURVE,
    zero_noise: bool = False,
    calibration: CalibrationErrors | None = None,
    gps_ns: int = DEFAULT_GPS_NS,
    duration: int | None = None,
    **fixed: float,
) -> tuple[Event, Truth]:
    """Add a signal to Gaussian noise. The event's trigger holds the true template, at gps_ns.

    Parameters
    ----------
    template
        The source's masses, spins and waveform.
    detectors
        The network.
    snr
        The network's optimal SNR, which sets the distance unless that is fixed. By default it is 15.
    seed
        Draws the noise, and each parameter of the source that is not fixed.
    rate
        Samples per second.
    noise_curve
        One of LALSimulation's, by what follows SimNoisePSD in its name; or one for each detector.
    zero_noise
        Leave the noise out.
    calibration
        By detector, a function of frequency that gives the factor on the signal.
    gps_ns
        The trigger's GPS time, in whole nanoseconds.
    duration
        Seconds of strain, at least 16 by default. It starts on a whole second, and its last 3 to 4 seconds
        follow the trigger.
    **fixed
        Any of ra, dec, psi, inclination and phase in radians, distance in Mpc, and time in seconds.

    Returns
    -------
    event : Event
        The strain, the true PSDs and the trigger, ready for `localize`.
    truth : Truth
        The `source`'s position, time and orientation, the `template`, and each detector's optimal `snr`.

    Raises
    ------
    InputError
        If a detector is unknown, or a value is impossible.
    """
    require_sites(detectors)
    if not (2.5 * template.f_low <= rate <= 65536 and rate == int(rate)):
        raise InputError(f"A sample rate of {rate:g} Hz must be whole, from 2.5 times f_low to 65536 Hz.")
    if snr is not None and ("distance" in fixed or not 0 < snr < math.inf):
        raise InputError(f"snr = {snr:g} must be above 0, and cannot be given together with a distance.")
    if duration is None:
        duration = max(16, 2 ** math.ceil(math.log2(signal_seconds(template) + 8)))
    if duration < 5:
        raise InputError(f"duration = {duration} s must be at least 5.")
    start_ns = (gps_ns // NANOSECONDS + 4 - duration) * NANOSECONDS
    curves = dict.fromkeys(detectors, noise_curve) if isinstance(noise_curve, str) else noise_curve
    spectra = [noise.noise_curve(curves.get(name, noise.DEFAULT_CURVE), rate) for name in detectors]

    source = replace(Source.draw(np.random.default_rng(seed), 1000.0), **fixed)
    frequencies = signal_frequencies(template, rate, duration, after=4)
    signals = detector_signals(template, source, detectors, gps_ns, frequencies, calibration)
    snrs = optimal_snr(signals, band_weights(template, spectra, frequencies))
    if not snrs.any():
        raise InputError(
            f"The signal has no power above f_low = {template.f_low:g} Hz. Lower it or the masses."
        )
    if "distance" not in fixed:
        gain = (snr or DEFAULT_SNR) / math.hypot(*snrs)
        source, signals, snrs = replace(source, distance=source.distance / gain), signals * gain, snrs * gain

    count = round(duration * rate)
    strain = {}
    before = (gps_ns - start_ns) / NANOSECONDS
    for name, spectrum, samples in zip(
        detectors, spectra, to_samples(signals, rate, before, count), strict=True
    ):
        if not zero_noise:
            # Seeded by name, so that a detector has the same noise in any network.
            rng = np.random.default_rng([seed, *name.encode()])
            samples = samples + noise.gaussian_noise(spectrum, count, rate, rng)
        strain[name] = Strain(samples, start_ns, float(rate), f"simulated {name}")
    event = Event(Trigger(gps_ns, template), strain, dict(zip(detectors, spectra, strict=True)))
    geocent_ns = gps_ns + round(source.time * NANOSECONDS)
    return event, Truth(template, source, geocent_ns, dict(zip(detectors, snrs.tolist(), strict=True)))
