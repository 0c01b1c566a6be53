"""Open data by GPS time. This is the only reader that uses the network, and only when asked to."""

import errno
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import requests
from gwosc.locate import get_urls

from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.core.notices import log
from fastsky.files.text import MEBIBYTE, too_large
from fastsky.io.strain.files import named_file
from fastsky.io.strain.hdf5 import read_hdf5
from fastsky.io.strain.pieces import Piece, Request, Span

DOWNLOAD_LIMIT = 1024 * MEBIBYTE  # one file
_TIMEOUT = 30  # seconds of silence
# The gwosc client retries its queries so; the files get the same.
_ATTEMPTS, _TRANSIENT = 10, (408, 413, 429, 500, 501, 502, 503, 504)
_WAIT, _LONGEST_WAIT = 1, 60  # seconds, unless the server says how long


def fetch_open_data(request: Request, trigger_ns: int, server: str) -> list[Piece]:
    """One detector's pieces at 4096 Hz, with their quality masks. The server may have none."""
    pieces = []
    try:
        with requests.Session() as session, tempfile.TemporaryDirectory(prefix="fastsky-") as folder:
            for url in _locate(request, trigger_ns, server.rstrip("/"), session):
                log.info("Downloading %s", url)
                path = Path(folder) / "download.hdf5"
                _download(url, path, session)
                try:
                    pieces += [replace(piece, source=url) for piece in read_hdf5(path, request)]
                except InputError as error:
                    raise InputError(str(error).replace(str(path), url)) from None
    except InputError:
        raise
    except Exception as error:  # the client passes on whatever an odd reply causes
        status = getattr(getattr(error, "response", None), "status_code", None)
        if isinstance(error, OSError) and not isinstance(error, requests.RequestException):
            raise  # our own disk
        # The user's input is not to blame, so this is no InputError.
        raise ConnectionError(
            errno.EIO,
            f"Open data for {request.detector} could not be fetched from {server} "
            f"({f'HTTP {status}' if status else type(error).__name__}). Try again later, or give --strain",
        ) from None
    return pieces


def _locate(request: Request, trigger_ns: int, server: str, session: requests.Session) -> list[str]:
    """The files for the whole span. At the edge of a run or a gap, the unbroken ones around the trigger."""

    def covering(start: int, end: int) -> dict[Span, str]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                seconds = start // NANOSECONDS, -(-end // NANOSECONDS)
                urls = get_urls(request.detector, *seconds, host=server, session=session)
        except ValueError as error:
            if "Cannot find" not in str(error):
                raise
            return {}
        files = {extent: url for url in urls if (extent := named_file(Path(urlsplit(url).path)).extent)}
        # An event has both short and long files. Take the shortest that will do alone.
        whole = [extent for extent in files if extent[0] <= start and end <= extent[1]]
        shortest = min(whole, key=lambda extent: extent[1] - extent[0], default=None)
        return {shortest: files[shortest]} if shortest else files

    start, end = request.span
    middle = min(max(trigger_ns, start), end - 1)
    files = covering(start, end) or covering(middle, middle + 1)
    while files and (edge := min(files)[0]) > start and (earlier := covering(edge - 1, edge)):
        files |= earlier
    while files and (edge := max(last for _, last in files)) < end and (later := covering(edge, edge + 1)):
        files |= later
    return [files[extent] for extent in sorted(files)]


def _download(url: str, path: Path, session: requests.Session) -> None:
    for _ in range(_ATTEMPTS - 1):
        try:
            return _save(url, path, session)
        except requests.HTTPError as error:
            if error.response is None or error.response.status_code not in _TRANSIENT:
                raise
            asked = error.response.headers.get("Retry-After", "")
        except (requests.Timeout, requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
            asked = ""
        wait = min(int(asked), _LONGEST_WAIT) if asked.isdecimal() else _WAIT
        log.info("Trying %s again in %d s", url, wait)
        time.sleep(wait)
    return _save(url, path, session)


def _save(url: str, path: Path, session: requests.Session) -> None:
    with session.get(url, stream=True, timeout=_TIMEOUT) as reply, path.open("wb") as file:
        reply.raise_for_status()
        for chunk in reply.iter_content(MEBIBYTE):
            file.write(chunk)
            if file.tell() > DOWNLOAD_LIMIT:
                raise too_large(url, DOWNLOAD_LIMIT)
