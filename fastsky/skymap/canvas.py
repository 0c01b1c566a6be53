"""Using matplotlib and astropy without a home folder, a cache or a network."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastsky.errors import InputError
from fastsky.io.atomic import PathLike

PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def picture_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".") or "png"
    if suffix not in PICTURE_FORMATS:
        raise InputError(f"Cannot draw {path}. End its name in .png, .pdf, .svg or .jpg.")
    return suffix


@contextmanager
def offline() -> Iterator[None]:
    """Libraries first imported inside this block keep their caches in a folder that goes when it ends.

    For commands only: in a user's own session matplotlib should keep that user's settings and fonts.
    """
    import tempfile

    with tempfile.TemporaryDirectory(prefix="fastsky-") as folder:
        changes = dict.fromkeys(("MPLCONFIGDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), folder)
        changes |= {"MPLBACKEND": "agg", "MPL_IGNORE_SYSTEM_FONTS": "1"}  # listing them can take seconds
        before = {name: os.environ[name] for name in changes if name in os.environ}
        os.environ.update(changes)
        try:
            yield
        finally:
            for name in changes:
                os.environ.pop(name, None)
            os.environ.update(before)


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
