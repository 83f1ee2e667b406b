"""Pydra workers whose local processes end when the command does, and are replaced if killed."""

import asyncio
import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import chdir
from multiprocessing.connection import wait
from typing import Any

from pydra.engine.job import Job
from pydra.workers.base import Worker
from pydra.workers.debug import DebugWorker

from pydra_fodl0.engine.failures import RunError
from pydra_fodl0.tasks.environment import THREADS_VARIABLE, environment

_threads: Any = None  # in a process of a pool: the shared count of threads that a task may use


class TaskProcesses(Worker):
    """Runs each task in one of its processes, as Pydra's ``cf`` does.

    That one makes a pool in every process that unpickles it, whose semaphores then leak.
    """

    _plugin_name = "cf"

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size, self._threads = size, multiprocessing.RawValue("i", 1)
        self._pool: ProcessPoolExecutor | None = None

    async def run(self, job: Job, rerun: bool = False) -> Any:
        pool = self._pool = self._pool or ProcessPoolExecutor(
            self._size, initializer=_follow_parent, initargs=(self._threads,)
        )
        try:
            await asyncio.wrap_future(pool.submit(_run, pickle.dumps(job), rerun))
        except BrokenProcessPool:
            if self._pool is pool:
                self.close()
            raise RunError(
                "A worker process was killed, perhaps for want of memory. Run the command again."
            ) from None
        return job.result()

    def close(self) -> None:
        if pool := self._pool:
            self._pool = None
            for process in list((pool._processes or {}).values()):
                process.kill()
            pool.shutdown(cancel_futures=True)


class ScanProcesses(TaskProcesses):
    """Runs a scan's whole workflow in one process, so one scan is read while another is fitted.

    The processes share the `cores`, and the last of the `scans` take over those that fall idle.
    """

    def __init__(self, size: int, cores: int, scans: int) -> None:
        super().__init__(size)
        self._cores, self._unfinished = cores, scans
        self._threads.value = cores // size

    async def submit(self, job: Job, rerun: bool = False) -> Any:
        try:
            return await self.run(job, rerun)
        finally:
            self._unfinished -= 1
            self._threads.value = self._cores // max(1, min(self._size, self._unfinished))


class _InProcess(DebugWorker):
    """Runs tasks in turn, each with the threads that the pool can spare as it starts."""

    _plugin_name = "debug"

    def run(self, job: Job, rerun: bool = False) -> Any:
        with environment(**{THREADS_VARIABLE: str(_threads.value)}):
            return job.run(rerun=rerun)


def _run(pickled: bytes, rerun: bool) -> None:
    job = pickle.loads(pickled)
    job.submitter.worker = _InProcess()
    with chdir("."):  # on a full disk, Pydra fails before it changes back
        job.submitter.worker.run(job, rerun)


def _follow_parent(threads: Any) -> None:
    """Leave Ctrl-C to the command, and exit if it is killed: an orphan would write to the cache."""
    global _threads
    _threads = threads
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    assert parent

    def exit_with_parent() -> None:
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
