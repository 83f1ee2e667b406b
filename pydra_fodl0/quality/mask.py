"""The automatic mask.

Two signs of a background hold at any intensity scale: it is dark in both the unweighted and the
weighted image, and weighting does not attenuate its noise. A scan that shows neither is kept
whole. Otherwise the brain is cut out, with filters that are symmetric and sized from the object,
so that neither the order of the axes nor the size of the species matters.
"""

from collections.abc import Callable

import numpy as np

from pydra_fodl0.findings import SERIOUS, WARNING, Finding
from pydra_fodl0.quality.filters import (
    bright_level,
    fill_holes,
    large_parts,
    largest_neighbour,
    local_means,
    median,
    share_nearby,
)
from pydra_fodl0.quality.surroundings import find_bath, find_cord

_LEAST_NOISE = 0.02  # share of unattenuated voxels that shows a background
_MOST_NOISE = 0.15  # share of them in a mask that can be trusted
_LEAST_DARK = 0.15  # share of dark voxels that does
_DARK = 0.25  # of the typical level
_TISSUE = 0.4  # of the weighted signal of the brain nearby
_FLUID = 0.8  # of its unweighted signal
_BIAS_RADIUS = 1 / 10  # of the object's length: the receive field is taken as flat within it
_BRIDGE_RADIUS = 1 / 40  # of the object's length: thinner links to scalp and eyes are cut
_LEAST_BULK = 0.5  # share of a head's tissue that lies deeper than that
_RIM_EDGE = 0.8  # of the brightest neighbour's weighted signal: below it, a voxel is on a slope
_RIM_SPREADS = (0.22, 0.38)  # of the signal, in each outer layer: cortex varies less with direction
_DOUBTS = {
    "bath": ("mask-left-out-fluid", WARNING, "left out free fluid that surrounds the tissue."),
    "watery": (
        "mask-uncertain",
        WARNING,
        "kept a watery outer layer, which may be tissue or a bath.",
    ),
    "cord": ("mask-is-cord", WARNING, "found no brain, and took a spinal cord."),
    "noise": (
        "mask-needed",
        SERIOUS,
        "could not tell tissue from noise, so this scan needs a mask.",
    ),
}


def brain_mask(
    anatomy: np.ndarray,
    mean_weighted: np.ndarray,
    affine: np.ndarray,
    *,
    bvals: np.ndarray | None = None,
    read_shell: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, list[Finding]]:
    """(X, Y, Z) bool, and any doubts, from the mean unweighted and weighted images.

    With the weighted volumes' `bvals`, a bath of fluid is left out. With ``read_shell(indices)``,
    the (k, m) signal of one shell at rising flat indices of the grid, so is a head's unsteady rim.
    """
    # Turned, the images' rows lie as they do in memory.
    plain, weighted = (np.ascontiguousarray(image.T) for image in (anatomy, mean_weighted))
    present = np.isfinite(plain) & np.isfinite(weighted) & (plain > 0)
    if not present.any():
        return present.T, []
    floor = _noise_floor(plain[present], weighted[present])
    spacing, doubts = np.linalg.norm(affine[:3, 2::-1], axis=0), []
    if bvals is not None:
        lit = present & (plain > max(3 * floor, 0.03 * bright_level(plain[present])))
        if (bath := find_bath(plain, weighted, lit, floor, bvals)) is not None:
            present &= ~bath
            doubts.append(_doubt("bath" if bath.any() else "watery"))
    if not floor and _dark_share(plain[present], weighted[present]) < _LEAST_DARK:
        mask = present if present.all() else fill_holes(present)
    else:
        above = np.where(present & (plain > 2 * floor), plain, 0)
        signal = np.where(above > 0, np.maximum(weighted - floor, 0), 0)
        mask, is_head = _cut_out(above, signal, spacing)
        mask = _trim_rim(mask, signal, floor, read_shell) if is_head and read_shell else mask
    if (cord := find_cord(weighted, mask & present, spacing)) is not None:
        return cord.T, [_doubt("cord")]
    if np.mean(weighted[mask] >= plain[mask]) > _MOST_NOISE:
        doubts.append(_doubt("noise"))
    # Tissue that the unweighted image lacks cannot be fitted, but must not vanish in silence.
    blank = (plain == 0) & (weighted > median(weighted[mask & present]) / 2)
    return (mask | blank if blank.sum() > 0.02 * mask.sum() else mask).T, doubts


