"""Find the triggers of a batch, in folders, manifests and files of coincs, and give each a name."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from fastsky.batch.states import Stage
from fastsky.batch.task import SUFFIXES, Task, open_triggers, problem_with
from fastsky.core.errors import InputError
from fastsky.core.notices import log
from fastsky.files.paths import FILE_FLAGS, absolute, split_detector, stamp
from fastsky.files.text import reading
from fastsky.io.manifest import Row, read_manifest, trigger_values
from fastsky.io.triggers.database import is_database
from fastsky.io.triggers.pycbc import pycbc_searches
from fastsky.io.triggers.read import is_hdf5
from fastsky.io.triggers.simple import SimpleTrigger
from fastsky.jobs.ledger import Job, digest

_TRIGGER = re.compile(r"(.+?)\.(json|toml|xml)(\.gz)?", re.IGNORECASE | re.DOTALL)
_STRAIN = re.compile(r".*\.(gwf|hdf5?|h5)|.*OSC_.*[0-9]\.txt(\.gz)?", re.IGNORECASE)
_CACHE = re.compile(r".*\.(lcf|ffl)", re.IGNORECASE)
_SPECTRUM = re.compile(r"(?:.*[^a-z])?([pa]sd)s?(?:[^a-z].*)?\.(txt|dat|csv|xml)(\.gz)?", re.IGNORECASE)
_GENERIC = ("trigger", "coinc")  # such a file is named after its folder
_NAME_BYTES = 200  # leaves room for a suffix within a file system's 255
Sources = Mapping[str, tuple[str, ...]]  # by flag, as on the command line but with absolute paths


@dataclass(frozen=True)
class Entry:
    """A trigger, and where its data are said to be. Two readings of it differ only if it was corrected."""

    name: str
    trigger: str | SimpleTrigger = field(compare=False)  # an absolute path, or a row of a manifest
    coinc_id: str | None = None
    sources: Sources = field(default_factory=dict)
    problem: str = ""
    companions: tuple[str, ...] = ()  # the other files of a PyCBC search
    # Of the trigger's files, from before they were read.
    stamps: Mapping[str, str] = field(default_factory=dict)
    row: tuple[str, ...] = ()  # if it is from a manifest: that file, and a digest of the row

    def task(self) -> Task:
        """One that names no data yet."""
        channels = self.sources.get("channel", ())
        return Task(self.name, self.trigger, self.coinc_id, channels=channels, companions=self.companions)


def is_outdated(job: Job) -> bool:
    """Whether a job's trigger has been corrected since it was read. One that has merely gone has not."""
    if any(stamp(path) not in ("", mark) for path, mark in job.terms.get("stamps", {}).items()):
        return True
    manifest, row = job.terms.get("row") or ("", "")
    try:
        return bool(mark := stamp(manifest)) and row not in _read_rows(manifest, mark)[1]
    except InputError:
        return True  # it is being written


@lru_cache(maxsize=8)
def _read_rows(manifest: str, _stamp: str) -> tuple[list[tuple[Row, str]], set[str]]:
    """Each row with its digest, and the digests alone."""
    rows = [(row, digest(row.values, row.sources)) for row in read_manifest(Path(manifest))]
    return rows, {mark for _, mark in rows}


def absolute_sources(sources: Mapping[str, Sequence[str]], folder: str | Path = "") -> Sources:
    def one(argument: str) -> str:
        detector, path = split_detector(argument)
        return (f"{detector}:" if detector else "") + absolute(path, folder)

    return {flag: tuple(map(one, given) if flag in FILE_FLAGS else given) for flag, given in sources.items()}


def is_trigger_name(name: str) -> bool:
    ours = name == "truth.json" or name.endswith(SUFFIXES["summary"])
    return bool(_TRIGGER.fullmatch(name)) and not (ours or name.startswith(".") or _SPECTRUM.fullmatch(name))


