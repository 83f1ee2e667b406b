"""Subsets: evenly spread ones of measured directions, and random ones of voxels."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage


def sample(region: np.ndarray, most: int) -> np.ndarray:
    """A fixed random choice of at most so many voxels of a mask, which spares the peers' time."""
    chosen = np.zeros(region.shape, bool)
    chosen.flat[np.random.default_rng(0).permutation(np.flatnonzero(region))[:most]] = True
    return chosen


def scatter_spots(
    region: np.ndarray, most: int, apart: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw centres in a mask, over `apart` voxels from each other.

    Returns each voxel's distance in voxels from the nearest, and that centre's number.
    """
    centres: list[np.ndarray] = []
    for voxel in rng.permutation(np.argwhere(region)):
        if len(centres) < most and all(np.linalg.norm(voxel - other) > apart for other in centres):
            centres.append(voxel)
    number = np.full(region.shape, -1)
    number[tuple(np.transpose(centres))] = np.arange(len(centres))
    distance, nearest = ndimage.distance_transform_edt(number < 0, return_indices=True)
    return distance, number[tuple(nearest)]


def even_subset(directions: np.ndarray, size: int) -> np.ndarray:
    """Indices of `size` of the (m, 3) directions, with a low electrostatic energy."""
    energies = _pair_energies(directions)
    return np.flatnonzero(_swap_down(len(directions), size, lambda c: c @ energies @ c))


def even_halves(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices of two disjoint halves, with a low sum of energies."""
    energies, count = _pair_energies(directions), len(directions)
    chosen = _swap_down(count, count // 2, lambda c: c @ energies @ c + ~c @ energies @ ~c)
    return np.flatnonzero(chosen), np.flatnonzero(~chosen)


def _pair_energies(directions: np.ndarray) -> np.ndarray:
    cosines = np.clip(directions @ directions.T, -0.9999, 0.9999)
    return ((1 - cosines) ** -0.5 + (1 + cosines) ** -0.5) * ~np.eye(len(directions), dtype=bool)


def _swap_down(count: int, size: int, energy: Callable[[np.ndarray], float]) -> np.ndarray:
    """Exchange a chosen and an unchosen direction for as long as that lowers the energy."""
    chosen = np.arange(count) < size
    while True:
        pairs = np.argwhere(chosen[:, None] & ~chosen)
        swapped = chosen ^ np.eye(count, dtype=bool)[pairs].any(axis=1)
        best = min(swapped, key=energy, default=chosen)
        if energy(best) >= energy(chosen):
            return chosen
        chosen = best
