"""The output data set: where it may lie, and its description."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

from pydra_fodl0._version import __version__
from pydra_fodl0.bids.dataset import read_object
from pydra_fodl0.bids.names import MODEL, STUDY_RESPONSE
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.atomic import write_text

_GENERATOR = "pydra-fodl0"
_DESCRIPTION = "dataset_description.json"
# BIDS itself has no model or param entity yet, and no place for a group's summary.
_IGNORED = (f"*_{MODEL}_*", f"*_{MODEL}_*/**", "/group_*", f"/{STUDY_RESPONSE}", "/logs")


def check_folders(source: Path, out: Path, work: Path | None) -> None:
    """Refuse a missing input, and an output or work folder that would alter a data set."""
    if not source.is_dir():
        raise InputError(f"{source} is not a folder. Give the top folder of a BIDS data set.")
    top = source.resolve()
    if out.resolve() == top:
        raise InputError(
            f"The output folder {out} is the input data set itself. "
            f"Give another, such as {source / 'derivatives' / 'fodl0'}."
        )
    for role, folder in (("output", out), ("work", work)):
        if folder and _is_among_the_data(folder.resolve(), top):
            raise InputError(
                f"The {role} folder {folder} is inside the input data set. "
                f"Give one outside it, or under {source / 'derivatives'}."
            )
    _check_dataset(out)


def _is_among_the_data(folder: Path, top: Path) -> bool:
    return folder.is_relative_to(top) and not folder.is_relative_to(top / "derivatives")


def _check_dataset(out: Path) -> None:
    """Refuse a folder that holds another tool's data set."""
    description = _existing_description(out)
    generators = description.get("GeneratedBy")
    first = generators[0] if isinstance(generators, list) and generators else None
    if description and not (isinstance(first, dict) and first.get("Name") == _GENERATOR):
        raise InputError(
            f"{out / _DESCRIPTION} describes a data set that {_GENERATOR} did not make. "
            f"Give an output folder of its own, such as {out / 'derivatives' / 'fodl0'}."
        )


def describe_dataset(out: Path, source: Path) -> None:
    """Write the description and ``.bidsignore``, keeping what a user has added to either."""
    description: dict[str, Any] = {
        "Name": "Fibre directions from pydra-fodl0",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _GENERATOR}],
        "SourceDatasets": [{"URL": source.resolve().as_uri()}],
        "DatasetLinks": {"source": _link(out, source)},
    } | _existing_description(out)
    description["GeneratedBy"][0]["Version"] = __version__
    try:
        out.mkdir(parents=True, exist_ok=True)
        _update(out / _DESCRIPTION, to_json(description))
        lines = _read(out / ".bidsignore").splitlines()
        lines += [pattern for pattern in _IGNORED if pattern not in lines]
        _update(out / ".bidsignore", "\n".join(lines) + "\n")
    except OSError as error:
        raise InputError(
            f"{out} cannot be written: {error.strerror}. Choose another output folder."
        ) from None


def link_source(out: Path, source: Path) -> str:
    """The name of a source in the description's ``DatasetLinks``, where it is added if new.

    A further source is named after its place, so jobs that run at once cannot claim one name.
    """
    description, url = _existing_description(out), source.resolve().as_uri()
    links = description.setdefault("DatasetLinks", {})
    link = _link(out, source)
    if known := [name for name, target in links.items() if target in (link, url)]:
        return known[0]
    name = f"source{hashlib.sha256(link.encode()).hexdigest()[:8]}"
    links[name] = link
    description.setdefault("SourceDatasets", []).append({"URL": url})
    write_text(out / _DESCRIPTION, to_json(description))
    return name


def _link(out: Path, source: Path) -> str:
    """Relative, so that it holds when the study is moved or copied."""
    try:
        return quote(Path(os.path.relpath(source.resolve(), out.resolve())).as_posix())
    except ValueError:  # on another drive
        return source.resolve().as_uri()


def to_json(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2) + "\n"


def _existing_description(out: Path) -> dict[str, Any]:
    return read_object(out / _DESCRIPTION) if os.path.lexists(out / _DESCRIPTION) else {}


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8") if path.exists() else ""


def _update(path: Path, text: str) -> None:
    if _read(path) != text:
        write_text(path, text)