class Finder:
    """Turns the command's sources into items, and each item into entries.

    An item is what changes as a whole: a trigger file, a trigger's folder or a manifest.
    """

    def __init__(self, sources: Sequence[str], shared: Sources, ignore: Collection[str | Path] = ()) -> None:
        self.sources = list(dict.fromkeys(map(absolute, sources)))
        self.shared = absolute_sources(shared)
        named = [split_detector(text)[1] for flag in FILE_FLAGS for text in self.shared.get(flag, ())]
        self._ignore = {*map(absolute, ignore), *named}
        self._names: dict[str, list[str]] = {}  # by item
        self._taken: set[str] = set()
        self._numbers: dict[str, int] = {}  # by name: the last that was put after it
        self._searches: dict[str, tuple[str, ...]] = {}  # PyCBC's coinc files, each with its companions
        for source in self.sources:
            with reading(source):
                Path(source).stat()

    def items(self) -> Iterator[str]:
        searches = pycbc_searches(self.sources)
        self._searches |= searches
        for source in self.sources:
            if not Path(source).is_dir():
                yield from [source] * all(source not in others for others in searches.values())
                continue
            with reading(source), os.scandir(source) as scan:
                found = sorted((entry.name, entry.path, entry.is_dir()) for entry in scan)
            found = [entry for entry in found if entry[1] not in self._ignore and entry[0][0] != "."]
            triggers = [name for name, _, is_dir in found if not is_dir and is_trigger_name(name)]
            held = _searches_among([path for _, path, _ in found])
            if triggers and all(_stem(name) in _GENERIC for name in triggers):
                yield source  # it is itself one trigger's folder
                triggers, held = [], {}
            self._searches |= held
            chosen = set(triggers)
            yield from (path for name, path, is_dir in found if is_dir or name in chosen or path in held)

    def entries(self, item: str) -> Iterator[Entry]:
        """Only a manifest that cannot be read raises InputError. Other problems go with their entry."""
        path = Path(item)
        self.forget(item)
        if path.is_dir() or _TRIGGER.fullmatch(path.name) or is_hdf5(item) or is_database(item):
            found = _in_item(Entry("", item, companions=self._searches.get(item, ())), self.shared)
        else:
            rows = _read_rows(item, stamp(item))[0]
            found = (
                replace(each, row=(item, mark))
                for row, mark in rows
                for each in _in_row(row, path, self.shared)
            )
        for entry in found:
            yield replace(entry, name=self._unique(entry.name, item))

    def forget(self, item: str) -> list[str]:
        """Free the names of an item that has changed or gone, and return them."""
        names = self._names.pop(item, [])
        self._taken -= {name.casefold() for name in names}
        self._numbers = {} if names else self._numbers
        return names

    def has_room(self, name: str, stage: Stage) -> bool:
        """Whether a stage's files are safe from the maps of a trigger with a name such as NAME.full."""
        if clash := stage is not Stage.USUAL and stage.of(name, ".").casefold() in self._taken:
            log.warning("%s gets no %s map, since another trigger is named %s.%s.", name, stage, name, stage)
        return not clash

    def _unique(self, wanted: str, item: str) -> str:
        """A file name that stays in the output folder, and is distinct even where case is not."""
        safe = re.sub(r"^[.-]|[/\\\x00-\x1f\x7f\ud800-\udfff]", "_", wanted)
        name = safe = safe.encode()[:_NAME_BYTES].decode(errors="ignore")
        while name.casefold() in self._taken:
            number = self._numbers[safe.casefold()] = self._numbers.get(safe.casefold(), 1) + 1
            name = f"{safe}~{number}"
        self._taken.add(name.casefold())
        self._names.setdefault(item, []).append(name)
        return name


