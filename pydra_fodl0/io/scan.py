"""Finding a scan's gradient table, and every check that needs no voxel."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.gradients import (
    GradientTable,
    frame_axes,
    read_fsl_table,
    read_mrtrix_table,
    same_axes,
)
from pydra_fodl0.io.grids import check_noise_map
from pydra_fodl0.io.images import read_volume
from pydra_fodl0.io.nifti import Image, open_image
from pydra_fodl0.io.tables import read_table
from pydra_fodl0.io.volumes import Volumes, check_series, classify_volumes
from pydra_fodl0.model.voxels import Voxels, gather
from pydra_fodl0.settings import DEFAULTS, Settings


@dataclass(frozen=True)
class Tables:
    """Where a gradient table is: in `grad`, or else in `bval` and `bvec`."""

    bval: Path | None
    bvec: Path | None
    grad: Path | None
    frame: str
    """``fsl``, ``voxel`` or ``world``."""

    def read(self) -> GradientTable:
        if self.grad:
            return read_mrtrix_table(self.grad)
        assert self.bval and self.bvec
        return read_fsl_table(self.bval, self.bvec, self.frame)


def find_tables(
    dwi: Path | str,
    bval: Path | str | None = None,
    bvec: Path | str | None = None,
    grad: Path | str | None = None,
    bvec_frame: str = DEFAULTS.bvec_frame,
) -> Tables:
    """Complete the user's choice with the files beside `dwi`, and settle the frame.

    Links are not followed. A ``.b`` file is preferred, unless an option asks for the ``.bvec``.
    """
    dwi = Path(dwi)
    if grad:
        if bval or bvec:
            raise InputError("Give the table either with --grad or with --bval and --bvec.")
        if bvec_frame not in ("auto", "world"):
            raise InputError(
                f"{grad} is an MRtrix table, which is always in the world frame. "
                f"Leave out --bvec-frame {bvec_frame}."
            )
        return Tables(None, None, Path(grad), "world")
    sibling = _beside(dwi, "b")
    fsl_is_asked = bval or bvec or (bvec_frame != "auto" and _beside(dwi, "bvec"))
    if sibling and not fsl_is_asked:
        return find_tables(dwi, grad=sibling, bvec_frame=bvec_frame)
    bval = Path(bval) if bval else _require(dwi, "bval")
    bvec = Path(bvec) if bvec else _require(dwi, "bvec")
    return Tables(bval, bvec, None, _infer_frame(dwi, bvec) if bvec_frame == "auto" else bvec_frame)


def check_scan(dwi: Path | str, tables: Tables, settings: Settings) -> None:
    """Raise `InputError` for every fault that shows in the header and the table."""
    open_scan(Path(dwi), tables, settings.b0_threshold, settings.shells)


def open_scan(
    dwi: Path, tables: Tables, b0_threshold: float, shells: Sequence[float] | None
) -> tuple[Image, GradientTable, Volumes]:
    """The checked header and table. The volumes carry the warnings of both."""
    image = open_image(dwi)
    table = tables.read()
    if table.frame == "world" and not image.oriented:
        raise InputError(
            f"{table.bvec_name} is in the world frame, but {dwi} has neither a qform nor an sform "
            "to place it in the world. Restore its orientation, or pass --bval and --bvec."
        )
    volumes = classify_volumes(
        table, image.shape, image.affine, dwi.name, b0_threshold=b0_threshold, shells=shells
    )
    rivals = _compare_with_bvec(tables.grad, table, image.affine) if tables.grad else []
    return image, table, replace(volumes, warnings=image.warnings + rivals + volumes.warnings)


def read_on_grid(path: Path | str, voxels: Voxels, kind: str) -> tuple[np.ndarray, list[str]]:
    """The (n,) values at `voxels` of a ``mask`` (bool) or a noise ``map``, and warnings."""
    volume, warnings = read_volume(Path(path), voxels.mask.shape, voxels.affine, kind)
    return values_at(volume, voxels, kind, str(path)), warnings


def values_at(volume: np.ndarray, voxels: Voxels, kind: str, name: str) -> np.ndarray:
    """The checked (n,) values of a ``mask`` or noise ``map`` that is on the scan's grid."""
    values = gather(volume, voxels.mask)
    if kind == "map":
        return check_noise_map(values, name)
    if not values.any():
        raise InputError(f"{name} has no voxel inside the brain mask. Pass another mask, or none.")
    return values


