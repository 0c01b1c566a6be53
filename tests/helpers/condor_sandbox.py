"""Runs a DAG's files as a pool would, without a pool.

The bindings expand each node's submit file. With file transfer, the job then runs in an empty folder that
holds only copies of what it names, and only the outputs that it names come back. The environment is empty.
"""

import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import htcondor2


def expand(submit_file, **variables):
    description = htcondor2.Submit(submit_file.read_text())
    keys = list(description)
    description.update(variables)
    return {key: description.expand(key) for key in keys}


def nodes(dag):
    """Each node's submit file, variables and retry rule, with the final node last."""
    found = {}
    for kind, name, rest in re.findall(r"^(JOB|FINAL|VARS|RETRY) (\S+) (.*)$", dag.read_text(), re.MULTILINE):
        if kind in ("JOB", "FINAL"):
            found[name] = {"file": dag.parent / rest, "vars": {}, "retries": 0, "unless": None}
        elif kind == "VARS":
            found[name]["vars"] = dict(word.split("=", 1) for word in shlex.split(rest))
        else:
            retries, _, unless = rest.split()
            found[name] |= {"retries": int(retries), "unless": int(unless)}
    return found


def _copy(source, folder):
    if source.is_dir():
        shutil.copytree(source, folder / source.name, dirs_exist_ok=True)
    else:
        shutil.copy(source, folder)


def run_job(job, submitted_from):
    home = submitted_from / job.get("initialdir", "")
    executable, arguments = submitted_from / job["executable"], job.get("arguments", "").split()

    def run(program, folder):
        done = subprocess.run([program, *arguments], cwd=folder, env={}, capture_output=True)
        for key, text in (("output", done.stdout), ("error", done.stderr)):
            if key in job:
                (home / job[key]).write_bytes(text)
        return done.returncode

    if job.get("should_transfer_files") != "YES":
        return run(executable, home)
    with tempfile.TemporaryDirectory() as name:
        sandbox = Path(name)
        for source in [executable, *(home / item.strip() for item in job["transfer_input_files"].split(","))]:
            _copy(source, sandbox)
        code = run(sandbox / executable.name, sandbox)
        for item in job["transfer_output_files"].split(","):
            _copy(sandbox / item.strip(), home)
    return code


def run_dag(dag, skip=(), before_job=lambda name, attempt: None):
    """The exit code of each try, by node."""
    codes = {}
    for name, node in nodes(dag).items():
        for attempt in range(0 if name in skip else node["retries"] + 1):
            before_job(name, attempt)
            variables = {key: value.replace("$(RETRY)", str(attempt)) for key, value in node["vars"].items()}
            codes.setdefault(name, []).append(run_job(expand(node["file"], **variables), dag.parent))
            if codes[name][-1] in (0, node["unless"]):
                break
    return codes
