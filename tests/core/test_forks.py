import os
import signal
import subprocess
import sys
import time
import weakref
from contextlib import closing

import pytest

from fastsky.core.forks import Child
from fastsky.core.team import Team, shared_array
from tests.helpers.batch import alive, until

FAMILY = """
import os, sys, time
from fastsky.core import forks, team
if sys.argv[1] == "portable":
    forks._prctl = None
def work(task, index):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(100)
forks.Child(lambda pipe: team.Team(work, 2, 2).map(None, 2)).wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("way", ["kernel", "portable"])
def test_no_child_or_grandchild_outlives_a_killed_process(way):
    with subprocess.Popen([sys.executable, "-c", FAMILY, way], stdout=subprocess.PIPE) as process:
        pids = [int(process.stdout.readline()) for _ in "12"]
        process.kill()
    until(lambda: not any(map(alive, pids)))


def test_a_pipe_carries_more_than_it_holds_and_tells_of_the_end():
    with (
        Child(lambda pipe: pipe.send(pipe.receive() * 2)) as child,
        Child(lambda pipe: pipe.receive()) as idle,
    ):
        child.pipe.send(b"ab" * 200_000)
        assert child.pipe.receive() == b"ab" * 400_000
        with pytest.raises(EOFError):
            child.pipe.receive()
        assert (child.wait(), idle.alive(), idle.stop()) == (0, True, -signal.SIGKILL)


def test_a_team_keeps_its_children_from_round_to_round():
    written = shared_array((20,))

    def work(power, index):
        time.sleep(0.01)
        written[index] = index**power
        return os.getpid()

    with closing(Team(work, 20, 2)) as team:
        pids = {pid for power in (1, 2, 3) for pid in team.map(power, 20)}
        assert written.tolist() == [index**3 for index in range(20)] and len(pids) == 2
    assert not any(map(alive, pids - {os.getpid()}))


def test_a_team_does_all_the_work_even_if_a_child_dies_and_passes_errors_on():
    parent = os.getpid()

    def work(pole, index):
        time.sleep(0.001)
        if index == 25 and os.getpid() != parent:
            os._exit(1)
        return 1 / (index - pole)

    with closing(Team(work, 40, 3)) as team:
        for pole in (-1, -2):
            assert team.map(pole, 40) == [1 / (index - pole) for index in range(40)]
        with pytest.raises(ZeroDivisionError):
            team.map(7, 9)


@pytest.mark.skipif(sys.platform != "linux", reason="sets CPU affinity")
@pytest.mark.parametrize("count", [1, None])
def test_a_child_that_is_sent_aside_is_left_as_free_as_its_parent(count):
    before = os.sched_getaffinity(0)
    allowed = set(sorted(before)[:count])
    os.sched_setaffinity(0, allowed)
    try:
        with Child(lambda pipe: (pipe.send(pipe.receive() + 1), pipe.receive())) as child:
            child.send_aside(1)
            assert child.pipe.receive() == 2
            assert os.sched_getaffinity(child.pid) == os.sched_getaffinity(0) == allowed
    finally:
        os.sched_setaffinity(0, before)


def test_a_closed_team_lets_go_of_its_work():
    class Owner:
        def __init__(self):
            self.team = Team(self.work, 2, 1)

        def work(self, task, index):
            return index

    owner = Owner()
    watched = weakref.ref(owner)
    owner.team.close()
    del owner
    assert watched() is None
