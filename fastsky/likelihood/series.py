"""Overlaps from a search's own SNR series, for triggers that come without strain."""

import math
from collections.abc import Mapping
from dataclasses import replace

import lalsimulation as lalsim
import numpy as np

from fastsky.conditioning.arrivals import (
    CLEAR_SNR,
    Peak,
    check_delays,
    check_network,
    find_peak,
    light_travel_times,
)
from fastsky.conditioning.rotation import check_rotation
from fastsky.conditioning.spectrum import inner_product_weights, usable_band
from fastsky.core.arrays import Complexes, Reals, median
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Single, Template
from fastsky.core.notices import warn
from fastsky.core.records import record
from fastsky.dsp.band import Band, common_band, phasors
from fastsky.dsp.resample import PASSBAND, resample
from fastsky.dsp.timegrid import SignalSpectrum, TimeGrid, fit_window
from fastsky.dsp.zoom import Zoom
from fastsky.likelihood.overlaps import Overlaps, require_power
from fastsky.settings import Settings
from fastsky.waveforms import chirp
from fastsky.waveforms.generate import aligned, face_on, look_up
from fastsky.waveforms.power import circular_power

_PERIOD = 8.0  # seconds: only |h|^2 / S is needed, and an eighth of a hertz resolves it
_LOUDEST = 1e4  # an SNR above this is a series in other units


@record
class Filter:
    """The template in one detector's noise."""

    band: Band
    power: Reals  # 4 df |h0|^2 / S: (frequency,)

    @property
    def bandwidth(self) -> float:
        """The standard deviation of angular frequency, rad/s."""
        return SignalSpectrum.of(self.band.frequencies, self.power[None]).bandwidth

    def autocorrelation(self, centre: float, grid: TimeGrid) -> Complexes:
        """z(t) of a noise-free signal of SNR 1 that arrives at this time: (time,)."""
        series = Zoom(self.band, grid)(self.power * phasors(self.band, -centre)) / self.power.sum()
        return series * (np.abs(grid.times - centre) < _PERIOD / 2)

    def carrier(self, step: float) -> float:
        """The mean frequency in Hz, moved if need be so that the passband at this step holds the most."""
        frequencies = self.band.frequencies
        reach = PASSBAND / step
        mean = float(frequencies @ self.power / self.power.sum())
        return min(max(mean, float(frequencies[self.power > 0][-1]) - reach), float(frequencies[0]) + reach)


@record
class _Measured:
    """A search's z(t), without any padding. Times are in seconds from the trigger."""

    values: Complexes  # (time,)
    grid: TimeGrid
    filter: Filter

    def near(self, window: tuple[float, float]) -> Peak | None:
        """The peak within the window, or None if the series misses it."""
        times = self.grid.times
        inside = (times >= window[0]) & (times <= window[1])
        return find_peak(times[inside], self.values[inside]) if np.count_nonzero(inside) > 1 else None

    def on(self, grid: TimeGrid) -> Complexes:
        carrier = self.filter.carrier(self.grid.step)
        return resample(self.values, self.grid.start, self.grid.step, carrier, grid.times)


@record
class _Rebuilt:
    """The z(t) that a search's peak implies, were there no noise away from it."""

    peak: Peak
    phase: float
    filter: Filter

    def near(self, window: tuple[float, float]) -> Peak | None:
        return self.peak if window[0] <= self.peak.time <= window[1] else None

    def on(self, grid: TimeGrid) -> Complexes:
        return self.peak.snr * np.exp(1j * self.phase) * self.filter.autocorrelation(self.peak.time, grid)


def overlaps_from_series(event: Event, settings: Settings) -> tuple[Overlaps, Template]:
    """The dominant mode's overlaps, and the template with the band that the spectra allow."""
    trigger = event.trigger
    if settings.conditioning.f_low:
        raise InputError(
            "One detector's own band needs the strain. Add --strain, or give --f-low no detector."
        )
    if settings.conditioning.gates:
        raise InputError(
            "A gate needs the strain, and only the trigger was given. Add --strain, or drop --gate."
        )
    singles = _usable_singles(trigger.singles)
    asked = _dominant_mode(trigger.template, event.as_bayestar)
    template, filters = template_filters(event, asked, tuple(singles))
    band = next(iter(filters.values())).band
    spectrum = SignalSpectrum.of(band.frequencies, np.array([each.power for each in filters.values()]))
    singles = _turning_forwards(singles, filters)
    sources = {
        name: _source(name, single, trigger.gps_ns, filters[name], spectrum)
        for name, single in singles.items()
    }

    search = TimeGrid.covering(spectrum.search_window(settings.prior.time_window), spectrum.step(10.0, 0.3))
    peaks = _peaks(sources, (search.start, float(search.times[-1])))
    names = tuple(peaks)
    check_network(names)
    coarse = np.array([sources[name].on(search) for name in names])
    window, snr = fit_window(coarse, search, spectrum.half_window(settings.prior.time_window))
    grid = TimeGrid.covering(window, spectrum.step(snr))
    check_rotation(template, band.frequencies, np.sum([filters[name].power for name in names], axis=0), snr)

    norms = np.array([filters[name].power.sum() for name in names])[:, None, None]
    series = np.array([sources[name].on(grid) for name in names])[:, None] * np.sqrt(norms)
    return Overlaps(trigger.gps_ns, names, series, norms.astype(complex), grid), template


