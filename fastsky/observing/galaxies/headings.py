"""What a galaxy table's headings mean."""

import math
import re
from collections.abc import Sequence

_DISTANCE = r"(?:distance|dist|dl|lumdist|luminositydistance)"
_REDSHIFT = r"(?:redshift|z(?:cmb|helio|hel|spec|phot|best)|(?:spec|photo)z)"
_ERROR = r"(?:(?:e|err|error|sigma){0}|{0}(?:err|error|unc|uncertainty|sigma|std))"
# A column's name in lower case with only its letters and digits, before its unit.
NAMES = {
    "ra": r"(?:ra|rightascension)(?:j2000|2000|icrs)?",
    "dec": r"(?:dec|de|decl|declination)(?:j2000|2000|icrs)?",
    "distance": rf"(?:{_DISTANCE}|d(?=[kmg]pc))",
    "redshift": _REDSHIFT,
    "distance error": _ERROR.format(rf"(?:{_DISTANCE}|distmpc)"),
    "redshift error": _ERROR.format(rf"(?:{_REDSHIFT}|z)"),
    # These letters may also be a magnitude and a diameter, so they serve only for want of the above.
    "z": "z",
    "d": "d",
    "name": r"(?:name|galaxy|galaxyname|objname|objectname|object|id)",
}
ANGLES = {"": 1.0, "d": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "dms": 1.0, "hms": 15.0}
ANGLES |= dict.fromkeys(("h", "hour", "hours", "hourangle"), 15.0)
ANGLES |= dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
_LENGTHS = {"": 1.0, "mpc": 1.0, "kpc": 1e-3, "gpc": 1e3}
_UNITS = {"ra": ANGLES, "dec": ANGLES, "distance": _LENGTHS, "distance error": _LENGTHS}
Roles = dict[str, tuple[int, float]]  # by kind of column: its place, and the factor to degrees or Mpc


def letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


def roles_of(header: Sequence[str]) -> Roles:
    """The first column of each kind that is present."""
    roles: Roles = {}
    for place, heading in enumerate(header):
        for role, pattern in NAMES.items():
            units = _UNITS.get(role, {"": 1.0})
            if match := re.fullmatch(f"{pattern}({'|'.join(units)})(?:j2000)?", letters(heading)):
                unit = match[1]
                roles.setdefault(role, (place, units[unit] if unit or role != "distance error" else math.nan))
    if math.isnan((error := roles.get("distance error", (0, 1.0)))[1]):  # it shares the distance's unit
        roles["distance error"] = error[0], roles.get("distance", (0, 1.0))[1]
    return roles


def has_magnitudes(header: Sequence[str]) -> bool:
    """Whether a column z is a band, and no redshift."""
    return len({"g", "r", "i"}.intersection(map(letters, header))) > 1


def find_column(header: Sequence[str], name: str) -> int | None:
    """By its very heading, or else in any case and without its unit."""
    bare = [letters(re.split(r"\s[(\[]", heading)[0]) for heading in header]
    for headings, wanted in ((list(header), name), (bare, letters(name))):
        if wanted and wanted in headings:
            return headings.index(wanted)
    return None
