"""Finding loud transients that the signal cannot account for, and removing them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from fastsky.conditioning.data import LEFT_IN
from fastsky.conditioning.inpaint import inpaint, merged, with_holes
from fastsky.conditioning.segment import Hole, UnusableError
from fastsky.conditioning.stream import CELL, MERGER_REACH, Scan, Stream
from fastsky.conditioning.wavelets.subtract import Removal
from fastsky.core.arrays import Booleans, Complexes, Reals
from fastsky.core.event import NANOSECONDS, Gate
from fastsky.core.gps import rough_gps
from fastsky.core.notices import log, warn
from fastsky.core.records import record
from fastsky.dsp.band import phasors
from fastsky.settings.conditioning import LONGEST_GATE, ConditioningSettings

_MOST_ROUNDS = 24
_MOST_LOST = 0.6  # of the template's squared SNR in a detector
_ARRIVALS = (-0.03, 0.0, 0.03)  # seconds from the trigger
# L1's response is this many times H1's for 0.01% of the sources that the two detect, and V1's for 0.4%.
_UNEVEN = 10.0
_AT_MOST = 4.0  # the same bound, less the margins that `_signal_allowance` and a scan add to it
_NOISE_SNR = 3.0  # by which noise may have lowered a witness's SNR
_HIDDEN = 15.0  # the SNR of a signal that a scan may miss, as it spreads over several cells and filters
_SLACK = 8  # cells by which a real signal may run ahead of its template, or behind


@record
class GlitchSearch:
    """What the search for glitches needs to know about the event."""

    gps_ns: int
    settings: ConditioningSettings
    waveform: Complexes  # h0 on the band

    def near_merger(self, scan: Scan) -> Booleans:
        return np.abs(scan.times + CELL / 2) < MERGER_REACH + 2 * CELL


def manual_holes(stream: Stream, gates: Sequence[Gate], gps_ns: int) -> list[Hole]:
    """The parts of the user's gates that lie in this stream, with those that came in its samples."""
    holes = list(stream.segment.zeroed)
    for gate in gates:
        if gate.detector != stream.name:
            continue
        centre = (gate.gps_ns - gps_ns) / NANOSECONDS
        start = max(centre - gate.duration / 2, stream.segment.start)
        end = min(centre + gate.duration / 2, stream.segment.end)
        if start < end:
            holes.append((start, end))
        else:
            warn(
                "gate-unused",
                f"The {gate.detector} gate at GPS {rough_gps(gate.gps_ns)} lies outside the data analysed.",
            )
    return holes


@record
class Gated:
    """A stream with some holes inpainted."""

    raw: Stream  # before any inpainting
    stream: Stream
    scan: Scan
    glitches: Mapping[Hole, float]  # those of the holes that were found, with their SNR

    @classmethod
    def of(cls, raw: Stream, holes: Sequence[Hole], glitches: Mapping[Hole, float]) -> Self:
        stream = with_holes(raw, holes)
        return cls(raw, stream, Scan.of(stream), glitches)

    def without_glitches(
        self, search: GlitchSearch, witnesses: Sequence[Stream], clear: float = -math.inf
    ) -> Self:
        """With its glitches inpainted too, for as long as their holes keep `clear` seconds from the trigger.

        `witnesses` are the other detectors, if they saw nothing at the merger but what the template
        explains. Without that evidence nothing at the merger is cut, however badly the template fits
        it.
        """
        gated = self
        for _ in range(_MOST_ROUNDS if search.settings.auto_gate else 0):
            found = _loudest_glitch(gated.stream, gated.scan, search, witnesses)
            if found is None or max(found[0][0], -found[0][1]) < clear:
                break
            holes = merged([*gated.stream.holes, found[0]])
            if holes == gated.stream.holes or found[0][1] - found[0][0] > LONGEST_GATE:
                break
            gated = self.of(self.raw, holes, {**gated.glitches, found[0]: found[1]})
        return gated

    def less(self, strain: Complexes) -> Self:
        """With this taken from the raw strain."""
        return self.of(self.raw.holding(self.raw.strain - strain), self.stream.holes, self.glitches)


