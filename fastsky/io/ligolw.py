"""LIGO-LW XML: its tables and series, parsed only as far as they are used.

Entities are refused and nothing is fetched, so a document costs no more than its size.
"""

import binascii
import math
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NoReturn
from xml.parsers import expat

import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.gps import parse_gps
from fastsky.files.text import MEBIBYTE, decode

# Within these limits and files.text.XML_LIMIT, a document is read in under 4 GB.
CELL_LIMIT = 25_000_000  # in all tables together
ELEMENT_LIMIT = 5_000_000
DEPTH_LIMIT = 32
_SERIES_KINDS = ("COMPLEX8TimeSeries", "COMPLEX16TimeSeries", "REAL8FrequencySeries")
_BINARY_TYPES = {"real_4": "f4", "float": "f4", "real_8": "f8", "double": "f8"}

Row = dict[str, str]  # by column, in lower case; a blank is ""


@dataclass
class Table:
    name: str  # with the file's, for messages
    columns: list[str] = field(default_factory=list)
    delimiter: str = ","
    stream: str = ""

    def __len__(self) -> int:
        return len(self._cells) // len(self.columns) if self.columns else 0

    def column(self, name: str) -> list[str]:
        """Every row's value. A column that the writer left out is blank."""
        if name not in self.columns:
            return [""] * len(self)
        return [_unquote(cell) for cell in self._cells[self.columns.index(name) :: len(self.columns)]]

    def row(self, index: int) -> Row:
        width = len(self.columns)
        return dict(
            zip(self.columns, map(_unquote, self._cells[index * width : (index + 1) * width]), strict=True)
        )

    @cached_property
    def _cells(self) -> list[str]:
        text, width = self.stream.strip(), len(self.columns)
        if not text or not width:
            return []
        if len(self.delimiter) != 1 or self.delimiter in '"\\' or self.delimiter.isspace():
            raise InputError(f"{self.name} has the delimiter {self.delimiter[:9]!r}. Write it with commas.")
        mark = re.escape(self.delimiter)
        # The last alternative takes all that follows a broken cell, so that the scan stays linear.
        cell = re.compile(rf'\s*+("(?:[^"\\]++|\\.)*+"|[^"{mark}]*+)\s*+{mark}|.+', re.DOTALL)
        cells = cell.findall(f"{text}{self.delimiter}end{self.delimiter}")
        if cells.pop() != "end":
            raise InputError(f"{self.name} has a stray quotation mark. The file is damaged: copy it again.")
        if len(cells) % width == 1 % width and cells[-1] == "":  # a delimiter may end the stream
            cells.pop()
        if len(cells) % width:
            raise InputError(f"{self.name} ends in the middle of a row. The file is damaged: copy it again.")
        return cells


