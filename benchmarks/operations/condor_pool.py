"""A private HTCondor pool in a folder. It runs as the present user, and listens on loopback only."""

import ctypes
import getpass
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_PR_SET_PDEATHSIG = 1


def tool(*words: object) -> str:
    """What one of HTCondor's programs prints. A failure raises."""
    return subprocess.run([*map(str, words)], check=True, capture_output=True, text=True, timeout=120).stdout


def wait_for(what: str, condition: Callable[[], T], seconds: float = 900) -> T:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds:.0f} s for {what}.")
        time.sleep(0.5)
    return value


def answers(*words: str) -> bool:
    done = subprocess.run(words, capture_output=True)
    return done.returncode == 0 and bool(done.stdout.strip())


def _folder_of(program: str) -> Path:
    found = shutil.which(program) or sys.exit(f"{program} is not on PATH. Name its folder with --programs.")
    return Path(found).resolve().parent


def _settings(folder: Path) -> dict[str, object]:
    """DAGMan's and the jobs' own settings stay at their defaults, but for how often they look at things."""
    daemons, tools = _folder_of("condor_master"), _folder_of("condor_submit")
    helpers = (daemons.parent / name for name in ("libexec/condor", "lib/condor/libexec", "libexec"))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    ours = f"{getpass.getuser()}@*/127.0.0.1 condor@*/127.0.0.1"
    places = {
        "RELEASE_DIR": daemons.parent,
        "SBIN": daemons,
        "BIN": tools,
        "LIBEXEC": next(filter(Path.is_dir, helpers), daemons),
        "LOCAL_DIR": folder,
        **{name: folder / name.lower() for name in ("LOG", "SPOOL", "EXECUTE", "LOCK", "RUN")},
        "LOCAL_DISK_LOCK_DIR": folder / "lock/files",
    }
    private = {
        **dict.fromkeys(("NETWORK_INTERFACE", "CONDOR_HOST"), "127.0.0.1"),
        **dict.fromkeys(("COLLECTOR_HOST", "COLLECTOR_HOST_FOR_NEGOTIATOR"), f"127.0.0.1:{port}"),
        **dict.fromkeys(("BIND_ALL_INTERFACES", "ENABLE_IPV6", "USE_SHARED_PORT"), False),
        **dict.fromkeys(("DEFAULT_DOMAIN_NAME", "UID_DOMAIN", "FILESYSTEM_DOMAIN"), "study.invalid"),
        **dict.fromkeys(("NO_DNS", "TRUST_UID_DOMAIN"), True),
        "SEC_DEFAULT_AUTHENTICATION": "REQUIRED",
        **{f"SEC_{side}_AUTHENTICATION_METHODS": "FS" for side in ("DEFAULT", "CLIENT")},
        "ALLOW_READ": "*/127.0.0.1",
        **{f"ALLOW_{level}": ours for level in ("WRITE", "DAEMON", "NEGOTIATOR", "ADMINISTRATOR")},
    }
    idle = {  # no mail, reports to other machines, probes of this one or changes to it
        **dict.fromkeys(("MAIL", "SENDMAIL"), shutil.which("true")),
        **dict.fromkeys(("CONDOR_DEVELOPERS", "CONDOR_DEVELOPERS_COLLECTOR"), "NONE"),
        **dict.fromkeys(("FLOCK_TO", "FLOCK_FROM", "CONDOR_ADMIN", "PREEN", "BASE_CGROUP"), ""),
        **dict.fromkeys(("JAVA", "DOCKER", "SINGULARITY", "STARTD_DETECT_GPUS"), ""),
        **dict.fromkeys(("FILETRANSFER_PLUGINS", "BENCHMARKS_JOBLIST"), ""),
        **dict.fromkeys(("ENABLE_URL_TRANSFERS", "ENABLE_KERNEL_TUNING"), False),
        **dict.fromkeys(("DOCKER_PERFORM_TEST", "RUNBENCHMARKS"), False),
    }
    brisk = ("NEGOTIATOR", "NEGOTIATOR_MIN", "SCHEDD", "SCHEDD_MIN", "UPDATE", "POLLING", "PERIODIC_EXPR")
    brisk += ("STARTER_UPDATE", "STARTER_INITIAL_UPDATE", "PID_SNAPSHOT", "DAGMAN_USER_LOG_SCAN")
    return {
        **places,
        **private,
        **idle,
        **{f"{name}_INTERVAL": 2 for name in brisk},
        "NEGOTIATOR_CYCLE_DELAY": 1,
        "DAEMON_LIST": "MASTER COLLECTOR NEGOTIATOR SCHEDD STARTD",
        "NUM_CPUS": 2,
        "MEMORY": 4096,
        "MODIFY_REQUEST_EXPR_REQUESTMEMORY": "RequestMemory",
    }


@contextmanager
def private_pool(folder: Path) -> Iterator[None]:
    """Inside the block, HTCondor's programs and bindings use a new pool. It stops even if we are killed."""
    settings = _settings(folder)
    for name in ("log", "spool", "execute", "lock", "run"):
        (folder / name).mkdir(parents=True)
    lines = [f"{name} = {value}" for name, value in settings.items()]
    # Without root there are no cgroups to enforce a job's request.
    (folder / "config").write_text("\n".join([*lines, "use POLICY : Hold_If_Memory_Exceeded", ""]))
    os.environ["CONDOR_CONFIG"] = str(folder / "config")
    master = subprocess.Popen(
        ["condor_master", "-f"],
        start_new_session=True,
        preexec_fn=lambda: ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGQUIT),
    )
    try:
        wait_for(
            f"the pool to start (see {folder}/log)",
            lambda: answers("condor_status", "-af", "Name") and answers("condor_q", "-totals"),
            120,
        )
        yield
    finally:
        master.send_signal(signal.SIGQUIT)  # the fast shutdown, of every daemon and job
        master.wait()
