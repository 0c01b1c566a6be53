"""The multi-order FITS map, written directly: astropy takes longer to import than a whole run."""

import math
import textwrap
import time
from datetime import date
from typing import Any

import lal
import numpy as np

from fastsky import __version__
from fastsky.core.event import NANOSECONDS
from fastsky.localization import Localization
from fastsky.skymap import healpix

_BLOCK, _CARD = 2880, 80  # bytes
_MJD_ZERO = date(1858, 11, 17)
_COLUMNS = {"PROBDENSITY": "sr-1", "DISTMU": "Mpc", "DISTSIGMA": "Mpc", "DISTNORM": "Mpc-2"}
Card = tuple[str, Any, str]  # keyword, value, comment


def map_bytes(localization: Localization, history: str = "") -> bytes:
    """The whole file. Nothing of the template goes in, since public alerts withhold masses and spins."""
    skymap = localization.skymap
    table = np.empty(len(skymap.uniq), [("UNIQ", ">i8"), *((name, ">f8") for name in _COLUMNS)])
    for name in ("UNIQ", *_COLUMNS):
        table[name] = getattr(skymap, name.lower())
    primary: list[Card] = [("SIMPLE", True, ""), ("BITPIX", 8, ""), ("NAXIS", 0, ""), ("EXTEND", True, "")]
    cards = _table_cards(table) + _event_cards(localization)
    data = table.tobytes()
    return _header(primary) + _header(cards, history) + data + bytes(-len(data) % _BLOCK)


def _table_cards(table: np.ndarray) -> list[Card]:
    """In this order and no other: mocpy reads the first twelve by position."""
    cards: list[Card] = [
        ("XTENSION", "BINTABLE", ""),
        ("BITPIX", 8, ""),
        ("NAXIS", 2, ""),
        ("NAXIS1", table.itemsize, ""),
        ("NAXIS2", len(table), ""),
        ("PCOUNT", 0, ""),
        ("GCOUNT", 1, ""),
        ("TFIELDS", 1 + len(_COLUMNS), ""),
        ("TTYPE1", "UNIQ", ""),
        ("TFORM1", "K", ""),
    ]
    for number, (name, unit) in enumerate(_COLUMNS.items(), start=2):
        cards += [(f"TTYPE{number}", name, ""), (f"TFORM{number}", "D", ""), (f"TUNIT{number}", unit, "")]
    return cards + [
        ("PIXTYPE", "HEALPIX", ""),
        ("ORDERING", "NUNIQ", "Cells of several orders"),
        ("COORDSYS", "C", "Equatorial, J2000"),
        ("MOCORDER", int(healpix.split_uniq(table["UNIQ"][-1:].astype(np.int64))[0][0]), "Finest order"),
        ("INDXSCHM", "EXPLICIT", ""),
    ]


def _event_cards(localization: Localization) -> list[Card]:
    name: Any = localization.trigger.id
    if name and name.isdecimal() and len(name) < 19 and str(int(name)) == name:
        name = int(name)  # ligo-skymap-stats looks up a coinc by its number
    iso, mjd = utc(localization.trigger.gps_ns)
    return [
        ("OBJECT", name, "Event ID"),
        ("INSTRUME", ",".join(localization.detectors), "Detectors used"),
        ("DATE-OBS", iso, "Trigger time, UTC"),
        ("MJD-OBS", mjd, "Trigger time, MJD"),
        ("DATE", time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime()), "Time of writing, UTC"),
        ("CREATOR", "fastsky", ""),
        ("VCSVERS", f"fastsky {__version__}", ""),
        ("RUNTIME", float(localization.seconds["total"]), "Wall time, s"),
        ("DISTMEAN", float(localization.skymap.distmean), "Mean distance, Mpc"),
        ("DISTSTD", float(localization.skymap.diststd), "Standard deviation of distance, Mpc"),
        ("LOGBCI", float(localization.log_bci), "ln Bayes factor, coherent against incoherent"),
        ("LOGBSN", float(localization.log_bsn), "ln Bayes factor, signal against noise"),
        ("SIGMODEL", localization.model.get("name"), "Signal model"),
        ("NEFF", float(np.round(localization.effective_samples)), "Effective samples"),
        ("CONVERGD", bool(localization.converged), "Whether the chains converged"),
        ("WARNINGS", ",".join(localization.warning_codes), "Warning codes"),
        ("GLITCHES", glitch_list(localization) or None, "Detector, GPS time, SNR and treatment of each"),
    ]


def glitch_list(localization: Localization) -> str:
    """For a header or a table: each as IFO:GPS:SNR:TREATMENT, with commas between."""
    return ",".join(
        f"{each['detector']}:{each['gps_time']:.3f}:{each['snr']:.0f}:{each['treatment'].replace(' ', '-')}"
        for each in localization.glitches
    )


def utc(gps_ns: int) -> tuple[str, float]:
    """A GPS time in UTC, as ISO 8601 and as a modified Julian date, by LAL's table of leap seconds."""
    seconds, microseconds = divmod((gps_ns + 500) // 1000, NANOSECONDS // 1000)
    year, month, day, hour, minute, second = lal.GPSToUTC(seconds)[:6]
    today = date(year, month, day)
    elapsed = 3600 * hour + 60 * minute + second
    leap = lal.GPSToUTC(seconds - elapsed + 86400)[5] == 60
    iso = f"{today.isoformat()}T{hour:02}:{minute:02}:{second:02}.{microseconds:06}"
    return iso, (today - _MJD_ZERO).days + (elapsed + microseconds / 1e6) / (86400 + leap)


def _header(cards: list[Card], history: str = "") -> bytes:
    lines = [line for card in cards for line in _lines(*card)]
    lines += [f"HISTORY {line}" for line in textwrap.wrap(_escaped(history), _CARD - 8)]
    text = "".join(line.ljust(_CARD) for line in [*lines, "END"])
    return (text + " " * (-len(text) % _BLOCK)).encode("ascii")


def _lines(keyword: str, value: Any, comment: str) -> list[str]:
    """One card's lines. There are none for a value that is unknown: FITS has no NaN in a header."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return []
    if isinstance(value, str):
        fields = _quoted(value)
    else:
        fields = [("FT"[value] if isinstance(value, bool) else repr(value).upper()).rjust(20)]
    lines = [f"{keyword:8}= {fields[0]:20}", *(f"CONTINUE  {field}" for field in fields[1:])]
    if comment and len(lines[-1]) + 3 + len(comment) <= _CARD:
        lines[-1] += f" / {comment}"
    return lines


def _quoted(text: str) -> list[str]:
    """Text as FITS strings that each fit a card, all but the last ending in the continuation mark."""
    pieces = [""]
    for character in _escaped(text):
        if len(pieces[-1]) > 65:
            pieces.append("")
        pieces[-1] += "''" if character == "'" else character
    return [f"'{piece}&'" for piece in pieces[:-1]] + [f"'{pieces[-1]:8}'"]


def _escaped(text: str) -> str:
    """A header holds only printable ASCII, so anything else becomes its backslash escape."""
    return "".join(each if " " <= each <= "~" else each.encode("unicode_escape").decode() for each in text)
