"""Find the voxels that hold a single fibre."""

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.refined.spatial.neighbours import FACES, around, make_grid, neighbours_mean
from pydra_fodl0.model.signal.selection import highest, interior
from pydra_fodl0.model.signal.tensor import decompose, fractional_anisotropy
from pydra_fodl0.model.signal.voxels import Voxels

RESPONSE_VOXELS = 300  # as published


def choose_by_neighbours(voxels: Voxels) -> np.ndarray | None:
    """Rank by how linear the neighbours' mean tensor is. None if too few voxels qualify.

    A voxel's own FA would pick those that noise has sharpened.
    """
    count = int(
        np.clip(CONSTANTS.response_share * len(voxels), RESPONSE_VOXELS / 10, RESPONSE_VOXELS)
    )
    anisotropy = fractional_anisotropy(voxels.tensors)
    eligible, grid = _eligible(voxels, count), make_grid(voxels.positions, voxels.affine)
    seeds = highest(anisotropy, np.flatnonzero(eligible & (anisotropy < 1)), 8 * count)
    # A voxel qualifies by the FA of the one beside it, and never by its own.
    ranked = np.unique(around(grid, seeds)[:, :FACES])
    ranked = ranked[(ranked >= 0) & eligible[ranked]]
    if len(ranked):  # but one that only lies beside a thin bundle is far from as anisotropic
        ranked = ranked[
            anisotropy[ranked] > CONSTANTS.least_fa * np.median(anisotropy[seeds[:count]])
        ]
    if len(ranked) < count:
        return None
    means = neighbours_mean(grid, ranked, voxels.tensors)
    near = highest(fractional_anisotropy(means), np.arange(len(ranked)), 8 * count)
    values, _ = decompose(means[near])
    order = np.argsort(values[:, 1] / np.maximum(values[:, 0], 1e-9), kind="stable")[: 3 * count]
    axial = values[order, 0]
    usual = (axial > 0.6 * np.median(axial)) & (axial < 2 * np.median(axial))
    return np.sort(ranked[near[order]][usual][:count]) if usual.any() else None


def _eligible(voxels: Voxels, count: int) -> np.ndarray:
    """Away from the mask's edge, not dark, and with most of their measurements.

    A gap alone rules no voxel out: it may cover all the straight fibres that there are.
    """
    eligible = interior(voxels, layers=3, keep=max(10 * count, len(voxels) / 4))
    eligible &= voxels.lost <= max(np.median(voxels.lost[eligible]), 0.5)
    return eligible & (voxels.s0 >= CONSTANTS.dark * np.median(voxels.s0[eligible]))


def choose_by_fa(voxels: Voxels) -> np.ndarray:
    """Rank by FA, leaving out impossible tensors."""
    count = min(RESPONSE_VOXELS, max(len(voxels) // 3, 1))
    eligible, anisotropy = _eligible(voxels, count), fractional_anisotropy(voxels.tensors)
    ranked = highest(anisotropy, np.flatnonzero(eligible & (anisotropy < 1)), 10 * count)
    values, _ = decompose(voxels.tensors[ranked])
    # Noise makes the least eigenvalue of a sharp fibre slightly negative, but never by much.
    possible = (values[:, 0] > 0) & (values[:, 2] > -0.02 * values[:, 0])
    ranked, axial = ranked[possible], values[possible, 0]
    if not len(ranked):
        raise InputError(
            "No voxel in the mask has a signal that falls with diffusion weighting. "
            "Does the gradient table belong to this scan, and does the mask cover tissue?"
        )
    typical = np.sort(axial[: 3 * count])[min(len(axial), 3 * count) // 2]
    if np.median(axial[:count]) > 1.5 * typical:  # there are few fibres, among far slower tissue
        typical = np.median(axial[:count])
    return np.sort(ranked[(axial > 0.6 * typical) & (axial < 2 * typical)][:count])
