"""Every choice that shapes a run. An override beats the config file, which beats the default."""

from collections.abc import Mapping
from dataclasses import asdict, field, fields
from typing import Any

from fastsky.core.errors import InputError
from fastsky.core.records import frozen
from fastsky.files.config import checked_values, find_config, normal_key, read_toml, suggestion
from fastsky.files.paths import PathLike
from fastsky.settings.conditioning import ConditioningSettings
from fastsky.settings.input import InputSettings
from fastsky.settings.model import ModelSettings
from fastsky.settings.prior import PriorSettings
from fastsky.settings.sampler import SamplerSettings
from fastsky.settings.source import SourceSettings

FORMAT_VERSION = 1
Tables = dict[str, dict[str, Any]]  # by section, then key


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


_SECTIONS: dict[str, Any] = {section.name: section.type for section in fields(Settings)}


def load_settings(config: PathLike | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """Settings from a shipped config's name or a TOML file, under overrides like {"sampler": {"seed": 1}}."""
    path = None if config is None else find_config(config)
    filed = _checked_tables(read_toml(path), str(path)) if path else {}
    given = _checked_tables(overrides or {}, "Settings")
    sections = {}
    for name, kind in _SECTIONS.items():
        try:
            sections[name] = kind(**filed.get(name, {}) | given.get(name, {}))
        except InputError as error:
            if not any(key in str(error) for key in filed.get(name, {}).keys() - given.get(name, {}).keys()):
                raise
            raise InputError(f"{path} [{name}]: {error}") from None
    return Settings(**sections)


def _checked_tables(document: Mapping[str, Any], source: str) -> Tables:
    tables = {}
    homes = {key.name: name for name, kind in _SECTIONS.items() for key in fields(kind)}
    for key, table in document.items():
        name = normal_key(key)
        if name == "format_version":
            if table != FORMAT_VERSION:
                raise InputError(
                    f"{source} has format_version {table!r}, and this fastsky reads {FORMAT_VERSION}. "
                    "Upgrade fastsky."
                )
        elif name in tables:
            raise InputError(f"{source}: the section [{name}] is given twice. Keep one.")
        elif name in _SECTIONS and isinstance(table, Mapping):
            for stray in map(normal_key, table):
                if homes.get(stray, name) != name and not hasattr(_SECTIONS[name], stray):
                    raise InputError(f"{source}: {stray} belongs under [{homes[stray]}], not [{name}].")
            tables[name] = checked_values(_SECTIONS[name], table, f"{source} [{name}]")
        elif name in homes:
            raise InputError(f"{source}: {key} belongs in a section. Put it under [{homes[name]}].")
        else:
            raise InputError(f"{source}: {key!r} is not a [section]. {suggestion(name, _SECTIONS)}")
    return tables
