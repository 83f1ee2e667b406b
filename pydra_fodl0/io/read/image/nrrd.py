"""NRRD, attached or detached, with the diffusion keys that 3D Slicer and DWIConvert write.

pynrrd parses the header. Its reader of voxels holds the whole file twice, so ours is used.
"""

import math
import re
from functools import partial
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import WARNING, Finding
from pydra_fodl0.io.grids import check_affine
from pydra_fodl0.io.read.gradients import GradientTable, is_linear
from pydra_fodl0.io.read.image.header import Image, arrange, header_lines, interpreting
from pydra_fodl0.io.read.image.payload import Payload
from pydra_fodl0.io.read.limits import MAX_VOLUMES
from pydra_fodl0.io.read.source import check_readable, open_input

MAGIC = b"NRRD000"
_ENCODINGS = {"raw": "raw", "gz": "gzip", "gzip": "gzip", "bz2": "bzip2", "bzip2": "bzip2"}
_ENCODINGS |= dict.fromkeys(("ascii", "text", "txt"), "text")
_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_MILLIMETRES = {"": 1, "mm": 1, "cm": 10, "m": 1000, "um": 1e-3, "micron": 1e-3, "microns": 1e-3}
_SEVERAL_FILES = re.compile(rb"data ?file: *(LIST\b|.*%\d*d.*( +-?\d+){3})")
_ENCODING_KEY = re.compile(r"DWMRI_(gradient|B-matrix)_(\d+)")
_ROUNDING = 0.02  # of a unit gradient's squared length

_Fields = dict[str, Any]


def read_header(path: Path) -> Image:
    """The checked header."""
    import nrrd  # only for those who bring the format

    lines = _read_lines(path)
    with interpreting(path, nrrd.NRRDError, TypeError):
        # As text, since pynrrd would drop the accents from the name of a detached file.
        fields = nrrd.read_header([line.decode(errors="surrogateescape") for line in lines])
        sizes = [int(size) for size in fields["sizes"]]
        if len(sizes) != fields["dimension"]:
            raise ValueError(f"it has {len(sizes)} sizes for {fields['dimension']} axes")
        spatial, affine = _geometry(path, fields, len(sizes))
        shape, volume_axis = arrange(path, sizes, spatial)
        signs, warnings = _space(path, fields)
        has_table = any(map(_ENCODING_KEY.fullmatch, fields))
        # pynrrd's name for each type, by having it read one number of that type.
        one = {key: fields[key] for key in ("type", "endian") if key in fields}
        one = {"endian": "little"} | one if _encoding(path, fields) == "text" else one
        one |= {"dimension": 1, "sizes": np.array([1]), "encoding": "raw"}
        try:
            dtype = nrrd.read_data(one, BytesIO(bytes(8))).dtype
        except KeyError:
            raise ValueError(f"the type {fields['type']} is unknown") from None
        return Image(
            path=path,
            shape=shape,
            affine=check_affine(np.diag([*signs, 1]) @ affine, str(path)),
            oriented=True,
            payload=_payload(path, fields, dtype, sum(map(len, lines)), math.prod(shape)),
            volume_axis=volume_axis,
            scaling=_scaling(fields, dtype),
            table=partial(_table, path, fields, signs) if has_table else None,
            warnings=warnings,
        )


def _read_lines(path: Path) -> list[bytes]:
    lines = []
    with open_input(path) as file:
        for line in header_lines(path, file):
            if _SEVERAL_FILES.match(line):
                raise InputError(
                    f"{path} keeps its voxels in several files. Save it as one, with 3D Slicer or "
                    "`unu save -f nrrd`."
                )
            lines.append(line)
            if not line.strip():
                break
    if not b"".join(lines).startswith(MAGIC):
        raise InputError(f"{path} is a NRRD that was compressed whole. Unpack it with gunzip.")
    return lines


def _geometry(path: Path, fields: _Fields, count: int) -> tuple[list[int], np.ndarray]:
    """The three spatial axes, and their affine in the header's own space."""
    if "space directions" not in fields:
        raise InputError(
            f"{path} has no 'space directions', so its voxels have no place in space. "
            "Convert the image again."
        )
    steps = fields["space directions"]
    spatial = [n for n, step in enumerate(steps) if step is not None and not np.isnan(step).all()]
    if len(steps) != count or len(spatial) != 3:
        raise ValueError(f"{len(spatial)} of its {count} axes have a space direction, not 3")
    columns = [*(steps[axis] for axis in spatial), fields.get("space origin", np.zeros(3))]
    units = [unit.lower() for unit in fields.get("space units", ["mm"] * 3)]
    if np.shape(columns) != (4, 3) or len(units) != 3 or not set(units) <= set(_MILLIMETRES):
        raise ValueError("its space must have three axes, in a unit of length such as mm")
    scales = np.array([_MILLIMETRES[unit] for unit in units])
    return spatial, np.vstack([(np.array(columns) * scales).T, [0, 0, 0, 1]])


def _space(path: Path, fields: _Fields) -> tuple[tuple[int, ...], list[str]]:
    """The signs that take the header's space to RAS, and any doubt about them."""
    name = fields.get("space", "").lower()
    initials = "".join(word[:1] for word in name.split("-")) if "-" in name else name
    if initials in _TO_RAS:
        return _TO_RAS[initials], []
    message = (
        f"{path.name} names no anatomical space. It was taken to be left-posterior-superior, as "
        "ITK does. Left and right in the outputs are a guess."
    )
    return _TO_RAS["lps"], [Finding("no-orientation", WARNING, message)]


