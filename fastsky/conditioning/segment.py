"""Which samples of each detector are analysed, and which frequencies of the template they hold."""

import math
from dataclasses import replace

import numpy as np

from fastsky.core.arrays import Reals, median, runs
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Strain, Template, Trigger
from fastsky.core.gps import rough_gps
from fastsky.core.notices import log, warn
from fastsky.core.records import record
from fastsky.settings.conditioning import LONGEST_GATE, ConditioningSettings
from fastsky.waveforms import chirp

LONGEST_SIGNAL = 2040.0  # seconds: f_low is raised to keep within it
_TAPER = 1.0  # seconds, where there is room
_SHORTEST_TAPER = 0.125
_HARD = 0.75 * _TAPER  # a shorter taper lets lines leak
_HARMONIC_LEAD = 32.0  # seconds: what higher harmonics emit still earlier is too faint to matter
_DROPOUT = 1 / 16  # seconds of exact zeros that count as missing data
_FEWEST_ZEROS = 6  # in a row, that are a gate and not chance
_MOST_GATES = 32  # more are the work of coarse rounding, or of a broken link
_MARGIN = 4  # samples
_BLOCK = 1 / 128  # seconds: the resolution at which a gate's taper is measured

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
    zeroed: tuple[Hole, ...] = ()  # gated before they reached us, tapers included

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
        return tuple(edge for edge, taper in zip(edges, self.tapers, strict=True) if taper < _HARD)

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


def least_span(template: Template) -> tuple[float, float]:
    """The least data that will do, in seconds from the trigger."""
    start = chirp.start_time(template, template.f_low)
    end = chirp.end_time(template, chirp.top_frequency(template))
    # The signal's last second must be there, but an early warning's data may stop half as early again.
    if chirp.is_early_warning(template):
        end = (end + max(start, 2 * end)) / 2
    return min(end, 0.0) - _TAPER, end + _SHORTEST_TAPER


def cut(strain: Strain, gps_ns: int, span: tuple[float, float]) -> Segment:
    """The whole samples within the span, with dropouts as NaN and with gates bridged and noted."""
    rate = float(round(strain.rate)) if math.isclose(strain.rate, round(strain.rate)) else strain.rate
    origin = (strain.start_ns - gps_ns) / NANOSECONDS
    first, last = (min(max(math.ceil((time - origin) * rate), 0), len(strain.samples)) for time in span)
    samples = np.asarray(strain.samples[first:last], float)
    whole = Segment(samples, origin + first / rate, rate)
    zeros = np.count_nonzero(samples == 0)
    # Zeros at both ends surround a noise-free injection, and are data.
    return _bridged(
        whole if zeros < _FEWEST_ZEROS or samples[0] == samples[-1] == 0 else _without_zeros(whole)
    )


def _bridged(whole: Segment) -> Segment:
    """With a few missing samples filled in, and noted as holes to inpaint. Longer gaps end the segment."""
    missing = ~np.isfinite(whole.samples)
    if not missing.any():
        return whole
    gaps = [
        (a, b) for a, b in runs(missing).tolist() if a and b < len(missing) and b - a < _DROPOUT * whole.rate
    ]
    if not 0 < len(gaps) <= _MOST_GATES:
        return whole
    samples = whole.samples.copy()
    for first, last in gaps:
        samples[first - 1 : last + 1] = np.linspace(samples[first - 1], samples[last], last - first + 2)
    # The inpainting's samples are not these, so each hole takes a few more on either side.
    holes = [
        (whole.start + (a - _MARGIN) / whole.rate, whole.start + (b + _MARGIN) / whole.rate) for a, b in gaps
    ]
    return replace(whole, samples=samples, zeroed=(*whole.zeroed, *holes))


def _without_zeros(whole: Segment) -> Segment:
    """Zeros with noise on both sides are a gate, unless too long to inpaint: then they are missing data."""
    samples, rate, zero = whole.samples.copy(), whole.rate, whole.samples == 0
    live = np.isfinite(samples) & ~zero
    if not live.any():
        return whole
    # The second difference sheds the slow seismic noise, and shows a taper's envelope.
    rough = np.abs(np.diff(np.where(live, samples, 0.0), 2, prepend=0.0, append=0.0))
    typical, zeroed = 1.2 * float(median(rough[live])), []  # the mean of a normal variate's size
    stretches = runs(zero)
    stretches = stretches[stretches[:, 1] - stretches[:, 0] >= _FEWEST_ZEROS]
    for first, last in stretches.tolist():
        inside = first > 0 and last < len(samples)
        if inside and last - first <= LONGEST_GATE * rate and len(stretches) <= _MOST_GATES:
            before, after = (_taper_length(side, typical, rate) for side in (rough[first::-1], rough[last:]))
            first, last = max(first - before, 1), min(last + after, len(samples) - 1)
            if live[first - 1] and live[last]:  # a step in raw strain would ring far beyond the gate
                samples[first:last] = np.linspace(samples[first - 1], samples[last], last - first)
            zeroed.append((whole.start + first / rate, whole.start + last / rate))
        elif last - first >= _DROPOUT * rate:
            beside = np.abs(np.concatenate([samples[max(first - 16, 0) : first], samples[last : last + 16]]))
            fades = beside.max() < 0.01 * np.abs(whole.samples[live]).mean()  # as a noise-free injection does
            if inside or not fades:
                samples[first:last] = np.nan
    return replace(whole, samples=samples, zeroed=tuple(zeroed))


def _taper_length(rough: Reals, typical: float, rate: float) -> int:
    """The samples over which the noise comes back after a gate: over twice those to half its size."""
    size = max(round(_BLOCK * rate), 8)
    count = min(len(rough), int(rate)) // size
    back = np.flatnonzero(rough[: count * size].reshape(count, size).mean(axis=1) > typical / 2)
    return round(2.3 * size * (back[0] + 0.5)) if len(back) else 0


def choose_segment(name: str, strain: Strain, trigger: Trigger, settings: ConditioningSettings) -> Segment:
    """The unbroken data that hold the loud end of the signal, and the band of the template that fits them."""
    template = trigger.template
    if (own := settings.f_low.get(name, template.f_low)) != template.f_low:
        if not template.f_low < own < chirp.top_frequency(template) / 1.1:
            raise InputError(
                f"f_low = {own:g} Hz for {name} must lie within the band of all the detectors, which "
                f"starts at {template.f_low:g} Hz. Give --f-low without a detector to lower that."
            )
        template = replace(template, f_low=own)
    if not 0 < strain.rate < math.inf:
        raise InputError(f"{name} strain ({strain.source}) has a sample rate of {strain.rate:g} Hz.")
    span = analysis_span(template, settings)
    signal = chirp.start_time(template, template.f_low), span[1] - settings.padding
    early = chirp.is_early_warning(template)
    needed = least_span(template)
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
        tapers[0] = _TAPER if start < needed[0] - 7 * _TAPER else _TAPER / 4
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
    if tapers[1] < _HARD:  # a hard edge's taper is inpainted, so a longer one only wastes data
        tapers[1] = min(tapers[1], _SHORTEST_TAPER)
    zeroed = tuple((max(a, start), min(b, end)) for a, b in whole.zeroed if a < end and b > start)
    return Segment(samples, start, whole.rate, (tapers[0], tapers[1]), f_low, f_high, zeroed)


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
