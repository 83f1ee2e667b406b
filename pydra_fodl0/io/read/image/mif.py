"""MRtrix's ``.mif``, ``.mif.gz`` and ``.mih``.

The header describes a grid near RAS, and its layout says in which order and sense each axis is
stored. We take the stored order as the grid. That is the grid of the NIfTI which ``mrconvert``
makes of the file, and the one to which MRtrix up to 3.0.4 refers a ``.bvec``.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import WARNING, Finding
from pydra_fodl0.io.grids import check_affine, check_dtype
from pydra_fodl0.io.read.gradients import GradientTable
from pydra_fodl0.io.read.image.header import Image, arrange, header_lines, interpreting
from pydra_fodl0.io.read.image.payload import Payload, open_stream, whole_file_encoding

MAGIC = b"mrtrix image"
_MOST_AXES = 16
_DATATYPE = re.compile(r"(u?int(?:8|16|32|64)|c?float(?:16|32|64))(le|be)?")
_COMPLEX = {"cfloat16": "complex64", "cfloat32": "complex64", "cfloat64": "complex128"}

_Fields = dict[str, list[str]]  # a key may come on several lines


def read_header(path: Path) -> Image:
    """The checked header."""
    fields, length = _read_fields(path)
    with interpreting(path):
        sizes = [int(word) for word in _one(fields, "dim").split(",")]
        ranks, flipped = _layout(_one(fields, "layout"), len(sizes))
        sizes += [1] * (len(ranks) - len(sizes))
        stored = sorted(range(len(ranks)), key=ranks.__getitem__)
        spatial = [place for place, axis in enumerate(stored) if axis < 3]
        shape, volume_axis = arrange(path, [sizes[axis] for axis in stored], spatial)
        declared = _affine(fields, sizes)
        affine = declared @ _stored_to_grid(sizes, stored, flipped)
        intercept, slope = _numbers(fields, "scaling", 2)[-1] if "scaling" in fields else (0, 1)
        if not (np.isfinite([intercept, slope]).all() and slope):
            raise ValueError(f"its scaling is {intercept},{slope}")
        oriented = "transform" in fields
        guess = (
            f"{path.name} has no transform. Its axes were taken to point right, forward and up, "
            "as MRtrix does. Left and right in the outputs are a guess."
        )
        return Image(
            path=path,
            shape=shape,
            affine=check_affine(affine, str(path)),
            oriented=oriented,
            payload=_payload(path, fields, length),
            volume_axis=volume_axis,
            backwards=any(flipped[axis] and sizes[axis] > 1 for axis in range(3, len(sizes))),
            scaling=(slope, intercept),
            table=partial(_table, path, fields) if "dw_scheme" in fields else None,
            declared_affine=declared,
            warnings=[] if oriented else [Finding("no-orientation", WARNING, guess)],
        )


def _read_fields(path: Path) -> tuple[_Fields, int]:
    """The values of each key, and the header's length in bytes."""
    fields: _Fields = {}
    length = 0
    with open_stream(path) as stream:
        for raw in header_lines(path, stream):
            length += len(raw)
            line = raw.decode(errors="surrogateescape").partition("#")[0].strip()
            if line == "END":
                return fields, length
            key, _, value = line.partition(":")
            if value.strip():
                fields.setdefault(key.strip().lower(), []).append(value.strip())
        if all(name.split()[0] == "." for name in fields.get("file", ())):
            raise EOFError  # only a header with its voxels elsewhere may lack the last line
    return fields, length


def _one(fields: _Fields, key: str) -> str:
    if len(set(fields[key])) > 1:
        raise ValueError(f"it has more than one '{key}'")
    return fields[key][0]


def _numbers(fields: _Fields, key: str, width: int) -> np.ndarray:
    """(lines, width) the first numbers on each of a key's lines."""
    try:
        rows = [[float(word) for word in line.split(",")[:width]] for line in fields[key]]
        return np.array(rows).reshape(len(rows), width)
    except ValueError:
        raise ValueError(f"each '{key}' must have {width} numbers") from None


def _layout(text: str, count: int) -> tuple[list[int], list[bool]]:
    """For at least three axes: the place in the stored order, and whether it runs backwards."""
    words = [word.strip() for word in text.split(",")]
    ranks = [abs(int(word)) for word in words]
    if not len(set(ranks)) == len(ranks) == count <= _MOST_AXES:
        raise ValueError(f"the layout {text} does not order its {count} axes")
    flipped = [word.startswith("-") for word in words]
    spare = range(3 - count)
    return ranks + [max(ranks) + 1 + n for n in spare], flipped + [False for _ in spare]


def _affine(fields: _Fields, sizes: list[int]) -> np.ndarray:
    """Of the header's own grid. With no transform, MRtrix puts its middle at the origin."""
    spacing = _numbers(fields, "vox", 3)[-1]
    if not np.all(spacing > 0):
        raise ValueError(f"its voxel size is {fields['vox'][-1]}")
    affine = np.diag([*spacing, 1])
    if "transform" not in fields:
        affine[:3, 3] = -spacing * (np.array(sizes[:3]) - 1) / 2
        return affine
    rows = _numbers(fields, "transform", 4)
    if len(rows) not in (3, 4):
        raise ValueError(f"its transform has {len(rows)} rows")
    return np.vstack([rows[:3], [0, 0, 0, 1]]) @ affine


def _stored_to_grid(sizes: list[int], stored: list[int], flipped: list[bool]) -> np.ndarray:
    """(4, 4) from a voxel's indices as stored to those on the header's grid."""
    change = np.diag([0.0, 0, 0, 1])
    for place, axis in enumerate(axis for axis in stored if axis < 3):
        change[axis, [place, 3]] = (-1, sizes[axis] - 1) if flipped[axis] else (1, 0)
    return change


def _payload(path: Path, fields: _Fields, header_length: int) -> Payload:
    dtype = _dtype(_one(fields, "datatype"))
    check_dtype(dtype, str(path))
    if len(fields["file"]) > 1:
        raise InputError(f"{path} keeps its voxels in several files. Join them with mrconvert.")
    name, *rest = re.split(r"\s+(?=\d+$)", fields["file"][0])
    offset = int(rest[0]) if rest else 0
    if name != ".":
        return Payload(path.parent / name.replace("\0", ""), dtype, "raw", offset)
    if offset < header_length:
        raise ValueError("its voxels start inside it")
    return Payload(path, dtype, whole_file_encoding(path), offset)


def _dtype(name: str) -> np.dtype:
    if name.lower() == "bit":
        return np.dtype(bool)
    if not (match := _DATATYPE.fullmatch(name.lower())):
        raise ValueError(f"the datatype {name} is unknown")
    order = {"le": "<", "be": ">", None: "="}[match[2]]
    return np.dtype(_COMPLEX.get(match[1], match[1])).newbyteorder(order)  # type: ignore[arg-type]


def _table(path: Path, fields: _Fields) -> GradientTable:
    with interpreting(path):
        rows = _numbers(fields, "dw_scheme", 4)
    name = f"the table in {path.name}"
    return GradientTable(rows[:, 3], rows[:, :3], "world", name, name)
