from dataclasses import FrozenInstanceError, dataclass, field, replace

import pytest

from fastsky.core.records import frozen, record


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


def test_a_record_takes_its_fields_as_a_dataclass_does():
    @record
    class Point:
        x: float
        y: float = 2.0
        seen: list = field(default_factory=list)

    assert vars(Point(1)) == {"x": 1, "y": 2.0, "seen": []}
    assert list(vars(replace(Point(seen=[4], x=1), y=3)).values()) == [1, 3, [4]]
    assert Point(1).seen is not Point(1).seen
    for values, named in (((), {"y": 1}), ((1, 2, 3, 4), {}), ((1,), {"z": 1})):
        with pytest.raises(TypeError, match="Point takes x, y, seen"):
            Point(*values, **named)
