"""Each detector's strain over one span, joined from whatever files hold it."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Strain
from fastsky.core.gps import format_gps, format_span, whole_seconds
from fastsky.core.notices import log, warn
from fastsky.files.paths import PathLike, detector_name, split_detector
from fastsky.io.strain.channels import looks_like_strain
from fastsky.io.strain.files import StrainFile, list_files, named_file
from fastsky.io.strain.formats import read_files
from fastsky.io.strain.pieces import Axis, DamagedFileError, Piece, Request, Span, Stretch, check_size
from fastsky.settings.input import InputSettings

_INJECTION_REACH = 2 * NANOSECONDS  # a flag this near the trigger marks it as the injection
_NO_FILE = "no file covers it"
_Job = tuple[StrainFile, Request, str]  # with the argument that led to the file


class NoStrainError(InputError):
    """The files hold nothing near the trigger. They may yet arrive."""


@dataclass
class _Holdings:
    """What the arguments offer for one detector."""

    pieces: list[Piece] = field(default_factory=list)  # with samples in the span
    extents: list[Span] = field(default_factory=list)  # of every file, read or not
    lacking: list[Piece] = field(default_factory=list)  # frames in the span without the strain channel
    damaged: list[tuple[Span, DamagedFileError]] = field(default_factory=list)  # files in the span
    source: str = ""
    listed: bool = False


def read_strain(
    arguments: Sequence[PathLike],
    span: Span,
    trigger_ns: int,
    *,
    channels: Sequence[str] = (),
    settings: InputSettings | None = None,
    searched: Mapping[str, str] | None = None,
    strict: bool = False,
) -> dict[str, Strain]:
    """Strain by detector, over as much of the span as the files reach. Samples in gaps or vetoes are NaN.

    `searched` has the trigger's own channels, which serve where `channels` names none. A damaged file is a
    gap, unless `strict` is set, its name gives no times, or its detector has no other file in the span.
    """
    settings = settings or InputSettings()
    span = whole_seconds(*span)  # which keeps the first sample's time exact
    request = Request(
        span, None, _channels(channels), settings.disable_detectors, settings.check_quality, searched or {}
    )
    holdings = _gather(arguments, request)
    for held in holdings.values():
        if held.damaged and (strict or not held.pieces):
            raise held.damaged[0][1]
        if held.lacking and not held.pieces:
            raise InputError(held.lacking[0].lack)
    for name in settings.open_data:
        if name not in holdings and name not in request.disabled:
            from fastsky.io.strain.opendata import fetch_open_data

            pieces = fetch_open_data(replace(request, detector=name), trigger_ns, settings.open_data_url)
            extents = [piece.extent for piece in pieces]
            holdings[name] = _Holdings(pieces, extents, source=settings.open_data_url, listed=True)
    if not holdings:
        source = ", ".join(map(str, arguments)) or settings.open_data_url
        ending = ". Check the trigger's time."
        if request.disabled:
            ending = " from a detector that is not disabled. Leave at least one."
        raise NoStrainError(f"{source} has no strain at GPS {format_gps(trigger_ns)}{ending}")
    strain = {
        name: _join(name, held, span, trigger_ns) for name, held in sorted(holdings.items()) if held.pieces
    }
    absent = {name: held for name, held in sorted(holdings.items()) if not held.pieces}
    for name, held in absent.items():
        earlier = any(end <= span[0] for _, end in held.extents)
        later = any(start >= span[1] for start, _ in held.extents)
        if not strain or not (held.listed or (earlier and later)):
            way_out = f", or pass --disable-detector {name}" if strain else ", or check the trigger's time"
            raise NoStrainError(f"{_absence(name, held, trigger_ns)}. Give the files that cover it{way_out}.")
    for name, held in absent.items():
        warn("detector-left-out", f"{_absence(name, held, trigger_ns)}. {name} is left out.")
    return strain


def _channels(arguments: Sequence[str]) -> dict[str, str]:
    channels: dict[str, str] = {}
    for argument in arguments:
        prefix, _, name = argument.strip().partition(":")
        if not name:
            raise InputError(
                f"--channel {argument} names no detector. Write IFO:NAME, as in H1:GDS-CALIB_STRAIN."
            )
        detector = detector_name(prefix, f"--channel {argument}")
        full = f"{detector}:{name.removeprefix(detector + ':')}"
        if channels.setdefault(detector, full) != full:
            raise InputError(f"{detector} has two channels, {channels[detector]} and {full}. Give only one.")
    return channels


def _gather(arguments: Sequence[PathLike], request: Request) -> dict[str, _Holdings]:
    holdings: dict[str, _Holdings] = defaultdict(_Holdings)

    def note(name: str, extent: Span, source: str, listed: bool) -> _Holdings:
        held = holdings[name]
        held.extents.append(extent)
        held.source, held.listed = source, held.listed or listed
        return held

    jobs: list[_Job] = []
    for argument in dict.fromkeys(arguments):
        prefix, pattern = split_detector(argument)
        if prefix in request.disabled:
            continue
        files = list_files(pattern)
        if prefix:  # picks one detector's files out of a mixed folder
            files = [file for file in files if file.detector in (None, prefix)] or files[:1]
        for file in files:
            if file.detector in request.disabled:
                continue
            if file.overlaps(request.span):
                jobs.append((file, replace(request, detector=prefix), pattern))
            elif file.extent and (name := file.detector or prefix):
                note(name, file.extent, pattern, file.listed)
    for pieces, (file, asked, pattern) in _read_remaining(jobs):
        if isinstance(pieces, DamagedFileError):
            named = named_file(file.path)
            name, extent = file.detector or asked.detector, file.extent or named.extent
            if not (name and extent):
                raise pieces
            note(name, extent, pattern, file.listed).damaged.append((extent, pieces))
            continue
        for piece in pieces:
            held = note(piece.detector, piece.extent, pattern, file.listed)
            if piece.lack or len(piece.samples):
                (held.lacking if piece.lack else held.pieces).append(piece)
    return dict(holdings)


def _read_remaining(jobs: list[_Job]) -> list[tuple[list[Piece] | DamagedFileError, _Job]]:
    """Low-latency frames expire, so a file that a listing found may be gone by now."""
    while True:
        try:
            return list(
                zip(read_files([(file.path, request) for file, request, _ in jobs]), jobs, strict=True)
            )
        except InputError:
            remaining = [job for job in jobs if not job[0].found or os.path.lexists(job[0].path)]
            if len(remaining) == len(jobs):
                raise
            jobs = remaining


def _absence(name: str, held: _Holdings, trigger_ns: int) -> str:
    trigger = f"the trigger at GPS {format_gps(trigger_ns)}"
    if not held.extents:
        return f"{held.source} has no {name} strain for {trigger}"
    start, end = min(held.extents, key=lambda extent: min(abs(edge - trigger_ns) for edge in extent))
    verb, edge, side = ("ends", end, "before") if end <= trigger_ns else ("starts", start, "after")
    seconds = abs(edge - trigger_ns) / NANOSECONDS
    return (
        f"{name} strain in {held.source} {verb} at GPS {format_gps(edge)}, {seconds:.1f} s {side} {trigger}"
    )


def _join(name: str, held: _Holdings, span: Span, trigger_ns: int) -> Strain:
    """Lay the pieces on one grid. Where files lie beyond a hole, it is a gap and not the end of the data."""
    pieces = sorted(held.pieces, key=lambda piece: piece.start_ns)
    first = pieces[0]
    _check_channels(name, pieces, held.lacking)
    per_ns = first.rate / NANOSECONDS
    start = max(span[0], min(extent[0] for extent in held.extents))
    end = min(span[1], max(extent[1] for extent in held.extents))
    lead = max(0, math.floor((first.start_ns - start) * per_ns + 1e-3))
    places = [lead + _place(piece, first, name) for piece in pieces]
    count = max(place + len(piece.samples) for place, piece in zip(places, pieces, strict=True))
    count = max(count, lead + math.floor((end - first.start_ns) * per_ns + 1e-3))
    check_size(count, held.source)
    axis = Axis(Axis(first.start_ns, first.rate, 0).time(-lead), first.rate, count)

    gaps: list[Stretch] = []
    if len(pieces) == 1 and count == len(first.samples):
        samples = first.samples
    else:
        samples = np.full(count, np.nan)
        filled, previous = 0, first
        for place, piece in zip(places, pieces, strict=True):
            shared = min(max(filled - place, 0), len(piece.samples))
            if not np.array_equal(samples[place : place + shared], piece.samples[:shared], equal_nan=True):
                raise InputError(
                    f"{previous.source} and {piece.source} hold different {name} strain for the same time. "
                    "Give only one release of the data."
                )
            if place > filled:
                gaps.append((axis.time(filled), axis.time(place), _NO_FILE))
            samples[place : place + len(piece.samples)] = piece.samples
            if place + len(piece.samples) > filled:
                filled, previous = place + len(piece.samples), piece
        if filled < count:
            gaps.append((axis.time(filled), axis.time(count), _NO_FILE))

    if held.damaged:
        lost = [(*extent, "its file is damaged") for extent, _ in held.damaged]
        gaps = [
            next(((a, b, why) for c, d, why in lost if a < d and c < b), (a, b, _NO_FILE)) for a, b, _ in gaps
        ]
        more = f" Other damaged files: {len(lost) - 1}." * (len(lost) > 1)
        warn("damaged-frame", f"{name} has a gap from {_spans(lost)}: {held.damaged[0][1]}{more}")
    for veto in _merged([veto for piece in pieces for veto in piece.flags.vetoes]):
        part = axis.within(veto[:2])
        if part.stop > part.start:
            samples[part] = np.nan
            gaps.append((axis.time(part.start), axis.time(part.stop), veto[2]))
    _warn_of_injections(name, pieces, trigger_ns)
    sources = list(dict.fromkeys(piece.source for piece in pieces))
    source = sources[0] if len(sources) == 1 else f"{sources[0]} and {len(sources) - 1} more"
    log.info("%s: read %s at %g Hz from %s", name, format_span(*axis.extent), axis.rate, source)
    return Strain(samples, axis.start_ns, axis.rate, source, tuple(sorted(gaps)))


def _warn_of_injections(name: str, pieces: Sequence[Piece], trigger_ns: int) -> None:
    for begin, finish, flag in _merged([flag for piece in pieces for flag in piece.flags.injections]):
        if begin - _INJECTION_REACH < trigger_ns < finish + _INJECTION_REACH:
            warn(
                "hardware-injection",
                f"{name}: {flag} marks a hardware injection from {format_span(begin, finish)}. "
                "The signal may not be astrophysical.",
            )


def _check_channels(name: str, pieces: Sequence[Piece], lacking: Sequence[Piece]) -> None:
    """Writers drop a channel from a frame when its source fails."""
    channels = {piece.channel: piece.source for piece in pieces if piece.channel}
    # Without the strain, whatever other channel is left in a file would pass for it.
    if len(channels) > 1:
        (one, first), (other, second) = list(channels.items())[:2]
        change = f"{name}'s strain would be {one} in {first} but {other} in {second}"
        if not all(map(looks_like_strain, channels)):
            raise InputError(f"{change}. Choose it with --channel {name}:NAME.")
        warn("missing-channel", f"{change}. They are joined; to use only one, give --channel {name}:NAME.")
    if missing := _spans([(*piece.extent, "") for piece in lacking]):
        warn("missing-channel", f"{name}'s frames have no strain channel from {missing}, so that is a gap.")
    if any(piece.flags.stated is not None for piece in pieces) and (
        unknown := _spans([(*piece.extent, "") for piece in pieces if not piece.flags.stated])
    ):
        warn(
            "missing-channel",
            f"{name}'s frames have no readable state vector from {unknown}. The strain there is used, though "
            "its quality is unknown.",
        )


def _spans(stretches: list[Stretch]) -> str:
    merged = _merged(stretches)
    more = " and more" if len(merged) > 3 else ""
    return " and ".join(format_span(start, end) for start, end, _ in merged[:3]) + more


def _place(piece: Piece, first: Piece, name: str) -> int:
    """Samples from the first piece's start to this one's."""
    if not math.isclose(piece.rate, first.rate, rel_tol=1e-9):
        raise InputError(
            f"{name} strain is at {first.rate:g} Hz in {first.source} but {piece.rate:g} Hz in "
            f"{piece.source}. Give only one kind of file."
        )
    place = (piece.start_ns - first.start_ns) * first.rate / NANOSECONDS
    if abs(place - round(place)) > 0.01:
        raise InputError(
            f"The {name} samples in {piece.source} fall between those in {first.source}. "
            "Give only one kind of file."
        )
    return round(place)


def _merged(stretches: list[Stretch]) -> list[Stretch]:
    """Join stretches that touch and share a reason, as in a run of one-second frames."""
    merged: list[Stretch] = []
    for start, end, reason in sorted(stretches, key=lambda stretch: (stretch[2], stretch[0])):
        if merged and merged[-1][2] == reason and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]), reason)
        else:
            merged.append((start, end, reason))
    return merged


def slide_strain(strain: Strain, offset_ns: int) -> Strain:
    """The same samples, said to be later by an offset."""
    gaps = tuple((start + offset_ns, end + offset_ns, reason) for start, end, reason in strain.gaps)
    return replace(strain, start_ns=strain.start_ns + offset_ns, gaps=gaps)
