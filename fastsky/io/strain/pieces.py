"""What a strain reader is asked for, and what it returns for each detector in one file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import field
from pathlib import Path

from fastsky.core.arrays import Booleans, Reals, runs
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.core.gps import is_gps
from fastsky.core.records import record

Span = tuple[int, int]  # GPS nanoseconds; the end is excluded
Stretch = tuple[int, int, str]  # a span, and what is the matter with it
RATE_RANGE = (16.0, 2.0**20)  # Hz
_GPS_SPACING = 2.0**-22  # seconds between neighbouring floats at GPS times; half of this before 2014
SAMPLE_LIMIT = 2**27  # per detector, in the span that is read


class DamagedFileError(InputError):
    """A strain file is empty, cut short or corrupt. It may still be being written."""

    def __init__(self, path: Path | str, message: str) -> None:
        super().__init__(path, message)
        self.path = str(path)

    def __str__(self) -> str:
        return str(self.args[1])


@record
class Request:
    span: Span
    detector: str | None = None  # from an IFO: prefix
    channels: Mapping[str, str] = field(default_factory=dict)  # full names, by detector
    disabled: Sequence[str] = ()
    check_quality: bool = True
    # The trigger's channels, which are used if a file has them.
    searched: Mapping[str, str] = field(default_factory=dict)


@record
class Flags:
    vetoes: tuple[Stretch, ...] = ()
    injections: tuple[Stretch, ...] = ()
    stated: bool | None = None  # whether a state vector was read; None if the file lists none

    def __add__(self, other: "Flags") -> "Flags":
        return Flags(self.vetoes + other.vetoes, self.injections + other.injections, other.stated)


@record
class Piece:
    detector: str
    source: str
    extent: Span  # of the whole file
    rate: float  # Hz
    start_ns: int
    samples: Reals  # (time,): the part of the file in the span, perhaps none
    flags: Flags = Flags()
    channel: str = ""
    lack: str = ""  # why there are no samples, if the file should have had some


@record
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
        return [(self.time(first), self.time(end), reason) for first, end in runs(flagged).tolist()]


def strain_axis(start_ns: int, step: float, count: int, path: Path) -> Axis:
    """A checked axis. A rate that is whole but for rounding is made whole, so that files agree on it."""
    rate = 1 / step if step > 0 else math.nan
    if not RATE_RANGE[0] <= rate <= RATE_RANGE[1]:
        raise InputError(
            f"{path} has a sample every {step:g} s. "
            f"Strain needs {RATE_RANGE[0]:.0f} to {RATE_RANGE[1]:.0f} Hz."
        )
    if start_ns and not is_gps(start_ns):
        raise InputError(
            f"{path} starts at {start_ns / NANOSECONDS:g}, which is not a GPS time. Check the file."
        )
    return Axis(start_ns, _unrounded_rate(step, count, path), count)


def _unrounded_rate(step: float, count: int, path: Path) -> float:
    """A step that is off by one part in 10^5 moves the end of 100 s of strain by a millisecond."""
    rate = 1 / step
    if math.isclose(rate, round(rate), rel_tol=2**-23):  # it may have passed through single precision
        return float(round(rate))
    from decimal import Decimal

    _, digits, exponent = Decimal(repr(float(step))).as_tuple()
    slack = _GPS_SPACING * (step % (_GPS_SPACING / 2) == 0)  # as the difference of two GPS times in floats
    if len(digits) >= 3:  # as printed
        slack = max(slack, 10.0 ** int(exponent) / 2)
    possible = range(math.ceil(1 / (step + slack)), math.floor(1 / (step - slack)) + 1)
    if not possible or abs(count * step - round(count * step)) < 1e-9:
        return rate
    # Files nearly always last whole seconds, and rates are round.
    even = [each for each in possible if not each % 100 or not each % 128]
    for likely in ([each for each in even or possible if not count % each], even):
        if len(likely) == 1:
            return float(likely[0])
    if step % (64 * _GPS_SPACING) == 0:  # too even a binary fraction to be the work of rounding
        return rate
    raise InputError(
        f"{path} has a sample rate of {rate:.6f} Hz, which looks like a whole rate whose step was rounded. "
        "That would shift the signal. Save it again with the step as 1 / rate."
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
            f"{source}: the template needs {count:,} samples, above the limit of {SAMPLE_LIMIT:,}. "
            "Raise --f-low."
        )
