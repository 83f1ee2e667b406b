"""The result that is already in the output folder, and whether a run may replace it."""

import json
import os
from collections.abc import Container, Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pydra_fodl0.engine.request import Request
from pydra_fodl0.engine.results.damage import is_damaged
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.read.table.find import tables_of, used_files
from pydra_fodl0.io.store import versioned
from pydra_fodl0.provenance import code_version, file_digest
from pydra_fodl0.settings import DEFAULTS, EXPORTS

ADDED = "later_exports"  # in the record: those that `fodl0 export` added to the fit's own
_TABLES = ("versions", "settings", "inputs", "digests", "files", "quality", "response")
_WAY_OUT = "Pass --overwrite to replace it, or choose another output folder."


def load_record(path: Path) -> dict[str, Any]:
    """A ``fit.json`` that has all its parts. Inputs that were moved with it are followed."""
    with versioned.reading(path, "fit"):
        record = versioned.load_document(path, "fit")
        for key in _TABLES:
            if not isinstance(record[key], dict):
                raise TypeError(f"its {key} is no object")
        was, now = Path(record.get("folder", path.parent)), path.parent.absolute()
        inputs = {role: str(follow(Path(p), was, now)) for role, p in record["inputs"].items()}
        return record | {"inputs": inputs} | ({"folder": str(now)} if "folder" in record else {})


def follow(path: Path, was: Path, now: Path) -> Path:
    """Where a file is, given that something near it has been moved or copied from `was` to `now`.

    The ending that the two share shows which folder went where. The file went along if it lay in
    that folder, and the sub-folder that held it is in the new one too.
    """
    plain, was, now = (Path(os.path.abspath(p)) for p in (path, was, now))  # noqa: PTH100
    while was != now and was.name == now.name and was.name:
        was, now = was.parent, now.parent
    if was == now or was not in plain.parents:
        return path
    inner = plain.relative_to(was)
    return now / inner if os.path.lexists(now / inner.parts[0]) else path


def is_finished(request: Request) -> bool:
    """Whether a whole result is there, made by this code and these settings from these contents.

    Files that are no inputs, such as a data set's description, can change how the table is read.
    """
    try:
        record = load_record(request.record)
        tables = tables_of(request.given, request.settings.bvec_frame)
        return (
            record["versions"].get("code") == code_version()
            and record["digests"] == digests(request)
            and not _changes(record, request)
            and not any(is_damaged(request.out / name) for name in record["files"].values())
            and record.get("gradient_frame") == tables.frame
            and set(tables.warnings) <= set(record.get("warnings", ()))
        )
    except InputError:
        return False  # the run will report it


def with_added_exports(request: Request) -> tuple[Request, list[str]]:
    """A rerun also writes the exports that were added since, unless it overwrites. Gives those."""
    record = None if request.overwrite else _load(request)
    added = _added(record, request) if record else []
    settings = replace(request.settings, exports=(*request.settings.exports, *added))
    return replace(request, settings=settings), added


def digests(request: Request) -> dict[str, str]:
    """The SHA-256 of each input, by role."""
    return {role: file_digest(path) for role, path in _inputs(request).items()}


def owned_names(request: Request) -> set[str]:
    """The files of the existing result, relative to the output folder."""
    record = _load(request)
    names = map(Path, record["files"].values()) if record else ()
    return {name.as_posix() for name in names if not name.is_absolute() and ".." not in name.parts}


def is_input(path: Path, request: Request) -> bool:
    """Whether the fit reads this file, under any name."""
    return path.exists() and any(map(path.samefile, _inputs(request).values()))


def check_replaceable(request: Request, names: Iterable[str]) -> None:
    """Refuse to replace another command's result or a file of the user's, unless asked to."""
    record = _load(request)
    if record and not request.overwrite and (changes := _changes(record, request)):
        hint = " To add an export, use fodl0 export." if changes == ["exports"] else ""
        raise InputError(
            f"{request.record} records a result made with another {', '.join(changes)}. "
            f"{_WAY_OUT}{hint}"
        )
    check_free(request.out, names, owned_names(request), overwrite=request.overwrite)


def check_free(out: Path, names: Iterable[str], owned: Container[str], *, overwrite: bool) -> None:
    """Refuse names that a folder blocks, or that a file has which the result does not own."""
    for name in names:
        path = out / name
        files = [out / folder for folder in Path(name).parents if (out / folder).is_file()]
        if path.is_dir() or files:
            blocker = files[0] if files else path
            raise InputError(f"{blocker} is in the way of {name}. Move it, or write elsewhere.")
        if os.path.lexists(path) and name not in owned and not overwrite:
            raise InputError(f"{path} exists, and is no part of an earlier result. {_WAY_OUT}")


def _inputs(request: Request) -> dict[str, Path]:
    return used_files(request.given, request.settings)


def _added(record: Mapping[str, Any], request: Request) -> list[str]:
    listed = record.get(ADDED)
    others = set(EXPORTS) - set(request.settings.exports)
    return sorted(tool for tool in others if isinstance(listed, list) and tool in listed)


def _load(request: Request) -> dict[str, Any] | None:
    """The existing record. One that cannot be read is just another of the user's files."""
    try:
        return load_record(request.record)
    except InputError:
        return None


def _changes(record: Mapping[str, Any], request: Request) -> list[str]:
    """How the command differs. A file is the same if it has the same path or the same contents.

    An option that is newer than the record counts as having had its default.
    """
    before, now = record["inputs"], _inputs(request)

    def is_same(role: str) -> bool:
        if role not in before or role not in now:
            return False
        if os.path.normpath(before[role]) == os.path.normpath(now[role]):
            return True
        return record["digests"].get(role) == file_digest(now[role])

    asked, defaults = json.loads(json.dumps([asdict(request.settings), asdict(DEFAULTS)]))
    del asked["chunk_size"]
    asked["exports"] = sorted(asked["exports"] + _added(record, request))
    changed = [name for name in asked if (defaults | record["settings"])[name] != asked[name]]
    return [role for role in before | now if not is_same(role)] + changed
