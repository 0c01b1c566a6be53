"""GPS times as text and as whole nanoseconds. A float resolves them only to 238 ns."""

import re

from fastsky.core.event import NANOSECONDS

LATEST_GPS = 2**31 - 1  # seconds: LAL holds them in 32 bits
_DECIMAL = re.compile(r"([+-]?)(?=\.?[0-9])([0-9]{0,40})(?:\.([0-9]{0,60}))?(?:[eE]([+-]?[0-9]{1,3}))?")
_ISO = (
    r"(?ai)(\d{4})[-/](\d\d)[-/](\d\d)[T _](\d\d?):(\d\d):([0-5]\d|60)(?:[.,](\d{1,30}))?"
    r" ?(?:Z|UTC?|GMT)?(?:([+-])(\d\d)(?::?(\d\d))?)?"
)


def parse_gps(text: str) -> int:
    """Decimal seconds as the nearest nanosecond. Raises ValueError for anything else."""
    match = _DECIMAL.fullmatch(text.strip())
    if not match:
        raise ValueError(f"{text[:40]!r} is not a time in seconds")
    sign, whole, fraction, exponent = match.groups("")
    digits, power = int(whole + fraction), 9 + int(exponent or 0) - len(fraction)
    size = digits * 10**power if power >= 0 else (2 * digits + 10**-power) // (2 * 10**-power)
    return -size if sign == "-" else size


def parse_utc(text: str) -> int:
    """An ISO 8601 time as GPS nanoseconds. It is UTC unless it gives an offset. Raises ValueError."""
    from datetime import datetime, timedelta

    import lal

    match = re.fullmatch(_ISO, text.strip())
    if not match:
        raise ValueError(f"{text[:40]!r} is not a date and time")
    year, month, day, hour, minute, second, fraction, sign, hours, minutes = match.groups("0")
    offset = timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if sign == "-" else 1)
    if not 1981 <= int(year) <= 2047:
        raise ValueError(f"GPS time does not reach the year {year}")
    # The seconds are added afterwards, so that a leap second may be the sixtieth.
    start = datetime(int(year), int(month), int(day), int(hour), int(minute)) - offset
    return int(lal.UTCToGPS(start.utctimetuple())) * NANOSECONDS + parse_gps(f"{second}.{fraction}")


def format_gps(gps_ns: int) -> str:
    """Decimal seconds, exact and without trailing zeros."""
    seconds, rest = divmod(abs(int(gps_ns)), NANOSECONDS)
    return f"{'-' if gps_ns < 0 else ''}{seconds}.{rest:09d}".rstrip("0").rstrip(".")


def rough_gps(gps_ns: int, seconds: float = 0.0) -> str:
    """For messages: the time this many seconds later, to the millisecond."""
    return format_gps(round(gps_ns + round(seconds * NANOSECONDS), -6))


def whole_seconds(start_ns: int, end_ns: int) -> tuple[int, int]:
    """The shortest span of whole seconds that holds this one."""
    return start_ns // NANOSECONDS * NANOSECONDS, -(-end_ns // NANOSECONDS) * NANOSECONDS


def format_span(start_ns: int, end_ns: int) -> str:
    return f"GPS {format_gps(start_ns)} to {format_gps(end_ns)}"


def is_gps(gps_ns: int) -> bool:
    """Whether LAL can work with this time."""
    return 0 < gps_ns < LATEST_GPS * NANOSECONDS