def has_series(single: Single) -> bool:
    return (
        single.series is not None
        and 0 < single.series_step < math.inf
        and int(np.count_nonzero(single.series)) > 2
        and bool(np.isfinite(single.series).all())
    )


def _usable_singles(singles: Mapping[str, Single]) -> dict[str, Single]:
    usable, lacking = {}, {}
    for name, single in sorted(singles.items()):
        values = {"time": single.gps_ns, "SNR": single.snr or None, "phase": single.phase}
        missing = [key for key, value in values.items() if value is None or not math.isfinite(value)]
        if has_series(single) or not missing:
            usable[name] = single
        else:
            lacking[name] = f"no usable SNR series, and no {' or '.join(missing)} from which to rebuild one"
    if not usable:
        held = "; ".join(f"{name} has {what}" for name, what in lacking.items()) or "it holds no SNR series"
        raise InputError(
            f"The trigger cannot be localized without strain: {held}. Give strain with --strain."
        )
    for name, what in lacking.items():
        warn("detector-left-out", f"{name} is left out: the trigger gives it {what}.")
    return usable


def _turning_forwards(singles: dict[str, Single], filters: Mapping[str, Filter]) -> dict[str, Single]:
    """Conjugate every series and phase if the series turn backwards, as bayestar-realize-coincs's do.

    That only mirrors the inclination and leaves the map alone, but interpolation relies on the direction.
    """
    agreement = 0.0
    for name, single in singles.items():
        if single.series is not None and has_series(single):
            expected = filters[name].autocorrelation(0.0, TimeGrid(0.0, single.series_step, 2))[1]
            # At half a turn for each sample the two directions look alike.
            if expected.real > 0 or abs(expected.imag) > 0.2 * abs(expected):
                agreement += np.vdot(single.series[:-1], single.series[1:]).imag * expected.imag
    if agreement >= 0:
        return singles
    return {
        name: replace(
            single,
            series=None if single.series is None else single.series.conj(),
            phase=None if single.phase is None else -single.phase,
        )
        for name, single in singles.items()
    }


def _dominant_mode(template: Template, lenient: bool) -> Template:
    """The template, if one SNR series a detector can stand for it, or if only its amplitude is asked for."""
    spins = lalsim.SimInspiralGetSpinSupportFromApproximant(look_up(template.waveform)[0])
    precesses = template.precessing and template.approximant and spins == lalsim.SIM_INSPIRAL_PRECESSINGSPIN
    if precesses or chirp.highest_harmonic(template) > 2:
        lack = (
            f"{template.waveform} has {'precession' if precesses else 'higher harmonics'}, which SNR series "
            "do not hold"
        )
        if not lenient:
            raise InputError(f"{lack}. Add --strain, or use --approximant IMRPhenomXAS.")
        warn(
            "dominant-mode-only", f"{lack}, so it only sets the scale of distance. A full model needs strain."
        )
        return template
    if template.precessing:
        warn(
            "spins-ignored",
            "Precession needs the strain, so the template's in-plane spins are ignored. Add --strain.",
        )
    return aligned(template)


def template_filters(
    event: Event, asked: Template, names: tuple[str, ...]
) -> tuple[Template, dict[str, Filter]]:
    """The template with the band that the spectra allow, and its power in each of these detectors."""
    if missing := [name for name in names if name not in event.spectra]:
        raise InputError(
            f"There is no PSD for {', '.join(missing)}, and no strain from which to estimate one. "
            "Give --psd [IFO:]FILE, or --strain."
        )
    limits = {
        name: usable_band(name, event.spectra[name], asked, asked.f_low, chirp.top_frequency(asked))
        for name in names
    }
    f_low, f_high = min(low for low, _ in limits.values()), max(high for _, high in limits.values())
    template = replace(asked, f_low=f_low, f_high=f_high, f_ref=asked.reference_frequency)
    band = common_band(_PERIOD, f_low, f_high)
    square = circular_power(template, band) if event.as_bayestar else np.abs(face_on(template, band)) ** 2
    filters = {}
    for name in names:
        power = square * inner_product_weights(name, event.spectra[name], band, *limits[name])
        require_power([name], [power.sum()])
        filters[name] = Filter(band, power)
    return template, filters