def not_overwhelmed(streams: Sequence[Gated]) -> list[Stream]:
    """The streams, less one whose transient so dwarfs whatever the others hold that it cannot be a signal."""
    peaks = [each.scan.snr[each.scan.untapered].max(initial=0) for each in streams]
    limit = _UNEVEN * max(sorted(peaks)[-2], _HIDDEN) if len(peaks) > 1 else np.inf
    return [each.stream for each, peak in zip(streams, peaks, strict=True) if not peak > limit]


def as_gates(
    stream: Stream, manual: Sequence[Hole], glitches: Mapping[Hole, float], gps_ns: int
) -> list[Gate]:
    """What to tell the user was removed. A transient within a taper may be only leakage from the cut."""
    first, last = stream.segment.untapered
    real = {hole: snr for hole, snr in glitches.items() if first < (hole[0] + hole[1]) / 2 < last}
    gates = []
    for start, end in merged([*manual, *real]):
        centre = gps_ns + round((start + end) / 2 * NANOSECONDS)
        loudness = max((snr for hole, snr in real.items() if start <= hole[0] <= end), default=None)
        gates.append(Gate(stream.name, centre, round(end - start, 6), loudness))
        log.info("%s: inpainted %.3f s around GPS %s.", stream.name, end - start, rough_gps(centre))
    return gates


def _signal_allowance(stream: Stream, search: GlitchSearch, witnesses: Sequence[Stream] = ()) -> Reals:
    """How loud a real signal could be in each cell, if the template caught only two thirds of its SNR."""
    fit, waveform = stream.best_fit(search.waveform), search.waveform
    if witnesses:  # the template also fits a loud glitch, but then at an amplitude that they rule out
        seen = (
            (other.power(other.best_fit(waveform)) ** 0.5 + _NOISE_SNR) / (other.power(waveform) or 1) ** 0.5
            for other in witnesses
        )
        fit *= min(_AT_MOST * max(seen) * (stream.power(waveform) / (stream.power(fit) or 1.0)) ** 0.5, 1.0)
    model, snr = Scan.of(stream.holding(fit)), stream.power(fit) ** 0.5
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(model.snr, _SLACK), 2 * _SLACK + 1)
    # Harmonics that the template lacks are faint and come early; a merger that it lacks can hold everything.
    return np.maximum(2 * nearby.max(axis=1) + 0.05 * snr, 1.5 * snr * search.near_merger(model))


def _loudest_glitch(
    stream: Stream, scan: Scan, search: GlitchSearch, witnesses: Sequence[Stream]
) -> tuple[Hole, float] | None:
    threshold = search.settings.glitch_snr
    if scan.loudness.max() <= threshold:
        return None
    allowance = _signal_allowance(stream, search, witnesses)
    suspect = (scan.loudness > threshold) & (scan.snr > threshold + allowance)
    if not suspect.any():
        return None
    # Only the loudest is taken: the rest may be its ringing in the whitening filter.
    peak = int((scan.snr * suspect).argmax())
    if search.near_merger(scan)[peak] and not witnesses:
        return None
    loud = (scan.loudness > threshold / 2) & (
        scan.snr > np.maximum(allowance + threshold / 2, scan.snr[peak] / 10)
    )
    first = last = peak
    while loud[max(first - 3, 0) : first].any():
        first -= 1
    while loud[last + 1 : last + 4].any():
        last += 1
    margin = CELL * (1 + round(math.log10(scan.snr[peak])))  # a louder glitch has longer skirts
    hole = float(scan.times[first] - margin), float(scan.times[last] + CELL + margin)
    return hole, float(scan.snr[peak])


