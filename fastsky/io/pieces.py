"""What a strain reader is asked for, and what it returns for each detector in one file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fastsky.arrays import Booleans, Reals
from fastsky.errors import InputError
from fastsky.event import NANOSECONDS
from fastsky.gps import is_gps
from fastsky.io.paths import detector_name, detectors_in, known_detectors

Span = tuple[int, int]  # GPS nanoseconds; the end is excluded
Stretch = tuple[int, int, str]  # a span, and what is the matter with it
RATE_RANGE = (16.0, 2.0**20)  # Hz
SAMPLE_LIMIT = 2**27  # per detector, in the span that is read


@dataclass(frozen=True)
class Request:
    span: Span
    detector: str | None = None  # from an IFO: prefix
    channels: Mapping[str, str] = field(default_factory=dict)  # full names, by detector
    disabled: Sequence[str] = ()
    check_quality: bool = True


@dataclass(frozen=True)
class Piece:
    detector: str
    source: str
    extent: Span  # of the whole file
    rate: float  # Hz
    start_ns: int
    samples: Reals  # (time,): the part of the file in the span, perhaps none
    vetoes: Sequence[Stretch] = ()
    injections: Sequence[Stretch] = ()


@dataclass(frozen=True)
class Axis:
    """When a stored series' samples were taken."""

    start_ns: int
    rate: float  # Hz
    count: int

    def time(self, index: int) -> int:
        top, bottom = self.rate.as_integer_ratio()
        return self.start_ns + (2 * index * NANOSECONDS * bottom + top) // (2 * top)

    @property
    def extent(self) -> Span:
        return self.start_ns, self.time(self.count)

    def within(self, span: Span) -> slice:
        """The whole samples that cover a span, as far as there are any."""
        first, last = ((time - self.start_ns) * self.rate / NANOSECONDS for time in span)
        slack = 1e-3  # times are rounded to nanoseconds
        first, last = math.floor(first + slack), math.ceil(last - slack)
        return slice(min(max(first, 0), self.count), min(max(last, 0), self.count))

    def stretches(self, flagged: Booleans, reason: str) -> list[Stretch]:
        """The runs of flagged samples."""
        edges = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).tolist()
        return [(self.time(a), self.time(b), reason) for a, b in zip(edges[::2], edges[1::2], strict=True)]


def strain_axis(start_ns: int, step: float, count: int, path: Path) -> Axis:
    """A checked axis. A rate that is whole but for rounding is made whole, so that files agree on it."""
    rate = 1 / step if step > 0 else math.nan
    if not RATE_RANGE[0] <= rate <= RATE_RANGE[1]:
        raise InputError(
            f"{path} has a sample every {step:g} s. Strain needs {RATE_RANGE[0]:.0f} to {RATE_RANGE[1]:.0f} Hz."
        )
    if start_ns and not is_gps(start_ns):
        raise InputError(
            f"{path} starts at {start_ns / NANOSECONDS:g}, which is not a GPS time. Check the file."
        )
    return Axis(
        start_ns, float(round(rate)) if math.isclose(rate, round(rate), rel_tol=1e-9) else rate, count
    )


def float_start(seconds: float, step: float) -> int:
    """A start time that was stored as a float. If a sample of the second's grid rounds to it, it is that."""
    if not (math.isfinite(seconds) and step > 1e-9):
        return -1
    whole = math.floor(seconds)
    rest = seconds - whole
    on_grid = round(rest / step) * step
    return whole * NANOSECONDS + round(
        (on_grid if abs(on_grid - rest) <= math.ulp(seconds) else rest) * NANOSECONDS
    )


def check_size(count: int, source: Path | str) -> None:
    if count > SAMPLE_LIMIT:
        raise InputError(
            f"{source}: the template needs {count:,} samples, above the limit of {SAMPLE_LIMIT:,}. Raise --f-low."
        )


def file_detector(stated: str | None, path: Path, request: Request) -> str | None:
    """Whose strain a one-detector file is: by its own word, else the prefix, else its name. None if unwanted."""
    if stated:
        name = detector_name(stated, str(path))
        if request.detector not in (None, name):
            raise InputError(
                f"{path} holds {name} strain but was given for {request.detector}. Check the prefix."
            )
    else:
        names = [request.detector] if request.detector else detectors_in(path.name)
        if len(names) != 1:
            raise InputError(f"{path} does not say which detector it is from. Write --strain IFO:{path}.")
        name = names[0]
    return None if name in request.disabled else name


def channel_detector(channel: str) -> str | None:
    """H1 for H1:GDS-CALIB_STRAIN, and for a series that is just named H1."""
    name = channel.partition(":")[0].upper()
    return name if name in known_detectors() else None


def choose_channels(names: Sequence[str], path: Path, request: Request) -> dict[str, str]:
    """The strain channel of each wanted detector. It is guessed only where there is one candidate."""
    owners: dict[str, list[str]] = {}
    for name in names:
        if owner := channel_detector(name):
            owners.setdefault(owner, []).append(name)
    if not owners:  # bare names, such as "strain"
        only = [channel for channel in request.channels.values() if channel[3:] in names]
        owner = file_detector(only[0][:2] if len(only) == 1 and not request.detector else None, path, request)
        owners = {owner: list(names)} if owner else {}
    elif request.detector:
        if request.detector not in owners:
            raise InputError(
                f"{path} holds {', '.join(owners)} strain but was given for {request.detector}. Check the prefix."
            )
        owners = {request.detector: owners[request.detector]}
    chosen = {}
    for owner, own in owners.items():
        if owner in request.disabled:
            continue
        if wanted := request.channels.get(owner):
            candidates = [name for name in own if name in (wanted, wanted[3:])]
            candidates = candidates or [
                name for name in own if name.upper() in (wanted.upper(), wanted[3:].upper())
            ]
            if not candidates:
                raise InputError(f"{path} has no channel {wanted}. It has {_listing(own)}.")
        else:
            candidates = [name for name in own if _looks_like_strain(name)]
            candidates = candidates or [name for name in own if not _looks_like_flags(name)]
            if len(candidates) != 1:
                raise InputError(
                    f"{path} has {len(candidates) or 'no'} channels that could be {owner} strain "
                    f"({_listing(candidates or own)}). Choose one with --channel {owner}:NAME."
                )
        chosen[owner] = candidates[0]
    return chosen


def _looks_like_strain(name: str) -> bool:
    return any(word in name.upper() for word in ("STRAIN", "HOFT", "H_16384")) and not _looks_like_flags(name)


def _looks_like_flags(name: str) -> bool:
    return any(word in name.upper() for word in ("STATE", "MASK", "DQ_", "FLAG"))


def _listing(names: Sequence[str]) -> str:
    ranked = sorted(names, key=lambda name: not _looks_like_strain(name))
    return ", ".join(" ".join(name.split()) for name in ranked[:6]) + ", ..." * (len(names) > 6)
