"""Stands in for Python in condor_study.py's jobs. It runs fastsky, notes each map made, and invites faults.

    condor_node.py NOTES -P -m fastsky ARGUMENT...

NOTES/made gets a line for each map. After ten maps, a job takes a file FAULT.wanted from NOTES if there is
one, writes its own ID to FAULT.ready, and waits for FAULT.over or its end.
"""

import os
import re
import runpy
import sys
import time
from contextlib import suppress
from pathlib import Path

MAPS_BEFORE_FAULT = 10
NOTES, opened = Path(sys.argv[1]), set()


def job_number(name: str) -> int:
    ad = Path(os.environ["_CONDOR_JOB_AD"]).read_text()
    return int(re.search(rf"^{name} = (\d+)$", ad, re.MULTILINE)[1])


def invite_fault() -> None:
    for wanted in sorted(NOTES.glob("*.wanted")):
        with suppress(FileNotFoundError):  # another job took it
            taken = wanted.rename(wanted.with_suffix(".taken"))
            taken.write_text(f"{job_number('ClusterId')}.0")
            taken.rename(wanted.with_suffix(".ready"))
            ballast = b"x" * (job_number("MemoryProvisioned") << 20 if wanted.stem == "memory" else 0)
            while not wanted.with_suffix(".over").exists():
                time.sleep(0.2)
            del ballast
            return


def witness(event: str, arguments: tuple) -> None:
    if event == "os.rename" and (made := re.search(r"results/([^/]+\.fits)$", str(arguments[1]))):
        with (NOTES / "made").open("a") as file:
            print(made[1], file=file)
    elif event == "open" and re.search(r"/ev\d+\.json$", path := str(arguments[0])) and path not in opened:
        opened.add(path)
        if len(opened) == MAPS_BEFORE_FAULT + 1:
            invite_fault()


sys.addaudithook(witness)
del sys.argv[1:5]
runpy.run_module("fastsky", run_name="__main__")
