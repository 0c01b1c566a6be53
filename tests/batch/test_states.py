"""Triggers' states, through random orders of arrival, correction, deletion, expiry, failure and restart.

The world here is harsher than a real one: a cancelled run may still deliver its result, at any later time.
"""

import os
import random
from itertools import count
from typing import NamedTuple

import pytest

from fastsky.batch.sources import is_outdated
from fastsky.batch.states import (
    INTERRUPTED,
    Arrived,
    Computed,
    Offered,
    Overdue,
    Published,
    Stage,
    TriggerState,
    Verb,
)
from fastsky.batch.succession import MapLedger
from fastsky.batch.table import write_table
from fastsky.files.paths import stamp
from fastsky.jobs.ledger import BAD_INPUT, DONE, FAULT, Job, Ledger, Record
from tests.helpers.batch import table

NAMES, NETWORK = ("a", "b"), frozenset(["H1", "L1", "V1"])


class Trigger(NamedTuple):
    edition: int  # rises with each correction
    time: int


class Map(NamedTuple):
    trigger: Trigger
    detectors: frozenset


class Memory:
    """An output folder that takes whatever it is given, so that only the states protect it."""

    def __init__(self):
        self.maps, self.stated = {}, set()

    def write_trigger(self, name, trigger):
        pass

    def job(self, name, stage, made):
        return stage.of(name), made

    def finished(self, job):
        return self.maps.get(job[0]) == job[1]

    def outdated(self, job):
        return False

    def publish(self, job, outcome):
        if outcome == DONE:
            self.maps[job[0]] = job[1]
        return outcome

    def check(self, before):
        for key in before.keys() & self.maps.keys():
            assert self.maps[key].trigger.edition >= before[key].trigger.edition, (
                "an older map replaced a newer"
            )


class Disk(Memory):
    """The real ledger and table. A map's file says what it was made from."""

    def __init__(self, ledger):
        self.ledger, self.failures, self.stated, self.stamps = ledger, {}, set(), {}

    @property
    def maps(self):
        texts = {
            path.stem.replace(".", "/"): path.read_text().split()
            for path in self.ledger.output.glob("*.fits")
        }
        return {key: Map(Trigger(int(a), int(b)), frozenset(rest)) for key, (a, b, *rest) in texts.items()}

    def write_trigger(self, name, trigger):
        path = self.ledger.output / f"{name}.json"
        path.touch()
        os.utime(path, (trigger.edition, trigger.edition))
        self.stamps[trigger] = {str(path): stamp(path)}

    def job(self, name, stage, made):
        stamps = self.stamps[made.trigger]
        terms = {"gps_ns": made.trigger.time * 10**9, "stamps": stamps}
        inputs = stamps | dict.fromkeys(made.detectors, "frames")
        return Job(stage.of(name), "", made, (stage.of(name, ".") + ".fits",), inputs, terms)

    def finished(self, job):
        return bool(self.ledger.finished(job))

    def outdated(self, job):
        return is_outdated(job)

    def publish(self, job, outcome):
        (trigger, detectors), (file,) = job.payload, job.outputs
        row = {
            "map": file,
            "gps_time": trigger.time,
            "detectors": " ".join(sorted(detectors)),
            "id": trigger.edition,
        }
        with self.ledger.holding(job.key):
            (self.ledger.stage(job.key) / file).write_text(
                f"{trigger.edition} {trigger.time} {row['detectors']}"
            )
            made = (
                Record.of(job, DONE, row) if outcome == DONE else Record.of(job, outcome, error="It broke.")
            )
            record = self.failures[job.key] = self.ledger.write(job, made)
        if record.status == DONE and record.attempt:  # held back, or nothing is left to make it from
            self.stated.add((job.key, trigger))
        self._check_table()
        return record.status

    def check(self, before):
        super().check(before)
        maps = self.maps
        for key, old in before.items():
            times = {each.trigger.time for other, each in maps.items() if other[0] == key[0]}
            assert len(times) <= 1, "maps of two events share a name"
            if key in maps and maps[key].trigger.time == old.trigger.time:
                assert maps[key].detectors >= old.detectors, "a worse map replaced a better"
            assert key in maps or old.trigger.time not in times, "a map vanished"

    def _check_table(self):
        write_table(self.failures.values(), self.ledger)
        rows, maps = table(self.ledger.output), self.maps
        listed = {row[column] for row in rows.values() for column in ("first_map", "map", "full_map")}
        assert listed - {""} == {path.name for path in self.ledger.output.glob("*.fits")}
        for name in maps.keys() & NAMES:
            made = str(maps[name].trigger.edition), " ".join(sorted(maps[name].detectors)), DONE
            assert (rows[name]["id"], rows[name]["detectors"], rows[name]["status"]) == made
        assert all(
            rows[key]["error"] for key, each in self.failures.items() if each.status != DONE and key in NAMES
        )


