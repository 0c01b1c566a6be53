"""The child that a watcher keeps for its frames."""

import os
import signal

import pytest

from fastsky.core.forks import Child
from fastsky.files import isolated
from fastsky.files.isolated import isolated_map, keeping_child
from tests.helpers.batch import alive, until


def read(item):
    if item == "crash":
        os.kill(os.getpid(), signal.SIGSEGV)
    if item == "error":
        raise KeyError(item)
    return ValueError(item) if item == "damaged" else os.getpid()


def reader():
    return isolated_map(read, ["good"])[0]


def test_a_child_is_kept_only_within_the_block():
    assert not alive(reader())
    with keeping_child():
        first = reader()
        assert isolated_map(read, ["good", "good"]) == [first, first] and first != os.getpid()
    assert not alive(first) and not alive(reader())


@pytest.mark.parametrize("trouble", ["crash", "error", "damaged"])
def test_any_trouble_ends_the_kept_child(trouble):
    with keeping_child():
        first = reader()
        if trouble == "error":
            with pytest.raises(KeyError):
                isolated_map(read, [trouble])
        else:
            assert len(isolated_map(read, ["good", trouble, "good"])) == (1 if trouble == "crash" else 3)
        assert not alive(first) and reader() == reader() != first


def test_a_good_item_is_not_blamed_for_a_child_that_died_while_idle():
    with keeping_child():
        os.kill(first := reader(), signal.SIGKILL)
        until(lambda: not alive(first))
        assert reader() != first


def test_the_kept_child_is_renewed_and_is_not_shared_with_a_fork(monkeypatch):
    monkeypatch.setattr(isolated, "_MOST_ITEMS", 3)
    with keeping_child():
        first = reader()
        with Child(lambda pipe: pipe.send(reader())) as fork:
            assert fork.pipe.receive() != first
        assert reader() == reader() == first != reader()
