"""The DAG of a workload: one node for each part, and a final node that merges them."""

import math
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from fastsky.core.errors import InputError
from fastsky.files.atomic import naming, write_file
from fastsky.jobs import parts
from fastsky.jobs.ledger import DONE, Job, Ledger
from fastsky.jobs.parts import Workload
from fastsky.jobs.pool import Slot, Work, WorkerPool
from fastsky.jobs.submit import MARKER, check_dag_folder, fastsky_line, write_script

MEGABYTE = 2**20
_PROBES = 10  # jobs to try from the top, and as many again from the rest
_HEADROOM = 1.5  # on measured memory and disk
# A job that HTCondor has held leaves the queue, so that the DAG retries it and then ends: after ten minutes,
# or at once if it needs more memory. Codes 1, 15 and 16 are holds that the user asked for.
_STUCK = (
    "JobStatus == 5 && !member(HoldReasonCode, {1, 15, 16}) && time() - EnteredCurrentStatus > "
    "(HoldReasonCode == 34 || (MemoryUsage > RequestMemory) =?= true ? 0 : 600)"
)


@dataclass(frozen=True)
class Site:
    """How jobs should be run."""

    per_job: int = 50
    transfer: bool = True  # False: the nodes see our files
    retries: int = 3
    python: str = sys.executable  # on the nodes
    commands: Mapping[str, str] = field(default_factory=dict)  # in the submit language; they beat ours


@dataclass(frozen=True)
class Cost:
    """What one job took here, on one core."""

    seconds: float
    memory: int  # peak resident bytes of the worker and of the process that feeds it
    output: int  # bytes


@dataclass(frozen=True)
class Plan:
    dag: Path
    jobs: int  # still to do
    parts: int
    cost: Cost
    memory_mb: int


def _peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _measured(work: Work, payload: Any, slot: Slot) -> dict[str, float]:
    start = time.process_time()
    work(payload, replace(slot, publish=lambda _: None))
    return {"cpu": time.process_time() - start, "memory": _peak_memory()}


def measure(workload: Workload, jobs: Sequence[Job], scratch: Path) -> Cost:
    """Run the first job that works, and keep only its cost."""
    # The first jobs are the costliest, but may all be broken in one way: go on through the whole list.
    tried = [*jobs[:_PROBES], *jobs[_PROBES :: math.ceil(len(jobs) / _PROBES)]]
    errors = []
    with (
        tempfile.TemporaryDirectory(dir=scratch) as folder,
        Ledger(Path(folder)) as ledger,
        WorkerPool(partial(_measured, workload.work), ledger, cores=1) as pool,
    ):
        for job in tried:
            pool.submit(job)
            record = pool.store(pool.step()[0])
            if record.status == DONE:
                size = sum((ledger.output / name).stat().st_size for name in job.outputs)
                return Cost(record.result["cpu"], record.result["memory"] + _peak_memory(), size)
            errors.append(f"{record.key}: {record.error}")
    raise InputError(
        f"None of the {len(tried)} {workload.unit}s tried, of {len(jobs)} still to do, runs here, "
        f"so no jobs were written. {errors[0]}"
    )


def write_dag(workload: Workload, ledger: Ledger, site: Site, scratch: Path) -> Plan | None:
    """Write OUTPUT/condor for the jobs that are not finished. With none, write only the report.

    `scratch` is that of a claim, which the caller holds until it has submitted the DAG.
    """
    folder, draft = ledger.output / "condor", scratch / "condor"
    check_dag_folder(folder)
    parts.gather(folder, ledger)  # an earlier DAG may have been removed before its final node
    records = [ledger.finished(job) for job in workload.jobs]
    jobs = [job for job, record in zip(workload.jobs, records, strict=True) if not record]
    if not jobs:
        workload.report([record for record in records if record], ledger)
        return None
    cost = measure(workload, jobs, scratch)
    memory = 50 * math.ceil(_HEADROOM * cost.memory / MEGABYTE / 50)
    count = math.ceil(len(jobs) / site.per_job)
    with naming(folder, draft):
        nodes = []
        for index in range(count):
            # Dealt out like cards, so that costly jobs are spread over the parts.
            name, share = f"{index:04d}", jobs[index::count]
            sent = parts.write_part(
                replace(workload, jobs=share), draft / "parts" / name, transfer=site.transfer
            )
            disk = _HEADROOM * (sent + len(share) * cost.output) / MEGABYTE
            nodes.append({"part": name, "disk": str(math.ceil(disk) + 20), "attempt": "$(RETRY)"})
        parts.save(workload, draft / "plan.json", payloads=False)
        _write_descriptions(draft, nodes, memory, site)
    check_dag_folder(folder)  # the old DAG may have been submitted by hand meanwhile
    if folder.exists():
        shutil.rmtree(folder)
    draft.rename(folder)
    return Plan(folder / "fastsky.dag", len(jobs), count, cost, memory)


def _write_descriptions(folder: Path, nodes: list[dict[str, str]], memory_mb: int, site: Site) -> None:
    from htcondor2 import Submit, dags

    write_file(folder / MARKER, b"`fastsky condor` wrote this folder, and replaces it when run again.\n")
    write_script(folder / "part.sh", [fastsky_line(["condor", "--node", "part"], site.python)])
    write_script(folder / "merge.sh", [fastsky_line(["condor", "--node", "merge"])])
    part = {
        "executable": "part.sh",
        "initialdir": "parts/$(part)",
        "output": "job.out",
        "error": "job.err",
        "log": "job.log",
        "request_cpus": "1",
        "request_memory": f"{memory_mb} * (1 + $(attempt))",  # MB; each retry asks for more
        "request_disk": "$(disk)MB",
        "periodic_remove": _STUCK,
        "should_transfer_files": "YES" if site.transfer else "NO",
    }
    if site.transfer:
        part |= {
            "MY.WantIOProxy": "true",  # each result is sent as it is made
            "when_to_transfer_output": "ON_EXIT_OR_EVICT",  # for sites that forbid that
            "MY.SpoolOnEvict": "false",  # to the part's folder: the scheduler's spool goes with the job
            "job_max_vacate_time": "60",  # a held job cannot transfer, but keeps its slot this long to try
            "transfer_input_files": "jobs.json, files, results",
            "transfer_output_files": "results",
        }
    merge = {
        "universe": "local",
        "executable": "merge.sh",
        "output": "merge.out",
        "error": "merge.err",
        "log": "merge.log",
    }
    accounting = {key: value for key, value in site.commands.items() if key.startswith("accounting_group")}
    # At its usual strictness, DAGMan aborts if the path of its log begins with these letters.
    dag = dags.DAG(dagman_config={"DAGMAN_USE_STRICT": 0} if str(folder.resolve()).startswith("/tmp") else {})
    dag.layer(
        name="part",
        submit_description=Submit({**part, **site.commands}),
        vars=nodes,
        retries=site.retries,
        retry_unless_exit=2,  # bad input does not get better
    )
    dag.final(name="merge")
    dags.write_dag(dag, folder, "fastsky.dag")
    # The bindings name a final node's submit file, but do not write it.
    write_file(folder / "merge.sub", str(Submit({**merge, **accounting})).encode())
