"""Whole images to arrays, and arrays to NIfTI."""

import math
import re
import struct
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib

from pydra_fodl0.findings import WARNING, Finding, as_finding, tagged
from pydra_fodl0.io.grids import (
    SCANNER,
    as_mask,
    check_volume,
    doubt_binary,
    reorder,
    resample,
    resample_mask,
    same_grid,
)
from pydra_fodl0.io.read.image import Image, open_image
from pydra_fodl0.io.read.image.payload import open_stream

_GZIP_HEADER = b"\x1f\x8b\x08" + bytes(6) + b"\xff"  # deflate; no name, time or system
_LAST_BLOCK = b"\x03\x00"  # an empty deflate block, marked as final
_STORED_BYTE = b"\x00\x01\x00\xfe\xff"  # starts a deflate block of one byte that is not packed
_PIECE = 1 << 20
_ROWS = 1024
_WARNING = b"fodl0 warning: "  # starts a comment in a header; a zero byte ends it


def read_image(path: Path | str) -> tuple[np.ndarray, np.ndarray]:
    """The scaled values and the affine. Axes of length one after the third are dropped."""
    image = open_image(Path(path))
    return _read_array(image), image.affine


def read_volume(
    path: Path,
    shape: tuple[int, ...],
    affine: np.ndarray,
    kind: str,
    *,
    expect_binary: bool = False,
) -> tuple[np.ndarray, list[str]]:
    """A ``mask`` as bool, or a ``map`` with NaN where it has no value, on the given grid."""
    image = open_image(path)
    check_volume(image.shape, str(path))
    values = _read_array(image)
    doubts = doubt_binary(values, path.name) if expect_binary else []
    values = as_mask(values, str(path)) if kind == "mask" else values.astype(np.float32)
    warnings = image.warnings + _carried_warnings(image) + doubts
    if (turned := reorder(values, image.affine, shape, affine)) is not None:
        return turned, warnings
    if kind == "mask":
        values = resample_mask(values, image.affine, shape, affine, str(path))
    else:
        values = resample(values, image.affine, shape, affine, np.nan)
    message = (
        f"{path.name} is on another grid than the scan, and was resampled by nearest neighbour. "
        "Check that the two are aligned."
    )
    return values, [*warnings, Finding("image-resampled", WARNING, message)]


def _carried_warnings(image: Image) -> list[str]:
    """Those that `write_image` put in a header."""
    with open_stream(image.path) as stream:
        header = stream.read(min(image.payload.offset, _PIECE))
    comments = re.findall(_WARNING + rb"([^\0]*)", header)
    return [as_finding(text.decode(errors="replace")) for text in comments]


def _read_array(image: Image) -> np.ndarray:
    volumes = list(image.volumes())
    flat = np.concatenate(volumes, dtype=volumes[0].dtype.newbyteorder("="))
    return flat.reshape(image.shape, order="F")


def write_image(
    path: Path | str,
    array: np.ndarray,
    affine: np.ndarray,
    *,
    space: int = SCANNER,
    threads: int = 1,
    warnings: Sequence[str] = (),
) -> None:
    """Write ``.nii`` or ``.nii.gz``. The bytes depend on neither the time nor `threads`.

    `space` is NIfTI's code for the world of `affine`.
    `warnings` travel in the header, and `read_volume` gives them back.
    """
    values = np.asfortranarray(_storable(array))
    flat, step = values.ravel(order="F"), _PIECE // values.itemsize
    header = _header(values.shape, values.dtype, affine, space, warnings)
    _write(Path(path), header, lambda at: flat[at : at + step], range(0, flat.size, step), threads)


def write_voxels(
    path: Path | str,
    values: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    *,
    space: int = SCANNER,
    threads: int = 1,
) -> None:
    """Write (n,) or (n, volumes) values at the voxels of `mask`, and zero elsewhere.

    The image is never whole in memory: each piece is filled and packed while it is in the cache.
    """
    volumes = _transposed(_storable(values).reshape(len(values), math.prod(values.shape[1:])))
    indices, step = np.flatnonzero(mask.T), _PIECE // values.itemsize
    offsets = indices % step

    def piece(place: tuple[int, int]) -> np.ndarray:
        volume, at = place
        rows = slice(*np.searchsorted(indices, [at, at + step]))
        result = np.zeros(min(step, mask.size - at), volumes.dtype)
        result[offsets[rows]] = volumes[volume, rows]
        return result

    places = product(range(len(volumes)), range(0, mask.size, step))
    header = _header(mask.shape + values.shape[1:], volumes.dtype, affine, space, ())
    _write(Path(path), header, piece, places, threads)


def _transposed(matrix: np.ndarray) -> np.ndarray:
    """A copy, made in blocks that fit the cache."""
    result = np.empty(matrix.shape[::-1], matrix.dtype)
    for start in range(0, len(matrix), _ROWS):
        result[:, start : start + _ROWS] = matrix[start : start + _ROWS].T
    return result


def _storable(array: np.ndarray) -> np.ndarray:
    return array.view(np.uint8) if array.dtype == bool else array


def _header(
    shape: tuple[int, ...], dtype: np.dtype, affine: np.ndarray, space: int, warnings: Sequence[str]
) -> bytes:
    kind = nib.Nifti1Header if max(shape) < 2**15 else nib.Nifti2Header
    header = kind(endianness=dtype.str[0].replace("|", "<"))
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    header.set_xyzt_units("mm")
    header.set_sform(affine, space)
    header.set_qform(affine, space)
    if not same_grid(header.get_qform(), affine, (1, 1, 1), 0.002):
        header["qform_code"] = 0  # a qform cannot hold shear
    for text in warnings:
        comment = _WARNING + tagged(text).encode(errors="replace") + b"\0"
        header.extensions.append(nib.nifti1.Nifti1Extension("comment", comment))
    buffer = BytesIO()
    header.write_to(buffer)
    return buffer.getvalue()


def _write(
    path: Path, header: bytes, piece: Callable[[Any], np.ndarray], places: Iterable, threads: int
) -> None:
    """The header and the piece for each place. Pieces are packed apart, into one gzip member."""
    with path.open("wb") as file:
        if path.suffix != ".gz":
            file.write(header)
            file.writelines(piece(place).data for place in places)
            return
        packed, checksum, size = _deflate(np.frombuffer(header, np.uint8))
        file.write(_GZIP_HEADER + packed)
        with ThreadPoolExecutor(threads) as pool:
            for packed, own, length in pool.map(lambda place: _deflate(piece(place)), places):
                checksum, size = isal_zlib.crc32_combine(checksum, own, length), size + length
                file.write(packed)
        file.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))


def _deflate(piece: np.ndarray) -> tuple[bytes, int, int]:
    """Blocks that end on a byte boundary, and the checksum and length of what they hold.

    ISA-L starts a stream without history by hashing its own address, which now and then changes
    the packed bytes. So the first byte is stored as it is, and given to it as history.
    """
    data = piece.view(np.uint8).data
    first = bytes(data[:1])
    compressor = isal_zlib.compressobj(1, wbits=-15, zdict=first)
    packed = compressor.compress(data[1:]), compressor.flush(isal_zlib.Z_FULL_FLUSH)
    return b"".join([_STORED_BYTE, first, *packed]), isal_zlib.crc32(data), len(data)
