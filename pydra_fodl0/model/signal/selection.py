"""Ways to pick voxels that do not depend on how the image is stored."""

import numpy as np

from pydra_fodl0.model.signal.voxels import Voxels, gather


def interior(voxels: Voxels, *, layers: int, keep: float) -> np.ndarray:
    """(n,) bool: the mask less up to ``layers`` outer layers, while ``keep`` voxels remain.

    The edge of the image is no edge of the mask, so a slab or a crop loses nothing there. Nor
    is a lone unusable voxel.
    """
    core = voxels.mask | (_face_neighbours(voxels.mask) >= 5)
    for _ in range(layers):
        smaller = core & (_face_neighbours(core) == 6)
        if not keep <= np.count_nonzero(smaller) < np.count_nonzero(core):
            break
        core = smaller
    return gather(core, voxels.mask)


def spread_sample(voxels: Voxels, count: int) -> np.ndarray:
    """Rising indices of at most ``count`` voxels, evenly spread over the ranks of S0."""
    if len(voxels) <= count:
        return np.arange(len(voxels))
    ranks = ((np.arange(count) + 0.5) * len(voxels) / count).astype(int)
    return np.sort(voxels.by_s0[ranks])


def stable_order(voxels: Voxels, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` of the (n,) bool ``among``, by a hash of their places; and their hashes.

    A voxel's draw depends on no signal and on no other voxel, so a small change of the mask hardly
    changes those of lowest hash. It is made of the distances from the image's centre, in any
    order, which no flip or permutation of the axes alters.
    """
    rows = np.flatnonzero(among)
    keys = np.zeros(len(rows), np.uint64)
    for places, size in zip(voxels.positions[rows].T, voxels.mask.shape, strict=True):
        distances = np.abs(2 * np.arange(size) - size + 1) + (size << 16)
        keys += _scramble(distances.astype(np.uint64))[places]
    kept = keys <= np.partition(keys, last := min(count, len(keys)) - 1)[last]
    return rows[kept], keys[kept]


def highest(values: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` indices in ``among`` with the highest values, highest first."""
    if len(among) > count:
        among = among[np.argpartition(-values[among], count)[:count]]
    return among[np.argsort(-values[among], kind="stable")]


def _scramble(keys: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, on uint64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return keys ^ keys >> np.uint64(31)


def _face_neighbours(mask: np.ndarray) -> np.ndarray:
    """How many of each voxel's six neighbours are set. The image's edge repeats outwards."""
    padded = np.pad(mask, 1, mode="edge").view(np.uint8)
    inner = slice(1, -1)
    return sum(
        (padded[side, inner, inner] + padded[inner, side, inner] + padded[inner, inner, side])
        for side in (slice(None, -2), slice(2, None))
    )  # type: ignore[return-value]
