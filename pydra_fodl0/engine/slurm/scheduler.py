"""Slurm's commands.

A job is known by the folder it runs in, not by a stored number. So it can be found again even if
its submitter was killed, and a number that Slurm has reused is never mistaken for it.
"""

import math
import os
import re
import shlex
import shutil
import subprocess
import time
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pydra_fodl0.engine.failures import RunError
from pydra_fodl0.errors import InputError

LOG = "slurm-{}.log"

_ENDINGS = {
    "COMPLETED": "left no result",
    "FAILED": "failed",
    "CANCELLED": "was cancelled",
    "TIMEOUT": "reached its time limit (ask for more with --time in the sbatch arguments)",
    "OUT_OF_MEMORY": "ran out of memory (ask for more with --mem in the sbatch arguments)",
    "DEADLINE": "could not finish before its deadline",
    "PREEMPTED": "was preempted",
    "NODE_FAIL": "was lost with its node",
    "BOOT_FAIL": "was lost with its node",
    "UNKNOWN": "left the queue without a result",
}
LOST = ("NODE_FAIL", "BOOT_FAIL", "PREEMPTED")
"""The endings that are no fault of the job's."""
RESERVED = {"array": "a", "chdir": "D", "clusters": "M", "test-only": "", "wait": "W", "wrap": ""}
"""Options of sbatch, with their letters, that would take a job out of our hands."""

_ORDINARY_WAITS = ("None", "Priority", "Resources", "Prolog")
_HOPELESS = re.compile(
    r"Partition(TimeLimit|Config)|BadConstraints|DependencyNeverSatisfied|MaxMemPerLimit"
    r"|Invalid(Account|QOS)|(Account|QOS)NotAllowed|QOSMin\w+|(QOS|Assoc)Max\w+Per(Job|Node)\w*"
)
_PASSING = re.compile(
    r"timed out|temporarily|unable to contact|connection (failure|refused|reset)|zero bytes"
    r"|standby mode|not connected|MaxSubmitJob",
    re.IGNORECASE,
)
# These would filter what squeue lists and scancel cancels, lend a job its submitter's cores, or
# stand for a reserved option.
_MISLEADING = re.compile(
    r"(SQUEUE|SCANCEL|SINFO|SLURM_(CPUS|JOB_CPUS|MEM))_.*|SBATCH_(ARRAY_INX|CLUSTERS|WAIT)"
)
_CANCEL_SECONDS = 120
_LOG_LINES = 3


class Unavailable(RunError):
    """Slurm cannot be asked just now. A job that was being submitted may have got through."""


class Status(NamedTuple):
    """A job, as the queue lists it."""

    state: str
    reason: str = "None"
    partitions: str = ""
    """Parted by commas."""
    time_limit: str = ""

    @property
    def is_held_up(self) -> bool:
        """Whether it waits for more than its turn."""
        return self.state == "PENDING" and self.reason not in _ORDINARY_WAITS


def split_arguments(sbatch_args: str, reserved: Mapping[str, str]) -> list[str]:
    """Split as a shell would, without expanding anything, and refuse the `reserved` options."""
    try:
        words = shlex.split(sbatch_args)
    except ValueError as error:
        raise InputError(
            f"The sbatch arguments {sbatch_args!r} cannot be split: {error}."
        ) from None
    for word in words:
        for name, letter in reserved.items():
            if _spells(word, name, letter):
                raise InputError(
                    f"The sbatch argument {word} cannot be used: fodl0 starts and follows its own "
                    f"jobs, and --{name} would upset that. Leave it out."
                )
    return words


def _spells(word: str, name: str, letter: str) -> bool:
    """sbatch takes any start of a long name, and a letter behind others that need no value."""
    if word.startswith("--"):
        return f"--{name}".startswith(word.partition("=")[0])
    return bool(letter and re.match(f"-[HOQsv]*{letter}", word))


def is_installed() -> bool:
    """Whether this machine can submit jobs."""
    return shutil.which("sbatch") is not None


def check_installed() -> None:
    """Refuse a machine that cannot."""
    if not is_installed():
        raise InputError(
            "sbatch is not on the PATH. Start this on a cluster's login node, or fit without Slurm."
        )


def submit(script: str, name: str, arguments: Sequence[str], fixed: Sequence[str]) -> str:
    """Queue a script's text, with the user's `arguments` and ours. Returns the job's number."""
    audible = [word for word in arguments if word not in ("-Q", "--quiet")]
    done = _call("sbatch", "--parsable", f"--job-name={name}", *audible, *fixed, text=script)
    if not done.returncode and (number := re.search(r"^\d+", done.stdout, re.MULTILINE)):
        return number.group()
    said = done.stderr.strip()
    if _PASSING.search(said):
        raise Unavailable(f"Slurm takes no job just now. Run the command again later.\n{said}")
    raise InputError(f"sbatch refused a job with the arguments {shlex.join(arguments)!r}:\n{said}")