def _field(fields: _Fields, key: str, default: Any) -> Any:
    """A field whose name may be spelt without its space."""
    return fields.get(key, fields.get(key.replace(" ", ""), default))


def _scaling(fields: _Fields, dtype: np.dtype) -> tuple[float, float]:
    """``old min`` and ``old max`` are the values for which an integer type's limits stand."""
    low, high = (float(_field(fields, key, "nan")) for key in ("old min", "old max"))
    if dtype.kind == "f" or not np.isfinite(high - low) or low == high:
        return 1.0, 0.0
    limits = np.iinfo(dtype)
    slope = (high - low) / (limits.max - limits.min)
    intercept = low - slope * limits.min
    # The limits were rounded for the header. A background of zeros must stay exactly zero.
    return slope, intercept if abs(intercept) > 1e-6 * abs(low) else 0.0


def _encoding(path: Path, fields: _Fields) -> str:
    if (name := fields["encoding"].lower()) not in _ENCODINGS:
        raise InputError(f"{path} has the encoding {name[:30]!r}. Save it as raw or gzip.")
    return _ENCODINGS[name]


def _payload(path: Path, fields: _Fields, dtype: np.dtype, length: int, count: int) -> Payload:
    name, encoding = _field(fields, "data file", None), _encoding(path, fields)
    data, start = (path.parent / name.replace("\0", ""), 0) if name else (path, length)
    check_readable(data)
    with open_input(data) as file:
        file.seek(start)
        start += sum(map(len, islice(header_lines(data, file), _field(fields, "line skip", 0))))
    offset = _field(fields, "byte skip", 0)
    if offset == -1 and encoding == "raw":  # the voxels are the end of the file
        offset = data.stat().st_size - start - count * dtype.itemsize
    elif offset == -1 and encoding != "text":
        return Payload(data, dtype, encoding, 0, start, tail=count * dtype.itemsize)
    elif offset < 0:
        raise ValueError(f"a byte skip of {offset} cannot go with the encoding {encoding}")
    return Payload(data, dtype, encoding, offset, start)


def _table(path: Path, fields: _Fields, signs: tuple[int, ...]) -> GradientTable:
    """Each b-value is the header's times the gradient's squared length, as in DWIConvert and UKF.

    Old files have gradients longer than one. There the longest has the header's b-value.
    """
    with interpreting(path):
        gradients = _gradients(path, fields)
        squares = np.sum(gradients**2, axis=1)
        longest = np.nanmax(squares, initial=0) or 1
        unit = longest if longest > 1 - _ROUNDING else 1
        bvals = (stated := float(fields["DWMRI_b-value"])) * np.nan_to_num(squares / unit)
        axes = np.array(fields.get("measurement frame", np.eye(3)), float)  # one in each row
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        if axes.shape != (3, 3) or not np.allclose(axes @ axes.T, np.eye(3), atol=0.02):
            raise ValueError("its measurement frame is not three perpendicular axes")
        vectors = gradients @ axes * signs
        vectors /= np.where(squares > 0, np.linalg.norm(vectors, axis=1), 1)[:, None]
    warnings = []
    if "measurement frame" not in fields:
        message = (
            f"{path.name} has no measurement frame. Its gradients were taken to be in the image's "
            "space, as 3D Slicer does. If they follow the voxel axes, the fibres are wrong."
        )
        warnings.append(Finding("no-measurement-frame", WARNING, message))
    if longest < 1 - _ROUNDING or (longest > 1 + _ROUNDING and "DWMRI_gradient_0000" in fields):
        message = (
            f"The longest gradient in {path.name} has the length {np.sqrt(longest):.3g}, not 1. "
            f"It was given b = {bvals.max():.0f}, where the header says {stated:.0f}, and shorter "
            "ones less, by their squared length. Check that against the protocol."
        )
        warnings.append(Finding("gradients-not-unit", WARNING, message))
    name = f"the table in {path.name}"
    return GradientTable(bvals, vectors, "world", name, name, tuple(warnings))


def _gradients(path: Path, fields: _Fields) -> np.ndarray:
    """(N, 3) in the measurement frame, with squared lengths in proportion to b."""
    matches = [match for match in map(_ENCODING_KEY.fullmatch, fields) if match]
    rows: list[np.ndarray] = []
    for match in sorted(matches, key=lambda match: int(match[2])):
        key, kind, number = match[0], match[1], match[2]
        repeats = int(fields.get(f"DWMRI_NEX_{number}", 1))
        if int(number) != len(rows) or not 0 < repeats <= MAX_VOLUMES - len(rows):
            raise ValueError(f"{key} is out of step: the entry of volume {len(rows)} is due")
        numbers = np.array(fields[key].split(), float)
        if len(numbers) != (3 if kind == "gradient" else 6):
            raise ValueError(f"{key} has {len(numbers)} numbers")
        rows += [numbers if kind == "gradient" else _from_matrix(path, numbers)] * repeats
    return np.array(rows)


def _from_matrix(path: Path, numbers: np.ndarray) -> np.ndarray:
    """The gradient of a b-matrix that is given as xx xy xz yy yz zz."""
    matrix = numbers[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    axis = np.linalg.eigh(matrix)[1][:, -1]
    if np.trace(matrix) > 0.05 and not is_linear(matrix, axis):
        raise InputError(
            f"{path} has a b-matrix that is planar or spherical, but the model is for linear "
            "encoding. Keep only the linear volumes."
        )
    return axis * np.sqrt(max(np.trace(matrix), 0))
