"""What lies around the tissue where that is not air: a bath of fluid, or the neck."""

import numpy as np

from pydra_fodl0.quality.filters import large_parts, largest_neighbour, median, share_nearby

_FLUID_DIFFUSIVITY = 1.4e-3  # mm²/s: above any tissue's mean, and below cool water's
_GONE = 0.04  # of S0: a weighted signal below it may be mostly noise
_LEAST_BATH = 0.25  # of the specimen's volume: the CSF around a brain is less
_FASTER = 1.8  # times the specimen's diffusivity: a newborn's white matter is nearer its cortex
_LIKE_BATH = 0.8  # of the diffusivity at the bath's outside
_CORD_CONTRAST = 2.0  # of the weighted signal, over that of the neck
_CORD_LENGTH, _CORD_AREA = 25.0, 250.0  # mm, at least, and mm², at most
_LEAST_DEPTH = 0.1  # of the specimen's width
_FIXED_DIFFUSIVITY = 0.4e-3  # mm²/s: living tissue's is higher


def find_bath(
    plain: np.ndarray, weighted: np.ndarray, lit: np.ndarray, floor: float, bvals: np.ndarray
) -> np.ndarray | None:
    """(X, Y, Z) bool: free fluid that surrounds the tissue among the `lit` voxels, or None.

    It is empty if something watery surrounds the tissue, but may be tissue too.
    The images are the mean unweighted and weighted ones, and `floor` is the level of pure noise.
    """
    free = float(np.mean(np.exp(-bvals * _FLUID_DIFFUSIVITY)))
    fluid = lit & (weighted < max(free, _GONE) * plain)
    fluid |= (weighted < 1.3 * floor) & lit & (plain > 8 * floor)
    solid = lit & ~fluid
    if not 0 < _LEAST_BATH * np.count_nonzero(solid) < np.count_nonzero(fluid):
        return None
    # At a high b-value, grey matter's signal is gone too, but it is not so much brighter.
    is_fast = median(weighted[fluid] / plain[fluid]) < free
    if not (is_fast or median(plain[fluid]) > 1.5 * median(plain[solid])):
        return None
    specimen = large_parts(share_nearby(solid, np.ones(3)) > 0.8, 0.2)
    if not specimen.any() or median(weighted[specimen]) < 2 * floor:
        return None  # as in a phantom whose strands hold free water
    specimen = large_parts(solid & (share_nearby(solid, np.ones(3)) > 0.3), 0.2)
    enclosing, outside = np.zeros(plain.shape, np.uint8), np.zeros_like(lit)
    depths = []  # of the fluid at the shallower end of each line, over the specimen's width
    for axis in range(3):
        before = _before(specimen, axis)
        after = np.flip(_before(np.flip(specimen, axis), axis), axis)
        enclosing += ~before & ~after
        outside |= fluid & before & after
        ends = np.minimum((fluid & before).sum(axis), (fluid & after).sum(axis))
        depths.append(median(ends[specimen.any(axis)]) / specimen.sum(axis).max())
    # The ventricles have tissue on both sides along two axes, or are small and apart.
    bath, depth = large_parts(fluid & (enclosing < 2), 0.05), sorted(depths)[1]
    if not depth or bath.sum() < _LEAST_BATH * solid.sum() or not outside.any():
        return None
    signal = np.sqrt(np.maximum(weighted**2 - floor**2, 0)) / np.where(lit, plain, 1)
    water, tissue = median(signal[outside]), median(signal[specimen])
    if depth < _LEAST_DEPTH and tissue < np.mean(np.exp(-bvals * _FIXED_DIFFUSIVITY)):
        return None  # the CSF around a living brain, whose oedema could pass for more of it
    if water > tissue**_FASTER:
        return np.zeros_like(bath)
    return bath & ((signal < water**_LIKE_BATH) | (weighted < 2 * floor))


def find_cord(weighted: np.ndarray, mask: np.ndarray, spacing: np.ndarray) -> np.ndarray | None:
    """(X, Y, Z) bool: a thin, bright tube that runs through the `mask` of a neck, or None.

    Muscle and bone keep far less of the mean `weighted` signal than the cord does.
    """
    usual = median(weighted[mask])
    cord = mask & (weighted > _CORD_CONTRAST * usual)
    if not 0 < np.count_nonzero(cord) < 0.1 * np.count_nonzero(mask):
        return None
    lengths = [cord.any(axis=others).sum() for others in ((1, 2), (0, 2), (0, 1))] * spacing
    across = tuple(np.delete(range(3), along := np.argmax(lengths)))
    if cord.sum() * spacing.prod() / lengths[along] > 2 * _CORD_AREA:
        return None
    cord = large_parts(cord, 1)
    count = cord.any(axis=across).sum()
    is_long = count >= max(_CORD_LENGTH / spacing[along], 0.8 * mask.any(axis=across).sum())
    is_inside = not any(np.take(cord, [0, -1], axis).any() for axis in across)
    if (
        not (is_long and is_inside)
        or cord.sum() * spacing.prod() / spacing[along] / count > _CORD_AREA
    ):
        return None
    # Its edge lies half way up from the neck, and its brightness changes along it.
    levels = np.sum(weighted, across, where=cord, keepdims=True) / cord.sum(
        across, keepdims=True
    ).clip(1)
    return large_parts(largest_neighbour(cord) & mask & (weighted > (levels + usual) / 2), 1)


def _before(mask: np.ndarray, axis: int) -> np.ndarray:
    """The voxels that come before the mask's first, on each line along an axis."""
    return ~np.logical_or.accumulate(mask, axis)
