"""From an event's strain and spectra to data that are ready for inner products."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fastsky.conditioning.arrivals import check_network
from fastsky.conditioning.checks import looks_like_unit_noise, report_noise
from fastsky.conditioning.data import ConditionedData
from fastsky.conditioning.drift import drift
from fastsky.conditioning.estimate import estimate_spectrum
from fastsky.conditioning.fourier import transform
from fastsky.conditioning.glitches import (
    Gated,
    GlitchSearch,
    allow_for_holes,
    as_gates,
    manual_holes,
    not_overwhelmed,
    report_glitches,
    unexplained,
    warn_of_transient,
    without_signal,
)
from fastsky.conditioning.matched import Matched
from fastsky.conditioning.segment import Hole, Segment, UnusableError, choose_segment, least_span
from fastsky.conditioning.spectrum import inner_product_weights, usable_band
from fastsky.conditioning.stream import Scan, Stream
from fastsky.conditioning.timing import REACH, Finding, find_signal, report_finding
from fastsky.conditioning.treated import require_strain_units, within_passband
from fastsky.conditioning.wavelets.subtract import Removal, find_glitches
from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Gate, Spectrum, Template
from fastsky.core.notices import collect_warnings, log, repeat, warn
from fastsky.dsp.band import common_band
from fastsky.settings.conditioning import ConditioningSettings, parse_gate
from fastsky.waveforms.generate import face_on

_BELOW_NYQUIST = 0.9  # anti-alias filters spoil the rest, so it is used only if f_high asks for it
_WELL_CLEAR = 0.25  # seconds from the merger: a hole further off costs the signal little
_DEAFENING = 100.0  # a transient of this SNR rings through the segment, which is no fault of the PSD


def condition(
    event: Event, settings: ConditioningSettings, time_window: float | None = None
) -> ConditionedData:
    """Cut, taper and transform each detector's strain, remove its glitches, and check it against its PSD.

    Given the half width of the time prior, look for the signal too, and start again there if it is outside.
    """
    with collect_warnings(hold=True) as held:
        data, found = _attempt(event, settings, time_window if settings.find_signal else None)
    if found is not None:
        report_finding(found, event.trigger.gps_ns)
    if data is not None:
        repeat(held)
        return data
    assert found is not None
    moved = replace(event.trigger, gps_ns=event.trigger.gps_ns + round(found.time * NANOSECONDS))
    return condition(replace(event, trigger=moved), settings)


def _attempt(
    event: Event, settings: ConditioningSettings, time_window: float | None
) -> tuple[ConditionedData | None, Finding | None]:
    """The data at the trigger's time, unless the signal is surely elsewhere, and any rival peak."""
    dropped: dict[str, str] = {}
    template, raw = _streams(event, settings, dropped)
    band = raw[0].band
    search = GlitchSearch(event.trigger.gps_ns, settings, face_on(template, band))
    holes = _given_holes(event, raw, search)
    given = [Gated.of(stream, holes[stream.name], {}) for stream in raw]
    # Wavelets take the glitches near the merger, once those that are well clear of it no longer ring.
    cleared = [each.without_glitches(search, (), _WELL_CLEAR) for each in given]
    fitted = settings.auto_gate and settings.fit_glitches
    removals = find_glitches([each.stream for each in cleared], search.waveform) if fitted else {}
    given, cleared = _less(removals, given), _less(removals, cleared)
    gated = not_overwhelmed(given)
    span = _movable(event.trigger.template, raw)

    def filtered(streams: list[Stream]) -> tuple[dict[str, Matched], Finding | None]:
        filters = {each.name: Matched(band, each.strain, each.weights, search.waveform) for each in streams}
        return filters, find_signal(filters, span, time_window) if time_window else None

    # The search comes first, or a loud signal at the wrong time would be gated as a glitch.
    filters, found = filtered(gated)
    if found and found.convincing:
        return None, found
    streams, gates = _clean(event, cleared, holes, search, dropped)
    if streams != gated:  # and a glitch may have hidden a quiet signal
        filters, found = filtered(streams)
        if found and found.convincing:
            return None, found

    for name, reason in dropped.items():
        warn("detector-left-out", f"{name} is left out: {reason}.")
    check_network(list(filters))
    drifts = {
        each.name: drift(each, template, filters[each.name], settings.drift_threshold)
        for each in streams
        if settings.drift_correction
    }
    removals = {name: removal for name, removal in removals.items() if name in filters}
    report_glitches(removals, event.trigger.gps_ns)
    return _assembled(streams, template, search, gates, removals, drifts), found


def _assembled(
    streams: list[Stream],
    template: Template,
    search: GlitchSearch,
    gates: list[Gate],
    removals: Mapping[str, Removal],
    drifts: Mapping[str, float],
) -> ConditionedData:
    """Where a glitch hides part of the signal, that detector's word counts for less, and the map widens."""
    kept = np.array([removals[each.name].kept if each.name in removals else 1.0 for each in streams])
    weights = np.array([stream.weights / drifts.get(stream.name, 1.0) for stream in streams])
    return ConditionedData(
        gps_ns=search.gps_ns,
        template=template,
        detectors=tuple(stream.name for stream in streams),
        band=streams[0].band,
        strain=np.array([stream.strain for stream in streams]),
        weights=weights * kept[:, None],
        gates=tuple(gates),
        glitches=tuple(glitch for removal in removals.values() for glitch in removal.glitches),
        noise_share=np.array([stream.noise_share for stream in streams]) * kept,
        drift=drifts,
        made=(template, streams[0].band, search.waveform),
    )


