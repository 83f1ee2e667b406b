"""Average each voxel with those of its 26 neighbours that hold the same fibres."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.jit import kernel, step
from pydra_fodl0.model.refined.forward import dot

_F = np.float32


class Likeness(NamedTuple):
    same: float = 1.0
    different: float = 4.0
    sparse: float = 0.05
    dense: float = 0.25
    slack: float = 0.0


class Grid(NamedTuple):
    """Finds the neighbours of a run of voxels."""

    index: np.ndarray  # a padded, flattened slab: each cell's voxel, or -1
    cells: np.ndarray  # (n,) each voxel's cell
    strides: np.ndarray  # (26,) from a cell to its neighbours
    nearness: np.ndarray  # (26,) their weights by distance


def make_grid(positions: np.ndarray, affine: np.ndarray, width: float) -> Grid:
    """``positions`` are (n, 3) indices. Distances count in units of the shortest voxel edge."""
    corner = positions.min(axis=0) - 1
    shape = positions.max(axis=0) - corner + 2
    units = np.array([1, shape[0], shape[0] * shape[1]], dtype=np.int64)
    cells = (positions - corner) @ units
    index = np.full(np.prod(shape), -1, np.int32)
    index[cells] = np.arange(len(cells))
    offsets = np.array([offset for offset in product((-1, 0, 1), repeat=3) if any(offset)])
    distances = np.linalg.norm(offsets @ affine[:3, :3].T, axis=1)
    nearness = np.exp(-0.5 * ((distances / distances.min()) ** 2 - 1) / width**2)
    return Grid(index, cells, offsets @ units, nearness.astype(np.float32))


@kernel
def project(signal: np.ndarray, subspace: np.ndarray, features: np.ndarray) -> None:
    """(n, m) signals to their (n, FEATURES) leading components."""
    for voxel in range(len(signal)):
        for component in range(len(subspace)):
            features[voxel, component] = dot(signal[voxel], subspace[component, 1:])


@kernel
def weigh_neighbours(
    grid: Grid,
    likeness: Likeness,
    features: np.ndarray,
    variance: np.ndarray,
    power: np.ndarray,
    scaling: float,
    first: int,
    weights: np.ndarray,
) -> None:
    """Fill (k, 26) weights for the voxels from ``first``; a voxel's own weight is one."""
    for row in range(len(weights)):
        voxel = first + row
        alike = present = 0.0
        for side in range(len(grid.strides)):
            other = grid.index[grid.cells[voxel] + grid.strides[side]]
            weights[row, side] = 0
            if other >= 0:
                noise = variance[voxel] + variance[other]
                score = _difference(features[voxel], features[other], noise, power, _F(scaling))
                weight = grid.nearness[side] * _ramp(score, likeness.different, likeness.same)
                weights[row, side] = weight * min(variance[voxel] / variance[other], 1)
                alike += weight
                present += grid.nearness[side]
        gate = _ramp(alike / max(present, 1e-6), likeness.sparse, likeness.dense)
        for side in range(len(grid.strides)):
            weights[row, side] *= gate


@kernel
def average(
    grid: Grid,
    weights: np.ndarray,
    values: np.ndarray,
    variance: np.ndarray,
    first: int,
    pooled: np.ndarray,
    pooled_variance: np.ndarray,
) -> None:
    """Weighted means of (n, c) values for the voxels from ``first``, and their variance."""
    for row in range(len(weights)):
        voxel, mean = first + row, pooled[row]
        total, squares = _F(1), variance[voxel]
        for i in range(len(mean)):
            mean[i] = values[voxel, i]
        for side in range(len(grid.strides)):
            weight = weights[row, side]
            if weight > 0:
                other = grid.index[grid.cells[voxel] + grid.strides[side]]
                total += weight
                squares += weight * weight * variance[other]
                for i in range(len(mean)):
                    mean[i] += weight * values[other, i]
        for i in range(len(mean)):
            mean[i] /= total
        pooled_variance[row] = squares / (total * total)


@step
def _difference(
    own: np.ndarray, other: np.ndarray, noise: np.float32, power: np.ndarray, scaling: np.float32
) -> np.float32:
    """How far apart two signals are, in standard deviations of what noise alone would give."""
    distance = mean = spread = _F(0)
    for k in range(len(own)):
        weight = power[k] / (power[k] + noise)
        level = own[k] + other[k]
        gap = own[k] - other[k]
        distance += weight * gap * gap / (noise * (_F(1) + scaling * level * level))
        mean += weight
        spread += weight * weight
    return (distance - mean) / np.sqrt(_F(2) * spread + _F(1e-12))


@step
def _ramp(value: float, zero: float, one: float) -> float:
    return min(max((value - zero) / (one - zero), 0.0), 1.0)
