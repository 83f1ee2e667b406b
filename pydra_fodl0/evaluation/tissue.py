"""What simulated voxels hold: unrelated draws, and curved bundles in grey matter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

MOST_FIBRES = 3


@dataclass(frozen=True, eq=False)
class Tissue:
    """Fractions of the unweighted signal, over any leading shape. They sum to 1, or 0 in air."""

    fibres: np.ndarray
    """(..., 3, 3) world directions times fractions, largest first, padded with zeros."""
    grey: np.ndarray
    csf: np.ndarray


def draw_voxels(
    count: int,
    fractions: Sequence[float] = (),
    *,
    angles: float | tuple[float, float] = 90.0,
    grey: float = 0.0,
    csf: float = 0.0,
    seed: int = 0,
) -> Tissue:
    """`count` randomly turned voxels with 0 to 3 fibres.

    The fibres share what `grey` and `csf` leave, in the proportions of `fractions`. Every pair of
    them crosses at `angles` degrees: one value, or a range that the voxels cover evenly.
    """
    shares = np.sort(np.asarray(fractions, dtype=float))[::-1]
    if len(shares) > MOST_FIBRES or grey + csf > 1 or not (len(shares) or grey + csf == 1):
        raise ValueError(f"no voxel holds fibres {fractions}, grey {grey} and CSF {csf}")
    cosines = np.cos(np.radians(np.linspace(np.min(angles), np.max(angles), count)))
    # The rows of a Gram matrix's Cholesky factor are unit vectors with those cosines.
    axes = np.linalg.cholesky(np.eye(3) + cosines[:, None, None] * (1 - np.eye(3)))
    turns = Rotation.random(count, np.random.default_rng(seed)).as_matrix()
    lengths = np.zeros(MOST_FIBRES)
    lengths[: len(shares)] = shares / shares.sum() * (1 - grey - csf)
    return Tissue(axes @ turns * lengths[:, None], np.full(count, grey), np.full(count, csf))


def shuffle_into_volume(groups: Sequence[Tissue], seed: int = 0) -> tuple[Tissue, np.ndarray]:
    """Mix drawn voxels at random in a near-cubic volume, so that neighbours are unrelated.

    Also gives the (X, Y, Z) index of each voxel's group; -1 marks the air that fills the volume.
    """
    labels = np.repeat(np.arange(len(groups)), [len(group.csf) for group in groups])
    side = int(np.ceil(len(labels) ** (1 / 3)))
    depth = -(-len(labels) // side**2)
    order = np.random.default_rng(seed).permutation(len(labels))

    def place(values: np.ndarray, fill: int = 0) -> np.ndarray:
        volume = np.full((depth * side**2, *values.shape[1:]), fill, dtype=values.dtype)
        volume[: len(order)] = values[order]
        return volume.reshape(depth, side, side, *values.shape[1:]).swapaxes(0, 2)

    parts = [np.concatenate([getattr(g, n) for g in groups]) for n in ("fibres", "grey", "csf")]
    return Tissue(*map(place, parts)), place(labels, -1)


def curved_bundles(
    shape: Sequence[int],
    spacing: Sequence[float],
    *,
    air: bool = False,
    tangled: bool = False,
    seed: int = 0,
) -> Tissue:
    """Three curved, sharp-edged bundles that cross in grey matter, beside a ventricle.

    The anatomy fills the grid's longest side, so a thin grid is a central slab of it. It has no
    mirror symmetry, and `seed` shifts each bundle a little. With `air`, air surrounds the tissue.
    A third of the fibre voxels hold a crossing, at 45 to 90 degrees. With `tangled` it is more
    than half, as in a brain, and the angles start near 35 degrees.
    """
    steps = [(np.arange(n) - (n - 1) / 2) * size for n, size in zip(shape, spacing, strict=True)]
    points = np.stack(np.meshgrid(*steps, indexing="ij"))
    points /= np.max(np.multiply(shape, spacing)) / 2 * (0.8 if air else 1)
    head = np.sum(points**4, axis=0) < (1 if air else np.inf)
    x, y, z = points
    ventricle = np.hypot(np.hypot(x - 0.52, y - 0.55), z / 1.6) < 0.3

    rng = np.random.default_rng(seed)
    fibres = np.zeros((*shape, MOST_FIBRES, 3))
    for index, bundle in enumerate((_helix, _ring if tangled else _wave, _column)):
        distance, tangent = bundle(*(points + rng.uniform(-0.06, 0.06, (3, 1, 1, 1))))
        inside = distance < (1.55 if tangled else 1)
        vectors = np.stack(np.broadcast_arrays(*tangent), axis=-1)
        vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
        fibres[..., index, :] = vectors * (inside & head & ~ventricle)[..., None]
    present = fibres.any(axis=-1)
    counts = present.sum(axis=-1)
    fibres = np.take_along_axis(fibres, np.argsort(~present, kind="stable")[..., None], axis=-2)
    grey = head & ~ventricle & (counts == 0)
    return Tissue(fibres / np.maximum(counts, 1)[..., None, None], 1.0 * grey, 1.0 * ventricle)


# Each bundle gives the distance from its core, in half-widths, and its direction.


def _helix(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, tuple]:
    """A thick arch that climbs as it bends around one corner."""
    radius = np.hypot(x + 1.1, y + 1.1)
    return np.where(z < 0.75, abs(radius - 1.3) / 0.33, np.inf), (-(y + 1.1), x + 1.1, 0.2 * radius)


def _wave(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, tuple]:
    """A sheet that winds from left to right."""
    middle = -0.3 + 0.2 * np.sin(2.5 * x + 1.2)
    return np.where(z > -0.75, abs(y - middle) / 0.33, np.inf), (
        1.0,
        0.5 * np.cos(2.5 * x + 1.2),
        0.0,
    )


def _ring(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, tuple]:
    """A wide arch that cuts the helix at a shallow angle."""
    radius = np.hypot(x, y + 2.2)
    return np.where(z > -0.75, abs(radius - 2.0) / 0.33, np.inf), (-(y + 2.2), x, -0.1 * radius)


def _column(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, tuple]:
    """A round bundle that leans and bends on its way up."""
    distance = np.hypot(x + 0.3 - 0.3 * z - 0.15 * z**2, y - 0.12 + 0.25 * z)
    return distance / 0.48, (0.3 + 0.3 * z, -0.25, 1.0)
