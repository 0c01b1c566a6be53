"""The one place where users' files become text, however they were saved."""

import codecs
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.core.records import record
from fastsky.files.paths import PathLike

MEBIBYTE = 2**20
TEXT_LIMIT = 64 * MEBIBYTE
XML_LIMIT = 256 * MEBIBYTE
GZIP_MAGIC = b"\x1f\x8b"
HDF5_MAGIC = b"\x89HDF\r\n"
_BLANK = ' \t,;|"\xa0\0\x1a'  # all that an empty row holds
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, wide encodings show in where an ASCII first character has its zero bytes.
_ZEROS = (
    (rb"[^\0]\0\0\0[^\0]\0\0\0", "utf-32-le"),
    (rb"\0\0\0[^\0]\0\0\0[^\0]", "utf-32-be"),
    (rb"[^\0]\0[^\0]\0", "utf-16-le"),
    (rb"\0[^\0]\0[^\0]", "utf-16-be"),
)


@record
class Content:
    """A file that was given as bytes."""

    name: str  # for messages
    data: bytes

    def __str__(self) -> str:
        return self.name


Source = PathLike | Content


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to read a file into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a directory. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def first_bytes(path: Source, count: int) -> bytes:
    """Nothing of a pipe, which can be read only once."""
    if isinstance(path, Content):
        return path.data[:count]
    with reading(path):
        if not Path(path).is_file():
            return b""
        with Path(path).open("rb") as file:
            return os.pread(file.fileno(), count, 0)  # standard input may share its position


def read_bytes(path: Source, limit: int = TEXT_LIMIT) -> bytes:
    """A file's or a pipe's bytes, unpacked if gzipped. More than `limit`, before or after, is refused."""
    if isinstance(path, Content):
        data = path.data
    else:
        with reading(path), Path(path).open("rb") as file:
            size = Path(path).stat().st_size
            if size > limit:
                raise too_large(path, limit)
            data = file.read() if size else file.read(limit + 1)
    if data.startswith(GZIP_MAGIC):
        data = _gunzip(data, path, limit)
    if len(data) > limit:
        raise too_large(path, limit)
    return data


def read_text(path: Source, limit: int = TEXT_LIMIT) -> str:
    """A file's text, with \\n line ends and no byte-order mark."""
    return decode(read_bytes(path, limit), path)


def decode(data: bytes, name: Source) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or a legacy code page. `name` is for the error."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8":
            # Code pages agree on digits and keys. Taking only the stray bytes as one spares pasted UTF-8.
            western = bytes(range(128, 256)).decode("cp1252", errors="replace")
            text = data.decode(errors="surrogateescape").translate(dict(enumerate(western, start=0xDC80)))
        else:
            text = data.decode(encoding, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Check that it is the file you meant.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def stream_lines(path: Path, limit: int) -> Iterator[list[str]]:
    """A long file's lines that are not blank, a batch at a time. It may be gzipped."""
    import gzip

    with reading(path), path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(GZIP_MAGIC) else raw
        try:
            chunk = file.read(MEBIBYTE)
            decoder = codecs.getincrementaldecoder(_encoding(chunk))(errors="replace")
            rest = ""
            while chunk:
                *lines, rest = (rest + decoder.decode(chunk).lstrip("\ufeff")).replace("\r", "\n").split("\n")
                if len(rest) > MEBIBYTE:
                    raise InputError(f"{path} has a line of over 1 MiB. Check that it is the file you meant.")
                if file.tell() > limit:
                    raise too_large(path, limit)
                yield [line for line in lines if line.strip(_BLANK)]
                chunk = file.read(MEBIBYTE)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise _bad_gzip(path) from None
        yield [rest] if rest.strip(_BLANK) else []


def plain(text: str) -> str:
    """Numbers and names in their ordinary spelling: no full-width letters, typeset minus or digit spacing."""
    if text.isascii():
        return text
    from unicodedata import normalize

    text = re.sub(r"(?<=[0-9])[\xa0\u202f](?=[0-9]{3}(?![0-9]))", "", text)
    return normalize("NFKC", text).replace("\u2212", "-")


def printable(text: str) -> str:
    """A user's name, fit for one line of a terminal or a title."""
    return "".join(each if each.isprintable() else " " for each in text)


def shortened(text: str, length: int) -> str:
    """The same, on one line of at most this many characters."""
    line = " ".join(printable(text).split())
    return line if len(line) <= length else line[: length - 3] + "..."


def is_xml(data: bytes) -> bool:
    start = data[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith(b"<")


def too_large(path: Source, limit: int) -> InputError:
    return InputError(
        f"{path} holds more than the limit of {limit // MEBIBYTE} MiB for its kind of file. Split it."
    )


def one_line(error: BaseException) -> str:
    """A library's complaint, fit to go inside one of ours."""
    return " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__


def _encoding(data: bytes) -> str:
    marked = next((coding for mark, coding in _MARKS if data.startswith(mark)), None)
    return marked or next((coding for zeros, coding in _ZEROS if re.match(zeros, data)), "utf-8")


def _bad_gzip(path: Source) -> InputError:
    return InputError(f"{path} is a damaged or unfinished gzip file. Copy it again.")


def _gunzip(data: bytes, path: Source, limit: int) -> bytes:
    """Stops unpacking just past the limit. A gzip file may have several members."""
    parts: list[bytes] = []
    room = limit + 1
    try:
        while data.startswith(GZIP_MAGIC):
            if len(parts) > 10_000:
                raise zlib.error
            stream = zlib.decompressobj(wbits=31)
            parts.append(stream.decompress(data, room))
            room -= len(parts[-1])
            if room <= 0:
                raise too_large(path, limit)
            if not stream.eof:
                raise zlib.error
            data = stream.unused_data
    except zlib.error:
        raise _bad_gzip(path) from None
    return b"".join(parts)