def statuses() -> dict[str, Status]:
    """Each of this user's jobs, the recently ended included, by number."""
    listing = _list_jobs("%F %T %P %l %r", "--states=all")
    rows = re.findall(r"^(\d+) (\w+) (\S+) (\S+) (.*)$", listing, re.MULTILINE)
    return {job: Status(state, reason, *rest) for job, state, *rest, reason in rows}


def why_hopeless(status: Status) -> str:
    """Why the cluster will never start a job, or nothing if it may.

    The queue gives one reason, though a job for several partitions has one in each. So their time
    limits are compared here, and any other reason counts only for a single partition.
    """
    if status.state != "PENDING":
        return ""
    is_barred = _HOPELESS.fullmatch(status.reason) and "," not in status.partitions
    longest = max(_time_limits(status.partitions), key=_seconds, default="infinite")
    if math.inf > _seconds(status.time_limit) > _seconds(longest):
        return f"PartitionTimeLimit: {status.time_limit} is over the {longest} that is allowed"
    return status.reason if is_barred else ""


@cache
def _time_limits(partitions: str) -> list[str]:
    """There are none if a quality of service may lift them."""
    if "PartitionTimeLimit" in _call("sacctmgr", "-nP", "show", "qos", "format=Flags").stdout:
        return []
    return _call("sinfo", "-h", f"--partition={partitions}", "--format=%l").stdout.split()


def _seconds(limit: str) -> float:
    """Of Slurm's [[days-]hours:]minutes:seconds. Words such as ``infinite`` set no limit."""
    if not re.fullmatch(r"[\d:-]+", limit):
        return math.inf
    parts = map(int, reversed(re.split("[:-]", limit)))
    return sum(part * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))


def recall(number: str) -> str:
    """How a job ended that the queue has forgotten, if the cluster keeps accounts."""
    words = _call("sacct", "-n", "-X", "-P", "-j", number, "-o", "State").stdout.split()
    return next(filter(has_ended, words), "UNKNOWN")


def has_ended(state: str) -> bool:
    """Whether a job in this state will run no more."""
    return state in _ENDINGS


def explain(number: str, state: str, folder: Path) -> str:
    """Why the job that ran in `folder` gave no result."""
    job, log = f"Slurm job {number}", folder / LOG.format(number)
    if state not in ("FAILED", "COMPLETED"):
        return f"{job} {_ENDINGS[state]}."
    if not log.exists():
        return f"{job} wrote no log. Can the compute nodes see {folder}?"
    ending = re.search(r" ExitCode=\d+:([1-9]\d*)", _call("scontrol", "show", "job", number).stdout)
    cause = f"was killed by signal {ending[1]}" if ending else _ENDINGS[state]
    lines = log.read_text(errors="replace").strip().splitlines()
    if not lines:
        return f"{job} {cause}."
    return "\n".join([f"{job} {cause}. Its log ends:", *lines[-_LOG_LINES:]])


def withdraw(numbers: Collection[str]) -> None:
    """Cancel jobs, without waiting."""
    if numbers:
        _call("scancel", *numbers)


def cancel(folders: Collection[Path]) -> None:
    """Cancel this user's jobs that run in these folders, and wait until they have stopped."""
    deadline = time.monotonic() + _CANCEL_SECONDS
    withdraw(numbers := jobs_in(folders))
    while numbers:
        if time.monotonic() > deadline:
            raise RunError(
                f"Slurm jobs {', '.join(numbers)} were cancelled, but still use the work folder. "
                "Run again once squeue no longer lists them."
            )
        time.sleep(0.5)
        numbers = jobs_in(folders)


def jobs_in(folders: Collection[Path], *options: str) -> list[str]:
    """The numbers of this user's jobs that run in these folders, by squeue with its `options`."""
    listing = _list_jobs("%Z %i", *options) if folders else ""
    patterns = [rf"^{re.escape(str(folder))} (\d+)$" for folder in folders]
    return [number for p in patterns for number in re.findall(p, listing, re.MULTILINE)]


def _list_jobs(columns: str, *options: str) -> str:
    mine = f"--user={os.getuid()}"
    done = _call("squeue", "--noheader", "--all", mine, f"--format={columns}", *options)
    if done.returncode:
        raise Unavailable(f"squeue failed: {done.stderr.strip()}")
    return done.stdout


def _call(*words: str, text: str = "") -> subprocess.CompletedProcess[str]:
    """A command that is not installed just fails."""
    if shutil.which(words[0]) is None:
        return subprocess.CompletedProcess(words, 127, "", f"{words[0]} is not on the PATH")
    env = {name: value for name, value in os.environ.items() if not _MISLEADING.fullmatch(name)}
    return subprocess.run(words, env=env, input=text, capture_output=True, errors="surrogateescape")
