"""Jobs that outlive a killed run, and would go on writing to its cache."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from pydra_fodl0.engine.failures import RunError
from pydra_fodl0.engine.slurm import scheduler

SCRIPTS = "slurm_scripts"
"""In a cache, the folder that holds a folder for each job."""
DONE = "done"
"""In a job's folder, the job's word that it has done its work."""

_ENDED = "ended"


def stop(cache: Path) -> None:
    """Cancel an earlier run's jobs. Slurm is not asked about those that are known to be over."""
    folders = [
        folder
        for folder in (cache.resolve() / SCRIPTS).glob("*/")
        if not any((folder / name).exists() for name in (DONE, _ENDED))
    ]
    if scheduler.is_installed():
        cancel(folders)


def cancel(folders: Collection[Path]) -> None:
    """Cancel the jobs that run in these folders, and wait until they have stopped."""
    try:
        scheduler.cancel(folders)
    except scheduler.Unavailable as error:
        raise RunError(
            f"Slurm jobs may still be using {next(iter(folders)).parents[1]}, and {error}\n"
            "Run again once Slurm answers, or delete that folder if you know that they have ended."
        ) from None
    for folder in folders:
        mark_ended(folder)


def mark_ended(folder: Path) -> None:
    """Note that no job runs in this folder, or will."""
    with suppress(OSError):
        (folder / _ENDED).touch()
