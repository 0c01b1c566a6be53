"""Runs a DAG's files as a pool would, without a pool.

The bindings expand each node's submit file. With file transfer, the job then runs in an empty folder that
holds only copies of what it names, and only the outputs that it names come back. The environment is empty.
"""

import os
import re
import shlex
import shutil
import socketserver
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import htcondor2

from tests.helpers.batch import until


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


def run_job(job, submitted_from, fate="exit", env=None):
    """With the fate "evict", the job gets SIGTERM after its first map. With "hold", no output comes back."""
    home = submitted_from / job.get("initialdir", "")
    executable, arguments = submitted_from / job["executable"], job.get("arguments", "").split()

    def run(program, folder):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen([program, *arguments], cwd=folder, env=env or {}, **pipes)
        if fate == "evict":
            until(lambda: any(folder.glob("results/*.fits")) and any(folder.glob("results/*/records/*")))
            process.terminate()
        for key, text in zip(("output", "error"), process.communicate(), strict=True):
            if key in job:
                (home / job[key]).write_bytes(text)
        return process.returncode

    if job.get("should_transfer_files") != "YES":
        return run(executable, home)
    on_evict = job["when_to_transfer_output"] == "ON_EXIT_OR_EVICT" and job.get("MY.SpoolOnEvict") == "false"
    with tempfile.TemporaryDirectory() as name:
        sandbox = Path(name)
        for source in [executable, *(home / item.strip() for item in job["transfer_input_files"].split(","))]:
            _copy(source, sandbox)
        code = run(sandbox / executable.name, sandbox)
        if fate == "exit" or (fate == "evict" and on_evict):
            for item in job["transfer_output_files"].split(","):
                _copy(sandbox / item.strip(), home)
    return code


@contextmanager
def chirp_server(home, hang_ups=0):
    """A starter that writes in `home`, after closing its first connections. Yields a job's environment."""
    refusals = [True] * hang_ups

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            if (refusals and refusals.pop()) or self.rfile.readline() != b"cookie crumb\n":
                return
            self.wfile.write(b"0\n")
            for line in self.rfile:
                words = re.findall(r"(?:\\.|[^\s\\])+", os.fsdecode(line))
                verb, path, *rest = (re.sub(r"\\(.)", r"\1", word) for word in words)
                if verb == "rename":
                    (home / path).replace(home / rest[0])
                self.wfile.write(b"0\n")
                if verb == "putfile":
                    self.wfile.write(b"%d\n" % (home / path).write_bytes(self.rfile.read(int(rest[1]))))

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        (home / "chirp.config").write_text(f"127.0.0.1 {server.server_address[1]} crumb\n")
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield {"_CONDOR_CHIRP_CONFIG": str(home / "chirp.config")}
        finally:
            server.shutdown()
            thread.join()


def first_job(dag):
    node = nodes(dag)["part:0"]
    return expand(node["file"], **node["vars"] | {"attempt": "0"})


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
