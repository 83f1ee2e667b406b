"""Scores of peaks against true fibres.

Both are (..., p, 3) vectors in one frame, padded with zeros or NaN. Their signs do not matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

SUCCESS_ANGLE = 20.0


@dataclass(frozen=True)
class Scores:
    """Means over the voxels that hold a true fibre, but for `empty`. NaN where there are none."""

    voxels: int
    """How many voxels hold a true fibre."""
    pd: float
    """The error in the number of fibres over the true number, in percent."""
    n_plus: float
    """Fibres too many."""
    n_minus: float
    """Fibres too few."""
    angular_error: float
    """Degrees between matched pairs, averaged in each voxel that has one, then over those."""
    success: float
    """Percent of voxels with the right count and every fibre within 20 degrees."""
    isotropic_voxels: int
    """How many voxels hold no true fibre."""
    empty: float
    """Percent of those in which none was found."""


def score(peaks: np.ndarray, truth: np.ndarray) -> Scores:
    """Score (..., p, 3) peaks against (..., q, 3) true fibres."""
    angles, _ = match_peaks(peaks, truth)
    found, true = count_peaks(peaks), count_peaks(truth)
    fibrous = true > 0
    surplus = (found - true)[fibrous]
    pairs = np.minimum(found, true)
    close = np.sum(angles <= SUCCESS_ANGLE, axis=-1)
    return Scores(
        voxels=int(fibrous.sum()),
        pd=mean(100 * np.abs(surplus) / true[fibrous]),
        n_plus=mean(np.maximum(surplus, 0)),
        n_minus=mean(np.maximum(-surplus, 0)),
        angular_error=mean(np.nansum(angles, axis=-1)[pairs > 0] / pairs[pairs > 0]),
        success=mean(100 * ((found == true) & (close == true))[fibrous]),
        isotropic_voxels=int((~fibrous).sum()),
        empty=mean(100 * (found[~fibrous] == 0)),
    )


def match_peaks(peaks: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair peaks with true fibres one to one, for the least sum of angles.

    Returns, for each of the (..., q) true fibres, the angle in degrees to its peak and that
    peak's index. Padding and missed fibres get NaN and -1.
    """
    if peaks.shape[:-2] != truth.shape[:-2]:
        raise ValueError(f"peaks {peaks.shape} and truth {truth.shape} cover different voxels")
    found, true = _axes(peaks), _axes(truth)
    absent = 1e3  # degrees: so costly that padding is paired only when nothing else is left
    costs = np.degrees(np.arccos(np.minimum(np.abs(true @ found.swapaxes(1, 2)), 1)))
    real = (peak_lengths(true) > 0)[:, :, None] & (peak_lengths(found) > 0)[:, None, :]
    costs[~real] = absent
    angles, partners = np.full(true.shape[:2], absent), np.full(true.shape[:2], -1)
    for voxel in np.flatnonzero(real.any(axis=(1, 2))):
        rows, columns = linear_sum_assignment(costs[voxel])
        angles[voxel, rows], partners[voxel, rows] = costs[voxel, rows, columns], columns
    partners[angles == absent], angles[angles == absent] = -1, np.nan
    return angles.reshape(truth.shape[:-1]), partners.reshape(truth.shape[:-1])


def peak_lengths(peaks: np.ndarray) -> np.ndarray:
    """(..., p) lengths, zero for padding."""
    lengths = np.linalg.norm(peaks.astype(float), axis=-1)
    return np.where(np.isfinite(lengths), lengths, 0)


def count_peaks(peaks: np.ndarray) -> np.ndarray:
    """(...) number of peaks."""
    return np.count_nonzero(peak_lengths(peaks), axis=-1)


def drop_small_peaks(peaks: np.ndarray, relative: float, absolute: float = 0.0) -> np.ndarray:
    """Zero the peaks shorter than `relative` times their voxel's longest, or than `absolute`."""
    lengths = peak_lengths(peaks)
    least = np.maximum(relative * lengths.max(axis=-1, keepdims=True), absolute)
    return np.where(((lengths >= least) & (lengths > 0))[..., None], peaks, 0)


def mean(values: np.ndarray) -> float:
    """The mean, and NaN without a warning if there are no values."""
    return float(np.mean(values)) if values.size else float("nan")


def _axes(peaks: np.ndarray) -> np.ndarray:
    """(n, p, 3) unit vectors, zero for padding."""
    lengths = peak_lengths(peaks)[..., None]
    axes = np.divide(peaks, lengths, out=np.zeros(peaks.shape), where=lengths > 0)
    return axes.reshape(-1, *peaks.shape[-2:])
