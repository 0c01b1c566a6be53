"""Ways to damage a simulated event, and to measure what conditioning makes of it."""

from dataclasses import replace

import numpy as np

from fastsky import read_event
from fastsky.conditioning.condition import condition
from fastsky.core.event import NANOSECONDS
from fastsky.core.notices import collect_warnings
from fastsky.dsp.timegrid import TimeGrid
from fastsky.likelihood.overlaps import precompute
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.waveforms.generate import face_on

GRID = TimeGrid(-0.06, 1e-4, 1201, (-0.03, 0.03))


def conditioned(event, **settings):
    """The conditioned data and the warnings, but for the one that every lone detector gets."""
    with collect_warnings() as warnings:
        data = condition(event, ConditioningSettings(**settings))
    return data, [text for text in warnings if not text.startswith("Only")]


def overlaps(data, grid=GRID):
    return precompute(data, face_on(data.template, data.band)[None], grid)


def snr_series(event, **settings):
    return overlaps(conditioned(event, **settings)[0]).snr_series


def times(event, name):
    strain = event.strain[name]
    start = (strain.start_ns - event.trigger.gps_ns) / NANOSECONDS
    return start + np.arange(len(strain.samples)) / strain.rate


def with_strain(event, name, **changes):
    return replace(event, strain={**event.strain, name: replace(event.strain[name], **changes)})


def with_spectrum(event, name, **changes):
    return replace(event, spectra={**event.spectra, name: replace(event.spectra[name], **changes)})


def with_template(event, **changes):
    return replace(event, trigger=replace(event.trigger, template=replace(event.trigger.template, **changes)))


def late(event, seconds):
    gps_ns = event.trigger.gps_ns + round(seconds * NANOSECONDS)
    return replace(event, trigger=replace(event.trigger, gps_ns=gps_ns))


def added(event, name, samples):
    return with_strain(event, name, samples=event.strain[name].samples + samples)


def filled(event, name, start, end, value=np.nan):
    time = times(event, name)
    return with_strain(
        event, name, samples=np.where((time >= start) & (time < end), value, event.strain[name].samples)
    )


def cropped(event, start, end, names=None):
    for name in names or event.strain:
        strain = event.strain[name]
        first, last = np.searchsorted(times(event, name), [start, end]).tolist()
        start_ns = strain.start_ns + round(first * NANOSECONDS / strain.rate)
        event = with_strain(event, name, samples=strain.samples[first:last], start_ns=start_ns)
    return event


def with_glitch(event, name, time, snr, frequency=90.0, width=0.01):
    """Add a sine-Gaussian of this SNR, this many seconds from the trigger."""
    offset, rate, spectrum = times(event, name) - time, event.strain[name].rate, event.spectra[name]
    shape = np.exp(-((offset / width) ** 2)) * np.cos(2 * np.pi * frequency * offset)
    frequencies = np.fft.rfftfreq(len(offset), 1 / rate)
    noise = np.interp(frequencies, spectrum.frequencies, spectrum.values)
    power = np.abs(np.fft.rfft(shape) / rate) ** 2 / noise
    return added(event, name, shape * snr / np.sqrt(4 * frequencies[1] * power[frequencies > 20].sum()))


def real_event(shared, name, psd=True, **options):
    folder = shared / "cases" / name
    spectra = [f"{path.name[:2]}:{path}" for path in folder.glob("*-psd.txt")] if psd else []
    return read_event(folder / "trigger.json", [str(folder / "*.hdf5")], spectra, **options)
