"""Pydra's submitter, made fit to run several scans side by side on one worker."""

from pathlib import Path

from pydra.engine import Submitter
from pydra.engine.audit import Audit
from pydra.engine.graph import DiGraph
from pydra.engine.job import Job
from pydra.utils.messenger import AuditFlag
from pydra.workers.base import Worker


class ScanSubmitter(Submitter):
    """Runs one scan's workflow in that scan's cache."""

    def __init__(self, cache: Path, worker: Worker) -> None:
        super().__init__(cache_root=cache, worker=worker, clean_stale_locks=False)
        self.audit = _StayPut(AuditFlag.NONE, messengers=None, messenger_args=None)

    def get_runnable_tasks(self, graph: DiGraph) -> list[Job]:
        """Pass a failure down the whole graph at once. Pydra would sleep a second at each step."""
        jobs = super().get_runnable_tasks(graph)
        if any(node.errored for node in graph.nodes):
            for _ in graph.nodes:
                jobs = super().get_runnable_tasks(graph)
        return jobs


class _StayPut(Audit):
    """Pydra's audit enters a workflow's folder, which the other scans would then return to."""

    def start_audit(self, odir: Path) -> None:
        """Nothing is audited, and tasks change directory by themselves."""
