"""Telling whether a file comes from QSIPrep, whose ``.bvec`` is in the voxel frame."""

import json
import os
import re
from pathlib import Path

from pydra_fodl0.errors import InputError

_NAME = re.compile(r"_space-(ACPC|T1w)_(.*_)?desc-preproc_")


def place_in_dataset(path: Path) -> Path | None:
    """The path, or else where it links to, if that lies in a data set that QSIPrep made."""
    return next((place for place in _places(path) if _has_qsiprep(_generators(place)[:1])), None)


def is_named_alike(path: Path) -> bool:
    """Whether a file is named as QSIPrep names its own. Other pipelines may do so too."""
    return _NAME.search(path.name) is not None


def find_hint(path: Path) -> str | None:
    """Why a file outside QSIPrep's data sets may still be its work, as a clause."""
    if any(_has_qsiprep(_generators(place)[1:]) for place in _places(path)):
        return "dataset_description.json names QSIPrep, but not first in GeneratedBy"
    if is_named_alike(path):
        return f"{path.name} is named like QSIPrep's, but no dataset_description.json names QSIPrep"
    return None


def _places(path: Path) -> tuple[Path, Path]:
    return path, Path(os.path.realpath(path))


def _has_qsiprep(generators: list[str]) -> bool:
    return any("qsiprep" in name.lower() for name in generators)


def _generators(path: Path) -> list[str]:
    """The pipelines in the nearest description of a BIDS data set. The first made the file."""
    for folder in Path(os.path.normpath(path.absolute())).parents[:4]:
        description = folder / "dataset_description.json"
        if os.path.lexists(description):
            return _read_generators(description)
    return []


def _read_generators(description: Path) -> list[str]:
    try:
        fields = json.loads(description.read_bytes())
        makers = fields.get("GeneratedBy") or fields.get("PipelineDescription") or []
        makers = makers if isinstance(makers, list) else [makers]
        return [str(m.get("Name") if isinstance(m, dict) else m) for m in makers]
    except (OSError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{description} cannot be read ({error}), and it decides the frame of the vectors. "
            "Correct it, or pass --bvec-frame."
        ) from None
