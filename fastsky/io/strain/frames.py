"""The files of one strain argument, searchable by time, and kept current without listing them again."""

import os
import re
from bisect import bisect_left, insort
from collections import Counter, deque
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.files.paths import absolute
from fastsky.io.strain.files import StrainFile, list_files, named_file
from fastsky.io.strain.pieces import Span

_SERIES = re.compile(r"(.*-)([0-9]{1,10})-([0-9]{1,9})(\.[^/]+)", re.DOTALL)
_EXPECTED = range(-8, 3)  # frames around each that came lately, since some come out of order
Changes = tuple[dict[str, StrainFile], list[str], str]  # files that are new, paths that have gone, any error


class Frames:
    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.files: dict[str, StrainFile] = {}  # by absolute path
        self.problem = ""  # why there are none
        self._counts: Counter[str | None] = Counter()
        self._untimed: dict[str, None] = {}
        self._timed: list[tuple[Span, str]] = []
        self._longest = 0
        # Of each series of names, the starts that came last. The greatest may be a stray, far ahead.
        self._latest: dict[tuple[str, int, str], deque[int]] = {}
        self._expected: list[str] | None = None
        self.apply(self.changes())

    @property
    def detectors(self) -> set[str | None]:
        return set(+self._counts)

    @property
    def end_ns(self) -> int:
        return self._timed[-1][0][1] if self._timed else 0

    def start_of_last(self, length: int) -> int:
        return start_of_last((extent for extent, _ in reversed(self._timed)), length)

    def within(self, span: Span) -> dict[str, StrainFile]:
        first, last = (
            bisect_left(self._timed, ((time, 0), "")) for time in (span[0] - self._longest, span[1])
        )
        timed = [path for extent, path in self._timed[first:last] if extent[1] > span[0]]
        return {path: self.files[path] for path in [*self._untimed, *timed]}

    def changes(self) -> Changes:
        """List the files, which is slow, and say how they differ from those known."""
        try:
            found = {_name(file.path): file for file in list_files(self.pattern)}
        except InputError as error:
            return {}, list(self.files), str(error)
        same = {
            path for path, file in self.files.items() if path in found and found[path].extent == file.extent
        }
        new = {path: file for path, file in found.items() if path not in same}
        return new, [path for path in self.files if path not in same], ""

    def apply(self, changes: Changes) -> dict[str, StrainFile]:
        """Returns the files that were not known."""
        new, gone, self.problem = changes
        for path in gone:
            self._remove(path)
        new = {path: file for path, file in new.items() if path not in self.files}
        self.files |= new
        self._counts.update(file.detector for file in new.values())
        self._untimed |= {path: None for path, file in new.items() if not file.extent}
        timed = [(file.extent, path) for path, file in new.items() if file.extent]
        for extent, path in sorted(timed):
            insort(self._timed, (extent, path))
            self._longest = max(self._longest, extent[1] - extent[0])
            if name := _SERIES.fullmatch(path):
                series = name[1], int(name[3]), name[4]
                self._latest[series] = self._latest.pop(series, deque(maxlen=4))
                self._latest[series].append(int(name[2]))
        if new or gone:
            self._expected = None
        return new

    def probe(self) -> dict[str, StrainFile]:
        """Look for the names that should come next, and return those that have."""
        if self._expected is None:
            self._latest = dict(list(self._latest.items())[-16:])
            names = {
                f"{head}{start + step * length}-{length}{tail}"
                for (head, length, tail), starts in self._latest.items()
                for start in starts
                for step in _EXPECTED
            }
            folder = Path(self.pattern).is_dir()
            self._expected = [
                name
                for name in names
                if name not in self.files and (folder or fnmatchcase(name, self.pattern))
            ]
        new = {
            name: named_file(Path(name), listed=True) for name in self._expected if os.access(name, os.F_OK)
        }
        return self.apply((new, [], "")) if new else {}

    def _remove(self, path: str) -> None:
        file = self.files.pop(path)
        self._counts[file.detector] -= 1
        self._untimed.pop(path, None)
        if file.extent:
            del self._timed[bisect_left(self._timed, (file.extent, path))]


def unbroken(extents: Iterable[Span]) -> list[Span]:
    """The extents in order, with those that touch joined."""
    joined: list[Span] = []
    for start, end in sorted(extents):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return joined


def start_of_last(latest_first: Iterable[Span], length: int) -> int:
    """The time from which the extents cover this length. Gaps do not count, so a stray one matters little."""
    edge = 2**63
    for start, end in latest_first:
        length, edge = length - max(min(end, edge) - start, 0), min(start, edge)
        if length <= 0:
            return edge
    return 0


def _name(path: Path) -> str:
    """`absolute`, but quick for the many paths that need nothing done."""
    text = str(path)
    return text if text.startswith("/") and ".." not in text else absolute(path)
