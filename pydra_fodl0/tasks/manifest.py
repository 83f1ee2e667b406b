"""The list of a finished task's files, by which a rerun tells that none has changed."""

import json
from pathlib import Path

_NAME = "_manifest.json"


def write(folder: Path, code_version: str) -> None:
    """List the files in a task's folder of the cache."""
    (folder / _NAME).write_text(_describe(folder, code_version))


def is_intact(folder: Path, code_version: str) -> bool:
    """Whether this code listed the folder, here, and no file in it has changed since."""
    try:
        return (folder / _NAME).read_bytes() == _describe(folder, code_version).encode()
    except OSError:
        return False


def _describe(folder: Path, code_version: str) -> str:
    """Names that start with an underscore are Pydra's, and are written after the manifest."""
    files = sorted(p for p in folder.rglob("*") if p.is_file() and not p.name.startswith("_"))
    states = {str(path): (path.stat().st_size, path.stat().st_mtime_ns) for path in files}
    return json.dumps({"code": code_version, "files": states})
