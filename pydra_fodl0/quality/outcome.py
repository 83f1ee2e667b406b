"""Whether a finished fit can be believed."""

import numpy as np

from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.voxels import Voxels

AXIAL_RANGE = (5e-5, 3.3e-3)  # mm²/s: far below fixed tissue, and a tenth above free water
MOST_EXCESS = 3.0
_VOXELS = 3000
_MODEL_ERROR = 0.02  # of S0: what a sound fit may leave of a scan with no noise


def axial_diffusivity(response: Response, scheme: Scheme) -> float:
    """On the best-sampled shell: a sparse band of low b may rightly give a higher one."""
    sizes = np.bincount(scheme.shell_of)[::-1]
    return float(response.diffusivities(scheme.shells[::-1][np.argmax(sizes)])[0])


def excess_misfit(voxels: Voxels, nmse: np.ndarray) -> float | None:
    """The median voxel's residual over its noise, or None if the scan is too small to tell.

    The fit's own noise level comes from its residuals, and so cannot judge them. Here the noise
    is what lies in the weaker half of the signals' principal components, whatever the table.
    """
    count = len(voxels.scheme)
    if count < 10 or len(voxels) < 4 * count:
        return None
    rows = np.linspace(0, len(voxels) - 1, min(len(voxels), _VOXELS)).astype(int)
    signal = voxels.signal[rows].astype(float)
    scaled = signal * voxels.s0[rows, None]
    weakest = np.linalg.eigh(scaled.T @ scaled)[1][:, : count // 2]
    noise = np.mean((signal @ weakest) ** 2, axis=1) + _MODEL_ERROR**2
    return float(np.sqrt(np.median(nmse[rows] * np.mean(signal**2, axis=1) / noise)))
