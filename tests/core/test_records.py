from dataclasses import FrozenInstanceError, dataclass, field, replace

import pytest

from fastsky.core.records import frozen


def test_frozen_behaves_as_a_frozen_dataclass():
    def define(decorator):
        @decorator
        class Point:
            x: float
            name: str = "origin"
            hidden: int = field(default=0, repr=False, compare=False)

        return Point

    ours, theirs = define(frozen), define(dataclass(frozen=True))
    assert (repr(ours(1.5)), hash(ours(1.5))) == (repr(theirs(1.5)), hash(theirs(1.5)))
    assert ours(1.5) == replace(ours(2, hidden=7), x=1.5) != ours(2)
    assert ours(1.5) != theirs(1.5)
    with pytest.raises(FrozenInstanceError):
        ours(1.5).x = 2
