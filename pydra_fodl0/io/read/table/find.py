"""Which files hold a scan's gradient table, and in which frame."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import WARNING, Finding
from pydra_fodl0.io.read.gradients import (
    GradientTable,
    frame_axes,
    read_fsl_table,
    read_mrtrix_table,
    same_axes,
)
from pydra_fodl0.io.read.image import has_text_header, open_image
from pydra_fodl0.io.read.table import qsiprep
from pydra_fodl0.io.read.table.folders import (
    beside,
    describe_missing,
    eddy_bvals,
    eddy_output,
    find_scan,
    note_deviation,
    stray_rotated_vectors,
)
from pydra_fodl0.io.read.table.text import read_table
from pydra_fodl0.io.read.volumes import check_series
from pydra_fodl0.settings import DEFAULTS, Settings

_HEAD_TURN = 20.0  # degrees: more than a head turns in a scan, and less than a flipped axis


@dataclass(frozen=True)
class Tables:
    """Where a gradient table is: in `grad`, which may be the scan, or else in `bval` and `bvec`."""

    bval: Path | None
    bvec: Path | None
    grad: Path | None
    frame: str
    """``fsl``, ``voxel`` or ``world``."""
    warnings: tuple[str, ...] = ()
    """Doubts about that choice. They rest on files around the table, so a cache must heed them."""

    def read(self) -> GradientTable:
        if self.grad:
            return _read_world_table(self.grad)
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

    Links are not followed. The scan's own table is preferred, and then a ``.b`` file, unless an
    option asks for the ``.bvec``.
    """
    dwi = find_scan(dwi)
    if grad:
        if bval or bvec:
            raise InputError("Give the table either with --grad or with --bval and --bvec.")
        if bvec_frame not in ("auto", "world"):
            raise InputError(
                f"The table in {grad} is always in the world frame. "
                f"Leave out --bvec-frame {bvec_frame}."
            )
        doubts = _compare_with_others(dwi, Path(grad)) + note_deviation(dwi)
        return Tables(None, None, Path(grad), "world", doubts)
    has_bvec = beside(dwi, "bvec") or eddy_output(dwi)
    fsl_is_asked = bval or bvec or (bvec_frame != "auto" and has_bvec)
    if not fsl_is_asked and (world := _find_world_table(dwi)):
        return find_tables(dwi, grad=world, bvec_frame=bvec_frame)
    bval, guessed = (Path(bval), ()) if bval else _find_bval(dwi)
    bvec, passed_over = (Path(bvec), _doubt_unrotated(dwi, Path(bvec))) if bvec else _find_bvec(dwi)
    frame, warnings = _infer_frame(dwi, bvec) if bvec_frame == "auto" else (bvec_frame, ())
    warnings += _doubt_layout(dwi, bvec, frame) + note_deviation(dwi)
    return Tables(bval, bvec, None, frame, guessed + passed_over + warnings)


def tables_of(inputs: Mapping[str, Any], bvec_frame: str) -> Tables:
    """The gradient table of a fit whose files are given by role."""
    dwi, bval, bvec, grad = inputs["dwi"], *map(inputs.get, ("bval", "bvec", "grad"))
    return find_tables(dwi, bval, bvec, grad, bvec_frame)


def used_files(inputs: Mapping[str, Path | None], settings: Settings) -> dict[str, Path]:
    """The files that a fit reads, by role: those given, and the tables beside the scan."""
    tables = tables_of(inputs, settings.bvec_frame)
    files = {**inputs, "dwi": find_scan(inputs["dwi"] or "")}
    files |= {"bval": tables.bval, "bvec": tables.bvec, "grad": tables.grad}
    return {role: path for role, path in files.items() if path}


def _find_world_table(dwi: Path) -> Path | None:
    return dwi if has_text_header(dwi) and open_image(dwi).table else beside(dwi, "b")


def _find_bval(dwi: Path) -> tuple[Path, tuple[str, ...]]:
    named = beside(dwi, "bval")
    found, doubts = eddy_bvals(dwi) if eddy_output(dwi) and not named else (named, ())
    return found or _refuse_missing(dwi, "bval"), doubts


def _find_bvec(dwi: Path) -> tuple[Path, tuple[str, ...]]:
    """eddy's rotated vectors win over those it was given, but not over a table changed since."""
    plain, rotated = beside(dwi, "bvec"), eddy_output(dwi)
    if not plain:
        return rotated or _refuse_missing(dwi, "bvec"), ()
    if not rotated:
        return plain, _doubt_unrotated(dwi, plain)
    if _agree(plain, rotated, 1e-3):
        return plain, ()
    if _agree(plain, rotated, _HEAD_TURN):
        message = (
            f"{rotated.name} was used, and not {plain.name}: eddy turned its vectors with the "
            "head. Pass it with --bvec to end this warning."
        )
        return rotated, () if _agree(plain, rotated) else _warn("rotated-vectors-used", message)
    message = (
        f"{plain.name} was used. {rotated.name}, which eddy wrote for this scan, differs from it "
        "by more than a head can turn. If that is the right one, pass it with --bvec."
    )
    return plain, _warn("tables-disagree", message)


def _doubt_unrotated(dwi: Path, bvec: Path) -> tuple[str, ...]:
    """Warn if the vectors in use look like those from before eddy."""
    own = eddy_output(dwi)
    with suppress(InputError):
        candidates = [own] if own else stray_rotated_vectors(dwi.parent)
        near = [rotated for rotated in candidates if _agree(bvec, rotated, _HEAD_TURN)]
        if near and not any(_agree(bvec, rotated) for rotated in near):
            message = (
                f"{bvec.name} was used{' as asked' if own else ''}, but {near[0].name} has the "
                "vectors that eddy turned with the head. Those are the right ones for a corrected "
                "scan: pass them with --bvec."
            )
            return _warn("vectors-not-rotated", message)
    return ()