def without_signal(stream: Stream, search: GlitchSearch) -> tuple[Scan, float]:
    """A scan of the data less the best fit of the template, and the SNR of that fit."""
    fit = stream.best_fit(search.waveform)
    if stream.holes:
        fit = inpaint(stream, fit, stream.holes)
    return Scan.of(stream.holding(stream.strain - fit)), stream.power(fit) ** 0.5


def unexplained(stream: Stream, scan: Scan, search: GlitchSearch) -> Reals:
    """The SNR of each transient that stands out when the template is taken away, and 0 elsewhere: (cell,)."""
    threshold = search.settings.glitch_snr
    if not (scan.loudness[scan.untapered] > threshold).any():
        return np.zeros(len(scan.times))
    rest, snr = without_signal(stream, search)
    allowance = np.minimum(_signal_allowance(stream, search), 0.5 * snr)
    return rest.snr * (scan.untapered & (rest.loudness > threshold) & (rest.snr > threshold + allowance))


def warn_of_transient(name: str, scan: Scan, snr: Reals, gps_ns: int) -> None:
    time = rough_gps(gps_ns, scan.times[snr.argmax()] + CELL / 2)
    warn(
        "transient",
        f"{name} holds a transient of SNR {snr.max():.0f} at GPS {time} that the template does not "
        "explain. It was left in, so the map may be wrong. If it is a glitch, pass "
        f"--gate {name}:{time}:0.2 or --disable-detector {name}; if not, check the template.",
    )


def report_glitches(removals: Mapping[str, Removal], gps_ns: int) -> None:
    for name, removal in removals.items():
        if removal.kept < 1 - _MOST_LOST:
            warn(
                "gated-signal",
                f"A glitch hides up to {1 - removal.kept:.0%} of what {name} says of the signal. "
                "The map is wider for it.",
            )
        if removal.rivals_signal:
            warn(
                "transient",
                f"A glitch was subtracted from {name}, beside a signal so faint that what is left of it "
                "could pass for the signal. The map may be wrong. Compare it with one from "
                f"--disable-detector {name}.",
            )
    for glitch in (each for removal in removals.values() for each in removal.glitches):
        name, time = glitch.detector, rough_gps(gps_ns, glitch.time)
        log.info("%s: a glitch of SNR %.0f at GPS %s was %s.", name, glitch.snr, time, glitch.treatment)
        if glitch.treatment == LEFT_IN:
            warn(
                "transient",
                f"{name} holds a transient of SNR {glitch.snr:.0f} at GPS {time}, and no other detector can "
                "tell whether it is part of the signal. It was left in, so the map may be wrong. If it is a "
                f"glitch, pass --gate {name}:{time}:0.2 or --disable-detector {name}; if not, check the "
                "template.",
            )


def allow_for_holes(stream: Stream, search: GlitchSearch) -> Stream:
    """Rescale so that (h|h) counts only the part of the template outside the holes, with (d|h) unchanged.

    Otherwise the detector would seem to have seen a weaker signal, which skews the map and the distance.
    """
    holes = [hole for hole in stream.holes if hole not in stream.segment.hard_edges]
    whole = stream.power(search.waveform) if holes else 0.0
    if not whole:
        return stream
    # The data cannot say when a signal that lies in a hole arrived, so try the times that the prior allows.
    signals = (search.waveform * phasors(stream.band, -time) for time in _ARRIVALS)
    shares = [stream.power(inpaint(stream, signal, holes)) / whole for signal in signals]
    kept = sum(shares) / len(shares)
    if min(shares) < 1 - _MOST_LOST:
        start, end = min(holes, key=lambda hole: abs(hole[0] + hole[1]))
        raise UnusableError(
            f"a glitch or gate from GPS {rough_gps(search.gps_ns, start)} to {rough_gps(search.gps_ns, end)} "
            f"covers up to {1 - min(shares):.0%} of the signal's power"
        )
    if kept < 0.8:
        warn("gated-signal", f"The gates in {stream.name} cover {1 - kept:.0%} of the signal's power there.")
    return replace(stream, strain=stream.strain / kept, weights=stream.weights * kept, kept=kept)
