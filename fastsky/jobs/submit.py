"""The parts of HTCondor that every kind of job needs.

A user's text never enters a submit file, where quotes, commas and ``$( )`` all have meanings. It goes into
a shell script, quoted, and the submit files name only files of ours, relative to their own folder.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from fastsky.core.errors import InputError
from fastsky.files.atomic import atomic_path, make_folder, write_file

MARKER = "fastsky.txt"  # tells a folder of ours from a user's folder of the same name


def bindings(module: str = "htcondor2") -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            "The HTCondor bindings are missing or too old. Run: pip install 'fastsky[condor]'"
        ) from None


def _check_path(folder: Path, rewritten: str) -> None:
    path = str(folder.resolve())
    if found := re.search(rewritten + r"|[\n\r]", path):
        raise InputError(
            f"HTCondor cannot run jobs in {path!r}: it rewrites {found[0]!r}. Choose another output folder."
        )


def check_dag_folder(folder: Path) -> None:
    """Stop unless the folder can be replaced by one that DAGMan can use."""
    _check_path(folder, r"\$\w*\(")  # DAGMan puts the full path of its own log into each node's submit file
    if folder.exists() and not (folder / MARKER).exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} was not made by fastsky. Move it, or choose another output folder.")
    for log in folder.glob("*.dag.dagman.log"):
        if cluster := _queued(log):
            raise InputError(
                f"The DAG in {folder} is still running or queued, as cluster {cluster}. Wait for it, or "
                f"run condor_rm {cluster}. If condor_q does not list it, delete {log}."
            )
    for lock in folder.glob("*.dag.lock"):
        raise InputError(
            f"The DAG in {folder} is still running. Wait for it, or condor_rm it and delete {lock}."
        )


def _queued(log: Path) -> int | None:
    """The cluster that this event log shows as submitted and not ended, whoever submitted it.

    The scheduler writes the log at once, so this holds before DAGMan starts and while the scheduler is down.
    """
    htcondor = bindings()
    kinds, clusters = htcondor.JobEventType, set()
    with contextlib.suppress(htcondor.HTCondorException), htcondor.JobEventLog(str(log)) as events:
        for event in events.events(stop_after=0):
            if event.type == kinds.SUBMIT:
                clusters.add(event.cluster)
            elif event.type in (kinds.JOB_TERMINATED, kinds.JOB_ABORTED):
                clusters.discard(event.cluster)
    return max(clusters, default=None)


def write_script(path: Path, lines: Sequence[str]) -> None:
    """A job has none of our environment, so the script passes on where LAL's data files are."""
    if folders := [
        str(Path(each).absolute()) for each in os.environ.get("LAL_DATA_PATH", "").split(":") if each
    ]:
        lines = [
            'export LAL_DATA_PATH="${LAL_DATA_PATH:+$LAL_DATA_PATH:}"' + shlex.quote(":".join(folders)),
            *lines,
        ]
    with atomic_path(path) as draft:
        draft.write_text("\n".join(["#!/bin/sh", *lines, ""]), errors="surrogateescape")
        draft.chmod(0o755)


def fastsky_line(arguments: Sequence[str], python: str = sys.executable) -> str:
    """A shell line that needs no PATH, and imports nothing from the job's folder."""
    return "exec " + shlex.join([python, "-P", "-m", "fastsky", *arguments])


def _submit(tool: str, file: Path, describe: Callable[[], Any]) -> int:
    """Hand a file to this machine's scheduler, and return the cluster ID.

    The site's own tool comes first: bindings of another version may be unable to talk to its scheduler.
    """
    if program := shutil.which(tool):
        command = [str(Path(program).absolute()), file.name]
        done = subprocess.run(command, cwd=file.parent, capture_output=True, text=True, errors="replace")
        if taken := re.search(r"submitted to cluster (\d+)", done.stdout):
            return int(taken[1])
        cause = done.stderr.strip() or done.stdout.strip() or f"{tool} exited with {done.returncode}"
    else:
        htcondor = bindings()
        try:
            with contextlib.chdir(file.parent):
                description = describe()
                return htcondor.Schedd().submit(description).cluster()
        except htcondor.HTCondorException as error:
            cause = str(error)
    raise InputError(
        f"HTCondor did not take the jobs: {' '.join(cause.split()).rstrip('.')}. "
        f"To try again: {submit_line(tool, file)}"
    )


def submit_line(tool: str, file: Path) -> str:
    return f"cd {shlex.quote(str(file.parent))} && {tool} {file.name}"


def submit_dag(dag: Path) -> int:
    """Submit a DAG, and return its cluster ID."""

    def describe() -> Any:
        if not shutil.which("condor_dagman"):
            raise bindings().HTCondorException("condor_dagman is not on PATH")
        return bindings().Submit.from_dag(dag.name)

    try:
        return _submit("condor_submit_dag", dag, describe)
    except InputError:
        if not _queued(Path(f"{dag}.dagman.log")):
            for leftover in dag.parent.glob(f"{dag.name}.*"):  # condor_submit_dag refuses to replace them
                leftover.unlink()
        raise


def submit_commands(commands: Mapping[str, Sequence[str]], output: Path) -> int:
    """Run each list of fastsky arguments as one job on a shared file system, and return the cluster ID.

    Jobs start in the present directory. Each one's messages go to ``output/NAME.err``.
    """
    import tempfile

    htcondor = bindings()
    output = Path(output).absolute()
    _check_path(output, r"\$\$\(")
    make_folder(output)
    folder = Path(tempfile.mkdtemp(prefix="condor-jobs-", dir=output))  # earlier jobs may still be queued
    cases = [
        f"{index}) {fastsky_line(arguments)} 2>{shlex.quote(str(output / f'{name}.err'))} ;;"
        for index, (name, arguments) in enumerate(commands.items())
    ]
    write_script(
        folder / "job.sh", [f"cd {shlex.quote(str(Path.cwd()))} || exit 1", 'case "$1" in', *cases, "esac"]
    )
    description = htcondor.Submit(
        {
            "executable": "job.sh",
            "arguments": "$(Process)",
            "should_transfer_files": "NO",
            "log": "jobs.log",
            "request_cpus": "1",
            "request_memory": "1000MB",
            "request_disk": "100MB",
            "max_retries": "2",
            "retry_until": "2",  # bad input does not get better
            "batch_name": "fastsky",
        },
        queue=str(len(commands)),
    )
    write_file(folder / "jobs.sub", str(description).encode())
    return _submit("condor_submit", folder / "jobs.sub", lambda: description)
