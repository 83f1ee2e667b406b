"""Putting a result in the output folder: whole or not at all, and ``fit.json`` last.

The files are first gathered in a hidden folder beside their places. Writing the record there is
the point of no return. All that follows is renaming, which the next run finishes if this one is
killed.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pydra_fodl0.engine import folders
from pydra_fodl0.engine.request import Request
from pydra_fodl0.engine.results import existing
from pydra_fodl0.engine.slurm import orphans
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.atomic import write_text
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.store.versioned import save_document

_NEW = "new"
_STALE = "stale.json"


@contextmanager
def reserve(record: Path) -> Iterator[Path]:
    """Hold a result's place against other runs. Gives a hidden folder, removed afterwards."""
    staging = _staging(record)
    with folders.claim(staging, shown=record.parent, advice="choose another output folder"):
        _commit(record)
        for cache in staging.iterdir():
            orphans.stop(cache)
        folders.clear(staging)
        try:
            yield staging
        finally:
            _commit(record)
            folders.clear(staging)


def find_records(out: Path, pattern: str) -> list[Path]:
    """The records that match a pattern, with any whose move into place was cut short."""
    staged = (path.parent for path in out.glob(str(_staging(Path(pattern)) / RECORD)))
    waiting = (path.with_name(path.stem.removeprefix(".")) for path in staged)
    return sorted({*out.glob(pattern), *waiting})


def published_name(request: Request, usual: str) -> str:
    """The name that an output will have."""
    return free_name(request.out, request.rename(usual), lambda p: existing.is_input(p, request))


def free_name(out: Path, wanted: str, is_input: Callable[[Path], bool]) -> str:
    """An input keeps its place, even if that is the place of an output."""
    name = Path(wanted)
    while is_input(out / name):
        stem, dot, extension = name.name.partition(".")
        name = name.with_name(f"{stem}_fodl0{dot}{extension}")
    return name.as_posix()


def gather(request: Request, files: Mapping[str, Path]) -> dict[str, str]:
    """Stage the files, given by usual name. Returns the name that each will have."""
    names = {usual: published_name(request, usual) for usual in (*files, RECORD)}
    for usual, source in files.items():
        stage(request.record, names[usual], source)
    return names


def stage(record: Path, name: str, source: Path) -> None:
    """Have a file ready to take a name beside the record."""
    # A kept cache must share no bytes with files that the user may edit.
    is_temporary = source.resolve().is_relative_to(_staging(record).resolve())
    (shutil.move if is_temporary else shutil.copyfile)(source, _staged(record, name))


def publish(request: Request, record: dict[str, Any]) -> None:
    """Replace the existing result with the gathered files, which the record's ``files`` names."""
    for name, text in request.sidecars(record).items():
        write_text(_staged(request.record, name), text)
        record["files"][name] = name
    names = set(record["files"].values())
    existing.check_replaceable(request, sorted(names))
    stale = existing.owned_names(request) - names
    stale = {name for name in stale if not existing.is_input(request.out / name, request)}
    conclude(request.record, record, stale)


def conclude(record: Path, content: dict[str, Any], stale: Iterable[str] = ()) -> None:
    """Move the staged files into place, delete the `stale` ones, and write the record."""
    for _, target in _moves(record):
        target.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(target.parent, os.W_OK):
            raise InputError(f"{target.parent} cannot be written. Change its permissions.")
    write_text(_staging(record) / _STALE, json.dumps(sorted(stale)))
    save_document(_staging(record) / RECORD, "fit", content)
    _commit(record)


def _commit(record: Path) -> None:
    """Move a wholly staged result into place, if there is one. Safe to repeat."""
    staging, out = _staging(record), record.parent
    if not (staging / RECORD).exists():
        return
    record.unlink(missing_ok=True)
    for path, target in _moves(record):
        shutil.move(path, target)
    for name in json.loads((staging / _STALE).read_text()):
        with suppress(OSError):  # it is gone already, or its folder holds more
            (out / name).unlink(missing_ok=True)
            for folder in Path(name).parents[:-1]:
                (out / folder).rmdir()
    (staging / RECORD).replace(record)


def _moves(record: Path) -> list[tuple[Path, Path]]:
    """Each staged file, and its place."""
    new = _staging(record) / _NEW
    return [(p, record.parent / p.relative_to(new)) for p in new.rglob("*") if p.is_file()]


def _staging(record: Path) -> Path:
    return record.with_name(f".{record.name}.partial")


def _staged(record: Path, name: str) -> Path:
    path = _staging(record) / _NEW / name
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
