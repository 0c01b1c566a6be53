"""Which samples of each detector are analysed, and which frequencies of the template they hold."""

import math

import numpy as np

from fastsky.core.arrays import Reals, runs
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Strain, Template, Trigger
from fastsky.core.gps import rough_gps
from fastsky.core.notices import log, warn
from fastsky.core.records import record
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.waveforms import chirp

LONGEST_SIGNAL = 2040.0  # seconds: f_low is raised to keep within it
_TAPER = 1.0  # seconds, where there is room
_SHORTEST_TAPER = 0.125
_HARMONIC_LEAD = 32.0  # seconds: what higher harmonics emit still earlier is too faint to matter
_DROPOUT = 1 / 16  # seconds of exact zeros that count as missing data

Hole = tuple[float, float]  # start and end, in seconds from the trigger


class UnusableError(Exception):
    """This detector has nothing to give, though others may. The message is a clause that says why."""


@record
class Segment:
    """An unbroken run of one detector's samples. Times are in seconds from the trigger."""

    samples: Reals  # (time,)
    start: float  # the true time of the first sample
    rate: float  # Hz
    tapers: tuple[float, float] = (0.0, 0.0)  # seconds at the start and the end, clear of the signal
    f_low: float = 0.0  # the template lies within the segment between these frequencies, Hz
    f_high: float = math.inf

    @property
    def end(self) -> float:
        return self.start + len(self.samples) / self.rate

    @property
    def untapered(self) -> tuple[float, float]:
        return self.start + self.tapers[0], self.end - self.tapers[1]

    @property
    def hard_edges(self) -> tuple[Hole, ...]:
        """Each taper that is too short to keep lines from leaking, with the time beyond it.

        Inpainting these lets the lines run on past the data and fade out there.
        """
        first, last = self.untapered
        edges = (self.start - _TAPER, first), (last, self.end + _TAPER)
        return tuple(edge for edge, taper in zip(edges, self.tapers, strict=True) if taper < 0.75 * _TAPER)

    @property
    def extent(self) -> float:
        """The seconds that a Fourier transform must span."""
        return self.end - self.start + (_TAPER + 0.125) * len(self.hard_edges)


def analysis_span(template: Template, settings: ConditioningSettings) -> tuple[float, float]:
    """The signal and its padding, in seconds from the trigger."""
    start = chirp.start_time(template, template.f_low)
    harmonic = chirp.start_time(template, 2 * template.f_low / chirp.highest_harmonic(template))
    end = chirp.end_time(template, chirp.top_frequency(template))
    return max(harmonic, start - _HARMONIC_LEAD, -LONGEST_SIGNAL) - settings.padding, end + settings.padding


def noise_span(template: Template, settings: ConditioningSettings) -> tuple[float, float]:
    """Where to look for `psd_duration` seconds of noise: before the trigger if they exist, else after it."""
    start, end = analysis_span(template, settings)
    return min(start, end - settings.psd_duration), end + settings.psd_duration / 4


def needed_span(trigger: Trigger, settings: ConditioningSettings, have_psd: bool) -> tuple[int, int]:
    """The GPS span worth reading, in nanoseconds. Less will often do."""
    start, end = (analysis_span if have_psd else noise_span)(trigger.template, settings)
    return trigger.gps_ns + math.floor(start * NANOSECONDS), trigger.gps_ns + math.ceil(end * NANOSECONDS)


def cut(strain: Strain, gps_ns: int, span: tuple[float, float]) -> Segment:
    """The whole samples within the span, with dropouts as NaN."""
    rate = float(round(strain.rate)) if math.isclose(strain.rate, round(strain.rate)) else strain.rate
    origin = (strain.start_ns - gps_ns) / NANOSECONDS
    first, last = (min(max(math.ceil((time - origin) * rate), 0), len(strain.samples)) for time in span)
    samples = np.asarray(strain.samples[first:last], float)
    return Segment(_without_dropouts(samples, rate), origin + first / rate, rate)


def _without_dropouts(samples: Reals, rate: float) -> Reals:
    """Zeros that cut abruptly into noise are missing data. Those around a noise-free injection are data."""
    zero = samples == 0
    if np.count_nonzero(zero) < _DROPOUT * rate or (zero[0] and zero[-1]):
        return samples
    typical = np.abs(samples[~zero & np.isfinite(samples)]).sum() / np.count_nonzero(~zero)
    samples = samples.copy()
    stretches = runs(zero)
    for first, last in stretches[stretches[:, 1] - stretches[:, 0] >= _DROPOUT * rate]:
        beside = np.concatenate([samples[max(first - 16, 0) : first], samples[last : last + 16]])
        if not np.abs(beside).max() < 0.01 * typical:
            samples[first:last] = np.nan
    return samples


