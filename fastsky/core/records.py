"""Dataclasses that are quick to define, for the types that every run imports.

Python compiles each method that it generates for a dataclass, which would take a tenth of a whole run.
"""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    """Internal types get only `__init__`. They compare by identity, and are frozen to mypy alone."""
    cls.__doc__ = cls.__doc__ or cls.__name__  # or one would be made from its signature
    known = fields(dataclass(init=False, eq=False, repr=False)(cls))  # type: ignore[arg-type]
    blank = {each.name: each.default for each in known}
    factories = {each.name: each.default_factory for each in known if each.default_factory is not MISSING}

    def __init__(self: Any, *values: Any, **named: Any) -> None:
        own = blank | {name: make() for name, make in factories.items()}
        own.update(zip(blank, values, strict=False), **named)
        if len(own) > len(blank) or len(values) > len(blank) or any(v is MISSING for v in own.values()):
            raise TypeError(f"{cls.__name__} takes {', '.join(blank)}")
        self.__dict__ = own

    cls.__init__ = __init__  # type: ignore[method-assign]
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[T]) -> type[T]:
    """For public types: a frozen dataclass in every respect, but with three of its methods shared."""
    cls.__doc__ = cls.__doc__ or cls.__name__
    for name, method in (("__eq__", _equal), ("__hash__", _hash), ("__repr__", _repr)):
        if name not in vars(cls):
            setattr(cls, name, method)
    return dataclass(frozen=True, eq=False, repr=False)(cls)


def _values(self: Any) -> tuple[Any, ...]:
    return tuple(getattr(self, each.name) for each in fields(self) if each.compare)


def _equal(self: Any, other: Any) -> Any:
    return _values(self) == _values(other) if type(other) is type(self) else NotImplemented


def _hash(self: Any) -> int:
    return hash(_values(self))


def _repr(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"
