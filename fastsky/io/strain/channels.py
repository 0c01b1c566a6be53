"""Which detector a strain file is from, and which of its channels is the strain."""

from collections.abc import Sequence
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.files.paths import detector_name, detectors_in, known_detectors, refuse_unfit_site
from fastsky.io.strain.pieces import Request


class NoChannelError(InputError):
    """A file lacks a detector's strain. Among other files that have it, that is only a gap."""


def file_detector(stated: str | None, path: Path, request: Request) -> str | None:
    """A one-detector file's detector: by its own word, else the prefix, else its name. None if disabled."""
    if stated and (stated.upper() in known_detectors() or not request.detector):
        name = detector_name(stated, str(path))
        if request.detector not in (None, name):
            raise InputError(f"{path} holds {name} strain, not {request.detector}. Check the prefix.")
    else:
        names = [request.detector] if request.detector else detectors_in(path.name)
        if len(names) != 1:
            refuse_unfit_site(path.name, str(path))
            raise InputError(f"{path} does not say which detector it is from. Write --strain IFO:{path}.")
        name = names[0]
    return None if name in request.disabled else name


def channel_detector(channel: str) -> str | None:
    """H1 for H1:GDS-CALIB_STRAIN, and for a series that is just named H1."""
    name = channel.partition(":")[0].upper()
    return name if name in known_detectors() else None


def channels_by_detector(names: Sequence[str], path: Path, request: Request) -> dict[str, list[str]]:
    """The channels of each wanted detector."""
    owners: dict[str, list[str]] = {}
    for name in names:
        if owner := channel_detector(name):
            owners.setdefault(owner, []).append(name)
        elif not request.detector and name[2:3] in ("", ":") and not _looks_like_flags(name):
            refuse_unfit_site(name[:2], str(path))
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
    return {owner: own for owner, own in owners.items() if owner not in request.disabled}


def choose_channel(owner: str, own: Sequence[str], path: Path, request: Request) -> str:
    """The user's choice, else the search's, else the only one that could be strain."""
    if wanted := request.channels.get(owner):
        if not (named := _named(wanted, own)):
            raise NoChannelError(f"{path} has no channel {wanted}. It has {_listing(own)}.")
        return named[0]
    searched = f"{owner}:{request.searched.get(owner, '').removeprefix(owner + ':')}"
    candidates = _named(searched, own)[:1] or [name for name in own if looks_like_strain(name)]
    candidates = candidates or [name for name in own if not _looks_like_flags(name)]
    if len(candidates) != 1:
        raise (InputError if any(map(looks_like_strain, candidates)) else NoChannelError)(
            f"{path} has {len(candidates) or 'no'} channels that could be {owner} strain "
            f"({_listing(candidates or own)}). Choose one with --channel {owner}:NAME."
        )
    return candidates[0]


def _named(wanted: str, names: Sequence[str]) -> list[str]:
    """With or without the detector's prefix, and failing that in any letter case."""
    exact = [name for name in names if name in (wanted, wanted[3:])]
    return exact or [name for name in names if name.upper() in (wanted.upper(), wanted[3:].upper())]


def looks_like_strain(name: str) -> bool:
    return any(word in name.upper() for word in ("STRAIN", "HOFT", "H_16384")) and not _looks_like_flags(name)


def _looks_like_flags(name: str) -> bool:
    return any(word in name.upper() for word in ("STATE", "MASK", "DQ_", "FLAG"))


def _listing(names: Sequence[str]) -> str:
    ranked = sorted(names, key=lambda name: not looks_like_strain(name))
    return ", ".join(" ".join(name.split()) for name in ranked[:6]) + ", ..." * (len(names) > 6)
