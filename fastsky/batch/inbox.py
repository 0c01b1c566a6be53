"""Notices the triggers that appear, change or go in a watcher's sources.

It polls. Notifications from the kernel would miss files written by other machines, and one look at a
folder's modification time every few milliseconds costs next to nothing.
"""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from fastsky.batch.housekeeping import Throttled
from fastsky.batch.sources import Entry, Finder
from fastsky.core.errors import InputError
from fastsky.files.paths import stamp

_CLOCK_STEP = 0.012  # seconds: a folder's time moves in steps, so two arrivals can share one
_STILL = 1.0  # seconds for which an item must rest, if its format cannot show that it is whole
_WHOLE = (".json", ".xml", ".gz")  # cut short, these do not parse
Stamps = dict[str, str]  # by path


class Inbox:
    """Calls `tell` with a name and its entry whenever that is read, and with None once it has gone."""

    def __init__(
        self,
        finder: Finder,
        wait: float,
        tell: Callable[[str, Entry | None], None],
        complain: Callable[[object], None],
    ) -> None:
        self._finder, self._wait, self._tell, self._complain = finder, wait, tell, complain
        self._source_stamps: list[str] = []
        self._read: dict[str, tuple[Stamps, Stamps]] = {}  # of each item's own files, and those that it names
        self._recent: dict[str, tuple[Stamps, float]] = {}  # items that changed lately, and since when
        self.rescan = Throttled(partial(self._scan, everything=True), 2.0)  # finds files rewritten in place
        self._reread = Throttled(lambda: self._look(list(self._recent)), 0.02)

    def follow(self) -> None:
        """Take in new items, and further changes to recent ones. This is quick."""
        stamps = [stamp(source) for source in self._finder.sources]
        if stamps != self._source_stamps or any(abs(_age(mark)) < _CLOCK_STEP for mark in stamps if mark):
            self._source_stamps = stamps
            self._scan(everything=False)
        self._reread()

    def _scan(self, everything: bool) -> None:
        try:
            items = list(self._finder.items())
        except InputError as error:
            self._complain(error)
            return
        for item in self._read.keys() - set(items):
            del self._read[item]
            for name in self._finder.forget(item):
                self._tell(name, None)
        self._look([item for item in items if everything or item not in self._read])

    def _look(self, items: list[str]) -> None:
        """Read each item that has changed and seems whole."""
        for item in items:
            now, own, (was, named) = time.monotonic(), _own_stamps(item), self._read.get(item, ({}, {}))
            if not own or (own == was and all(stamp(path) == mark for path, mark in named.items())):
                if now - self._recent.get(item, ({}, now))[1] > self._wait + _STILL:
                    del self._recent[item]
                continue
            if self._recent.get(item, ({},))[0] != own:  # the writer's clock may be ahead of ours
                self._recent[item] = own, now - max(min(map(_age, own.values())), 0)
            if item.lower().endswith(_WHOLE) or now - self._recent[item][1] >= _STILL:
                self._read_item(item, own)

    def _read_item(self, item: str, own: Stamps) -> None:
        found: dict[str, Entry | None] = dict.fromkeys(self._finder.forget(item))
        try:
            found |= {entry.name: entry for entry in self._finder.entries(item)}
        except InputError as error:
            self._complain(error)
        named = {path: mark for each in found.values() if each for path, mark in each.stamps.items()}
        self._read[item] = own, named
        for name, entry in found.items():
            self._tell(name, entry)


def arrival(paths: Sequence[str | Path]) -> float:
    """When the last of these files got its name or its content, in Unix time."""
    with suppress(OSError, ValueError):
        return min(max(Path(path).stat().st_ctime for path in paths), time.time())
    return time.time()


def _age(mark: str) -> float:
    """Seconds since the change that a stamp records."""
    return (time.time_ns() - int(mark.split()[1])) / 1e9


def _own_stamps(item: str) -> Stamps:
    paths = [item]
    with suppress(OSError), os.scandir(item) as scan:
        paths += [entry.path for entry in scan]
    return {path: mark for path in paths if (mark := stamp(path))}
