"""Which detector a strain file is from, and which of its channels is the strain."""

from collections.abc import Sequence
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.files.paths import detector_name, detectors_in, known_detectors
from fastsky.io.strain.pieces import Request


def file_detector(stated: str | None, path: Path, request: Request) -> str | None:
    """A one-detector file's detector: by its own word, else the prefix, else its name. None if disabled."""
    if stated:
        name = detector_name(stated, str(path))
        if request.detector not in (None, name):
            raise InputError(f"{path} holds {name} strain, not {request.detector}. Check the prefix.")
    else:
        names = [request.detector] if request.detector else detectors_in(path.name)
        if len(names) != 1:
            raise InputError(f"{path} does not say which detector it is from. Write --strain IFO:{path}.")
        name = names[0]
    return None if name in request.disabled else name


def channel_detector(channel: str) -> str | None:
    """H1 for H1:GDS-CALIB_STRAIN, and for a series that is just named H1."""
    name = channel.partition(":")[0].upper()
    return name if name in known_detectors() else None


def choose_channels(names: Sequence[str], path: Path, request: Request) -> dict[str, str]:
    """The strain channel of each wanted detector. It is guessed only where there is one candidate."""
    owners: dict[str, list[str]] = {}
    for name in names:
        if owner := channel_detector(name):
            owners.setdefault(owner, []).append(name)
    if not owners:  # bare names, such as "strain"
        only = [channel for channel in request.channels.values() if channel[3:] in names]
        owner = file_detector(only[0][:2] if len(only) == 1 and not request.detector else None, path, request)
        owners = {owner: list(names)} if owner else {}
    elif request.detector:
        if request.detector not in owners:
            raise InputError(
                f"{path} holds {', '.join(owners)} strain, not {request.detector}. Check the prefix."
            )
        owners = {request.detector: owners[request.detector]}
    chosen = {}
    for owner, own in owners.items():
        if owner in request.disabled:
            continue
        if wanted := request.channels.get(owner):
            candidates = [name for name in own if name in (wanted, wanted[3:])]
            candidates = candidates or [
                name for name in own if name.upper() in (wanted.upper(), wanted[3:].upper())
            ]
            if not candidates:
                raise InputError(f"{path} has no channel {wanted}. It has {_listing(own)}.")
        else:
            candidates = [name for name in own if _looks_like_strain(name)]
            candidates = candidates or [name for name in own if not _looks_like_flags(name)]
            if len(candidates) != 1:
                raise InputError(
                    f"{path} has {len(candidates) or 'no'} channels that could be {owner} strain "
                    f"({_listing(candidates or own)}). Choose one with --channel {owner}:NAME."
                )
        chosen[owner] = candidates[0]
    return chosen


def _looks_like_strain(name: str) -> bool:
    return any(word in name.upper() for word in ("STRAIN", "HOFT", "H_16384")) and not _looks_like_flags(name)


def _looks_like_flags(name: str) -> bool:
    return any(word in name.upper() for word in ("STATE", "MASK", "DQ_", "FLAG"))


def _listing(names: Sequence[str]) -> str:
    ranked = sorted(names, key=lambda name: not _looks_like_strain(name))
    return ", ".join(" ".join(name.split()) for name in ranked[:6]) + ", ..." * (len(names) > 6)
