"""NIfTI-1 and NIfTI-2, gzipped or not."""

import logging
from pathlib import Path
from typing import Any

import nibabel as nib
from nibabel.spatialimages import HeaderDataError

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import WARNING, Finding
from pydra_fodl0.io.grids import SCANNER, check_affine, check_dtype, same_grid, trim_shape
from pydra_fodl0.io.read.image.header import Image, interpreting
from pydra_fodl0.io.read.image.payload import Payload, open_stream, whole_file_encoding
from pydra_fodl0.io.read.limits import check_size

_QUIET = logging.Logger(__name__, logging.CRITICAL + 1)  # for nibabel's notes on what it mends


def read_header(path: Path) -> Image:
    """The checked header. A file in no known format is refused here."""
    with open_stream(path) as stream:
        start = stream.read(nib.Nifti2Header.sizeof_hdr)
    with interpreting(path, HeaderDataError):
        return _interpret(path, _parse(path, start))


def _parse(path: Path, start: bytes) -> Any:
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if len(start) >= kind.sizeof_hdr:
            header = kind(start[: kind.sizeof_hdr], check=False)
            if header["magic"].item() == kind.single_magic:
                header.check_fix(logger=_QUIET)
                return header
    raise InputError(
        f"{path} is not a NIfTI image, an MRtrix image or a NRRD, or is cut short. Convert DICOM "
        "with dcm2niix, and other formats (.mgz, .hdr and .img) with mrconvert, to .nii.gz."
    )


def _interpret(path: Path, header: Any) -> Image:
    shape = trim_shape(header.get_data_shape())
    check_size(shape, str(path))
    check_dtype(header.get_data_dtype(), str(path))
    affine = check_affine(header.get_best_affine(), str(path))
    slope, intercept = header.get_slope_inter()
    space = int(header["sform_code"] or header["qform_code"])
    warnings: list[str] = []
    if not space:
        message = (
            f"{path.name} has neither a qform nor an sform. Its axes were taken to point left, "
            "forward and up, as FSL and nibabel do. Left and right in the outputs are a guess."
        )
        warnings.append(Finding("no-orientation", WARNING, message))
    elif _forms_disagree(header, shape):
        message = f"The qform and sform of {path.name} disagree. The sform was used."
        warnings.append(Finding("qform-sform-disagree", WARNING, message))
    offset = max(header.get_data_offset(), header.single_vox_offset)
    return Image(
        path=path,
        shape=shape,
        affine=affine,
        oriented=bool(space),
        space=space or SCANNER,
        payload=Payload(path, header.get_data_dtype(), whole_file_encoding(path), offset),
        scaling=(slope or 1.0, intercept or 0.0),
        warnings=warnings,
    )


def _forms_disagree(header: Any, shape: tuple[int, ...]) -> bool:
    if not (header["sform_code"] and header["qform_code"]):
        return False
    try:
        # A float32 quaternion near a half turn is only good to about 0.001 radians.
        return not same_grid(header.get_qform(), header.get_sform(), shape, 0.002 * max(shape[:3]))
    except (HeaderDataError, ValueError):
        return True
