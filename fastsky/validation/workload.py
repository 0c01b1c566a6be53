"""A `fastsky validate` campaign as a workload for HTCondor."""

from functools import partial

from fastsky.core.runtime import offline
from fastsky.jobs.ledger import Ledger, Record
from fastsky.jobs.parts import Workload
from fastsky.validation.campaign import Campaign
from fastsky.validation.report import format_table, passed, write_report
from fastsky.validation.run import campaign_jobs, run_event


def campaign_workload(campaign: Campaign, ledger: Ledger) -> Workload:
    """The jobs are those of `fastsky validate`, so either command resumes the other's folder."""
    return Workload(campaign_jobs(campaign, ledger.folder), run_event, partial(_report, campaign), "event")


def _report(campaign: Campaign, records: list[Record], ledger: Ledger) -> bool:
    with offline():
        lines = write_report(campaign, records, ledger.output)
    print(format_table(lines))
    return passed(lines)
