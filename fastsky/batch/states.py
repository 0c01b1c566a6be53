"""A watched trigger as a state machine. It takes events and returns actions, and has no files or clock.

Each stage of the trigger's latest version is in one phase:

    WAITING ──Offered──> RUNNING ──Computed, then Published──> DONE or FAILED
       ^───────Computed─────┘  when it was interrupted, or failed on data that may yet be mended

A new version cancels every run and starts all stages afresh. Only the current run's result is published.
"""

from collections.abc import Hashable
from enum import Enum, StrEnum
from typing import NamedTuple

from fastsky.jobs.ledger import BAD_INPUT, DONE

INTERRUPTED = "interrupted"  # an outcome besides a record's: not the trigger's fault, as with a full disk
Phase = Enum("Phase", ["WAITING", "RUNNING", "DONE", "FAILED"])


class Stage(StrEnum):
    """The maps of one trigger, the most urgent first."""

    FIRST = "first"
    USUAL = "usual"
    FULL = "full"

    def of(self, name: str, separator: str = "/") -> str:
        """The key of a trigger's job or, with a dot, the stem of its files."""
        return name if self is Stage.USUAL else name + separator + self


class Run(NamedTuple):
    """One try at one stage."""

    version: int
    stage: Stage
    data: Hashable  # names what it reads
    overdue: bool  # nothing more is waited for, so it makes do with what there is


class Arrived(NamedTuple):
    version: int  # never used before
    stages: tuple[Stage, ...]  # none if the trigger has been deleted


class Overdue(NamedTuple):
    version: int  # whose wait for its data has run out


class Offered(NamedTuple):
    stage: Stage
    data: Hashable
    complete: bool  # no more are expected
    finished: bool = False  # the output folder has this map already


class Computed(NamedTuple):
    run: Run
    outcome: str


class Published(NamedTuple):
    run: Run
    outcome: str  # the ledger's, which may have kept an earlier map


Event = Arrived | Overdue | Offered | Computed | Published
# Cancel also discards what the run has made. Report tells the user how a stage has ended.
Verb = Enum("Verb", ["START", "CANCEL", "PUBLISH", "REPORT"])
Action = tuple[Verb, Run]


class TriggerState:
    def __init__(self) -> None:
        self.version, self.overdue = 0, False
        self.phases: dict[Stage, Phase] = {}
        self._runs: dict[Stage, Run] = {}  # each stage's latest
        self._failed_on: dict[Stage, set[Hashable]] = {}

    def wants(self, stage: Stage, data: Hashable = None) -> bool:
        """Whether the stage waits for data, and has not failed on these already."""
        if self.phases.get(stage) is not Phase.WAITING:
            return False
        if stage is Stage.FULL:
            return self.phases[Stage.USUAL] is Phase.DONE
        return self.overdue or data not in self._failed_on[stage]

    @property
    def settled(self) -> bool:
        return not any(self.wants(stage) or self.phases[stage] is Phase.RUNNING for stage in self.phases)

    def handle(self, event: Event) -> list[Action]:
        match event:
            case Arrived(version, stages):
                cancelled = [(Verb.CANCEL, run) for run in self._runs.values() if self._is_current(run)]
                self.version, self.overdue, self._runs = version, False, {}
                self.phases = dict.fromkeys(stages, Phase.WAITING)
                self._failed_on = {stage: set() for stage in stages}
                return cancelled
            case Overdue(version) if version == self.version:
                self.overdue = True
            case Offered(stage, data, complete, finished) if self.wants(stage, data):
                run = Run(self.version, stage, data, self.overdue or stage is Stage.FULL)
                if complete or run.overdue:
                    self._runs[stage], self.phases[stage] = run, Phase.RUNNING
                    return self._end(run, DONE) if finished else [(Verb.START, run)]
            case Computed(run, outcome) if self._is_current(run):
                # A file may be half-written, so only an overdue failure counts. A fault gets a second try.
                counts = run.overdue and (outcome == BAD_INPUT or self._failed_on[run.stage])
                if outcome == DONE or (outcome != INTERRUPTED and counts):
                    return [(Verb.PUBLISH, run)]
                if outcome != INTERRUPTED:
                    self._failed_on[run.stage].add(run.data)
                self.phases[run.stage] = Phase.WAITING
                return [(Verb.CANCEL, run)]
            case Published(run, outcome) if self._is_current(run):
                return self._end(run, outcome)
        return []

    def _is_current(self, run: Run) -> bool:
        return self._runs.get(run.stage) == run and self.phases[run.stage] is Phase.RUNNING

    def _end(self, run: Run, outcome: str) -> list[Action]:
        """A first look's failure is news only beside a usual map. Otherwise one cause would be told twice."""
        self.phases[run.stage] = Phase.DONE if outcome == DONE else Phase.FAILED
        told = [] if run.stage is Stage.FIRST and outcome != DONE else [run]
        pair = self.phases.get(Stage.FIRST), self.phases[Stage.USUAL]
        if run.stage is not Stage.FULL and pair == (Phase.FAILED, Phase.DONE):
            told.append(self._runs[Stage.FIRST])
        return [(Verb.REPORT, each) for each in told]
