"""Whether a new map may take a finished one's place. It is judged by the data behind each, not by its looks.

A result's "basis" holds each detector's `Coverage`. A job's terms are set in `Planner.job`.
"""

import os
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from fastsky.batch.coverage import Coverage
from fastsky.batch.sources import is_outdated
from fastsky.batch.states import Stage
from fastsky.core.event import NANOSECONDS
from fastsky.io.strain.files import named_file
from fastsky.jobs.ledger import BAD_INPUT, DONE, FAULT, Job, Ledger, Record

_SLACK = 0.01
_SAME_EVENT = 1.0  # seconds within which two triggers' times are those of one signal
Row = Mapping[str, Any]


class MapLedger(Ledger):
    """A ledger that never lets a failure, a worse map or an outdated one replace a finished map."""

    def outcome(self, job: Job) -> Record | None:
        if (record := super().outcome(job)) or not (record := self.read(job.key)):
            return record
        attempt = Record(**record.attempt) if record.attempt else None
        if attempt and attempt.answers(job) and self._has(job.outputs[:1]):
            if attempt.status != DONE:
                return attempt
            if self._has(set(job.outputs) - set(attempt.outputs)) and not job.terms.get("overrule"):
                return record
        return None

    def write(self, job: Job, record: Record, source: Path | None = None) -> Record:
        """The record that it returns has an `attempt` if it is the earlier map's."""
        name, old = job.key.partition("/")[0], self.read(job.key)
        others = list(filter(None, map(self.read, {stage.of(name) for stage in Stage} - {job.key})))
        if (old or others) and is_outdated(job):  # another run may have served the corrected trigger
            if old and old.status == DONE:
                return replace(old, error="", attempt=asdict(record))
            return Record.of(job, FAULT, error="The trigger changed while it ran. Run the command again.")
        if old and self._protects(old, job):
            if kept := self._defend(old, job, record):
                return kept
            if "latency" in old.result:  # the time until there first was a map
                record = replace(record, result={**record.result, "latency": old.result["latency"]})
        for other in others:
            if not self._protects(other, job):
                self._retire(other.outputs, self.stage(job.key))
        return super().write(job, record, source)

    def _protects(self, old: Record, job: Job) -> bool:
        """Whether there is a finished map, and it is not of another event that had this name."""
        if old.status != DONE or "map" not in old.result or not self._has([old.result["map"]]):
            return False
        gps_ns = job.terms.get("gps_ns")
        return gps_ns is None or abs(float(old.result["gps_time"]) - gps_ns / NANOSECONDS) < _SAME_EVENT

    def _defend(self, old: Record, job: Job, new: Record) -> Record | None:
        """Keep the old map if the new try failed or is worse, and return what to report."""
        overrule = job.terms.get("overrule")
        gone = not all(map(os.path.exists, old.inputs.keys() - job.inputs.keys()))
        changed = [path for path, mark in job.inputs.items() if old.inputs.get(path, mark) != mark]
        if was_damaged(old):  # a frame that has since been written to its end is no change of the user's
            changed = [path for path in changed if not named_file(Path(path)).extent]
        asked = old.fingerprint != job.fingerprint or bool(changed) or not self._has(job.outputs)
        if new.status == DONE:
            reason = _objection(old.result, new.result, job.terms.get("waived", ()), asked=asked, gone=gone)
            if overrule or not reason:
                return None
            note = f"The earlier map is kept, because {reason}. Pass --replace to have the new one."
        else:
            note = f"The earlier map is kept. {new.error}"
        settled = new.status == DONE or (new.status == BAD_INPUT and gone and not overrule)
        attempt = replace(new, status=DONE if settled else new.status, result={}, error=note)
        # That frames expire is no news, unless it stands in the way of something that the user wants.
        news = settled and (asked or not gone)
        kept = replace(old, error=note if news else old.error, attempt=asdict(attempt))
        self._empty_stage(job.key)
        self.amend(kept)
        return replace(kept, error=note if news and not old.error else "") if settled else attempt


def was_damaged(record: Record | None) -> bool:
    """Whether its map took a damaged frame for a gap."""
    return bool(record and "damaged-frame" in record.result.get("warning_codes", ""))


def _bases(result: Row, unknown: Coverage) -> dict[str, Coverage]:
    """The first release recorded only the detectors."""
    if "basis" in result:
        return {name: Coverage(*values) for name, values in result["basis"].items()}
    return dict.fromkeys(result.get("detectors", "").split(), unknown)


def _objection(old: Row, new: Row, waived: Collection[str], *, asked: bool, gone: bool) -> str:
    """A clause that says why the old map should stay, or nothing.

    `waived` are the detectors that the user has disabled. `asked` says that the user has changed something,
    and `gone` that some of the old map's files no longer exist.
    """
    before = _bases(old, Coverage(float("inf") if gone else 0.0, True, 1.0))
    after = _bases(new, Coverage(0.0, True, 1.0))
    before = {name: basis for name, basis in before.items() if name not in waived}
    if missing := sorted(before.keys() - after.keys()):
        return f"a new one would lack {' and '.join(missing)}"
    pairs = {name: (basis, after[name]) for name, basis in before.items()}
    for name, (was, now) in pairs.items():
        if not now.whole and now.signal < was.signal - _SLACK:
            return f"a new one would hold less of the signal in {name}"
    gains = after.keys() - before.keys() or any(
        not was.whole and now.signal > was.signal + _SLACK for was, now in pairs.values()
    )
    thinner = any(now.support < was.support - _SLACK for was, now in pairs.values())
    return "some of its data have gone" if gone and not gains and (thinner or not asked) else ""
