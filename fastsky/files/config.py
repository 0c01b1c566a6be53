"""TOML files, shipped or the user's own, read into dataclasses with their types checked."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from fastsky.core.errors import InputError
from fastsky.files.paths import PathLike

T = TypeVar("T")
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
_MISFIT = object()
_DEEPEST = 50  # configs in a chain: well inside Python's limit on recursion


def shipped_folder(kind: str = "") -> Path:
    """The folder of shipped configs: inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return (package if (package / "configs").is_dir() else package.parent) / "configs" / kind


def shipped_names(kind: str = "") -> list[str]:
    return sorted(path.stem for path in shipped_folder(kind).glob("*.toml"))


def find_config(name: PathLike, kind: str = "") -> Path:
    """The shipped config of this name in configs/`kind`, or else the file at this path."""
    if isinstance(name, str) and name.lower() in shipped_names(kind):
        return shipped_folder(kind) / f"{name.lower()}.toml"
    if os.path.exists(name) and not Path(name).is_dir():  # noqa: PTH110 (a Path raises on a long name)
        return Path(name)
    raise InputError(
        f"There is no config {name}. Give a TOML file, or one of {', '.join(shipped_names(kind))}."
    )


def read_layers(name: PathLike, within: tuple[Path, ...] = ()) -> Iterator[tuple[Path, dict[str, Any]]]:
    """A config and those that it `extends`, each with its content. Every one beats those before it."""
    path = find_config(name)
    if any(path.samefile(other) for other in within):
        raise InputError(f"{within[-1]} extends itself, by way of {path}. Remove its extends.")
    if len(within) > _DEEPEST:
        raise InputError(f"{within[0]} extends a chain of more than {_DEEPEST} configs. Shorten it.")
    document = read_toml(path)
    keys = [key for key in document if normal_key(key) == "extends"]
    if len(keys) > 1:
        raise InputError(f"{path}: extends is given twice. Keep one, with a list of configs.")
    bases = _convert(document.pop(keys[0]), tuple[str, ...], "") if keys else ()
    if bases is _MISFIT:
        raise InputError(f'{path}: extends must name a config, as in extends = "full", or be a list of them.')
    for base in bases:
        try:  # a path is taken from the folder of the file that holds it
            beside = path.parent / os.path.expanduser(base)  # noqa: PTH111 (it never raises)
            found = find_config(base if base.lower() in shipped_names() else beside)
        except InputError as error:
            raise InputError(f"{path} extends {base!r}. {error}") from None
        yield from read_layers(found, (*within, path))
    yield path, document


def read_toml(path: Path) -> dict[str, Any]:
    import tomllib

    from fastsky.files.text import read_text

    try:
        return tomllib.loads(read_text(path).replace("\xa0", " "))  # as pasted from a web page
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def from_table(kind: type[T], table: Mapping[str, Any], where: str, base: T | None = None) -> T:
    """The dataclass `kind` from a table, over `base` or its defaults. `where` names the table in errors.

    Fields may be bool, int, float, str, optional, tuples, mappings or other dataclasses. Keys may be in
    any case, with - for _. An optional number may be "auto".
    """
    values = checked_values(kind, table, where)
    try:
        if base is not None:
            return dataclasses.replace(base, **values)  # type: ignore[type-var]
        for field in dataclasses.fields(kind):  # type: ignore[arg-type]
            if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
                raise InputError(f"{field.name} is missing.")
        return kind(**values)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def checked_values(kind: type, table: Mapping[str, Any], where: str) -> dict[str, Any]:
    """The table's values by field name, each of its field's type."""
    hints = get_type_hints(kind)
    values = {}
    for key, value in table.items():
        name = normal_key(key)
        if name not in hints:
            raise InputError(f"{where}: unknown key {key!r}. {suggestion(name, hints)}")
        if name in values:
            raise InputError(f"{where}: {name} is given twice. Keep one.")
        values[name] = _convert(value, hints[name], f"{where} {name}")
        if values[name] is _MISFIT:
            raise InputError(f"{where}: {name} = {value!r} must be {_describe(hints[name])}.")
    return values


def normal_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def suggestion(name: str, known: Iterable[str]) -> str:
    import difflib

    close = difflib.get_close_matches(name, list(known), n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."


def _convert(value: Any, hint: Any, where: str) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        if NoneType in parts and (value is None or (value == "auto" and str not in parts)):
            return None
        tries = (_convert(value, part, where) for part in parts if part is not NoneType)
        return next((result for result in tries if result is not _MISFIT), _MISFIT)
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        hints = parts[:1] * len(items) if parts[-1] is ... else parts
        results = tuple(_convert(item, part, where) for item, part in zip(items, hints, strict=False))
        return results if len(hints) == len(items) and _MISFIT not in results else _MISFIT
    if origin in (dict, Mapping):
        if not isinstance(value, Mapping):
            return _MISFIT
        entries = {key: _convert(item, parts[1], f"{where}.{key}") for key, item in value.items()}
        return _MISFIT if _MISFIT in entries.values() else entries
    if isinstance(hint, type) and dataclasses.is_dataclass(hint) and isinstance(value, Mapping):
        return from_table(hint, value, where)
    if hint is Any:
        return value
    if isinstance(value, bool) != (hint is bool):
        return _MISFIT
    if hint is float and isinstance(value, int) and abs(value) < 1e308:
        return float(value)
    if hint is int and isinstance(value, float) and value.is_integer():  # as in 1e6
        return int(value)
    return value if isinstance(value, hint) else _MISFIT


def _describe(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        words = [_describe(part) for part in parts if part is not NoneType]
        return " or ".join(words + ['"auto"'] * (NoneType in parts and str not in parts))
    if origin is tuple:
        return f"a list{'' if parts[-1] is ... else f' of {len(parts)} items'}, each {_describe(parts[0])}"
    if origin in (dict, Mapping):
        return f"a table, each value {_describe(parts[1])}"
    return _WORDS.get(hint, "a table")
