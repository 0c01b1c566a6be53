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
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from benchmarks.harness import compare, heading, row
from benchmarks.operations.replay_stage import CURVES, EPOCH, Sky, Stage, last_second, map_names, spread
from fastsky.batch.first_look import needed
from fastsky.core.event import NANOSECONDS, Trigger

KINDS = ("plain", "corrected", "damaged", "series", "plain", "early warning", "burst", "damaged")
DRAFT = "draft"  # the ID of a trigger that will be corrected
PATIENCE = 1200  # seconds for which the last full posteriors are waited for
PAST = 140  # seconds of frames that are there at the start
KEPT = 150  # seconds until a frame expires
LEAD = 70  # seconds by which a signal is made ahead of its merger
CRON = 60


class Version(NamedTuple):
    """One map, by its own content."""

    digest: str
    detectors: set[str]
    cut: bool
    draft: bool

    def worse_than(self, old: "Version") -> bool:
        if self.draft != old.draft:
            return self.draft
        return not old.detectors <= self.detectors or (old.detectors == self.detectors and self.cut > old.cut)


class Soak:
    def __init__(self, root: Path, seconds: int, every: float, flags: list[str], full: bool) -> None:
        self.sky, self.stage, self.end = Sky(1), Stage(root, flags, ["--then", "full"] * full), PAST + seconds
        self.full = full
        self.damaged: dict[tuple[str, int], float] = {}  # by detector and second: the share that is written
        self.rng, self.clock = np.random.default_rng(2), sched.scheduler()
        self.zero = 0.0  # when second 0 began, on the monotonic clock
        self.mergers = [
            start + self.rng.uniform() for start in np.arange(PAST + 20, self.end - 10, every).tolist()
        ]
        self.triggers: dict[str, tuple[str, Trigger, float]] = {}  # kind, trigger and when it was written
        self.arrivals: dict[int, list[float]] = defaultdict(list)  # of whole frames, by GPS second
        self.versions: dict[str, list[Version]] = defaultdict(list)
        self.stamps: dict[str, int] = {}
        self.vanished: set[str] = set()
        self.memory: list[list[float]] = [[]]  # MB when idle, for each life of the watcher
        self.idle = self.age = 0  # seconds without a job, and since the last SIGKILL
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
            self.at(PAST + 10, self.stray)
            self.clock.run()
            deadline = time.monotonic() + PATIENCE
            while self.full and time.monotonic() < deadline and self.stage.watcher.poll() is None:
                if all(each["full_map"] or "Full:" in each["error"] for each in self.rows()):
                    break
                time.sleep(1)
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
        if kind == "damaged":  # an empty frame on the merger, or one that is cut short before it
            early = index % 8 > 4
            self.damaged["L1", int(self.mergers[index]) - 2 * early] = 0.5 * early
        for step in range({"burst": 5, "corrected": 3}.get(kind, 1)):
            name, template = f"t{index}-{step}", trigger.template
            final = replace(trigger, template=replace(template, mass1=template.mass1 * (1 + 0.002 * step)))
            if kind == "corrected":  # three come at once, so that some wait, with a wrong time or mass
                draft = replace(final, id=DRAFT, gps_ns=final.gps_ns - 5 * NANOSECONDS)
                if step == 1:
                    draft = replace(final, id=DRAFT, template=replace(template, mass1=1.2 * template.mass1))
                self.at(when, self.stage.trigger, name, draft)
            delay = 10 ** self.rng.uniform(-1.5, 0.8) if kind == "corrected" else 0.2 * step
            self.at(when + delay, self.report, name, kind, final)

    def stray(self) -> None:
        """A frame from a machine whose clock is far ahead. It never expires."""
        self.stage.put(*self.stage.frame("H1", EPOCH + self.end + 1000, self.sky.second("H1", PAST)))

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
            if (name, second) in self.damaged:
                self.stage.put(path, content[: int(len(content) * self.damaged[name, second])])
                continue
            if luck < 0.03:
                now += self.rng.uniform(0.5, 3)
            elif luck < 0.08:
                path.write_bytes(content[: len(content) // 2])
                now += self.rng.uniform(0.05, 0.4)
            self.at(now, self.deliver, EPOCH + second, path, content)
        self.stage.expire(EPOCH + second - KEPT)
        self.sky.forget(second - 20)
        self.at(second + 1.7, self.inspect)
        self.idle = 0 if any(self.stage.maps.glob(".fastsky/scratch/*/new")) else self.idle + 1
        self.age += 1
        # By then it holds all the strain that it will, and its workers have given back what their jobs took.
        if self.age > 300 and self.idle >= 5 and self.stage.watcher.poll() is None:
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
        self.age = 0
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
        self.vanished |= {
            name for name in self.stamps.keys() - stamps.keys() if not self.versions[name][-1].draft
        }
        for name in [name for name in stamps if stamps[name] != self.stamps.get(name)]:
            try:
                content = (self.stage.maps / name).read_bytes()
            except FileNotFoundError:
                continue  # the next look will find that it has gone
            header = fits.HDUList.fromstring(content)[1].header
            cut, draft = "band-cut" in header.get("WARNINGS", ""), header.get("OBJECT") == DRAFT
            self.versions[name].append(
                Version(digest(content), set(header["INSTRUME"].split(",")), cut, draft)
            )
        self.stamps = {name: mark for name, mark in stamps.items() if self.versions[name]}

    def rows(self) -> list[dict[str, str]]:
        with (self.stage.maps / "table.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))

    def judge(self) -> list[str]:
        stage, by_kind = self.stage, defaultdict(lambda: defaultdict(list))
        wanted = [file for name in self.triggers for file in map_names(name).values()]
        wanted += [f"{name}.full.multiorder.fits" for name in self.triggers if self.full]
        lacking = [file for file in wanted if file not in self.stamps or self.versions[file][-1].draft]
        for name, (kind, trigger, written) in self.triggers.items():
            names, figures = map_names(name), by_kind[kind]
            figures["all"].append(name)
            if set(names.values()) & set(lacking):
                continue
            used = next(each.detectors for each in self.versions[names["first"]] if not each.draft)
            frames = [] if kind == "series" else self.arrivals[last_second(needed(trigger))][: len(used)]
            for which, file in names.items():
                if file in stage.printed and kind != "corrected":  # its path may be the draft's
                    figures[which].append(stage.printed[file] - max([written, *frames]))
            if used == self.versions[names["usual"]][-1].detectors:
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
        worse = [name for name, a, b in steps if b.worse_than(a)]
        lost = [name for name, a, _ in steps if a.digest not in kept] + sorted(self.vanished)
        rows = [each for each in self.rows() if each["status"] == "done" and each["first_map"]]
        listed = {each[column] for each in self.rows() for column in ("first_map", "map", "full_map")} - {""}
        if waits := [float(each["full_latency"]) for each in rows if each["full_latency"]]:
            print(f"\nFrom the trigger to its full posterior, s: {spread(waits)}")
        print(f"\n{len(self.triggers)} triggers, {len(rows)} whole rows, {len(self.memory) - 1} SIGKILLs.")
        print(
            f"{len(steps)} maps replaced; {len(worse)} got worse, {len(lost)} lost, {len(lacking)} lacking."
        )
        print(f"Cron's exit codes: {dict(Counter(self.cron_codes))}")
        life, growth = self.memory[-1], 0.0
        if len(life) >= 8:
            quarters = [float(np.median(part)) for part in np.array_split(life, 4)]
            growth = quarters[-1] / quarters[0] - 1
            print("Memory over the quarters of the last life, MB:", ", ".join(f"{x:.1f}" for x in quarters))
        else:
            print("Memory was not measured: that needs idle moments, five minutes after the last SIGKILL.")
        checks = {
            f"lacking: {lacking}": not lacking,
            f"worse: {worse}": not worse,
            f"lost: {lost}": not lost,
            "rows are missing": len(rows) == len(self.triggers),
            "the table does not match the folder": listed == self.stamps.keys(),
            "the watcher was never idle": len(life) >= 8 or self.age < 600,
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
            kinds = ("Pss_Anon:", "Pss_Shmem:")
            total += sum(int(status.split(kind)[1].split()[0]) for kind in kinds) * 1024 / 1e6
    return total


def soak(root: Path, minutes: float, every: float, flags: list[str], full: bool) -> list[str]:
    run = Soak(root, round(60 * minutes), every, flags, full)
    run.run()
    return run.judge()
