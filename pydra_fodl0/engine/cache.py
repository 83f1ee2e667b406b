"""A scan's Pydra cache, and what in it may be believed."""

import hashlib
import os
import pickle
import shutil
from pathlib import Path

from pydra_fodl0.engine import folders
from pydra_fodl0.engine.slurm import orphans
from pydra_fodl0.tasks import journal, manifest
from pydra_fodl0.tasks.base import CODE_VERSION


def locate(work_dir: Path, dwi: Path) -> Path:
    """Each scan has its own cache, so that runs on different scans can share a work folder."""
    name = os.fsencode(dwi.parent.resolve() / dwi.name)
    return work_dir.resolve() / f"fodl0-{hashlib.sha256(name).hexdigest()[:12]}"


def prepare(cache: Path) -> None:
    """Leave only finished tasks in a claimed cache: no lock, no error, nothing half written.

    Workflows go too. They hold only links, and Pydra would return them without checking a task.
    """
    orphans.stop(cache)
    folders.clear(cache, keep=set(filter(_is_finished, cache.glob("python-*/"))))
    (cache / journal.FOLDER).mkdir()


def discard_unfinished(cache: Path, tasks: str) -> None:
    """Remove the locks and half-written folders of tasks that died. `tasks` is a glob pattern."""
    for lock in cache.glob(f"{tasks}.lock"):
        if lock.with_suffix("").is_dir() and not _is_finished(lock.with_suffix("")):
            shutil.rmtree(lock.with_suffix(""))
        lock.unlink()


def _is_finished(folder: Path) -> bool:
    """After Ctrl-C, Pydra saves a result that has neither outputs nor an error."""
    if not manifest.is_intact(folder, CODE_VERSION):
        return False
    try:
        result = pickle.loads((folder / "_result.pklz").read_bytes())
        return result.outputs is not None and not result.errored
    except Exception:  # a damaged pickle can raise anything
        return False
