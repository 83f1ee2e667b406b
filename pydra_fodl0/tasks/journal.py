"""How tasks tell the command what they are doing, from any process or node.

Each task appends lines of JSON to its own file in the cache's ``journal`` folder. Only the
command makes that folder, so in anyone else's cache nothing is written.
"""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from numba.core import event

FOLDER = "journal"


@dataclass
class Entry:
    """One task of the present run."""

    stage: str = ""
    began: float = 0.0
    ended: float | None = None
    first: int = 0
    """The first voxel of a chunk."""
    total: int = 0
    """The voxels in all the chunks."""
    done: int = 0
    """The voxels that this chunk has finished."""
    is_compiling: bool = False


@dataclass
class _CompileListener(event.Listener):
    """Notes when Numba compiles, which would otherwise look like a hang."""

    task_folder: Path
    depth: int = 0

    def on_start(self, _: event.Event) -> None:
        self.depth += 1
        if self.depth == 1:
            note(self.task_folder, is_compiling=True)

    def on_end(self, _: event.Event) -> None:
        self.depth -= 1
        if not self.depth:
            note(self.task_folder, is_compiling=False)


def note(task_folder: Path, **values: float | str) -> None:
    """Set fields of the task's `Entry`, or add to ``done``."""
    path = task_folder.parent / FOLDER / task_folder.name
    with suppress(OSError), path.open("a") as file:
        file.write(json.dumps(values) + "\n")


@contextmanager
def timed(task_folder: Path, stage: str) -> Iterator[None]:
    """Note when a task begins and, unless it fails, when it ends."""
    note(task_folder, stage=stage, began=time.time())
    with event.install_listener("numba:compile", _CompileListener(task_folder)):
        yield
    note(task_folder, ended=time.time())


def read(cache: Path) -> list[Entry]:
    """The tasks that have begun, earliest first."""
    entries = [_read_entry(path) for path in (cache / FOLDER).glob("*")]
    return sorted((entry for entry in entries if entry.stage), key=lambda entry: entry.began)


def _read_entry(path: Path) -> Entry:
    entry = Entry()
    with suppress(OSError, ValueError):  # its last line may be half written
        for line in path.read_text().splitlines():
            values = json.loads(line)
            entry.done += values.pop("done", 0)
            vars(entry).update(values)
    return entry
