"""The diffusivity of cerebrospinal fluid, from the ventricles."""

import numpy as np

from pydra_fodl0.findings import INFO, WARNING, Finding
from pydra_fodl0.model.signal.rician import rician_mean, variance_share
from pydra_fodl0.model.signal.selection import highest, interior
from pydra_fodl0.model.signal.tensor import fractional_anisotropy, mean_diffusivity
from pydra_fodl0.model.signal.voxels import Voxels

FREE_WATER = 3e-3
"""mm²/s, at body temperature."""

_MOST_VOXELS, _LEAST_VOXELS = 200, 5
_CONTRAST = 1.6  # CSF over tissue, in apparent diffusivity. The noise floor holds it near two.


def estimate_csf(
    voxels: Voxels, region: np.ndarray | None = None
) -> tuple[float, np.ndarray, list[str]]:
    """CSF's diffusivity in mm²/s, the voxels it came from, and any warnings.

    ``region`` is (n,) bool. Without it, the ventricles are sought.
    """
    diffusivity = mean_diffusivity(voxels.tensors)
    is_fluid = diffusivity > _CONTRAST * np.quantile(diffusivity, 0.25)
    chosen = (
        _find_ventricles(voxels, diffusivity, is_fluid)
        if region is None
        else np.flatnonzero(region)
    )
    if not len(chosen):
        warning = f"No CSF was found, so its diffusivity is taken as {FREE_WATER} mm²/s."
        return FREE_WATER, chosen, [Finding("no-csf", INFO, warning)]
    warnings: list[str] = []
    if np.mean(is_fluid[chosen]) < 0.5:
        warning = (
            "Most of the CSF mask diffuses no faster than tissue, so CSF fractions may be wrong. "
            "The mask should hold pure CSF, such as the middle of the lateral ventricles."
        )
        warnings.append(Finding("csf-mask-not-fluid", WARNING, warning))
    return _fit_diffusivity(voxels, chosen[:: 1 + len(chosen) // 5000]), chosen, warnings


def _find_ventricles(voxels: Voxels, diffusivity: np.ndarray, is_fluid: np.ndarray) -> np.ndarray:
    """The deep, bright, isotropic voxels whose signal falls fastest."""
    eligible = (
        interior(voxels, layers=12, keep=max(2000, len(voxels) / 4))
        & is_fluid
        & (voxels.lost <= np.median(voxels.lost))
        & (voxels.s0 > 0.7 * np.median(voxels.s0))
        & (fractional_anisotropy(voxels.tensors) < 0.35)
    )
    ranked = highest(diffusivity, np.flatnonzero(eligible), _MOST_VOXELS)
    if len(ranked) < _LEAST_VOXELS:
        return ranked[:0]
    purest = np.median(diffusivity[ranked[: 4 * _LEAST_VOXELS]])
    return np.sort(ranked[diffusivity[ranked] > 0.8 * purest])


def _fit_diffusivity(voxels: Voxels, chosen: np.ndarray) -> float:
    """Fit the lowest shell, telling signal from noise floor by its spread over directions.

    From about b = 1500, nothing of CSF is left above the floor. Any high diffusivity then
    fits, and free water's is returned.
    """
    scheme = voxels.scheme
    volumes = scheme.bvals <= max(np.sort(scheme.bvals)[:6][-1], 1.1 * scheme.shells[0])
    b = scheme.bvals[volumes]
    signal = voxels.signal[chosen][:, volumes].astype(float)
    mean = np.median(signal.mean(axis=1))
    if mean <= 0:
        return FREE_WATER
    trend = mean ** (b / b.mean())  # the volumes' b-values may differ
    spread = np.sqrt(np.mean(np.var(signal - trend, axis=1, ddof=1))) + 1e-9
    snr = np.geomspace(0.1, 1000, 400)
    means = rician_mean(snr, 1.0)
    found = np.interp(mean / spread, means / np.sqrt(variance_share(snr, 1.0)), snr)
    if found < 1.2:
        return max(FREE_WATER, float(-np.log(mean) / b.mean()))
    amplitude = mean * np.interp(found, snr, snr / means)
    return float(max(-np.log(amplitude) / b.mean(), 1e-5))
