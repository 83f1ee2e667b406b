"""What a cache must know of a stage's inputs, to tell whether its result still holds.

Engines remember a file by its path and modification time. They would miss a changed link target,
a replacement that kept its time, and a table found beside the image. Pydra would also read every
array that one stage hands to the next.
"""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.read.table.find import tables_of
from pydra_fodl0.io.read.table.folders import find_scan
from pydra_fodl0.io.store.voxels import MANIFEST, MATRIX
from pydra_fodl0.provenance import file_digest
from pydra_fodl0.settings import DEFAULTS


def identify(inputs: Mapping[str, Any]) -> dict[str, str]:
    """A text for each input that changes whenever it does. Files are path-like."""
    found = dict(inputs)
    if inputs.get("dwi"):
        try:
            found |= {"dwi": find_scan(inputs["dwi"]), "tables": list(tables_for(inputs).values())}
        except InputError as error:  # the stage will raise it
            found["tables"] = str(error)
    return {name: repr(_stand_in(value)) for name, value in found.items()}


def tables_for(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of the `Tables` that a stage with these inputs would read."""
    frame = inputs.get("bvec_frame") or (inputs.get("settings") or DEFAULTS).bvec_frame
    return vars(tables_of(inputs, frame))


def is_file(value: Any) -> bool:
    """``isinstance`` would walk the thousands of classes that fileformats derives from a path."""
    return hasattr(value, "__fspath__")


def _stand_in(value: Any) -> Any:
    if is_file(value):
        path = Path(value)
        try:
            if not path.is_dir():
                return str(path), file_digest(path)
            if (path / MATRIX).exists():  # one of ours, whose manifest stands for the rest
                return file_digest(path / MANIFEST)
            return [_stand_in(file) for file in sorted(path.rglob("*")) if not file.is_dir()]
        except InputError as error:
            return str(error)
    if isinstance(value, list | tuple):
        return [_stand_in(item) for item in value]
    return (value.__module__, value.__qualname__) if inspect.isfunction(value) else value
