"""The Pydra worker that a command asks for, and how many scans and threads to give it."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydra.engine import Submitter
from pydra.engine.audit import Audit
from pydra.engine.graph import DiGraph
from pydra.engine.job import Job
from pydra.utils.messenger import AuditFlag
from pydra.workers.base import Worker
from pydra.workers.debug import DebugWorker

from pydra_fodl0.engine.processes import ScanProcesses, TaskProcesses
from pydra_fodl0.engine.request import Execution
from pydra_fodl0.errors import InputError
from pydra_fodl0.model.compute.threads import available_cores
from pydra_fodl0.tasks.environment import threads

_SCANS_IN_A_QUEUE = 100  # each holds a few open files
_SCAN_BYTES = 2e9  # the peak for a scan of HCP's size, with a margin
_CGROUP_MEMORY = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class WorkerPool:
    """A worker and its load."""

    worker: Worker
    scans: int
    """How many scans may be under way at once."""
    threads: int | None
    """For each task. If None, the cores that it finds where it runs."""


def make_pool(execution: Execution, scans: int = 1) -> WorkerPool:
    """The worker for so many scans. It starts no process or job until it is given one.

    On one machine, processes times threads never exceeds ``nprocs``.
    """
    name, nprocs = execution.worker, execution.nprocs
    queued = min(scans, _SCANS_IN_A_QUEUE)
    if name == "slurm":
        from pydra_fodl0.engine.slurm.worker import SlurmWorker

        # The user's own arguments come later, and so override this one.
        request = f"--cpus-per-task={nprocs} " if nprocs else ""
        return WorkerPool(SlurmWorker(sbatch_args=request + execution.sbatch_args), queued, nprocs)
    if execution.sbatch_args:
        raise InputError("--sbatch-args has no effect without --worker slurm. Give both, or none.")
    if name == "debug":
        cores = nprocs or threads()
        at_once = 1 if execution.low_mem else min(scans, _scans_at_once(cores))
        worker = ScanProcesses(at_once, cores, scans) if at_once > 1 else DebugWorker()
        return WorkerPool(worker, at_once, cores)
    if name == "cf":
        processes = nprocs or available_cores()
        return WorkerPool(TaskProcesses(processes), min(scans, processes), 1)
    try:
        return WorkerPool(Worker.plugin(name)(), queued, nprocs)
    except ValueError:
        known = ", ".join(sorted(Worker.available_plugins()))
        raise InputError(f"Pydra has no worker named {name!r}. Choose one of {known}.") from None


def _scans_at_once(cores: int) -> int:
    """Much of a scan's run uses one core, so few cores take a scan each, and many take one in two.

    Memory bounds that: the least of the machine's, a container's and a Slurm job's.
    """
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_MEMORY:
        with suppress(OSError, ValueError):  # no such file, or a limit of "max"
            limits.append(int(Path(path).read_text()))
    for name, times in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", cores)):
        if (megabytes := os.environ.get(name, "")).isdecimal() and int(megabytes):
            limits.append(int(megabytes) * times * 2**20)
    return max(1, int(min(cores if cores < 4 else cores // 2, min(limits) / _SCAN_BYTES)))


class ScanSubmitter(Submitter):
    """Runs one scan's workflow in that scan's cache, beside other scans on the same worker."""

    def __init__(self, cache: Path, worker: Worker) -> None:
        super().__init__(cache_root=cache, worker=worker, clean_stale_locks=False)
        self.audit = _AuditInPlace(AuditFlag.NONE, messengers=None, messenger_args=None)

    def get_runnable_tasks(self, graph: DiGraph) -> list[Job]:
        """Pass a failure down the whole graph at once. Pydra would sleep a second at each step."""
        jobs = super().get_runnable_tasks(graph)
        if any(node.errored for node in graph.nodes):
            for _ in graph.nodes:
                jobs = super().get_runnable_tasks(graph)
        return jobs


class _AuditInPlace(Audit):
    """Pydra's audit enters a workflow's folder, which the other scans would then return to."""

    def start_audit(self, odir: Path) -> None:
        """Nothing is audited, and tasks change directory by themselves."""
