"""Every choice that shapes a run. An override beats the config files, which beat the default."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, field, fields
from typing import Any

from fastsky.core.errors import InputError
from fastsky.core.records import frozen
from fastsky.files.config import checked_values, normal_key, read_layers, suggestion
from fastsky.files.paths import PathLike
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.settings.input import InputSettings
from fastsky.settings.model import ModelSettings
from fastsky.settings.prior import PriorSettings
from fastsky.settings.sampler import SamplerSettings
from fastsky.settings.source import SourceSettings

FORMAT_VERSION = 1
Tables = dict[str, dict[str, Any]]  # by section, then key
Layer = tuple[PathLike, Tables]  # with the file or the flag that it came from, or ""
Configs = PathLike | Sequence[PathLike] | None


@frozen
class Settings:
    """One field for each section of a config file."""

    input: InputSettings = field(default_factory=InputSettings)
    conditioning: ConditioningSettings = field(default_factory=ConditioningSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    prior: PriorSettings = field(default_factory=PriorSettings)
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    source: SourceSettings = SourceSettings()  # a plain default, which also serves pickles that lack it

    def changes(self) -> Tables:
        """What differs from the defaults, in the form that `load_settings` takes as overrides."""
        defaults = asdict(Settings())
        tables = {
            section: {key: value for key, value in table.items() if value != defaults[section][key]}
            for section, table in asdict(self).items()
        }
        return {section: table for section, table in tables.items() if table}


SECTIONS: dict[str, Any] = {section.name: section.type for section in fields(Settings)}


def load_settings(config: Configs = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """Build settings from presets, config files and overrides.

    Parameters
    ----------
    config : str, path or a sequence of them, optional
        A preset's name, such as "online", or a TOML file. Of several, the later beats the earlier.
    overrides : mapping, optional
        Values by section and key, such as ``{"sampler": {"seed": 1}}``. They beat every config.

    Returns
    -------
    Settings

    Raises
    ------
    InputError
        If a file cannot be read, a key is unknown or a value is impossible.
    """
    return from_layers([*config_layers(config), ("", checked_tables(overrides or {}, "Settings"))])


def as_settings(settings: Settings | Configs) -> Settings:
    """Public calls take a preset's name or a config file wherever they take settings."""
    if isinstance(settings, Settings):
        return settings
    return Settings() if settings is None else load_settings(settings)


def config_layers(config: Configs) -> list[Layer]:
    """Every file that these configs stand for, the weakest first."""
    names = () if config is None else [config] if isinstance(config, str | os.PathLike) else config
    if not isinstance(names, Sequence) or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(
            f"A config is a preset's name or a TOML file, not this {type(config).__name__}. "
            'Give values as load_settings("online", {"sampler": {"seed": 1}}).'
        )
    return [(path, checked_tables(found, str(path))) for name in names for path, found in read_layers(name)]


def from_layers(layers: Sequence[Layer]) -> Settings:
    """Each key takes its value from the last layer that has it. Only the outcome must be valid."""
    sections = {}
    for name, kind in SECTIONS.items():
        values = {key: value for _, tables in layers for key, value in tables.get(name, {}).items()}
        try:
            sections[name] = kind(**values)
        except InputError as error:
            sources = {key: source for source, tables in layers for key in tables.get(name, {})}
            blamed = dict.fromkeys(str(each) for key, each in sources.items() if each and key in str(error))
            if not blamed:
                raise
            raise InputError(f"{' and '.join(blamed)} [{name}]: {error}") from None
    return Settings(**sections)


def checked_tables(document: Mapping[str, Any], source: str) -> Tables:
    """A config's content, with every key known and of its type. `source` names it in errors."""
    tables = {}
    homes = {key.name: name for name, kind in SECTIONS.items() for key in fields(kind)}
    for key, table in document.items():
        name = normal_key(key)
        if name == "format_version":
            if str(table).strip() not in (f"{FORMAT_VERSION}", f"{FORMAT_VERSION}.0"):
                raise InputError(
                    f"{source} has format_version {table!r}, and this fastsky reads {FORMAT_VERSION}. "
                    "Upgrade fastsky."
                )
        elif name in tables:
            raise InputError(f"{source}: the section [{name}] is given twice. Keep one.")
        elif name in SECTIONS and isinstance(table, Mapping):
            for stray in map(normal_key, table):
                if stray == "extends":
                    raise InputError(f"{source}: extends belongs at the top of a file, before any [section].")
                if homes.get(stray, name) != name and not hasattr(SECTIONS[name], stray):
                    raise InputError(f"{source}: {stray} belongs under [{homes[stray]}], not [{name}].")
            tables[name] = checked_values(SECTIONS[name], table, f"{source} [{name}]")
        elif name in homes:
            raise InputError(f"{source}: {key} belongs in a section. Put it under [{homes[name]}].")
        else:
            raise InputError(f"{source}: {key!r} is not a [section]. {suggestion(name, SECTIONS)}")
    return tables
