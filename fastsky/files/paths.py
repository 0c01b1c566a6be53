"""What an argument such as H1:frames/*.gwf names."""

import glob
import os
import re
from pathlib import Path

from fastsky.core.errors import InputError

PathLike = str | os.PathLike[str]
FILE_FLAGS = ("strain", "psd", "asd", "calibration")  # those that take [IFO:]PATH
_SITES = {"hanford": "H1", "lho": "H1", "livingston": "L1", "llo": "L1", "virgo": "V1", "kagra": "K1"}
_PREFIX = re.compile(r"([A-Za-z][0-9]):(.+)", re.DOTALL)


def known_detectors() -> tuple[str, ...]:
    from fastsky.core.detectors import KNOWN_DETECTORS  # loads LAL, which --help has no need of

    return KNOWN_DETECTORS


def detector_name(text: str, where: str) -> str:
    """A detector's name as LAL spells it. `where` names the input in the error."""
    name = text.strip().upper()
    if name not in known_detectors():
        from fastsky.core.detectors import why_no_detector

        raise InputError(f"{where}: {why_no_detector(name[:20])}")
    return name


def refuse_unfit_site(text: str, where: str) -> None:
    """For a name or a header that gives no detector: it may give a bar or a prototype, as in A-A1_STRAIN."""
    from fastsky.core.detectors import UNFIT_SITES

    for word in re.findall(r"[A-Za-z0-9]+", text):
        if word in UNFIT_SITES and word != "O1":  # an observing run
            detector_name(word, where)


def detector_in_word(word: str) -> str | None:
    """The detector that a word such as h1 or Hanford stands for."""
    if word.upper() in known_detectors():
        return word.upper()
    return _SITES.get(word.lower())


def detectors_in(text: str) -> list[str]:
    """The detectors that a file name or a header mentions, in order and without repeats."""
    words = re.findall(r"[A-Za-z0-9]+", text)
    found = list(dict.fromkeys(name for word in words if (name := detector_in_word(word))))
    # In H-H1_LOSC_4_V1 and H1-psd-v1, V1 is a version. It is a detector when it comes first or alone.
    if "V1" in found[1:] and re.search(r"v1|OSC_\d+_V1", text):
        found.remove("V1")
    return found


def split_detector(argument: PathLike) -> tuple[str | None, str]:
    """Split [IFO:]PATH. A file whose own name starts like a prefix is taken as it is."""
    text = os.fspath(argument)
    match = _PREFIX.fullmatch(text)
    if not match or os.path.lexists(text):
        return None, text
    return detector_name(match[1], text), match[2]


def expand(pattern: str) -> list[Path]:
    """The paths that a name or a glob stands for: at least one. A name that exists is never a glob."""
    if not pattern or "\0" in pattern:
        raise InputError(f"{pattern!r} is not a file name.")
    if os.path.lexists(pattern):
        return [Path(pattern)]
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 (the shell leaves the ~ in H1:~/psd.txt)
    if os.path.lexists(pattern):
        return [Path(pattern)]
    if not re.search(r"[*?[]", pattern):
        raise InputError(f"{pattern}: no such file. Check the path.")
    # Second try: brackets that belong to a folder's name, with a wildcard elsewhere.
    for attempt in (pattern, pattern.replace("[", "[[]")):
        if matches := sorted(glob.glob(attempt, recursive=True)):  # noqa: PTH207
            return [Path(match) for match in matches]
    raise InputError(f"{pattern}: no file matches. Check the path.")


def absolute(path: str | Path, folder: str | Path = "") -> str:
    """Links are kept, as their names may be all that tells a file's detector and times."""
    joined = Path(folder, os.path.expanduser(path)).absolute()  # noqa: PTH111 (never raises)
    if ".." in joined.parts:
        last = max(place for place, part in enumerate(joined.parts) if part == "..") + 1
        joined = Path(os.path.realpath(Path(*joined.parts[:last])), *joined.parts[last:])
    return str(joined)


def stamp(path: PathLike) -> str:
    """Text that changes when the file does. It is empty if there is no such file."""
    try:
        status = os.stat(path)  # noqa: PTH116 (called for every frame, so spare the Path)
    except (OSError, ValueError):
        return ""
    return f"{status.st_size} {status.st_mtime_ns}"


def local_path(location: str) -> Path:
    """A path, or the path in a file:// URL."""
    if not location.startswith("file:"):
        return Path(location)
    from urllib.parse import unquote

    return Path(unquote(re.sub(r"^file:(//[^/]*)?", "", location)))
