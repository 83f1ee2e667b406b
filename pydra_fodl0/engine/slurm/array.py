"""A study as a chain of Slurm jobs, which need no command to wait for them."""

import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress

from pydra_fodl0.engine.slurm import scheduler
from pydra_fodl0.errors import InputError

_DEFAULTS = "--cpus-per-task=2 --time=2:00:00"  # in the script, so the user's own override them
_MEMORY = "--mem=4000M"  # except that sbatch refuses this beside --mem-per-cpu


def submit_study(
    command: Sequence[str], tasks: int, arguments: Sequence[str], *, response: bool
) -> dict[str, str]:
    """Queue all the levels of ``fodl0 bids``, or none. Gives each level's job number.

    `command` is all but the level. The group level runs even if fits fail, so as to list them.
    """
    scheduler.check_installed()
    memory = "" if any(word.startswith("--mem-per") for word in arguments) else _MEMORY
    jobs: dict[str, str] = {}

    def submit(level: str, last_word: str, *fixed: str) -> None:
        # Emptying the sbatch arguments also ends any list of labels, which would take the level.
        words = [sys.executable, "-P", "-m", "pydra_fodl0", *command, "--sbatch-args=", level]
        script = f"#!/bin/sh\n#SBATCH {_DEFAULTS} {memory}\nexec {shlex.join(words)} {last_word}\n"
        after = ",".join(f"after{'ok' if n == 'response' else 'any'}:{jobs[n]}" for n in jobs)
        waits = [f"--dependency={after}", "--kill-on-invalid-dep=yes"] if after else []
        jobs[level] = scheduler.submit(script, f"fodl0-{level}", arguments, [*fixed, *waits])
        _check_can_start(jobs[level], arguments)

    try:
        if response:
            submit("response", "")
        submit("participant", f'--share="$SLURM_ARRAY_TASK_ID/{tasks}"', f"--array=1-{tasks}")
        submit("group", "--after-array")
    except BaseException as error:
        scheduler.withdraw(jobs.values())
        if isinstance(error, scheduler.Unavailable) and "MaxSubmitJob" in str(error):
            raise InputError(
                f"These {tasks + response + 1} jobs, with any others of yours, are more than Slurm "
                f"lets you have in the queue. None was left there. Give --tasks under {tasks}: "
                f"each task then fits more scans.\n{str(error).partition(chr(10))[2]}"
            ) from None
        raise
    return jobs


def _check_can_start(number: str, arguments: Sequence[str]) -> None:
    """Slurm accepts a job that asks for more than its partition gives, and never starts it."""
    with suppress(scheduler.Unavailable):
        status = scheduler.statuses().get(number)
        if reason := status and scheduler.why_hopeless(status):
            raise InputError(
                f"The jobs could never start ({reason}), and none was left in the queue. Override "
                f"what they ask for with --sbatch-args: {_DEFAULTS} {shlex.join(arguments)}".strip()
            )
