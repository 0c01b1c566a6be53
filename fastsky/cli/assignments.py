"""`--set SECTION.KEY=VALUE`: one line of a config file, typed on the command line."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from fastsky.core.errors import InputError

if TYPE_CHECKING:
    from fastsky.settings import Layer


def names_a_setting(text: str) -> bool:
    """Whether this starts with a section of the settings. `fastsky condor` sets submit commands too."""
    from fastsky.files.config import normal_key
    from fastsky.settings import SECTIONS

    section, dot, _ = text.partition("=")[0].partition(".")
    return bool(dot) and normal_key(section) in SECTIONS


def assigned_layers(texts: Iterable[str]) -> list["Layer"]:
    """One checked layer of settings for each assignment."""
    from fastsky.settings import checked_tables

    layers: list[Layer] = []
    for text in texts:
        name, equals, value = text.replace("\xa0", " ").partition("=")
        section, dot, key = name.strip().partition(".")
        source = f"--set {' '.join(text.split())}"
        if not (equals and value.strip() and section):
            raise InputError(f"{source} must be SECTION.KEY=VALUE, such as prior.max_distance=500.")
        # Without a section, the error says which one the key is in.
        tables = checked_tables({section: {key: _value(value)} if dot else None}, source)
        layers.append((source, tables))
    return layers


def _value(text: str) -> Any:
    """TOML. A shell takes the quotes off text, so words, and lists and tables of them, may be bare."""
    import tomllib

    text = text.strip()
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        if re.fullmatch(r"\{[^{}]*=[^{}]*\}", text):
            pairs = (item.partition("=") for item in text[1:-1].split(","))
            return {key.strip(): _value(item) for key, _, item in pairs}
        inner = text.removeprefix("[").removesuffix("]")
        if ("," in inner or inner != text) and not re.search(r"[\[\]]", inner):
            return [_value(item) for item in inner.split(",") if item.strip()]
        try:
            return float(text)  # TOML has no .5 or 5.
        except ValueError:
            return {"true": True, "false": False}.get(text.lower(), text)
    return value
