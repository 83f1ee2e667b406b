"""Whether fibres continue into the voxels they point at, as they do with the right table.

Flipping or swapping the table's axes turns every tensor alike, so neighbours agree as well as
before. What breaks is where a tensor points: no longer along its own bundle. Each of the 24 ways
to flip and swap is scored by stepping along the turned direction, and measuring how well the
tensor found there agrees with the one at the start.
"""

import itertools

import numpy as np

from pydra_fodl0.model.refined.spatial.neighbours import make_grid, neighbours_mean
from pydra_fodl0.model.signal.tensor import decompose, fractional_anisotropy
from pydra_fodl0.model.signal.voxels import Voxels, scatter

_SEEDS = 3000
_LONG_STEP, _SHORT_STEP = 3.0, 1.5  # in lengths of a voxel's longest side
_LEAST_PAIRS = 250
_LEAST_Z = 8.0  # standard errors
LEAST_GAIN = 0.2  # of the mended score: thick or tightly curved bundles gain a little by any turn
_LEAST_COHERENCE = 0.2  # after a mend: below it, the fibres line up no better than chance
_BUNDLES, _CONE = 4, np.cos(np.radians(12))
_TIE = 0.85  # of the best gain

# Negating all three axes changes no fibre, so one minus sign is enough. The first is the identity.
_MENDS = np.array(
    [
        np.diag(signs) @ np.eye(3)[list(order)]
        for order in itertools.permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ]
)


def find_mends(voxels: Voxels, axes: np.ndarray) -> tuple[list[np.ndarray], float | None]:
    """The (3, 3) signed permutations of the table's vectors that clearly improve coherence.

    The columns of `axes` are the table's axes in the world. The list is empty for a sound table
    and for a scan that cannot tell. It has several entries, simplest first, if they tie.
    Also gives the share of coherence that the best would add, or None if the scan cannot tell.
    """
    seeds, turns = _choose_seeds(voxels), axes @ _MENDS @ axes.T
    directions = decompose(voxels.tensors[seeds])[1]
    scores = _agreement(voxels, seeds, directions, turns, _LONG_STEP)
    if np.isfinite(scores[0]).sum() < _LEAST_PAIRS:
        return [], None
    gains = _gains(scores, _LEAST_Z, LEAST_GAIN)
    if not gains.any():
        return [], 0.0
    pair = [0, int(np.argmax(gains))]
    # A long step leaves a thin, tightly curved bundle, so a short one must bear the best mend out.
    nearby = _agreement(voxels, seeds, directions, turns[pair], _SHORT_STEP)
    # A few straight bundles may suit another table by their outline alone: a block of parallel
    # fibres need not be longest along them. So the other directions must bear it out too.
    others = scores[pair][:, ~_in_commonest(directions)]
    if not (
        _gains(nearby, _LEAST_Z / 2, 0).any() and _gains(others, _LEAST_Z / 4, LEAST_GAIN / 2).any()
    ):
        return [], None
    mended = np.mean(scores[pair[1], np.isfinite(scores[pair]).all(axis=0)])
    # Noise scatters one bundle's seeds among the others, but not their neighbours' mean.
    around = neighbours_mean(make_grid(voxels.positions, voxels.affine), seeds, voxels.tensors)
    for rest in (others[1], scores[pair[1], ~_in_commonest(decompose(around)[1])]):
        if np.nansum(rest) <= _LEAST_COHERENCE * np.isfinite(rest).sum():
            return [], None
    return list(_MENDS[gains > _TIE * gains.max()]), float(gains.max() / mended)


def _in_commonest(directions: np.ndarray) -> np.ndarray:
    """(n,) bool: whether each direction lies in one of the few fullest narrow cones."""
    near = np.abs(directions[::4] @ directions.T) > _CONE
    taken = np.zeros(len(directions), bool)
    for _ in range(_BUNDLES):
        taken |= near[np.argmax(np.count_nonzero(near & ~taken, axis=1))]
    return taken


def _gains(scores: np.ndarray, least_z: float, least_share: float) -> np.ndarray:
    """Each mend's rise in mean agreement, or zero if it is small or may be chance."""
    gains = np.zeros(len(scores))
    for index, score in enumerate(scores):
        paired = np.isfinite(score) & np.isfinite(scores[0])
        gain = (score - scores[0])[paired]
        if len(gain) >= _LEAST_PAIRS:
            chance = least_z * gain.std() / np.sqrt(len(gain))
            if gain.mean() > max(chance, least_share * score[paired].mean()):
                gains[index] = gain.mean()
    return gains


def _choose_seeds(voxels: Voxels) -> np.ndarray:
    """An even sample of the most anisotropic quarter of the voxels that are not dark."""
    lit = np.flatnonzero(voxels.s0 >= 0.15 * np.quantile(voxels.s0, 0.9))
    lit = lit[:: 1 + len(lit) // (20 * _SEEDS)]
    anisotropy = fractional_anisotropy(voxels.tensors[lit])
    ranked = lit[anisotropy >= np.quantile(anisotropy, 0.75)]
    return ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), _SEEDS)).astype(int)]


def _agreement(
    voxels: Voxels, seeds: np.ndarray, directions: np.ndarray, turns: np.ndarray, length: float
) -> np.ndarray:
    """(turns, seeds) from -1 to 1, over a step each way. NaN where both steps leave the mask.

    Agreement is the neighbour's anisotropy along the seed's direction, over the seed's own.
    """
    neighbours = _step(voxels, seeds, length * directions @ turns.swapaxes(1, 2))
    x, y, z = directions.T
    # Times a tensor: the diffusivity along the direction, less the mean diffusivity.
    probes = np.stack(
        [x * x - 1 / 3, y * y - 1 / 3, z * z - 1 / 3, 2 * x * y, 2 * x * z, 2 * y * z]
    )
    own = np.einsum("sk,ks->s", voxels.tensors[seeds], probes)
    found = np.einsum("wtsk,ks->wts", voxels.tensors[neighbours], probes)
    agreement = np.clip(found / np.maximum(own, 1e-9), -1, 1)
    inside = neighbours >= 0
    with np.errstate(invalid="ignore"):
        return np.sum(agreement * inside, axis=0) / inside.sum(axis=0)


def _step(voxels: Voxels, seeds: np.ndarray, headings: np.ndarray) -> np.ndarray:
    """(2, turns, seeds) the voxels a step forward and a step back, or -1 outside the mask."""
    numbers = scatter(np.arange(1, len(voxels) + 1, dtype=np.int32), voxels.mask)
    to_grid = voxels.spacing.max() * np.linalg.inv(voxels.affine[:3, :3])
    steps = np.rint(headings @ to_grid.T).astype(np.int32)
    targets = np.moveaxis(voxels.positions[seeds] + np.stack([steps, -steps]), -1, 0)
    on_grid = np.all((targets >= 0) & (targets < np.reshape(numbers.shape, (3, 1, 1, 1))), axis=0)
    return numbers[tuple(targets * on_grid)] * on_grid - 1
