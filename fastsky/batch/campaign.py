"""A `fastsky validate` campaign as a workload for HTCondor."""

from functools import partial

from fastsky.batch.ledger import Ledger, Record
from fastsky.batch.parts import Workload
from fastsky.runtime import offline
from fastsky.simulation.campaign import Campaign
from fastsky.simulation.report import format_table, passed, write_report
from fastsky.simulation.validate import campaign_jobs, run_event


def campaign_workload(campaign: Campaign, ledger: Ledger) -> Workload:
    """The jobs are those of `fastsky validate`, so either command resumes the other's folder."""
    return Workload(campaign_jobs(campaign, ledger.folder), run_event, partial(_report, campaign), "event")


def _report(campaign: Campaign, records: list[Record], ledger: Ledger) -> bool:
    with offline():
        lines = write_report(campaign, records, ledger.output)
    print(format_table(lines))
    return passed(lines)
