"""From a localization to its files."""

import json

from fastsky import __version__
from fastsky.core.errors import InputError
from fastsky.files.atomic import write_file, write_fits
from fastsky.files.paths import PathLike
from fastsky.io.products.fits import map_bytes
from fastsky.io.products.summary import summary_text
from fastsky.localization import Localization
from fastsky.observing.canvas import PICTURE_FORMATS, picture_format
from fastsky.settings import Settings


def write_results(
    localization: Localization,
    map_path: PathLike,
    *,
    summary: PathLike | None = None,
    samples: PathLike | None = None,
    plot: PathLike | None = None,
    settings: Settings | None = None,
    scratch: PathLike | None = None,
) -> None:
    """Write each file whole or not at all: the map first, as others wait for it, and the slow picture last.

    `settings` are recorded in the map and the summary. `scratch` is a folder for unfinished files.
    """
    write_fits(map_path, to_bytes(localization, "map", settings=settings), scratch)
    for path, product in ((summary, "summary"), (samples, "samples"), (plot, None)):
        if path is not None:
            content = to_bytes(localization, product or picture_format(path), settings=settings)
            write_file(path, content, scratch)


def to_bytes(localization: Localization, product: str = "map", *, settings: Settings | None = None) -> bytes:
    """What `write_results` would put in a file: "map", "summary", "samples", or a picture such as "png"."""
    if product == "map":
        return map_bytes(localization, _history(settings))
    if product == "summary":
        return summary_text(localization, settings).encode()
    if product == "samples":
        from fastsky.io.products.samples import samples_bytes

        return samples_bytes(localization)
    if product in PICTURE_FORMATS:
        from fastsky.observing.picture import localization_picture

        return localization_picture(localization, product)
    raise InputError(
        f"There is no product {product!r}. Choose from map, summary, samples, {', '.join(PICTURE_FORMATS)}."
    )


def _history(settings: Settings | None) -> str:
    """The settings that shaped the posterior. The command line stays out: file names often hold masses."""
    if settings is None:
        return ""
    changes = settings.changes()
    words = [
        f"{section}.{key}={json.dumps(value, separators=(',', ':'))}"
        for section in ("conditioning", "model", "prior", "sampler")
        for key, value in changes.get(section, {}).items()
        if key != "threads"
    ]
    return f"fastsky {__version__} with {' '.join(words) or 'default settings'}"