def _stem(image: Path) -> str:
    return re.sub(r"(\.nii)?(\.gz)?$", "", image.name, count=1, flags=re.IGNORECASE)


def _beside(image: Path, extension: str) -> Path | None:
    """The table named after an image, or as FSL and the HCP name it. It may be a broken link."""
    stem = _stem(image)
    names = [f"{stem}.{extension}"]
    if extension != "b":
        names += [f"{stem}.{extension}s", *([f"{extension}s"] if stem == "data" else [])]
    return next(filter(os.path.lexists, (image.parent / name for name in names)), None)


def _require(dwi: Path, extension: str) -> Path:
    if found := _beside(dwi, extension):
        return found
    check_series(open_image(dwi).shape, str(dwi))  # a wrong image is the likelier fault
    raise InputError(
        f"{dwi} has no gradient table beside it: {_stem(dwi)}.{extension} is missing. "
        "Pass the table with --bval and --bvec, or with --grad."
    )


def _infer_frame(dwi: Path, bvec: Path) -> str:
    """FSL's frame, except for QSIPrep's files, which are in the voxel frame."""
    if sibling := _beside(dwi, "b"):
        frames = _frames_that_agree(bvec, read_mrtrix_table(sibling), open_image(dwi).affine)
        if frames:
            return frames[0]
    if _place_in_qsiprep(bvec):
        return "voxel"
    original = _place_in_qsiprep(dwi)
    if not original:
        return "fsl"
    own = _beside(original, "bvec")
    if own and np.array_equal(read_table(own), read_table(bvec), equal_nan=True):
        return "voxel"
    raise InputError(
        f"{dwi} comes from QSIPrep, whose vectors are in the voxel frame, but {bvec} does not. "
        "Say which frame it is in, with --bvec-frame fsl or --bvec-frame voxel."
    )


def _place_in_qsiprep(path: Path) -> Path | None:
    """The path, or else where it links to, if that lies in a QSIPrep data set."""
    return next(filter(_is_from_qsiprep, (path, Path(os.path.realpath(path)))), None)


def _is_from_qsiprep(path: Path) -> bool:
    """Whether the nearest description of a BIDS data set around a file names QSIPrep."""
    for folder in Path(os.path.normpath(path.absolute())).parents[:4]:
        description = folder / "dataset_description.json"
        if os.path.lexists(description):
            return any("qsiprep" in name.lower() for name in _generators(description))
    return False


def _generators(description: Path) -> list[str]:
    try:
        fields = json.loads(description.read_bytes())
        makers = fields.get("GeneratedBy") or fields.get("PipelineDescription") or []
        makers = makers if isinstance(makers, list) else [makers]
        return [str(m.get("Name") if isinstance(m, dict) else m) for m in makers]
    except (OSError, ValueError, AttributeError) as error:
        raise InputError(
            f"{description} cannot be read ({error}), and it decides the frame of the vectors. "
            "Mend it, or pass --bvec-frame."
        ) from None


def _frames_that_agree(bvec: Path, world: GradientTable, affine: np.ndarray) -> list[str]:
    numbers = read_table(bvec)
    vectors = numbers if numbers.shape[1] == 3 else numbers.T
    return [
        frame
        for frame in ("fsl", "voxel")
        if same_axes(vectors, world.vectors @ frame_axes(affine, frame))
    ]


def _compare_with_bvec(grad: Path, table: GradientTable, affine: np.ndarray) -> list[str]:
    """Warn if the ``.bvec`` beside a ``.b`` file says something else: one of them is stale."""
    bvec = grad.with_suffix(".bvec")
    try:
        if grad.suffix != ".b" or _frames_that_agree(bvec, table, affine):
            return []
    except InputError:
        return []  # there is none, or none that could have been used instead
    return [
        f"{grad.name} and {bvec.name} give different directions. {grad.name} was used. "
        f"If {bvec.name} is the right one, pass it with --bvec."
    ]