def _streams(
    event: Event, settings: ConditioningSettings, dropped: dict[str, str]
) -> tuple[Template, list[Stream]]:
    """The template with the band that the data allow, and each usable detector's data on that band."""
    trigger, segments = event.trigger, {}
    for name, strain in sorted(event.strain.items()):
        with _unless_unusable(name, dropped):
            segments[name] = choose_segment(name, strain, trigger, settings)
            require_strain_units(name, segments[name], strain.source)
    _require_a_detector(segments, dropped)
    spectra = {
        name: event.spectra.get(name) or estimate_spectrum(name, event.strain[name], trigger, settings)
        for name in segments
    }
    template, whole = _on_one_band(trigger.template, segments, spectra)
    streams = within_passband(whole, spectra, event.spectra)
    if streams != whole:
        low, high = streams[0].band.frequencies[[0, -1]].tolist()
        template = replace(template, f_low=low, f_high=high)
    return template, streams


def _movable(template: Template, streams: list[Stream]) -> tuple[float, float]:
    """The times to which the trigger could move, and still have enough data in every detector."""
    before, after = least_span(template)
    return (
        max(-REACH, *(each.segment.start - before for each in streams)),
        min(REACH, *(each.segment.end - after for each in streams)),
    )


@contextmanager
def _unless_unusable(name: str, dropped: dict[str, str]) -> Iterator[None]:
    try:
        yield
    except UnusableError as reason:
        dropped[name] = str(reason)


def _require_a_detector(kept: Mapping[str, object], dropped: Mapping[str, str]) -> None:
    if not kept:
        reasons = "".join(f" {name}: {reason}." for name, reason in dropped.items())
        raise InputError(
            f"No detector has usable strain.{reasons} Check the trigger time, or give other data."
        )


def _on_one_band(
    template: Template, segments: Mapping[str, Segment], spectra: Mapping[str, Spectrum]
) -> tuple[Template, list[Stream]]:
    """The template with the band that some detector can use, and each detector's data on that band."""
    limits = {}
    for name, segment in segments.items():
        top = min(segment.f_high, (0.999 if template.f_high else _BELOW_NYQUIST) * segment.rate / 2)
        if top < 1.02 * segment.f_low:
            raise InputError(
                f"{name} strain is sampled at {segment.rate:g} Hz, which holds nothing above f_low = "
                f"{segment.f_low:g} Hz. Check the channel, or lower --f-low."
            )
        limits[name] = usable_band(name, spectra[name], template, segment.f_low, top)
        log.info(
            "%s: %.1f s of strain, from %.4g to %.4g Hz.", name, segment.end - segment.start, *limits[name]
        )
    f_low, f_high = min(low for low, _ in limits.values()), max(high for _, high in limits.values())
    band = common_band(max(segment.extent for segment in segments.values()), f_low, f_high)
    streams = []
    for name, segment in segments.items():
        weights = inner_product_weights(name, spectra[name], band, *limits[name])
        streams.append(Stream(name, segment, band, transform(segment, band), weights))
    # f_ref is pinned, so that the spins and the phase keep their meaning when f_low moves.
    return replace(template, f_low=f_low, f_high=f_high, f_ref=template.reference_frequency), streams


def _given_holes(event: Event, streams: list[Stream], search: GlitchSearch) -> dict[str, list[Hole]]:
    manual = [parse_gate(text) for text in search.settings.gates]
    for gate in manual:
        if gate.detector not in event.strain:
            warn("gate-unused", f"A gate names {gate.detector}, for which there is no strain.")
    return {stream.name: manual_holes(stream, manual, search.gps_ns) for stream in streams}


def _less(removals: Mapping[str, Removal], streams: list[Gated]) -> list[Gated]:
    return [
        each.less(removals[name].strain) if (name := each.raw.name) in removals else each for each in streams
    ]


def _clean(
    event: Event,
    streams: list[Gated],
    holes: Mapping[str, list[Hole]],
    search: GlitchSearch,
    dropped: dict[str, str],
) -> tuple[list[Stream], list[Gate]]:
    """Inpaint the glitches that are left, and check the rest. `holes` are those that the user gave."""
    odd = {each.raw.name: unexplained(each.stream, each.scan, search) for each in streams}
    odd_at_merger = {
        each.raw.name for each in streams if odd[each.raw.name][search.near_merger(each.scan)].any()
    }
    cleaned, gates = {}, []
    for before in streams:
        name = before.raw.name
        others = [each.stream for each in streams if each is not before]
        after = before.without_glitches(search, others if odd_at_merger <= {name} else ())
        stream, scan = after.stream, after.scan
        _check(
            event, stream, scan, odd[name] if after is before else unexplained(stream, scan, search), search
        )
        with _unless_unusable(name, dropped):
            cleaned[name] = allow_for_holes(stream, search)
            gates += as_gates(stream, holes[name], after.glitches, search.gps_ns)
    _require_a_detector(cleaned, dropped)
    return list(cleaned.values()), gates


def _check(event: Event, stream: Stream, scan: Scan, transients: Reals, search: GlitchSearch) -> None:
    """Warn or stop if what is left is not a signal in the noise that the PSD describes."""
    name = stream.name
    if transients.any():
        warn_of_transient(name, scan, transients, search.gps_ns)
    if looks_like_unit_noise(scan) or transients.max() > _DEAFENING:
        return
    psd = event.spectra[name].source if name in event.spectra else None
    rest, snr = without_signal(stream, search)  # a long, loud signal raises the level too
    report_noise(name, rest, snr, event.strain[name].source, psd, search.settings.strict_noise)