def choose_segment(name: str, strain: Strain, trigger: Trigger, settings: ConditioningSettings) -> Segment:
    """The unbroken data that hold the loud end of the signal, and the band of the template that fits them."""
    template = trigger.template
    if not 0 < strain.rate < math.inf:
        raise InputError(f"{name} strain ({strain.source}) has a sample rate of {strain.rate:g} Hz.")
    span = analysis_span(template, settings)
    signal = chirp.start_time(template, template.f_low), span[1] - settings.padding
    early = chirp.is_early_warning(template)
    # The signal's last second must be there, but an early warning's data may stop half as early again.
    core = (signal[1] + max(signal[0], 2 * signal[1])) / 2 if early else min(signal[1], 0.0)
    needed = core - _TAPER, (core if early else signal[1]) + _SHORTEST_TAPER
    _require_coverage(name, strain, trigger, needed)

    whole = cut(strain, trigger.gps_ns, span)
    valid = runs(np.isfinite(whole.samples))
    times = whole.start + valid / whole.rate
    holding = np.flatnonzero((times[:, 0] <= needed[0]) & (times[:, 1] >= needed[1]))
    if not len(holding):
        raise UnusableError(_describe_gap(strain, whole, trigger.gps_ns, needed))
    (first, last), (start, end) = valid[holding[0]], times[holding[0]].tolist()
    samples = whole.samples[first:last]
    if samples.min() == samples.max():
        kind = "constant" if samples[0] else "all zeros"
        raise UnusableError(f"its strain ({strain.source}) is {kind} around the trigger")

    f_low, f_high = template.f_low, chirp.top_frequency(template)
    tapers = [min(_TAPER, signal[0] - start), min(_TAPER, end - signal[1])]
    if tapers[0] < _TAPER / 4:
        tapers[0] = _TAPER if start < core - 8 * _TAPER else _TAPER / 4
        f_low = chirp.frequency_at(template, start + tapers[0])
        if first:
            cause = _describe_gap(strain, whole, trigger.gps_ns, (start - 1 / whole.rate, start))
        elif start < -LONGEST_SIGNAL:
            cause = f"at most {LONGEST_SIGNAL:g} s of signal are analysed"
        else:
            cause = f"its strain starts only {-start:.1f} s before the trigger"
        if not f_low < f_high / 1.1:
            raise UnusableError(f"{cause}, which leaves too little of the signal")
        warn(
            "band-cut",
            f"{name}: f_low is raised from {template.f_low:g} to {f_low:.1f} Hz, because {cause}. "
            f"The whole template needs {start - signal[0] + _TAPER:.1f} s more.",
        )
    if early and tapers[1] < _TAPER / 4:
        tapers[1] = _TAPER / 4
        f_high = chirp.frequency_at(template, end - tapers[1], ending=True)
        if not f_low < f_high / 1.02:
            raise UnusableError(f"its strain ends {-end:.1f} s before the merger, with too little signal")
        # A search cuts its template where its data end, so giving way a little is no surprise.
        message = (
            f"{name}: f_high is lowered from {template.f_high:g} to {f_high:.1f} Hz, because its strain "
            f"ends {-end:.1f} s before the merger."
        )
        if f_high < 0.9 * chirp.top_frequency(template):
            warn("band-cut", message)
        else:
            log.info(message)
    return Segment(samples, start, whole.rate, (tapers[0], tapers[1]), f_low, f_high)


def _require_coverage(name: str, strain: Strain, trigger: Trigger, needed: tuple[float, float]) -> None:
    start = (strain.start_ns - trigger.gps_ns) / NANOSECONDS
    end = start + len(strain.samples) / strain.rate
    if start > needed[0]:
        verb, edge, short, frame = "starts", start, start - needed[0], "earlier"
    elif end < needed[1]:
        verb, edge, short, frame = "ends", end, needed[1] - end, "later"
    else:
        return
    could_be_early = (
        verb == "ends"
        and not chirp.is_early_warning(trigger.template)
        and chirp.start_time(trigger.template, trigger.template.f_low) + 4 < end < -1
    )
    raise InputError(
        f"{name} strain ({strain.source}) {verb} at GPS {rough_gps(trigger.gps_ns, edge)}, {abs(edge):.2f} s "
        f"{'before' if edge < 0 else 'after'} the trigger and {short:.2f} s short of the least that will do. "
        f"Check the trigger time, add {frame} data, or pass --disable-detector {name}"
        f"{'; for an early warning, give the template an f_high' if could_be_early else ''}."
    )


def _describe_gap(strain: Strain, whole: Segment, gps_ns: int, span: tuple[float, float]) -> str:
    """A clause that names the last stretch of missing samples that touches the span."""
    gaps = whole.start + runs(~np.isfinite(whole.samples)) / whole.rate
    start, end = gaps[gaps[:, 0] <= span[1]][-1] if len(gaps) else span
    reasons = dict.fromkeys(
        reason
        for first, last, reason in strain.gaps
        if first - gps_ns < end * NANOSECONDS and last - gps_ns > start * NANOSECONDS
    )
    return (
        f"its strain ({strain.source}) is unusable from GPS {rough_gps(gps_ns, start)} to "
        f"{rough_gps(gps_ns, end)} ({'; '.join(reasons) or 'NaN or zero samples'})"
    )
