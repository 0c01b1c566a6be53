import signal
import subprocess
import sys

import pytest

from fastsky.core.forks import Child
from tests.helpers.batch import alive, until

FAMILY = """
import os, sys, time
from fastsky.core import forks
if sys.argv[1] == "portable":
    forks._prctl = None
def work(index):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(100)
forks.Child(lambda pipe: forks.for_each(work, 2, 2)).wait()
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
