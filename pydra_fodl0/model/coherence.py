"""Whether fibres continue into the voxels they point at, as they do with the right table."""

import itertools

import numpy as np

from pydra_fodl0.model.tensor import decompose, fractional_anisotropy
from pydra_fodl0.model.voxels import Voxels

_SAMPLE = 2000
_MENDS = np.array(
    [
        np.diag(signs) @ np.eye(3)[list(order)]
        for order in itertools.permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ]
)


def find_mend(voxels: Voxels, axes: np.ndarray) -> np.ndarray | None:
    """The signed permutation of the table's `axes` that makes fibres clearly more coherent."""
    anisotropy = fractional_anisotropy(voxels.tensors)
    ranked = np.flatnonzero(anisotropy >= np.quantile(anisotropy, 0.7))
    seeds = ranked[:: -(-len(ranked) // _SAMPLE)]
    if len(seeds) < 500:
        return None
    directions = decompose(voxels.tensors[seeds])[1]
    rows = np.full(voxels.mask.shape, -1)
    rows.T[voxels.mask.T] = np.arange(len(voxels))
    steps = 2 * voxels.spacing.max() * np.linalg.inv(voxels.affine[:3, :3]) @ axes @ _MENDS @ axes.T
    targets = np.rint(voxels.positions[seeds] + directions @ steps.swapaxes(1, 2)).astype(int)
    found = rows.ravel()[np.ravel_multi_index(targets.T, rows.shape, mode="clip")].T
    products = directions[:, [0, 1, 2, 0, 0, 1]] * directions[:, [0, 1, 2, 1, 2, 2]]
    tensors = voxels.tensors[found]
    along = np.sum(tensors * (products * [1, 1, 1, 2, 2, 2] - np.array([1, 1, 1, 0, 0, 0]) / 3), -1)
    scores = np.where(found >= 0, along, 0)
    best = np.argmax(scores.mean(axis=1))
    gain = scores[best] - scores[0]
    return _MENDS[best] if gain.mean() * len(seeds) ** 0.5 > 8 * gain.std() + 1e-6 else None
