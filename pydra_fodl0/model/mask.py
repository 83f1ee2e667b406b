"""The automatic mask."""

import numpy as np


def brain_mask(anatomy: np.ndarray, mean_weighted: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(X, Y, Z) bool: the voxels whose signal diffusion weighting attenuates."""
    finite = np.where(np.isfinite(anatomy), anatomy, 0)
    return (finite > 0.1 * np.percentile(finite, 98)) & (mean_weighted < 0.9 * finite)
