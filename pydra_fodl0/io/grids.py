"""Checks of an image's geometry, and bringing masks and maps onto a scan's grid."""

import itertools

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import WARNING, Finding
from pydra_fodl0.io.read.limits import describe_shape

SCANNER = 1  # NIfTI's code for the scanner's own world
_LEAST_OVERLAP = 0.5


def trim_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Three spatial axes, followed by those others that are not of length one."""
    lengths = [*map(int, shape), 1, 1, 1]
    return (*lengths[:3], *(length for length in lengths[3:] if length != 1))


def check_dtype(dtype: np.dtype, name: str) -> None:
    """Refuse values that are not real numbers."""
    if dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Pass their magnitude (mrcalc -abs).")
    if dtype.kind not in "biuf":
        what = "RGB colours" if dtype.names and dtype.names[0] == "R" else f"values of type {dtype}"
        raise InputError(f"{name} holds {what}, not real numbers. Is it the right image?")


def check_affine(affine: np.ndarray, name: str) -> np.ndarray:
    """The affine of the image called `name` as (4, 4) float64, if it can be inverted."""
    if affine.shape != (4, 4):
        raise InputError(f"The affine of {name} must be 4x4, not {describe_shape(affine.shape)}.")
    affine = np.vstack([affine[:3], [0.0, 0.0, 0.0, 1.0]])
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e5:
        raise InputError(
            f"The affine of {name} is singular or not finite, so its voxels have no place in "
            "space. Restore the qform and sform, or convert the image again."
        )
    return affine


def same_grid(
    first: np.ndarray, second: np.ndarray, shape: tuple[int, ...], tolerance: float = 0.01
) -> bool:
    """Whether two affines put every voxel of a grid within `tolerance` voxels of one place."""
    corners = np.array(list(itertools.product(*((0, length) for length in shape[:3]), [1]))).T
    return bool(np.abs(np.linalg.solve(second, first @ corners) - corners).max() <= tolerance)


def reorder(
    volume: np.ndarray, source: np.ndarray, shape: tuple[int, ...], target: np.ndarray
) -> np.ndarray | None:
    """A volume on the target grid, if it has those very voxels, stored in any order."""
    step = np.rint(np.linalg.solve(source, target)[:3, :3])
    if not np.array_equal(step @ step.T, np.eye(3)):
        return None
    axes, backwards = np.abs(step).argmax(axis=0), step.sum(axis=1) < 0
    change = np.eye(4)
    change[:3] = np.column_stack([step, backwards * (np.array(volume.shape) - 1)])
    turned = np.flip(volume, tuple(np.flatnonzero(backwards))).transpose(axes)
    return turned if turned.shape == shape and same_grid(source @ change, target, shape) else None


def as_volume(array: np.ndarray, name: str) -> np.ndarray:
    """A mask or map without its spare axes."""
    check_volume(array.shape, name)
    check_dtype(array.dtype, name)
    return array.reshape(trim_shape(array.shape))


def check_volume(shape: tuple[int, ...], name: str) -> None:
    """Refuse a mask or map of several volumes."""
    if len(trim_shape(shape)) != 3:
        raise InputError(
            f"{name} has the size {describe_shape(shape)}, but a mask or map is one 3D volume. "
            "Is it the right image?"
        )


def as_mask(volume: np.ndarray, name: str) -> np.ndarray:
    """The voxels above zero. NaN is outside."""
    mask = volume > 0
    if not mask.any():
        raise InputError(f"{name} is empty: no voxel is above zero. Pass another mask, or none.")
    return mask


def doubt_binary(volume: np.ndarray, name: str) -> list[str]:
    """Warn of probabilities or labels where a mask is wanted."""
    inside = volume[volume > 0]
    if np.allclose(inside, inside[:1], rtol=1e-3, atol=0):
        return []
    return [
        Finding(
            "mask-not-binary",
            WARNING,
            f"{name} is not binary: it has values from {inside.min():.3g} to {inside.max():.3g}, "
            f"and all {inside.size:,} voxels above zero count alike. Threshold it, or pick one "
            "label.",
        )
    ]


def check_noise_map(values: np.ndarray, name: str) -> np.ndarray:
    """(n,) noise levels as float32, if all are usable."""
    wrong = ~np.isfinite(values) | (values < 0)
    if wrong.any():
        raise InputError(
            f"{name} is negative, NaN or missing in {wrong.sum():,} of the {len(values):,} voxels "
            "to fit. Pass a map that covers the mask, or one number."
        )
    return values.astype(np.float32)


def fill_noise_map(
    levels: np.ndarray, volume: np.ndarray, name: str
) -> tuple[np.ndarray, list[str]]:
    """Fill the zeros among the (n,) `levels` of a map, unless its whole `volume` says no noise."""
    missing = levels == 0
    known = volume[np.isfinite(volume) & (volume > 0)] if missing.all() else levels[~missing]
    if not (missing.any() and known.size):
        return levels, []
    typical = np.float32(np.median(known))
    return np.where(missing, typical, levels), [
        Finding(
            "noise-map-filled",
            WARNING,
            f"{name} is zero in {missing.sum():,} of the {len(levels):,} voxels to fit. They were "
            f"given the median of its other values, {typical:.4g}. Was it made within a smaller "
            "mask?",
        )
    ]


def resample(
    volume: np.ndarray, source: np.ndarray, shape: tuple[int, ...], target: np.ndarray, fill: float
) -> np.ndarray:
    """Nearest-neighbour values on the grid of `shape` and affine `target`; `fill` outside."""
    step = np.linalg.solve(source, target)
    plane = np.tensordot(step[:3, :2], np.indices(shape[:2]), axes=1)
    limits = np.reshape(volume.shape, (3, 1, 1))
    result = np.full(shape, fill, dtype=volume.dtype, order="F")
    for z in range(shape[2]):
        # A hair over one half, so that rounding error cannot break ties both ways.
        nearest = np.floor(plane + (step[:3, 2] * z + step[:3, 3] + 0.5001)[:, None, None])
        inside = np.all((nearest >= 0) & (nearest < limits), axis=0)
        result[:, :, z][inside] = volume[tuple(nearest[:, inside].astype(np.intp))]
    return result


def resample_mask(
    mask: np.ndarray, source: np.ndarray, shape: tuple[int, ...], target: np.ndarray, name: str
) -> np.ndarray:
    """A mask on another grid, unless it barely overlaps that grid.

    It must keep half of its own volume, or fill much of the grid, as it does for a thin slab.
    """
    result = resample(mask, source, shape, target, False)
    kept = result.sum() * abs(np.linalg.det(target) / np.linalg.det(source)) / mask.sum()
    if kept < _LEAST_OVERLAP and not _passes_through(mask, source, result, target):
        raise InputError(
            f"{name} is on another grid than the scan and barely overlaps it: {kept:.0%} of the "
            "mask lies in the scan. Is it in another space? Register it to the scan first."
        )
    return result


def _passes_through(
    mask: np.ndarray, source: np.ndarray, result: np.ndarray, target: np.ndarray
) -> bool:
    """Whether the scan is a slab or crop of the mask, and not merely beside it."""
    if not result.any():
        return False
    middle = target @ [*((np.array(result.shape) - 1) / 2), 1]
    position = np.linalg.solve(source, middle)[:3]
    filled = np.argwhere(mask)
    return bool(
        np.all((filled.min(axis=0) - 0.5 <= position) & (position <= filled.max(axis=0) + 0.5))
    )
