"""A large batch with broken triggers is killed three times and resumed, then run through its HTCondor files.

    python -m benchmarks.operations.batch_study [--triggers 1000] [--keep DIR]

It needs Linux, the dev extra and about 0.3 MB of disk per trigger. The exit code is 1 if a check fails.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from ligo.skymap import moc
from ligo.skymap.io import read_sky_map

from tests.helpers.batch import EPOCH, FASTSKY, QUICK, alive, cells, make_flat, table, written
from tests.helpers.condor_sandbox import run_dag

KILLS = (0.15, 0.3, 0.45)  # the share of maps on disk at each SIGKILL
GROWTH = 1.1  # memory is flat if it ends within this factor of where it settled


def break_trigger(root: Path, index: int, way: int) -> None:
    path = root / f"triggers/ev{index}.json"
    values, frames = json.loads(path.read_text()), list(root.glob(f"frames/*-{EPOCH + 100 * index - 8}-*"))
    if way == 0:
        path.write_text(path.read_text()[:40])
    elif way == 1:
        path.write_text(json.dumps(values | {"mass1": -3}))
    elif way == 2:
        path.write_text(json.dumps(values | {"approximant": "NoSuchWaveform"}))
    elif way == 3:
        for frame in frames:
            frame.unlink()
    else:
        frames[0].write_bytes(frames[0].read_bytes()[:3000])


def family(pid: int) -> list[int]:
    with suppress(OSError):
        return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]
    return []


def megabytes(pids: list[int]) -> float:
    """Memory not backed by files, with shared pages counted once. NaN if a process has ended."""
    with suppress(OSError, IndexError):
        texts = [Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids]
        return sum(int(text.split("Pss_Anon:")[1].split()[0]) for text in texts) / 1024
    return np.nan


def follow(command: list[str], output: Path, kill_at: float) -> tuple[int, str, list[tuple[int, float]], int]:
    """Exit code, messages, (maps, memory) along the way, and the processes that outlived a kill."""
    # As empty as the jobs' environment, where a variable that picks a BLAS kernel would change the last bit.
    process = subprocess.Popen(command, env={}, stderr=subprocess.PIPE, text=True)
    memory, orphans = [], 0
    while process.poll() is None:
        pids, count = family(process.pid), len(list(output.glob("*.fits")))
        if len(pids) > 1:
            memory.append((count, megabytes(pids)))
        if count >= kill_at:
            process.kill()
            process.wait()
            time.sleep(0.5)
            orphans = sum(map(alive, pids))
        time.sleep(0.1)
    return process.returncode, process.communicate()[1], memory, orphans


def valid(path: Path) -> bool:
    skymap = read_sky_map(path, moc=True)
    areas = moc.uniq2pixarea(skymap["UNIQ"])
    return bool(np.allclose([areas @ skymap["PROBDENSITY"], areas.sum()], [1, 4 * np.pi], rtol=1e-6))


def study(root: Path, count: int) -> dict[str, bool]:
    flags, _ = make_flat(count, root)
    spoiled = range(3, count, 50 if count >= 250 else 8)
    for place, index in enumerate(spoiled):
        break_trigger(root, index, place % 5)
    broken, good = {f"ev{index}" for index in spoiled}, count - len(spoiled)
    output, arguments = root / "maps", [str(root / "triggers"), *flags, *QUICK]
    command = [*FASTSKY, "batch", *arguments, "-o", str(output)]

    orphans, codes, redone = 0, [], 0
    for kill_at in (*(share * count for share in KILLS), np.inf):
        before = written(output)
        code, messages, memory, left = follow(command, output, kill_at)
        orphans, codes = orphans + left, [*codes, code]
        redone += sum(mark != before.get(name, mark) for name, mark in written(output).items())
        sizes = [np.nanmedian(part) for part in np.array_split([size for _, size in memory], 5) if len(part)]
        print(
            f"exit {code} at {len(written(output))} maps; MB by fifths:", *(f"{size:.0f}" for size in sizes)
        )
    rows, maps = table(output), sorted(output.glob("*.fits"))
    named = {line.split(": ")[1] for line in messages.splitlines() if line.startswith("Failed: ")}
    strays = [*output.glob(".fastsky/scratch/*"), *output.glob(".*.tmp")]
    sound, done = sum(map(valid, maps)), sum(row["status"] == "done" for row in rows.values())
    checks = {
        f"exit codes {codes}": codes == [-9, -9, -9, 2],
        f"{sound} valid maps of {len(maps)}": sound == len(maps) == good,
        f"{len(named)} named failures": named == broken == {name for name in rows if rows[name]["error"]},
        f"{len(rows)} rows": (len(rows), done) == (count, good),
        f"{orphans} orphans, {len(strays)} unfinished files": not orphans and not strays,
        f"memory from {sizes[1]:.0f} to {sizes[-1]:.0f} MB in the last run": sizes[-1] <= GROWTH * sizes[1],
    }
    print(f"{redone} maps were made twice")

    through = root / "through-condor"
    subprocess.run([*FASTSKY, "condor", *arguments, "-o", str(through)], check=True)
    tries = run_dag(through / "condor/fastsky.dag")
    same = sum((through / path.name).exists() and cells(through / path.name) == cells(path) for path in maps)
    tables = [[row | {"seconds": ""} for row in each.values()] for each in (rows, table(through))]
    return checks | {
        f"HTCondor: {same} identical maps": same == good == len(written(through)),
        "HTCondor: the same table, but for timings": tables[0] == tables[1],
        f"HTCondor: {len(tries)} nodes, none retried; the last exits with {tries['merge']}": (
            tries["merge"] == [2] and all(len(each) == 1 for each in tries.values())
        ),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--triggers", type=int, default=1000)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in this new folder, and keep it")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        checks = study((arguments.keep or Path(folder)).absolute(), arguments.triggers)
    for text, passed in checks.items():
        print("ok  " if passed else "FAIL", text)
    usage = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    print(f"{sum(each.ru_utime + each.ru_stime for each in usage):.0f} core-seconds, killed workers aside")
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