@dataclass
class Series:
    """A LAL time or frequency series."""

    name: str  # the file's, for messages
    kind: str
    params: dict[str, str] = field(default_factory=dict)  # Param and Time elements
    array: dict[str, str] = field(default_factory=dict)  # attributes of Array, the first Dim and Stream
    shape: list[str] = field(default_factory=list)
    stream: str = ""

    @property
    def step(self) -> float:
        step = self._number(self.array.get("scale", ""), "step")
        return step if 1e-9 < step < 1e9 else self._damaged(f"has the step {step:g}")

    @property
    def start_frequency(self) -> float:
        start = self._number(self.params.get("f0") or self.array.get("start") or "0", "f0")
        return start if start >= 0 else self._damaged("starts at a negative frequency")

    @property
    def epoch_ns(self) -> int:
        try:
            return parse_gps(self.params.get("epoch", ""))
        except ValueError:
            self._damaged("has no GPS epoch")

    def columns(self, width: int) -> Reals:
        """(width, sample), in float64."""
        if not self.stream.strip():
            return np.zeros((width, 0))
        encoding = self.array.get("encoding", "text").lower()
        try:
            if "base64" in encoding:
                order = "<" if "littleendian" in encoding else ">"
                kind = order + _BINARY_TYPES[self.array.get("array_type", "").lower()]
                with np.errstate(invalid="ignore"):
                    flat = np.frombuffer(binascii.a2b_base64(self.stream), kind).astype(float)
                values = flat.reshape(width, -1)  # column by column, unlike text
            else:
                words = self.stream.replace(self.array.get("delimiter") or ",", " ").split()
                values = np.array(words, float).reshape(-1, width).T.copy()
        except (ValueError, KeyError):
            self._damaged(f"does not hold {width} columns of numbers")
        if self.shape != [str(values.shape[1]), str(width)]:
            self._damaged(f"holds {values.shape[1]} samples, which is not what its Dim elements say")
        return values

    def _number(self, text: str, what: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        return number if math.isfinite(number) else self._damaged(f"has no valid {what}")

    def _damaged(self, cause: str) -> NoReturn:
        raise InputError(f"{self.name}: a {self.kind} {cause}. The file is damaged: copy it again.")


@dataclass
class Document:
    name: str
    tables: dict[str, Table] = field(default_factory=dict)
    series: list[Series] = field(default_factory=list)

    def table(self, name: str) -> Table:
        """An absent table is empty."""
        return self.tables.get(name, Table(name))


@lru_cache(maxsize=2)  # one file often serves as both trigger and PSD
def parse_document(data: bytes, name: str) -> Document:
    builder = _Builder(Document(name))
    # Given text, expat ignores the declared encoding, which is often stale after a file is saved anew.
    parser = expat.ParserCreate()
    parser.buffer_text, parser.buffer_size = True, MEBIBYTE
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.text.append
    parser.StartDoctypeDeclHandler = builder.doctype
    try:
        parser.Parse(decode(data, name).lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(
            f"{name} is not well-formed XML ({error}). If it is unfinished, copy it again."
        ) from None
    return builder.document


class _Builder:
    """Handlers for expat."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.text: list[str] = []
        self.open: list[tuple[dict[str, str], Table | Series | None]] = []  # attributes; what they belong to
        self.count = self.cells = 0

    def doctype(self, _root: str, _system: str | None, _public: str | None, has_subset: int) -> None:
        if has_subset:
            raise InputError(f"{self.document.name} declares XML entities or a DTD of its own. Remove them.")

    def start(self, tag: str, given: dict[str, str]) -> None:
        name, tag = self.document.name, tag.lower()
        self.count += 1
        if not self.open and tag != "ligo_lw":
            raise InputError(
                f"{name} is XML but not LIGO-LW: its root is <{tag[:30]}>. Give a coinc or PSD file."
            )
        if self.count > ELEMENT_LIMIT or len(self.open) >= DEPTH_LIMIT:
            raise InputError(
                f"{name} is beyond the limit of {ELEMENT_LIMIT:,} XML elements, {DEPTH_LIMIT} deep."
            )
        attributes = {key.lower(): value for key, value in given.items()}
        owner = self.open[-1][1] if self.open else None
        label = attributes.get("name", "")
        if tag == "table":
            short = _short_name(label, "table")
            if short in self.document.tables:
                raise InputError(f"{name} has two {short[:30]!r} tables. Merge them with igwn_ligolw_add.")
            owner = self.document.tables[short] = Table(f"{name}: the {short[:30]!r} table")
        elif tag == "ligo_lw" and label in _SERIES_KINDS:
            owner = Series(name, label)
            self.document.series.append(owner)
        elif tag == "column" and isinstance(owner, Table):
            owner.columns.append(_short_name(label, "column"))
        self.open.append((attributes, owner))
        self.text.clear()

    def end(self, tag: str) -> None:
        (attributes, owner), tag = self.open.pop(), tag.lower()
        text = "".join(self.text)
        self.text.clear()
        if isinstance(owner, Table) and tag == "stream":
            owner.stream, owner.delimiter = text, attributes.get("delimiter", ",")
            self.cells += text.count(owner.delimiter or ",")
            if self.cells > CELL_LIMIT:
                raise InputError(
                    f"{self.document.name} is beyond the limit of {CELL_LIMIT:,} table cells. Split it."
                )
        elif isinstance(owner, Series):
            if tag in ("param", "time"):
                owner.params[_short_name(attributes.get("name", ""), "param")] = text.strip()
            elif tag == "array":
                owner.array["array_type"] = attributes.get("type", "")
            elif tag == "dim":
                owner.array = attributes | owner.array
                owner.shape.append(text.strip())
            elif tag == "stream":
                owner.stream = text
                owner.array |= attributes


def _short_name(name: str, suffix: str) -> str:
    """sngl_inspiralgroup:sngl_inspiral:table is sngl_inspiral; process:process_id is process_id."""
    return name.strip().lower().removesuffix(f":{suffix}").rpartition(":")[2]


def _unquote(cell: str) -> str:
    if not cell.startswith('"'):
        return cell.strip()
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if "\\" in cell else cell[1:-1]
