"""A `fastsky validate` campaign as a workload for HTCondor."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from fastsky.core.runtime import offline
from fastsky.files.config import from_table
from fastsky.jobs.ledger import Job, Ledger, Record
from fastsky.jobs.parts import Workload
from fastsky.validation.campaign import Campaign
from fastsky.validation.report import format_table, passed, write_report
from fastsky.validation.run import Trial, campaign_jobs, run_event

_RECORDING = ("trigger.json", "*.hdf5", "*.gwf", "*-psd.txt")


def campaign_workload(campaign: Campaign, ledger: Ledger) -> Workload:
    """The jobs are those of `fastsky validate`, so either command resumes the other's folder.

    What is queued is the campaign, with each analysis's settings written out: nodes may lack its config.
    """
    jobs, folder = campaign_jobs(campaign, ledger.folder), ledger.folder.absolute()
    analyses = {
        name: replace(analysis, config=None, settings=campaign.settings(name).changes())
        for name, analysis in campaign.analyses.items()
    }
    recordings = [Path(each).absolute() for each in campaign.recordings]
    portable = replace(campaign, analyses=analyses, recordings=tuple(map(str, recordings)))
    files = [path for each in recordings for pattern in _RECORDING for path in each.glob(pattern)]
    return Workload(
        jobs,
        run_event,
        partial(_report, campaign),
        "event",
        {"campaign": asdict(portable), "banks": str(folder)},
        lambda _: None,  # a job's key says which event it is
        [str(path) for path in (*files, *folder.glob("bank-*.txt"))],
    )


def queued_campaign(description: Mapping[str, Any], jobs: Sequence[Job], prefix: str) -> Workload:
    """The workload again, from what was queued. Its files are under the folder `prefix`."""
    campaign = from_table(Campaign, description["campaign"], "The queued campaign")

    @cache  # the final node needs none
    def trials() -> dict[str, Trial]:
        local = replace(campaign, recordings=tuple(prefix + each for each in campaign.recordings))
        return {job.key: job.payload for job in campaign_jobs(local, Path(prefix + description["banks"]))}

    jobs = [replace(job, payload=job.key) for job in jobs]
    return Workload(
        jobs, lambda key, slot: run_event(trials()[key], slot), partial(_report, campaign), "event"
    )


def _report(campaign: Campaign, records: list[Record], ledger: Ledger) -> bool:
    with offline():
        lines = write_report(campaign, records, ledger.output)
    print(format_table(lines))
    return passed(lines)
