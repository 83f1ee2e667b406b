"""The paper's L2L2 baseline: constrained spherical deconvolution, through DIPY."""

import warnings
from functools import cache

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere
from dipy.direction import peak_directions
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from dipy.reconst.shm import convert_sh_descoteaux_tournier

from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.harmonics import sh_basis
from pydra_fodl0.model.peaks import THRESHOLDS
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.scheme import check_one_shell
from pydra_fodl0.model.signal.sphere import half_sphere

_LMAX = 8
_SEARCH_AXES = 2000  # about 3 degrees apart
_LEAST_MAXIMUM = 0.05  # of the largest: peak extraction applies the real threshold


@cache
def _search_sphere() -> HemiSphere:
    """One for all chunks and scans, as DIPY takes seconds to find its edges."""
    return HemiSphere(xyz=np.array(half_sphere(_SEARCH_AXES)))


class Deconvolution:
    """CSD of one shell at degree 8, which is super-resolved under 45 directions."""

    def __init__(self, dictionary: Dictionary) -> None:
        scheme, response = dictionary.scheme, dictionary.response
        check_one_shell(scheme, "the scan")
        axial, radial = response.diffusivities(scheme.shells[0])
        table = gradient_table(
            np.r_[0, scheme.bvals], bvecs=np.vstack([[0, 0, 0], scheme.directions]), b0_threshold=0
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of super-resolution, and of DIPY's own basis
            self._model = ConstrainedSphericalDeconvModel(
                table, (np.array([axial, radial, radial]), 1.0), sh_order_max=_LMAX
            )
        self._sphere = _search_sphere()
        self._basis = sh_basis(self._sphere.vertices, _LMAX)
        self._convolution = self._model.B_dwi @ self._model.R

    def fit(self, signal: np.ndarray) -> Coefficients:
        """Fit (n, m) S/S0. The entries are the FOD's maxima, which share its integral."""
        n = len(signal)
        legacy = np.array([self._model.fit(np.r_[1, row]).shm_coeff for row in signal])
        harmonics = convert_sh_descoteaux_tournier(legacy)
        total = np.maximum(np.sqrt(4 * np.pi) * harmonics[:, 0], 0)
        maxima = [self._maxima(*voxel) for voxel in zip(harmonics, total, strict=True)]
        weights = np.concatenate([shares for _, shares in maxima], dtype=np.float32)
        error = np.sum((signal - np.einsum("vc,mc->vm", legacy, self._convolution)) ** 2, axis=1)
        return Coefficients(
            counts=np.array([len(shares) for _, shares in maxima], np.int32),
            directions=np.concatenate([axes for axes, _ in maxima], dtype=np.float32),
            weights=weights,
            atoms=np.full(len(weights), -1, np.int32),
            cones=np.zeros_like(weights),
            csf=np.zeros(n, np.float32),
            grey=np.zeros(n, np.float32),
            total=total.astype(np.float32),
            nmse=(error / np.maximum(np.sum(signal**2, axis=1), 1e-12)).astype(np.float32),
            harmonics=harmonics.astype(np.float32),
        )

    def _maxima(self, harmonics: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray]:
        axes, heights, _ = peak_directions(
            self._basis @ harmonics,
            self._sphere,
            relative_peak_threshold=_LEAST_MAXIMUM,
            min_separation_angle=15,
        )
        kept = heights[heights >= THRESHOLDS["l2l2"] * heights.max(initial=0)]
        return axes.reshape(-1, 3), heights * total / max(kept.sum(), 1e-12)
