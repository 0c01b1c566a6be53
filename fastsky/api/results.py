"""From a localization to its files."""

import json

from fastsky import __version__
from fastsky.files.atomic import write_file, write_fits
from fastsky.files.paths import PathLike
from fastsky.io.products.fits import map_bytes
from fastsky.io.products.summary import summary_text
from fastsky.localization import Localization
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
    write_fits(map_path, map_bytes(localization, _history(settings)), scratch)
    if summary is not None:
        write_file(summary, summary_text(localization, settings).encode(), scratch)
    if samples is not None:
        from fastsky.io.products.samples import samples_bytes

        write_file(samples, samples_bytes(localization), scratch)
    if plot is not None:
        from fastsky.observing.canvas import picture_format
        from fastsky.observing.picture import localization_picture

        write_file(plot, localization_picture(localization, picture_format(plot)), scratch)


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
