"""From a localization to its files."""

import json

from fastsky import __version__
from fastsky.core.errors import InputError
from fastsky.files.atomic import write_file, write_fits
from fastsky.files.paths import PathLike
from fastsky.io.products.fits import map_bytes
from fastsky.io.products.summary import summary_text
from fastsky.localization import Localization
from fastsky.observing.canvas import PICTURE_FORMATS, file_title, picture_format
from fastsky.settings import Configs, Settings, as_settings

_PRODUCTS = (
    "map",
    "summary",
    "samples",
    *PICTURE_FORMATS,
    "alert",
    "report",
    "counterpart_samples",
    "bilby_result",
)
# A user's bounds on these would tell the masses, which a map must not.
_WITHHELD = ("chirp_mass", "mass_ratio", "mass1", "mass2", "lambda1", "lambda2")


def write_results(
    localization: Localization,
    map_path: PathLike,
    *,
    summary: PathLike | None = None,
    samples: PathLike | None = None,
    plot: PathLike | None = None,
    settings: Settings | Configs = None,
    scratch: PathLike | None = None,
    alert: PathLike | None = None,
    report: PathLike | None = None,
    counterpart_samples: PathLike | None = None,
    bilby_result: PathLike | None = None,
) -> None:
    """Write each file whole or not at all: the map first, as others wait for it, and the slow pictures last.

    Parameters
    ----------
    localization
        What `localize` returned.
    map_path
        The multi-order FITS map. It is gzipped if the name ends in .gz.
    summary, samples, plot, alert, report
        Where to write the JSON summary, the HDF5 samples, the picture, the JSON notice and the HTML page.
    counterpart_samples, bilby_result
        Where to write the posterior at the one candidate, and the posterior as a bilby result, in HDF5.
    settings
        The run's settings, or their preset or config file, to record in the map, the summary and the page.
    scratch
        A folder for unfinished files, on the same file system.

    Raises
    ------
    InputError
        If the picture's name ends in an unknown suffix, or `counterpart_samples` has not just one candidate.
    OSError
        If a file cannot be written.
    """
    write_fits(map_path, to_bytes(localization, "map", settings=settings), scratch)
    paths = {"alert": alert, "summary": summary, "samples": samples}
    paths |= {"counterpart_samples": counterpart_samples, "bilby_result": bilby_result}
    paths |= {"plot": plot, "report": report}
    for kind, path in paths.items():
        if path is not None:
            product = picture_format(path) if kind == "plot" else kind
            content = to_bytes(localization, product, settings=settings, name=file_title(map_path))
            write_file(path, content, scratch)


def to_bytes(
    localization: Localization,
    product: str = "map",
    *,
    settings: Settings | Configs = None,
    name: str | None = None,
    command: str | None = None,
) -> bytes:
    """What `write_results` would put in a file.

    Parameters
    ----------
    localization
        What `localize` returned.
    product
        "map", "alert", "summary", "samples", "counterpart_samples", "bilby_result", "report", or a picture's
        format: "png", "pdf", "svg" or "jpg".
    settings
        As for `write_results`.
    name
        The heading of a picture or a page, if the trigger has no name.
    command
        A command line, for the page to show.

    Returns
    -------
    bytes
        The whole file.

    Raises
    ------
    InputError
        If there is no such product.
    """
    settings = None if settings is None else as_settings(settings)
    if product == "map":
        return map_bytes(localization, _history(settings))
    if product == "summary":
        return summary_text(localization, settings).encode()
    if product == "alert":
        from fastsky.io.products.alert import alert_text

        return alert_text(localization).encode()
    if product == "samples":
        from fastsky.io.products.samples import samples_bytes

        return samples_bytes(localization)
    if product == "counterpart_samples":
        from fastsky.io.products.samples import counterpart_samples_bytes

        return counterpart_samples_bytes(localization)
    if product == "bilby_result":
        from fastsky.io.products.bilby import bilby_bytes

        return bilby_bytes(localization)
    if product == "report":
        from fastsky.observing.page.run import report_page

        return report_page(localization, settings or localization._settings, name, command)
    if product in PICTURE_FORMATS:
        from fastsky.observing.picture import localization_picture

        return localization_picture(localization, product, name)
    raise InputError(f"There is no product {product!r}. Choose from {', '.join(_PRODUCTS)}.")


def _history(settings: Settings | None) -> str:
    """The settings that shaped the posterior. The command line stays out: file names often hold masses."""
    if settings is None:
        return ""
    changes = settings.changes()
    words = [
        f"{section}.{key}={'withheld' if key in _WITHHELD else json.dumps(value, separators=(',', ':'))}"
        for section in ("conditioning", "model", "prior", "sampler")
        for key, value in changes.get(section, {}).items()
        if key != "threads"
    ]
    return f"fastsky {__version__} with {' '.join(words) or 'default settings'}"
