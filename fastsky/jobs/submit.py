"""The parts of HTCondor that every kind of job needs.

A user's text never enters a submit file, where quotes, commas and ``$( )`` all have meanings. It goes into
a shell script, quoted, and the submit files name only files of ours, relative to their own folder.
"""

import contextlib
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType

from fastsky.core.errors import InputError
from fastsky.files.atomic import atomic_path

MARKER = "fastsky.txt"  # tells a folder of ours from a user's folder of the same name


def bindings() -> ModuleType:
    try:
        import htcondor2
    except ImportError:
        raise InputError("The HTCondor bindings are missing. Run: pip install 'fastsky[condor]'") from None
    return htcondor2


def check_job_folder(folder: Path) -> None:
    """Stop unless the folder can be replaced by one that HTCondor can use."""
    if any(text in str(folder.resolve()) for text in ("$$(", "\n", "\r")):
        raise InputError(
            f"HTCondor cannot run jobs in {str(folder)!r}: it rewrites '$$(' and line breaks. "
            "Choose another output folder."
        )
    if folder.exists() and not (folder / MARKER).exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} was not made by fastsky. Move it, or choose another output folder.")
    for lock in folder.glob("*.dag.lock"):
        raise InputError(
            f"The DAG in {folder} is still running. Wait for it, or condor_rm it and delete {lock}."
        )


def write_script(path: Path, lines: Sequence[str]) -> None:
    with atomic_path(path) as draft:
        draft.write_text("\n".join(["#!/bin/sh", *lines, ""]), errors="surrogateescape")
        draft.chmod(0o755)


def fastsky_line(arguments: Sequence[str], python: str = sys.executable) -> str:
    """A shell line that needs no PATH, and imports nothing from the job's folder."""
    return "exec " + shlex.join([python, "-P", "-m", "fastsky", *arguments])


@contextlib.contextmanager
def _submitting_from(folder: Path) -> Iterator[ModuleType]:
    htcondor = bindings()
    try:
        with contextlib.chdir(folder):
            yield htcondor
    except htcondor.HTCondorException as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(
            f"HTCondor did not take the jobs: {cause}. Their files are in {folder}; submit them from there."
        ) from None


def submit_dag(dag: Path) -> int:
    """Hand a DAG to this machine's scheduler, and return its cluster ID."""
    with _submitting_from(dag.parent) as htcondor:
        if not shutil.which("condor_dagman"):
            raise htcondor.HTCondorException("condor_dagman is not on PATH")
        description = htcondor.Submit.from_dag(dag.name)
        return htcondor.Schedd().submit(description).cluster()


def submit_commands(commands: Mapping[str, Sequence[str]], output: Path) -> int:
    """Run each list of fastsky arguments as one job on a shared file system, and return the cluster ID.

    Jobs start in the present directory. Each one's messages go to ``output/NAME.err``.
    """
    import tempfile

    htcondor = bindings()
    output = Path(output).absolute()
    check_job_folder(output / "condor-jobs")
    output.mkdir(parents=True, exist_ok=True)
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
    (folder / "jobs.sub").write_text(str(description))
    with _submitting_from(folder):
        return htcondor.Schedd().submit(description).cluster()