class World:
    def __init__(self, seed, folder, state_class):
        self.rng, self.folder, self.state_class, self.numbers = (
            random.Random(seed),
            folder,
            state_class,
            count(1),
        )
        self.stages = tuple(stage for stage in Stage if stage is Stage.USUAL or self.rng.random() < 0.7)
        self.triggers, self.frames = {}, dict.fromkeys(NAMES, frozenset())
        self.restart()

    def restart(self, _name=None):
        self.states = {name: self.state_class() for name in NAMES}
        self.known, self.runs, self.reported = {}, [], set()

    def write(self, name):
        """A new trigger, or a correction: mostly of its masses, and sometimes to another event's time."""
        edition, old = next(self.numbers), self.triggers.get(name)
        self.triggers[name] = Trigger(edition, old.time if old and self.rng.random() < 0.7 else 100 * edition)
        self.folder.write_trigger(name, self.triggers[name])

    def delete(self, name):
        self.triggers.pop(name, None)

    def notice(self, name):
        if self.triggers.get(name) != self.known.get(name):
            self.known[name] = self.triggers.get(name)
            self.tell(name, Arrived(next(self.numbers), self.stages if self.known[name] else ()))

    def deliver(self, name):
        self.frames[name] |= set(self.rng.sample(sorted(NETWORK), 2))

    def expire(self, name):
        self.frames[name] -= {self.rng.choice(sorted(NETWORK))}

    def time_out(self, name):
        self.tell(name, Overdue(self.states[name].version))

    def offer(self, name):
        for stage in self.stages if self.known.get(name) else ():
            frames = self.frames[name]
            job = self.folder.job(name, stage, Map(self.known[name], frames))
            self.tell(name, Offered(stage, frames, len(frames) > 1, self.folder.finished(job)), job)

    def compute(self, _name=None, outcomes=(DONE, DONE, DONE, BAD_INPUT, FAULT, INTERRUPTED)):
        if self.runs:
            name, run, trigger, job = self.runs.pop(self.rng.randrange(len(self.runs)))
            outcome = self.rng.choice(outcomes) if run.data else BAD_INPUT
            for verb, _ in self.tell(
                name, Computed(run, INTERRUPTED if self.folder.outdated(job) else outcome)
            ):
                if verb is Verb.PUBLISH:
                    assert trigger == self.known[name], "an outdated result was published"
                    if INTERRUPTED in outcomes and self.rng.random() < 0.1:  # the disk is full
                        self.tell(name, Computed(run, INTERRUPTED))
                        continue
                    before = dict(self.folder.maps)
                    self.tell(name, Published(run, self.folder.publish(job, outcome)))
                    self.folder.check(before)

    def tell(self, name, event, job=None):
        state = self.states[name]
        actions = state.handle(event)
        for verb, run in actions:
            if verb is Verb.START:
                assert run.stage is not Stage.FULL or state.phases[Stage.USUAL].name == "DONE"
                self.runs.append((name, run, self.known[name], job))
            elif verb is Verb.REPORT:
                assert (run.version, run.stage) not in self.reported, "one end was reported twice"
                self.reported.add((run.version, run.stage))
                if state.phases[run.stage].name == "FAILED":
                    assert run.overdue, "a trigger failed while its data might yet come"
                    self.folder.stated.add((run.stage.of(name), self.known[name]))
        return actions

    def live(self):
        steps = [self.write, self.notice, self.deliver, self.expire, self.time_out, self.offer, self.compute]
        for step in self.rng.choices(
            [*steps, self.delete, self.restart], [4, 8, 4, 2, 2, 10, 10, 1, 0.5], k=70
        ):
            step(self.rng.choice(NAMES))
        for _ in range(4):  # two tries at the usual map, and then two at the full one
            for name in NAMES:
                self.notice(name)
                self.time_out(name)
                self.offer(name)
            while self.runs:
                self.compute(outcomes=(DONE, DONE, FAULT))
        self.judge()

    def judge(self):
        maps, stated = self.folder.maps, self.folder.stated
        for name, trigger in self.triggers.items():
            assert self.states[name].settled, "a trigger waits for ever"
            for key in (stage.of(name) for stage in self.stages):
                mapped = key in maps and maps[key].trigger == trigger
                assert mapped or {(key, trigger), (name, trigger)} & stated, (
                    "neither a map nor a stated failure"
                )


def in_memory(state_class, orders=3000):
    for seed in range(orders):
        World(seed, Memory(), state_class).live()


def on_disk(ledger_class, folder, orders=50):
    for seed in range(orders):
        with ledger_class(folder / str(seed)) as ledger:
            World(seed, Disk(ledger), TriggerState).live()


def test_every_trigger_ends_with_its_latest_maps_or_a_stated_failure():
    in_memory(TriggerState)


def test_no_map_gets_worse_and_the_table_matches_the_disk(tmp_path):
    on_disk(MapLedger, tmp_path)


def test_the_orders_catch_a_job_that_outlives_its_correction():
    class Versionless(TriggerState):
        def _is_current(self, run):
            return run.stage in self.phases

    with pytest.raises(AssertionError, match="outdated result"):
        in_memory(Versionless)


def test_the_orders_catch_a_ledger_that_defends_nothing(tmp_path):
    with pytest.raises(AssertionError, match="worse map|vanished|two events"):
        on_disk(Ledger, tmp_path)
