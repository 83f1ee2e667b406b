"""Pydra's Slurm worker, with few queue waits and the real cause of a lost job."""

import asyncio
import shlex
import sys
import time
from pathlib import Path
from uuid import uuid4

from pydra.engine.job import Job, load_job
from pydra.engine.result import Result, load_result, save
from pydra.workers import slurm

from pydra_fodl0.engine import cache
from pydra_fodl0.engine.failures import RunError
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.engine.slurm import node, orphans, scheduler
from pydra_fodl0.errors import InputError
from pydra_fodl0.workflow import Fit

_RESERVED = scheduler.RESERVED | {"error": "e", "output": "o", "requeue": ""}
_TRIES = 3  # for a job that is preempted, or lost with its node
_MOST_JOBS = 200  # in the queue at once: clusters limit what one user may submit
_LONGEST_POLL_SECONDS = 30
_SILENCE_SECONDS = 900  # of Slurm's controller, before its jobs are given up
_FILE_LAG_SECONDS = 60  # of a network file system, in showing what a node wrote


class SlurmWorker(slurm.SlurmWorker):
    """Runs each `Fit` as one job, or as one before its chunks, one a chunk and one after them.

    Any other task is a job of its own. Closing the worker cancels the jobs that are left.
    """

    _plugin_name = "slurm"

    def __init__(self, *, sbatch_args: str = "", poll_delay: float = 1) -> None:
        super().__init__(sbatch_args=sbatch_args, poll_delay=poll_delay)
        self._arguments = scheduler.split_arguments(sbatch_args, _RESERVED)
        scheduler.check_installed()
        self._places = asyncio.Semaphore(_MOST_JOBS)
        self._unfinished: set[Path] = set()
        self._queued: set[Path] = set()
        self._statuses: dict[str, scheduler.Status] = {}
        self._said: set[str] = set()
        self._polled_at = -float("inf")

    async def submit(self, job: Job, rerun: bool = False) -> Result:
        """Run a workflow or a task."""
        if not _is_fit(job):
            return await super().submit(job, rerun=rerun)
        if rerun:  # later jobs would take the earlier ones' results from the cache
            return await self.run(job, rerun=True)
        if _is_cached(job):
            return job.result()
        folder = await self._queue(job, "prepare")
        chunks = [self.run(load_job(path)) for path in node.chunk_files(folder)]
        # The other chunks finish even if one fails, so that a rerun has less to do.
        for outcome in await asyncio.gather(*chunks, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
        return await self.run(job)

    async def run(self, job: Job, rerun: bool = False) -> Result:
        """Run all that is left of a task in one Slurm job."""
        if rerun or not _is_cached(job):
            await self._queue(job, "rerun" if rerun else "run")
        return job.result()

    def close(self) -> None:
        """Cancel the jobs that have not ended, and wait until they have stopped."""
        folders, self._unfinished = self._unfinished, set()
        orphans.cancel(folders)

    async def _queue(self, job: Job, action: str) -> Path:
        """Have a compute node do an action of `node.main`, and return the Slurm job's folder."""
        for tries_left in reversed(range(_TRIES)):
            folder = job.cache_root / orphans.SCRIPTS / uuid4().hex
            number, state = await self._try(job, action, folder)
            if await _appears(folder / orphans.DONE, _FILE_LAG_SECONDS * (state == "COMPLETED")):
                return folder
            cause = scheduler.explain(number, state, folder)
            if state not in scheduler.LOST or not tries_left:
                break
            say("", f"{cause} What it left undone is submitted again.")
            # A job for a whole fit has its cache to itself. Other chunks may be under way.
            cache.discard_unfinished(job.cache_root, "*" if _is_fit(job) else job.checksum)
        raise RunError(cause)

    async def _try(self, job: Job, action: str, folder: Path) -> tuple[str, str]:
        """The number of one Slurm job, and the state in which it ended."""
        async with self._places:
            save(folder, job=job)
            self._unfinished.add(folder)
            try:
                number = await self._submit(folder, action, f"fodl0-{type(job.task).__name__}")
                self._queued.add(folder)
                if not sys.stderr.isatty():  # a terminal has a progress bar there
                    say("", f"submitted Slurm job {number}")
                state = await self._wait(number, folder)
            except InputError:  # it is not in the queue
                self._forget(folder)
                raise
            finally:
                self._queued.discard(folder)
            self._forget(folder)
        return number, state

    def _forget(self, folder: Path) -> None:
        self._unfinished.discard(folder)
        orphans.mark_ended(folder)

    async def _submit(self, folder: Path, action: str, name: str) -> str:
        """Keep trying while Slurm is busy, or while our other jobs fill the user's allowance."""
        # sbatch reads % in a log's path as a pattern. The script opens the log itself instead.
        fixed = ["--no-requeue", f"--chdir={folder}", "--output=/dev/null"]
        began = hopeful = time.monotonic()
        is_retry = False
        while True:
            try:
                if is_retry and (accepted := scheduler.jobs_in([folder], "--states=all")):
                    return accepted[0]
                return scheduler.submit(_script(action), name, self._arguments, fixed)
            except scheduler.Unavailable as error:
                hopeful = time.monotonic() if self._queued else hopeful
                if time.monotonic() - hopeful > _SILENCE_SECONDS:
                    raise
                self._say_once(f"waiting for Slurm: {str(error).splitlines()[-1]}")
                is_retry = True
            await self._pause(began)

    async def _wait(self, number: str, folder: Path) -> str:
        """Poll until a job has ended. Returns its state."""
        submitted = heard = time.monotonic()
        while True:
            await self._pause(submitted)
            try:
                self._poll(since=heard)
            except scheduler.Unavailable:
                if time.monotonic() - heard > _SILENCE_SECONDS:
                    raise
                continue
            heard = time.monotonic()
            status = self._statuses.get(number) or scheduler.Status(scheduler.recall(number))
            if scheduler.has_ended(status.state):
                return status.state
            if reason := scheduler.why_hopeless(status):
                scheduler.cancel([folder])
                raise InputError(
                    f"Slurm job {number} could never start ({reason}), and was cancelled. "
                    f"Change the sbatch arguments {shlex.join(self._arguments)!r}."
                )
            if status.is_held_up:
                self._say_once(f"Slurm is holding jobs back: {status.reason}")

    async def _pause(self, since: float) -> None:
        """The longer the wait so far, the longer the pause."""
        slowed = min((time.monotonic() - since) / 10, _LONGEST_POLL_SECONDS)
        await asyncio.sleep(max(self.poll_delay, slowed))

    def _poll(self, since: float) -> None:
        """Ask for the state of all jobs at once, unless another job has asked in the meantime."""
        if self._polled_at <= since:
            self._statuses, self._polled_at = scheduler.statuses(), time.monotonic()

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            say("", text)


def _is_fit(job: Job) -> bool:
    return isinstance(job.task, Fit)


def _is_cached(job: Job) -> bool:
    result = load_result(job.checksum, job.all_caches)  # job.result() would remember a failure
    return result is not None and not result.errored and result.outputs is not None


def _script(action: str) -> str:
    """The job starts in its own folder, so none of the user's names is in its script."""
    command = shlex.join([sys.executable, "-P", "-m", node.__name__, action])
    log = scheduler.LOG.format("$SLURM_JOB_ID")
    # Slurm falls back on /tmp when a node lacks the folder.
    return f"#!/bin/sh\ntest -f {node.JOB} || exit 1\nNO_ET=1 exec {command} >{log} 2>&1\n"


async def _appears(path: Path, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not path.exists() and time.monotonic() < deadline:
        await asyncio.sleep(1)
    return path.exists()
