"""The largest eigenvalue of diffusion tensors, and its axis, in closed form.

LAPACK takes the tensors one at a time, which would add a tenth to the fit of a brain.
"""

import numpy as np


def principal_axes(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, 6) tensors, as xx yy zz xy xz yz, to (n,) eigenvalues and (n, 3) absolute components.

    The eigenvalue is the trigonometric root of the characteristic cubic. The squared components
    are the diagonal of the adjugate of (tensor - eigenvalue), and zero if no axis stands out.
    """
    xx, yy, zz, xy, xz, yz = np.array(tensors.T, np.float64, order="C")
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6)
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - 2 * xz * yz) - yy * xz**2
    cosine = determinant / np.maximum(2 * radius * radius**2, 1e-300)
    excess = 2 * radius * np.cos(np.arccos(np.clip(cosine, -1, 1)) / 3)
    xx, yy, zz = xx - excess, yy - excess, zz - excess
    squares = np.abs([yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2])
    axes = np.sqrt(squares / np.maximum(squares.sum(axis=0), 1e-300))
    return (mean + excess).astype(np.float32), axes.T.astype(np.float32)
