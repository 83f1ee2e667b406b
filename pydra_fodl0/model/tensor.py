"""Log-linear diffusion tensors, for ranking voxels and for starting better fits.

One matrix product fits a whole block, and the invariants need no eigenvalues. Importing DIPY's
tensor model alone would take longer than this takes on a brain.
"""

import numpy as np

from pydra_fodl0.model.scheme import Scheme

_LEAST_SIGNAL = 1e-3  # of S0: keeps the logarithm finite
_ROWS, _COLUMNS = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])


def fit_tensors(signal: np.ndarray, scheme: Scheme) -> np.ndarray:
    """(n, m) S/S0 to (n, 6) float32 tensors in mm²/s: xx, yy, zz, xy, xz, yz, world frame."""
    products = scheme.directions[:, _ROWS] * scheme.directions[:, _COLUMNS] * [1, 1, 1, 2, 2, 2]
    # Rows are diffusivities, not attenuations, so the high shells' noise floor weighs less.
    inverse = -np.linalg.pinv(products) / scheme.bvals
    return np.log(np.maximum(signal, _LEAST_SIGNAL), dtype=np.float32) @ inverse.T.astype("f4")


def mean_diffusivity(tensors: np.ndarray) -> np.ndarray:
    """(n,) in mm²/s."""
    return (tensors[:, 0] + tensors[:, 1] + tensors[:, 2]) / 3


def fractional_anisotropy(tensors: np.ndarray) -> np.ndarray:
    """(n,) FA. Zero for a zero tensor; noise can push it past one."""
    norm = np.square(tensors) @ np.array([1, 1, 1, 2, 2, 2], dtype=tensors.dtype)
    deviation = np.maximum(norm - 3 * np.square(mean_diffusivity(tensors)), 0)
    return np.sqrt(1.5 * deviation / np.maximum(norm, 1e-30))


def decompose(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues (n, 3), largest first, and the principal directions (n, 3)."""
    matrices = np.empty((len(tensors), 3, 3))
    matrices[:, _ROWS, _COLUMNS] = matrices[:, _COLUMNS, _ROWS] = tensors
    values, vectors = np.linalg.eigh(matrices)
    return values[:, ::-1], vectors[:, :, 2]
