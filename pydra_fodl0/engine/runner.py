"""Run fits on one worker. Each scan succeeds or fails by itself."""

import asyncio
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.engine.request import Execution, Outcome, Request
from pydra_fodl0.engine.scan_run import run_scan
from pydra_fodl0.engine.workers import WorkerPool, make_pool
from pydra_fodl0.findings import SERIOUS, serious
from pydra_fodl0.tasks.environment import THREADS_VARIABLE, environment


def run_fit(request: Request, execution: Execution, began: float | None = None) -> dict[str, Any]:
    """The record of one fit, or its error raised. Its timings count from `began`, if given."""
    (outcome,) = run_fits([request], execution, began)
    if outcome.error:
        raise outcome.error
    assert outcome.record
    return outcome.record


def run_fits(
    requests: Sequence[Request],
    execution: Execution,
    began: float | None = None,
    on_outcome: Callable[[Outcome], None] | None = None,
) -> list[Outcome]:
    """Fit every scan. As each ends, it is published and its outcome handed to `on_outcome`.

    The outcomes keep the requests' order.
    """
    work_dir = execution.work_dir and execution.work_dir.absolute()
    pool = make_pool(execution, len(requests))
    waiting = deque(enumerate(requests))
    running: dict[asyncio.Task, tuple[int, ExitStack]] = {}
    outcomes: dict[int, Outcome] = {}
    with ExitStack() as all_held, _event_loop(pool) as loop:
        while waiting or running:
            while waiting and len(running) < pool.scans:
                index, request = waiting.popleft()
                held = all_held.enter_context(ExitStack())
                run = run_scan(request, work_dir, pool, held, began or time.time())
                running[loop.create_task(run)] = index, held
            first = asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for task in loop.run_until_complete(first)[0]:
                index, held = running.pop(task)
                outcomes[index] = _conclude(requests[index], task, held)
                if on_outcome:
                    on_outcome(outcomes[index])
    return [outcomes[index] for index in range(len(requests))]


def strict_status(findings: Iterable[str], label: str = "") -> int:
    """The exit status of a written result under ``--strict``: 3 if a finding is serious."""
    if codes := ", ".join(dict.fromkeys(finding.code for finding in serious(findings))):
        say("error", f"{label or 'The result'} has a serious finding ({codes}). Read its report.")
    return 3 if codes else 0


@contextmanager
def _event_loop(pool: WorkerPool) -> Iterator[asyncio.AbstractEventLoop]:
    """An event loop. Afterwards, even after Ctrl-C, no task is left running anywhere."""
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda loop, context: None)  # errors of tasks that were abandoned
    asyncio.set_event_loop(loop)
    try:
        with environment(**({THREADS_VARIABLE: str(pool.threads)} if pool.threads else {})):
            yield loop
    finally:
        pool.worker.close()
        if abandoned := asyncio.all_tasks(loop):
            for task in abandoned:
                task.cancel()
            loop.run_until_complete(asyncio.wait(abandoned))
        loop.close()


def _conclude(request: Request, task: asyncio.Task, held: ExitStack) -> Outcome:
    try:
        with held:
            record = task.result()
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # they may hold a scan's arrays
        if request.label:
            say(request.label, "failed")
        return Outcome(request, error=error)
    for finding in record["findings"]:
        kind = "serious warning" if finding["severity"] == SERIOUS else "warning"
        say(request.label, f"{kind}: {finding['message']}")
    say(request.label, f"done in {record['timings']['total']:.1f} s: {request.out}")
    return Outcome(request, record)
