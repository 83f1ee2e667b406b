"""The 26 neighbours of each voxel, and how near they are in millimetres."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.jit import step

_OFFSETS = np.array([offset for offset in product((-1, 0, 1), repeat=3) if any(offset)])
SIDES = len(_OFFSETS)


class Grid(NamedTuple):
    """Finds neighbours within a run of voxels."""

    voxels: np.ndarray  # a padded, flattened slab: each cell's voxel, or -1
    cells: np.ndarray  # (n,) each voxel's cell, rising
    strides: np.ndarray  # (SIDES,) from a cell to its neighbours
    nearness: np.ndarray  # (SIDES,) their weights, one for the nearest


def make_grid(positions: np.ndarray, affine: np.ndarray, reach: float) -> Grid:
    """``positions`` are (n, 3) indices in NIfTI order; ``reach`` is in shortest voxel edges."""
    corner = positions.min(axis=0) - 1
    shape = positions.max(axis=0) - corner + 2
    units = np.array([1, shape[0], shape[0] * shape[1]], dtype=np.int64)
    cells = (positions - corner) @ units
    voxels = np.full(np.prod(shape), -1, np.int32)
    voxels[cells] = np.arange(len(cells))
    distances = np.linalg.norm(_OFFSETS @ affine[:3, :3].T, axis=1)
    nearness = np.exp(-0.5 * ((distances / distances.min()) ** 2 - 1) / reach**2)
    return Grid(voxels, cells, _OFFSETS @ units, nearness.astype(np.float32))


def widen(grid: Grid, rows: range) -> range:
    """The run of voxels that holds ``rows`` and all their neighbours."""
    farthest = grid.strides.max()
    cells = grid.cells[rows[0]] - farthest, grid.cells[rows[-1]] + farthest + 1
    return range(*np.searchsorted(grid.cells, cells).tolist())


@step
def neighbour(grid: Grid, voxel: int, side: int) -> int:
    """The voxel on that side, or -1."""
    return grid.voxels[grid.cells[voxel] + grid.strides[side]]


@step
def ramp(value: float, ends: tuple[float, float]) -> float:
    """Zero at the first end, one at the second, linear between and constant beyond."""
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)
