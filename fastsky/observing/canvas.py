"""What pictures and exports need before matplotlib and astropy are loaded."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.files.paths import PathLike

PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_SUFFIXES = r"(?i)(\.(multiorder|fits?|json|toml|xml|avro|sqlite|hdf5?|gz))+$"


def picture_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".") or "png"
    if suffix not in PICTURE_FORMATS:
        raise InputError(f"Cannot draw {path}. End its name in .png, .pdf, .svg or .jpg.")
    return suffix


def file_title(path: PathLike) -> str:
    """A name for an event that has none: its file's, or the folder's if the file is just trigger.json.

    Empty if neither says anything, as for a pipe.
    """
    stem = re.sub(_SUFFIXES, "", Path(path).name)
    if str(path).startswith("/dev/"):
        return ""
    return Path(path).parent.name.strip(".") if stem.lower() in ("trigger", "coinc") else stem


@contextmanager
def no_downloads() -> Iterator[None]:
    """Left alone, astropy fetches fresh leap seconds when it first converts a time."""
    from astropy.utils import data, iers

    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        data.conf.set_temp("allow_internet", False),
    ):
        yield
