"""The fluid in which a specimen lies."""

import numpy as np

from pydra_fodl0.quality.filters import large_parts, median, share_nearby

_FLUID_DIFFUSIVITY = 1.4e-3  # mm²/s: above any tissue's mean, and below cool water's
_GONE = 0.04  # of S0: a weighted signal below it may be mostly noise
_LEAST_BATH = 0.25  # of the specimen's volume: the CSF around a brain is less
_LEAST_FLANKED = 0.5  # of the lines through the specimen, along two axes


def find_bath(
    plain: np.ndarray, weighted: np.ndarray, lit: np.ndarray, floor: float, bvals: np.ndarray
) -> np.ndarray | None:
    """(X, Y, Z) bool: free fluid that surrounds the tissue among the `lit` voxels, or None.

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
    enclosing, flanked = np.zeros(plain.shape, np.uint8), 0
    for axis in range(3):
        before, after = (
            _before(specimen, axis),
            np.flip(_before(np.flip(specimen, axis), axis), axis),
        )
        enclosing += ~before & ~after
        both_ends = (fluid & before).any(axis) & (fluid & after).any(axis)
        flanked += both_ends[specimen.any(axis)].mean() > _LEAST_FLANKED
    # The ventricles have tissue on both sides along two axes, or are small and apart.
    bath = large_parts(fluid & (enclosing < 2), 0.05)
    return bath if flanked >= 2 and bath.sum() > _LEAST_BATH * solid.sum() else None


def _before(mask: np.ndarray, axis: int) -> np.ndarray:
    """The voxels that come before the mask's first, on each line along an axis."""
    return ~np.logical_or.accumulate(mask, axis)
