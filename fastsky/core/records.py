"""A dataclass that is quick to define, for the internal types that every run imports."""

from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(eq_default=False, frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """Only `__init__` is generated, in a fifth of the time. Records compare by identity.

    They are frozen to mypy alone. Public types are ordinary frozen dataclasses.
    """
    return dataclass(eq=False, repr=False)(cls)