def _doubt_layout(dwi: Path, bvec: Path, frame: str) -> tuple[str, ...]:
    """Warn if MRtrix's releases differ on what a ``.bvec`` means for this ``.mif``."""
    if frame == "world" or not has_text_header(dwi):
        return ()
    image, vectors = open_image(dwi), _vectors(bvec)
    if image.declared_affine is None or vectors.shape[1] != 3:
        return ()
    ours, later = (vectors @ frame_axes(a, frame).T for a in (image.affine, image.declared_affine))
    if same_axes(ours, later):
        return ()
    with suppress(InputError):
        if (world := _find_world_table(dwi)) and same_axes(ours, _read_world_table(world).vectors):
            return ()
    message = (
        f"{bvec.name} was read along the stored axes of {dwi.name}, as for a NIfTI and in MRtrix "
        "up to 3.0.4. From 3.0.5, MRtrix ignores the layout of a .mif, which here gives other "
        "directions. If such a release wrote the vectors, the fibres are wrong. Avoid the doubt "
        "with the table in the header, or one from -export_grad_mrtrix."
    )
    return _warn("frame-in-doubt", message)


def _warn(code: str, message: str) -> tuple[str, ...]:
    return (Finding(code, WARNING, message),)


def _agree(first: Path, second: Path, *degrees: float) -> bool:
    return same_axes(_vectors(first), _vectors(second), *degrees)


def _vectors(bvec: Path) -> np.ndarray:
    numbers = read_table(bvec)
    return numbers if numbers.shape[1] == 3 else numbers.T


def _refuse_missing(dwi: Path, extension: str) -> NoReturn:
    check_series(open_image(dwi).shape, str(dwi))  # a wrong image is the likelier fault
    raise InputError(describe_missing(dwi, extension))


def _read_world_table(grad: Path) -> GradientTable:
    """MRtrix's table in text, or the table in an image's header."""
    if not has_text_header(grad):
        return read_mrtrix_table(grad)
    if read := open_image(grad).table:
        return read()
    raise InputError(f"{grad} has no gradient table in its header. Pass another file to --grad.")


def _infer_frame(dwi: Path, bvec: Path) -> tuple[str, tuple[str, ...]]:
    """FSL's frame, except for QSIPrep's files, which are in the voxel frame. Also any doubt."""
    sibling = beside(dwi, "b")
    agreeing = _frames_that_agree(dwi, bvec, sibling) if sibling else []
    if _is_plausible(agreeing, dwi, bvec):
        return agreeing[0], ()
    if qsiprep.place_in_dataset(bvec):
        return "voxel", ()
    if original := qsiprep.place_in_dataset(dwi):
        own = beside(original, "bvec")
        if own and np.array_equal(read_table(own), read_table(bvec), equal_nan=True):
            return "voxel", ()
        raise InputError(
            f"{dwi} comes from QSIPrep, whose vectors are in the voxel frame, but {bvec} does not. "
            "Say which frame it is in, with --bvec-frame fsl or --bvec-frame voxel."
        )
    hint = qsiprep.find_hint(dwi)
    if sibling and agreeing:
        hint = f"it agrees with {sibling.name} only in the voxel frame"
    warning = (
        f"{bvec.name} was read in the FSL frame, though {hint}. If it is from QSIPrep, the fibres "
        "are mirrored: pass --bvec-frame voxel. If not, --bvec-frame fsl ends this warning."
    )
    return "fsl", _warn("frame-in-doubt", warning) if hint else ()


def _is_plausible(agreeing: list[str], dwi: Path, bvec: Path) -> bool:
    """Agreement in the voxel frame alone needs a sign of QSIPrep: negating x gives it too."""
    if agreeing != ["voxel"]:
        return bool(agreeing)
    return any(qsiprep.is_named_alike(p) or qsiprep.place_in_dataset(p) for p in (dwi, bvec))


def _frames_that_agree(dwi: Path, bvec: Path, grad: Path) -> list[str]:
    vectors, world = _vectors(bvec), _read_world_table(grad).vectors
    affine = open_image(dwi).affine
    return [f for f in ("fsl", "voxel") if same_axes(vectors, world @ frame_axes(affine, f))]


def _compare_with_others(dwi: Path, grad: Path) -> tuple[str, ...]:
    """Warn of tables beside a world-frame one that say something else: one of them is stale."""
    if grad == dwi:
        rivals = {"--grad": beside(dwi, "b"), "--bvec": beside(dwi, "bvec")}
    else:
        rivals = {"--bvec": grad.with_suffix(".bvec") if grad.suffix == ".b" else None}
    rivals["--bvec"] = eddy_output(dwi) or rivals["--bvec"]
    warnings: tuple[str, ...] = ()
    for flag, rival in rivals.items():
        with suppress(InputError):  # there is none, or none that could have been used instead
            if rival and not _says_the_same(dwi, rival, grad, flag):
                message = (
                    f"{grad.name} and {rival.name} give different directions. {grad.name} was "
                    f"used. If {rival.name} is the right one, pass it with {flag}."
                )
                warnings += _warn("tables-disagree", message)
    return warnings


def _says_the_same(dwi: Path, rival: Path, grad: Path, flag: str) -> bool:
    if flag == "--grad":
        return same_axes(read_mrtrix_table(rival).vectors, _read_world_table(grad).vectors)
    return _is_plausible(_frames_that_agree(dwi, rival, grad), dwi, rival)
