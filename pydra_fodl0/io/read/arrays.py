"""A scan given as arrays, put through the same checks as a file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import findings_of
from pydra_fodl0.io.grids import (
    as_mask,
    as_volume,
    check_affine,
    check_dtype,
    doubt_binary,
    trim_shape,
)
from pydra_fodl0.io.read.gradients import make_table
from pydra_fodl0.io.read.limits import check_size, describe_shape
from pydra_fodl0.io.read.scan import values_at
from pydra_fodl0.io.read.series import find_mask, select, summarise
from pydra_fodl0.io.read.volumes import check_series, classify_volumes
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.settings import DEFAULTS, Settings


def prepare_scan(
    data: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    *,
    affine: ArrayLike,
    frame: str,
    mask: ArrayLike | None = None,
    settings: Settings = DEFAULTS,
    threads: int = 1,
) -> tuple[Voxels, dict[str, Any]]:
    """Check, mask, mend and normalise a scan. Also gives its notes, as `select` makes them."""
    series = _numbers(data, "data")
    shape = trim_shape(series.shape)
    check_series(shape if series.ndim > 4 else series.shape, "data")
    series = series.reshape(shape)
    check_size(series.shape, "data")
    grid = check_affine(_numbers(affine, "affine"), "data")
    b, vectors = _numbers(bvals, "bvals").astype(float), _numbers(bvecs, "bvecs").astype(float)
    table = make_table(b, vectors, frame, "bvals", "bvecs")
    volumes = classify_volumes(
        table,
        series.shape,
        grid,
        "data",
        b0_threshold=settings.b0_threshold,
        shells=settings.shells,
        bvalue_scaling=settings.bvalue_scaling,
    )
    stack = _ArrayStack(series, np.flatnonzero(volumes.weighted | volumes.unweighted))
    flat = (series[..., index].ravel(order="F") for index in range(series.shape[3]))
    scan = summarise(flat, stack, series.shape, grid, table, volumes, "data")
    if mask is None:
        inside, doubts = find_mask(scan, stack)
    else:
        inside, doubts = _as_grid(mask, series.shape[:3], "mask", "mask"), []
    voxels, scan = select(
        scan, stack, inside, doubts, _in_memory, mend=settings.mend, threads=threads
    )
    return voxels, scan.notes


def prepare_voxels(*arrays: ArrayLike, **options: Any) -> tuple[Voxels, list[str]]:
    """`prepare_scan`, for a caller that needs only the warnings of its notes."""
    voxels, notes = prepare_scan(*arrays, **options)
    return voxels, [*findings_of(notes)]


@dataclass(frozen=True, eq=False)
class _ArrayStack:
    """The volumes of a series that are `used`."""

    series: np.ndarray
    used: np.ndarray

    def row(self, index: int) -> np.ndarray:
        return self.series[..., self.used[index]].ravel(order="F").astype("f4", copy=False)

    def columns(self, indices: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        values = self.series[np.unravel_index(indices, self.series.shape[:3], order="F")]
        return values[:, self.used if rows is None else self.used[rows]].astype("f4", copy=False)


def _in_memory(shape: tuple[int, int]) -> tuple[np.ndarray, Callable[[int, np.ndarray], None]]:
    signal = np.empty(shape, dtype=np.float32)

    def write(start: int, rows: np.ndarray) -> None:
        signal[start : start + len(rows)] = rows

    return signal, write


def values_on_grid(
    array: ArrayLike | None, voxels: Voxels, kind: str, name: str
) -> tuple[np.ndarray | None, list[str]]:
    """The checked (n,) values at `voxels` of a CSF ``mask`` or noise ``map``, and warnings."""
    if array is None:
        return None, []
    values, warnings = values_at(_as_grid(array, voxels.mask.shape, kind, name), voxels, kind, name)
    return values, warnings + (doubt_binary(np.asarray(array), name) if kind == "mask" else [])


def _as_grid(array: ArrayLike, shape: tuple[int, ...], kind: str, name: str) -> np.ndarray:
    """A ``mask`` as bool, or a ``map``. With no affine of its own, it must have the scan's size."""
    volume = as_volume(_numbers(array, name), name)
    if volume.shape != shape:
        raise InputError(
            f"{name} has the size {describe_shape(volume.shape)}, but the grid of data is "
            f"{describe_shape(shape)}. Resample it to that grid."
        )
    return as_mask(volume, name) if kind == "mask" else volume


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from None
    if array.dtype.kind in "OSU":
        raise InputError(f"{name} must be an array of numbers, not {type(values).__name__}.")
    check_dtype(array.dtype, name)
    return array