def _doubt(kind: str) -> Finding:
    code, severity, text = _DOUBTS[kind]
    return Finding(
        code, severity, f"The automatic mask {text} Look at it, or pass one with --mask."
    )


def _noise_floor(plain: np.ndarray, weighted: np.ndarray) -> float:
    """The mean magnitude of the background's noise, or zero if the scan shows none."""
    unattenuated = weighted >= plain
    if unattenuated.mean() < _LEAST_NOISE:
        return 0.0
    floor = median(weighted[unattenuated])
    # Tissue that barely attenuates also rises by chance, but it is brighter and rises less often.
    often = np.mean(unattenuated[plain <= 2 * floor]) > 1 / 3
    return floor if (3 if often else 15) * floor < np.quantile(plain, 0.99) else 0.0


def _dark_share(plain: np.ndarray, weighted: np.ndarray) -> float:
    return float(
        np.mean((plain < _DARK * bright_level(plain)) & (weighted < _DARK * bright_level(weighted)))
    )


def _cut_out(plain: np.ndarray, signal: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, bool]:
    """From the two signals above the noise: the object, and if it is a head."""
    bright = plain > _DARK * bright_level(plain[plain > 0])
    # A ball's diameter is 4.5 standard deviations of its coordinates. Here in voxels, by axis.
    length = 4.5 * np.max(_spreads(bright) * spacing) / spacing
    brain = bright & (signal >= _DARK * bright_level(signal[bright]))
    for _ in range(2):  # the second pass reaches tissue that the receive field makes dark
        ratio = median(signal[brain] / plain[brain])
        solid = brain & (signal >= ratio / 2 * plain)  # without fluid, which may be far brighter
        near_plain, near_signal = local_means([plain, signal], solid, length * _BIAS_RADIUS)
        tissue = (signal > _TISSUE * near_signal) | (plain > _FLUID * near_plain)
        bulk = share_nearby(tissue, length * _BRIDGE_RADIUS) > 0.905
        if np.count_nonzero(bulk) <= _LEAST_BULK * np.count_nonzero(tissue):
            return _tidy(bright, plain), False  # the strands of a fibre phantom
        brain = tissue & (
            share_nearby(large_parts(bulk, 0.2), length * _BRIDGE_RADIUS + 1) > 0.0201
        )
    return fill_holes(_tidy(brain, plain)), True


def _spreads(mask: np.ndarray) -> np.ndarray:
    """(3,) the standard deviation of the set voxels' coordinates."""
    counts = (mask.sum(axis=others, dtype=np.int32) for others in ((1, 2), (0, 2), (0, 1)))
    return np.sqrt([np.cov(np.arange(len(n)), fweights=n, bias=True) for n in counts])


def _tidy(mask: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Smooth over dents that have signal, and drop specks."""
    return large_parts(mask | ((share_nearby(mask, np.ones(3)) > 0.5) & (plain > 0)), 0.01)


def _trim_rim(
    mask: np.ndarray, signal: np.ndarray, floor: float, read: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Peel off the voxels that the brain's edge moves in and out of.

    Eddy currents shift each volume by an amount that depends on its gradient. On the slope at the
    edge, that changes the signal with direction just as a fibre would. Real white matter at the
    surface is about as bright as its neighbours, and stays.
    """
    rim = ~mask
    for _ in _RIM_SPREADS:
        rim = largest_neighbour(rim)
    indices = np.flatnonzero(rim & mask & (signal < _RIM_EDGE * largest_neighbour(signal)))
    if not len(indices):
        return mask
    ordered = np.sort(read(indices), axis=1)
    sixth = ordered.shape[1] // 6  # a normal distribution has a sixth beyond one deviation
    with np.errstate(invalid="ignore"):
        spread = (ordered[:, -1 - sixth] - ordered[:, sixth]) / 2
    trimmed = mask.copy()
    for most in _RIM_SPREADS:
        unsteady = indices[spread > np.hypot(most * signal.flat[indices], 1.25 * floor)]
        trimmed.flat[unsteady[largest_neighbour(~trimmed).flat[unsteady]]] = False
    return large_parts(trimmed, 0.01) if 2 * trimmed.sum() > mask.sum() else mask
