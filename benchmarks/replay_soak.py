"""A live run in real time, with everything that goes wrong in one."""

import csv
import hashlib
import sched
import subprocess
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import compare, heading, row
from replay_stage import CURVES, EPOCH, Sky, Stage, last_second, map_names, spread

from fastsky.batch.first_look import needed
from fastsky.core.event import NANOSECONDS, Trigger

KINDS = ("plain", "series", "plain", "early warning", "plain", "burst", "plain", "plain")
PAST = 140  # seconds of frames that are there at the start
KEPT = 150  # seconds until a frame expires
LEAD = 70  # seconds by which a signal is made ahead of its merger
CRON = 60


class Soak:
    def __init__(self, root: Path, seconds: int, every: float, flags: list[str]) -> None:
        self.sky, self.stage, self.end = Sky(1), Stage(root, flags), PAST + seconds
        self.rng, self.clock = np.random.default_rng(2), sched.scheduler()
        self.zero = 0.0  # when second 0 began, on the monotonic clock
        self.mergers = [
            start + self.rng.uniform() for start in np.arange(PAST + 20, self.end - 10, every).tolist()
        ]
        self.triggers: dict[str, tuple[str, Trigger, float]] = {}  # kind, trigger and when it was written
        self.arrivals: dict[int, list[float]] = defaultdict(list)  # of whole frames, by GPS second
        self.versions: dict[str, list[tuple[str, set[str], bool]]] = defaultdict(list)  # hash, detectors, cut
        self.stamps: dict[str, int] = {}
        self.vanished: set[str] = set()
        self.memory: list[list[float]] = [[]]  # MB every 10 s, for each life of the watcher
        self.cron: subprocess.Popen[bytes] | None = None
        self.cron_codes: list[int] = []

    def at(self, second: float, action: object, *arguments: object) -> None:
        self.clock.enterabs(self.zero + second, 0, action, arguments)

    def run(self) -> None:
        early = [index for index, merger in enumerate(self.mergers) if merger - LEAD < PAST]
        made = {index: self.inject(index) for index in early}
        for second in range(PAST):
            for name in CURVES:
                self.stage.put(*self.stage.frame(name, EPOCH + second, self.sky.second(name, second)))
        self.stage.start()
        try:
            self.stage.wait_for("table.csv")
            self.zero = time.monotonic() - PAST
            for index, merger in enumerate(self.mergers):
                self.at(max(merger - LEAD, PAST), self.announce, index, made.get(index))
            # Early on, which leaves a long life in which to see the memory. Each falls in a stage of work.
            for tenths, after in ((1, 0.05), (2, 2.2), (3, 2.5)):
                merger = self.mergers[len(self.mergers) * tenths // 10]
                self.at(np.ceil(merger + 0.3) + after, self.kill)
            self.at(PAST + 1, self.tick, PAST)
            self.clock.run()
        finally:
            self.stage.stop()
            if self.cron:
                self.cron.wait()
        self.run_cron()
        self.run_cron()
        self.cron.wait()
        self.inspect()

    def inject(self, index: int) -> Trigger:
        early = KINDS[index % len(KINDS)] == "early warning"
        snr = 35 if early else self.rng.uniform(11, 22)
        return self.sky.inject(self.sky.template(early), self.mergers[index], snr)[0]

    def announce(self, index: int, trigger: Trigger | None) -> None:
        """Searches report from a little before the last frame reaches us to some seconds after."""
        trigger, kind = trigger or self.inject(index), KINDS[index % len(KINDS)]
        when = self.mergers[index] + self.rng.uniform(0.1, 2.5)
        if kind == "early warning":
            cut = replace(trigger, template=replace(trigger.template, f_high=56.0))
            self.at(needed(cut)[1] / NANOSECONDS - EPOCH, self.report, f"e{index}", kind, cut)
            kind = "plain"
        for step in range(5 if kind == "burst" else 1):
            template = replace(trigger.template, mass1=trigger.template.mass1 * (1 + 0.002 * step))
            self.at(
                when + 0.2 * step, self.report, f"t{index}-{step}", kind, replace(trigger, template=template)
            )

    def report(self, name: str, kind: str, trigger: Trigger) -> None:
        stage = self.stage
        when = (
            stage.coinc(name, self.sky.event(trigger)) if kind == "series" else stage.trigger(name, trigger)
        )
        self.triggers[name] = kind, trigger, when

    def tick(self, second: int) -> None:
        """The second has just ended."""
        for name in CURVES:
            if name == "V1" and 100 <= (second - PAST) % 600 < 180:
                continue
            path, content = self.stage.frame(name, EPOCH + second, self.sky.second(name, second))
            luck, now = self.rng.uniform(), second + 1
            if luck < 0.03:
                now += self.rng.uniform(0.5, 3)
            elif luck < 0.08:
                path.write_bytes(content[: len(content) // 2])
                now += self.rng.uniform(0.05, 0.4)
            self.at(now, self.deliver, EPOCH + second, path, content)
        self.stage.expire(EPOCH + second - KEPT)
        self.sky.forget(second - 20)
        self.at(second + 1.7, self.inspect)
        if second % 10 == 0 and self.stage.watcher.poll() is None:
            self.memory[-1].append(megabytes(self.stage.watcher.pid))
        if second % CRON == 0:
            self.at(second + 1.5, self.run_cron, False)
        if second < self.end + 35:  # the last trigger may wait for a detector
            self.at(second + 2, self.tick, second + 1)

    def deliver(self, gps: int, path: Path, content: bytes) -> None:
        if path.exists():
            with path.open("ab") as file:
                file.write(content[file.tell() :])
        else:
            self.stage.put(path, content)
        self.arrivals[gps].append(time.monotonic())

    def kill(self) -> None:
        self.stage.watcher.kill()
        self.stage.watcher.wait()
        self.memory.append([])
        self.clock.enter(2, 0, self.stage.start)

    def run_cron(self, wait: bool = True) -> None:
        if self.cron and not wait and self.cron.poll() is None:
            return
        if self.cron:
            self.cron_codes.append(self.cron.wait())
        with (self.stage.root / "cron.log").open("a") as log:
            self.cron = subprocess.Popen(self.stage.batch, stdout=log, stderr=log, env={})

    def inspect(self) -> None:
        """Note each new version of each map, by its own header."""
        stamps = {path.name: path.stat().st_mtime_ns for path in self.stage.maps.glob("*.fits")}
        self.vanished |= self.stamps.keys() - stamps.keys()
        for name in [name for name in stamps if stamps[name] != self.stamps.get(name)]:
            content = (self.stage.maps / name).read_bytes()
            header = fits.HDUList.fromstring(content)[1].header
            cut = "band-cut" in header.get("WARNINGS", "")
            self.versions[name].append((digest(content), set(header["INSTRUME"].split(",")), cut))
        self.stamps = stamps

    def judge(self) -> list[str]:
        stage, by_kind = self.stage, defaultdict(lambda: defaultdict(list))
        lacking = [
            file for name in self.triggers for file in map_names(name).values() if file not in self.stamps
        ]
        for name, (kind, trigger, written) in self.triggers.items():
            names, figures = map_names(name), by_kind[kind]
            figures["all"].append(name)
            if set(names.values()) & set(lacking):
                continue
            used = self.versions[names["first"]][0][1]
            frames = [] if kind == "series" else self.arrivals[last_second(needed(trigger))][: len(used)]
            for which, file in names.items():
                if file in stage.printed:
                    figures[which].append(stage.printed[file] - max([written, *frames]))
            if used == self.versions[names["usual"]][-1][1]:
                figures["tv"].append(compare(stage.maps / names["first"], stage.maps / names["usual"])["tv"])
        columns = "First look, s", "Usual map, s", "tv between them", "With the same detectors"
        heading("A live run: median / largest", "Trigger", "Count", *columns)
        for kind, figures in by_kind.items():
            cells = (spread(figures[key]) for key in ("first", "usual", "tv"))
            row(kind, len(figures["all"]), *cells, len(figures["tv"]))

        kept = {digest(path.read_bytes()) for path in stage.maps.rglob("*.fits")}
        steps = [
            (name, a, b) for name, each in self.versions.items() for a, b in zip(each, each[1:], strict=False)
        ]
        worse = [name for name, a, b in steps if not a[1] <= b[1] or (a[1] == b[1] and b[2] > a[2])]
        lost = [name for name, a, _ in steps if a[0] not in kept] + sorted(self.vanished)
        with (stage.maps / "table.csv").open(encoding="utf-8") as file:
            rows = [each for each in csv.DictReader(file) if each["status"] == "done" and each["first_map"]]
        print(f"\n{len(self.triggers)} triggers, {len(rows)} whole rows, {len(self.memory) - 1} SIGKILLs.")
        print(
            f"{len(steps)} maps replaced; {len(worse)} got worse, {len(lost)} lost, {len(lacking)} lacking."
        )
        print(f"Cron's exit codes: {dict(Counter(self.cron_codes))}")
        life, growth = self.memory[-1][30:], 0.0  # by then it holds all the strain that it will
        if len(life) >= 8:
            quarters = [float(np.median(part)) for part in np.array_split(life, 4)]
            growth = quarters[-1] / quarters[0] - 1
            print("Memory over the quarters of the last life, MB:", ", ".join(f"{x:.1f}" for x in quarters))
        checks = {
            f"lacking: {lacking}": not lacking,
            f"worse: {worse}": not worse,
            f"lost: {lost}": not lost,
            "rows are missing": len(rows) == len(self.triggers),
            "the last batch failed": self.cron.returncode == 0,
            f"memory grew by {growth:.0%}": growth < 0.05,
        }
        return [miss for miss, met in checks.items() if not met]


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def megabytes(pid: int) -> float:
    """The watcher's own memory and its workers', without what files back. A passing fork does not count."""
    total = 0.0
    for each in [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]:
        with suppress(OSError, IndexError):
            status = Path(f"/proc/{each}/smaps_rollup").read_text()
            total += int(status.split("Pss_Anon:")[1].split()[0]) * 1024 / 1e6
    return total


def soak(root: Path, minutes: float, every: float, flags: list[str]) -> list[str]:
    run = Soak(root, round(60 * minutes), every, flags)
    run.run()
    return run.judge()
