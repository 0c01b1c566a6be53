"""Files that appear whole or not at all."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.files.paths import PathLike


@contextmanager
def atomic_path(path: PathLike, scratch: PathLike | None = None) -> Iterator[Path]:
    """Yield a draft to write, which becomes `path` if the block ends well and is removed if not.

    The draft lies beside `path`, or in `scratch`, which must be on the same file system. Its name has
    nothing of the final one, so that no glob for results finds it: give writers their format explicitly.
    """
    if _is_stream(Path(path)):
        yield from _through_stream(Path(path))
        return
    target = Path(os.path.realpath(path))  # write through a link, as open() would
    draft = Path(scratch or target.parent) / f".fastsky-{os.urandom(6).hex()}.tmp"
    try:
        with naming(path, draft):
            yield draft
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def naming(path: PathLike, draft: Path) -> Iterator[None]:
    """Blame `path` for the system's errors in its draft, a file or a folder. A failed write names no file."""
    try:
        yield
    except OSError as error:
        for name in (error.filename or draft, error.filename2):
            if error.errno and Path(str(name)).is_relative_to(draft):
                inside = Path(name).relative_to(draft).parts
                blamed = Path(path, *inside) if inside else path
                raise OSError(error.errno, os.strerror(error.errno), os.fspath(blamed)) from error
        raise


def write_file(path: PathLike, content: bytes, scratch: PathLike | None = None) -> None:
    with atomic_path(path, scratch) as draft:
        draft.write_bytes(content)


def write_fits(path: PathLike, content: bytes, scratch: PathLike | None = None) -> None:
    """Gzipped if the name ends in .gz."""
    if Path(path).suffix.lower() == ".gz":
        import gzip

        content = gzip.compress(content, compresslevel=1, mtime=0)
    write_file(path, content, scratch)


def make_folder(path: PathLike) -> None:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}. Choose another -o.") from None


def _is_stream(path: Path) -> bool:
    """Whether this is a pipe or a device, such as /dev/null, which a rename would destroy."""
    return path.is_char_device() or path.is_fifo() or str(path).startswith(("/dev/std", "/dev/fd/"))


def _through_stream(path: Path) -> Iterator[Path]:
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "draft"
        yield draft
        with path.open("ab") as stream:
            stream.write(draft.read_bytes())


def check_outputs(outputs: Mapping[str, PathLike | None], inputs: Iterable[PathLike] = ()) -> None:
    """Stop unless each output, keyed by its flag, can be written without harm to an input or another."""
    taken: dict[object, tuple[str, PathLike]] = {}
    for flag, name in outputs.items():
        if name is None:
            continue
        try:
            if _is_stream(Path(name)):
                continue
            fault = _why_unwritable(os.fspath(name))
        except OSError as error:
            fault = f"{error.strerror}. Choose another path"
        if fault:
            raise InputError(f"Cannot write {flag} {name}: {fault}.")
        other = taken.setdefault(_identity(name), (flag, name))[0]
        if other != flag:
            raise InputError(f"{flag} {name} would overwrite the output of {other}. Choose another name.")
    if any(Path(name).exists() for _, name in taken.values()):  # listing the inputs can be slow
        for path in inputs:
            if clash := taken.get(_identity(path)):
                raise InputError(
                    f"{clash[0]} {clash[1]} would overwrite the input {path}. Choose another name."
                )


def _why_unwritable(name: str) -> str | None:
    path = Path(os.path.realpath(name))
    if path.is_dir() or name.endswith("/"):
        return "it is a folder. Give a file name"
    if not path.parent.is_dir():
        return f"there is no folder {Path(name).parent}. Make it first"
    if not os.access(path.parent, os.W_OK | os.X_OK):
        return f"the folder {path.parent} is not writable. Choose another"
    if path.exists() and not os.access(path, os.W_OK):
        return "the file is write-protected. Choose another name"
    return None


def _identity(path: PathLike) -> object:
    """Equal for two names of one file."""
    try:
        status = Path(path).stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
