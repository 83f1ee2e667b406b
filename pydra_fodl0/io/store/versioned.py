"""JSON documents and NumPy archives that state their kind and version. No pickle is involved."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.atomic import write_text
from pydra_fodl0.io.read.source import unreadable

# Every other kind is at version 1.
_LATER_VERSIONS = dict.fromkeys(
    ("coefficients", "dictionary", "grey", "response", "scan", "voxels"), 2
)

# What the JSON, zip and NumPy readers, and code that uses their values, raise on damaged data.
_DAMAGE = (
    BadZipFile,
    EOFError,
    LookupError,
    NotImplementedError,
    OverflowError,
    RecursionError,
    TypeError,
    ValueError,
    zlib.error,
)


def save_document(path: Path, kind: str, fields: Mapping[str, Any]) -> Path:
    """Write JSON. Arrays become lists."""
    text = json.dumps(_stamped(kind, fields), indent=2, default=lambda array: array.tolist())
    write_text(path, text + "\n")
    return path


def save_archive(path: Path, kind: str, fields: Mapping[str, Any]) -> Path:
    """Write an uncompressed ``.npz``. The same values always give the same bytes."""
    with path.open("wb") as file:
        np.savez(file, **_stamped(kind, fields))
    return path


def load_document(path: Path, kind: str) -> dict[str, Any]:
    """The fields of a JSON document."""
    with reading(path, kind):
        return _checked(path, kind, json.loads(path.read_bytes()))


def load_archive(path: Path, kind: str) -> dict[str, Any]:
    """The arrays of an archive. Those with no axis become Python values."""
    with reading(path, kind), path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        arrays = {name: np.asarray(array) for name, array in archive.items()}
        return _checked(path, kind, {n: a if a.ndim else a.item() for n, a in arrays.items()})


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn a failure to read or interpret the file into an `InputError` that names it."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise unreadable(path, error) from None
    except _DAMAGE as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged, or is not a {kind} file ({cause}). Copy or make it again."
        ) from None


def _version(kind: str) -> int:
    return _LATER_VERSIONS.get(kind, 1)


def _stamped(kind: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    return {"format": f"fodl0-{kind}", "version": _version(kind), **fields}


def _checked(path: Path, kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    if fields["format"] != f"fodl0-{kind}":
        raise InputError(f"{path} is a {fields['format']} file. Pass a fodl0-{kind} file.")
    if fields["version"] > _version(kind):
        raise InputError(
            f"{path} has format version {fields['version']}, but this release reads up to "
            f"version {_version(kind)}. Upgrade pydra-fodl0."
        )
    return fields