def _searches_among(paths: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """A folder's databases and PyCBC coinc files, each with its companions. Few names are worth opening."""
    databases = [path for path in paths if path.endswith((".sqlite", ".sqlite3", ".sql", ".db"))]
    searches = pycbc_searches(path for path in paths if path.endswith(".hdf"))
    return searches | dict.fromkeys(filter(is_database, databases), ())


def _stem(name: str) -> str:
    match = _TRIGGER.fullmatch(name)
    return match[1] if match else re.sub(r"\.(hdf5?|h5|db|sql|sqlite3?)$", "", name)


def _combined(own: Sources, shared: Sources) -> Sources:
    """A trigger's own files replace the shared ones of their kind. PSDs and ASDs are one kind."""
    replaced = {*own, *(("psd", "asd") if own.keys() & {"psd", "asd"} else ())}
    return {**{flag: given for flag, given in shared.items() if flag not in replaced}, **own}


def _in_row(row: Row, manifest: Path, shared: Sources) -> Iterator[Entry]:
    name = row.values.get("name") or row.values.get("id", "")
    fallback = name or row.values.get("gps_time") or row.where.rpartition(", ")[2].replace(" ", "-")
    try:
        if row.problem:
            raise InputError(row.problem)
        own = absolute_sources(row.sources, manifest.parent)
    except InputError as error:
        yield Entry(fallback, str(manifest), problem=str(error))
        return
    if "trigger" in row.values:
        path = absolute(row.values["trigger"], manifest.parent)
        found = list(_in_item(Entry(name, path, row.values.get("coinc_event_id"), own), shared))
        problem = f"{row.where}: the folder {path} holds no trigger file. Check the path."
        yield from found or [Entry(name or Path(path).name, path, problem=problem)]
    else:
        yield Entry(fallback, SimpleTrigger(trigger_values(row), row.where), sources=_combined(own, shared))


def _in_item(entry: Entry, shared: Sources) -> Iterator[Entry]:
    """The entries of a trigger file or a trigger's folder: one, or one for each coinc."""
    path = Path(str(entry.trigger))
    name = entry.name or (path.parent.name if _stem(path.name) in _GENERIC else _stem(path.name)) or "trigger"
    try:
        if os.path.isdir(path):  # noqa: PTH112 (never raises, whatever the name)
            name = entry.name or path.name
            files, own = _in_folder(path, "strain" in shared or "strain" in entry.sources)
            if not files:
                return
            sources = _combined(entry.sources, own)
            entry = replace(entry, trigger=files[0], companions=files[1:], sources=sources)
        stamps = {file: stamp(file) for file in (str(entry.trigger), *entry.companions)}
        entry = replace(entry, name=name, sources=_combined(entry.sources, shared), stamps=stamps)
        ids = open_triggers(entry.trigger, entry.companions).ids
    except Exception as error:
        yield replace(entry, name=name, problem=problem_with(entry.trigger, error))
        return
    if len(ids) == 1 or entry.coinc_id is not None:
        many = len(ids) > 1 and name == _stem(path.name)
        yield replace(entry, name=f"{name}-{entry.coinc_id}") if many else entry
    else:
        yield from (replace(entry, name=f"{name}-{key}", coinc_id=key) for key in ids)


def _in_folder(folder: Path, shared_strain: bool) -> tuple[tuple[str, ...], Sources]:
    """The trigger's files and the data of a folder. A folder without a trigger is none of our business."""
    with reading(folder):
        names = sorted(path.name for path in folder.iterdir() if path.name[0] != "." and not path.is_dir())
    triggers = [name for name in names if is_trigger_name(name)]
    searches = {} if triggers else _searches_among([str(folder / name) for name in names])
    files = [file for coincs, companions in searches.items() for file in (coincs, *companions)]
    own: dict[str, tuple[str, ...]] = {}
    for name in [name for name in names if str(folder / name) not in files]:
        spectrum = _SPECTRUM.fullmatch(name)
        strain = (_STRAIN.fullmatch(name) and "samples" not in name) or _CACHE.fullmatch(name)
        if flag := spectrum[1].lower() if spectrum else "strain" if strain else None:
            own[flag] = (*own.get(flag, ()), str(folder / name))
    if "psd" in own:
        own.pop("asd", None)
    # Without strain, only a coinc can make a map.
    for stem in _GENERIC if shared_strain or "strain" in own else _GENERIC[::-1]:
        if preferred := [name for name in triggers if _stem(name) == stem]:
            return (str(folder / preferred[0]),), own
    if (count := len(triggers) + len(searches)) > 1:
        raise InputError(
            f"{folder} holds {count} possible triggers. Name one of them trigger.json, trigger.toml "
            "or coinc.xml, or give the folder as a source of its own."
        )
    return (*(str(folder / name) for name in triggers), *files), own
