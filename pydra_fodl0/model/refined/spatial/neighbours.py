"""The 26 neighbours of each voxel, and where they lie in the world frame."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.compute.jit import kernel_input, step

_STEPS = np.array([offset for offset in product((-1, 0, 1), repeat=3) if any(offset)])
SIDES, FACES = len(_STEPS), 6


class Grid(NamedTuple):
    """Finds neighbours within a run of voxels. The six that share a face come first."""

    voxels: np.ndarray  # a padded, flattened slab: each cell's voxel, or -1
    cells: np.ndarray  # (n,) each voxel's cell, rising
    strides: np.ndarray  # (SIDES,) from a cell to its neighbours
    offsets: np.ndarray  # (SIDES, 3) the same in the world frame, in shortest voxel edges


def make_grid(positions: np.ndarray, affine: np.ndarray) -> Grid:
    """``positions`` are (n, 3) indices in NIfTI order."""
    corner = positions.min(axis=0) - 1
    shape = positions.max(axis=0) - corner + 2
    units = np.array([1, shape[0], shape[0] * shape[1]], dtype=np.int64)
    cells = (positions - corner) @ units
    voxels = np.full(np.prod(shape), -1, np.int32)
    voxels[cells] = np.arange(len(cells))
    offsets = _STEPS @ affine[:3, :3].T
    offsets = (offsets / np.linalg.norm(offsets, axis=1).min()).round(4)
    # Sums over the neighbours then run in an order that does not depend on how the image is stored.
    order = np.lexsort([*offsets.T, np.abs(_STEPS).sum(axis=1)])
    return Grid(voxels, cells, _STEPS[order] @ units, kernel_input(offsets[order]))


def around(grid: Grid, voxels: np.ndarray) -> np.ndarray:
    """(voxels, SIDES) their neighbours, or -1."""
    return grid.voxels[grid.cells[voxels, None] + grid.strides]


def isolate(grid: Grid, voxels: np.ndarray) -> tuple[Grid, np.ndarray]:
    """A grid of just these voxels, first, and their neighbours; and who is who in the old grid.

    Only the given voxels know their neighbours in it.
    """
    others = around(grid, voxels)
    numbers = np.full((len(voxels), SIDES), -1, np.int32)
    members, ranks = np.unique(others[others >= 0], return_inverse=True)
    numbers[others >= 0] = len(voxels) + ranks
    small = Grid(numbers.ravel(), SIDES * np.arange(len(voxels)), np.arange(SIDES), grid.offsets)
    return small, np.concatenate([voxels, members])


def neighbours_mean(grid: Grid, voxels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The mean of the (n, k) ``rows`` round each of ``voxels``; zero if it has no neighbour."""
    others = around(grid, voxels)
    weights = (others >= 0) / np.sum(grid.offsets**2, axis=1)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-6)
    return np.einsum("vs,vsk->vk", weights.astype(np.float32), rows[others])


def widen(grid: Grid, rows: range) -> range:
    """The run of voxels that holds ``rows`` and all their neighbours."""
    farthest = grid.strides.max()
    cells = grid.cells[rows[0]] - farthest, grid.cells[rows[-1]] + farthest + 1
    return range(*np.searchsorted(grid.cells, cells).tolist())


@step
def neighbour(grid: Grid, voxel: int, side: int) -> int:
    """The voxel on that side, or -1."""
    return grid.voxels[grid.cells[voxel] + grid.strides[side]]