def _source(
    name: str, single: Single, gps_ns: int, matched: Filter, spectrum: SignalSpectrum
) -> _Measured | _Rebuilt:
    series = single.series if has_series(single) else None
    loudest = (single.snr or 0.0) if series is None else float(np.abs(series).max())
    if not 0.1 < loudest < _LOUDEST:
        raise InputError(f"The trigger gives {name} an SNR of {loudest:.3g}. Check it, or use --strain.")
    if series is not None:
        first, last = np.flatnonzero(series)[[0, -1]].tolist()
        start = (single.series_start_ns - gps_ns) / NANOSECONDS + first * single.series_step
        grid = TimeGrid(start, single.series_step, last - first + 1)
        return _Measured(series[first : last + 1].astype(complex), grid, matched)
    time = ((single.gps_ns or 0) - gps_ns) / NANOSECONDS
    return _Rebuilt(Peak(time, loudest, 4 / (loudest * spectrum.bandwidth)), single.phase or 0.0, matched)


def _peaks(sources: Mapping[str, _Measured | _Rebuilt], window: tuple[float, float]) -> dict[str, Peak]:
    """The peak of each detector that has data near the trigger, with warnings where they do not add up."""
    found = {name: source.near(window) for name, source in sources.items()}
    peaks = {name: peak for name, peak in found.items() if peak is not None}
    where = f"within {window[1]:.2f} s of the trigger time"
    if not peaks:
        raise InputError(f"No detector's SNR series or peak lies {where}. Check the times in the trigger.")
    for name in sorted(found.keys() - peaks.keys()):
        warn(
            "detector-left-out",
            f"{name} is left out: its SNR series or peak is not {where}, so it cannot be the same signal.",
        )
    claimed = {name for name, source in sources.items() if isinstance(source, _Rebuilt)}
    if claimed:
        warn(
            "rebuilt-series",
            f"There is no usable SNR series for {', '.join(sorted(claimed))}, so one is rebuilt from each "
            "peak and the template's autocorrelation. The map is approximate; --strain gives the exact one.",
        )
    check_delays({name: peak for name, peak in peaks.items() if peak.snr > CLEAR_SNR or name in claimed})

    loudest = max(range(len(peaks)), key=[peak.snr for peak in peaks.values()].__getitem__)
    centre = list(peaks.values())[loudest].time
    for (name, peak), travel in zip(peaks.items(), light_travel_times(tuple(peaks))[loudest], strict=True):
        source = sources[name]
        if isinstance(source, _Measured):
            clear = peak.snr > CLEAR_SNR
            middle, reach = (peak.time, peak.width) if clear else (centre, 0.9 * travel)
            if clear or not _cut_around_noise(source, centre, 2 * reach):
                _check_coverage(name, source.grid, (middle - reach, middle + reach))
            _check_noise(name, source, peak)
    return peaks


def _cut_around_noise(source: _Measured, signal_time: float, length: float) -> bool:
    """Whether a quiet detector's series has this length, and is centred on its best peak near the signal.

    bayestar-realize-coincs cuts them so. The times that such a series lacks were searched and held nothing
    louder than that noise, so no clear signal is missed by taking them as silent.
    """
    times, size = source.grid.times, np.abs(source.values)
    middle, step = (times[0] + times[-1]) / 2, source.grid.step
    at_middle = np.abs(times - middle) < 1.6 * step  # padding may have been trimmed from one end
    between = (times - middle) * (times - signal_time) < 0
    return bool(times[-1] - times[0] >= length and size[at_middle].max() >= size[between].max(initial=0))


def _check_coverage(name: str, grid: TimeGrid, needed: tuple[float, float]) -> None:
    short = max(grid.start - needed[0], needed[1] - float(grid.times[-1]))
    if short > 1e-6:
        warn(
            "short-series",
            f"{name}'s SNR series stops {1e3 * short:.1f} ms short of the times at which the signal could "
            "have arrived, so part of the sky is wrongly ruled out. Use --strain, or a longer series.",
        )


def _check_noise(name: str, source: _Measured, peak: Peak) -> None:
    """Warn if, once the peak is taken out, what remains is far louder than unit noise."""
    values, grid = source.values, source.grid
    shape = source.filter.autocorrelation(peak.time, grid)
    residual = values - shape * np.vdot(shape, values) / np.vdot(shape, shape)
    level = float(median(np.abs(residual) ** 2)) / (2 * math.log(2))
    # A short series holds few independent samples, and a template that is a little off leaves some signal.
    if level > 10 + 0.02 * peak.snr**2:
        warn(
            "psd-mismatch",
            f"Away from its peak, {name}'s SNR series has variance {level:.0f}, not 1: the search's PSD did "
            "not fit the data, or there is a glitch. The map may be wrong.",
        )
