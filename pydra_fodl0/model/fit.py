"""The whole model in memory: the calibration, and then the reconstruction."""

from dataclasses import dataclass

import numpy as np

from pydra_fodl0.model.calibration.steps import Calibration
from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.peaks import Peaks, extract_peaks
from pydra_fodl0.model.reconstruct import reconstruct
from pydra_fodl0.model.refined.priors import Priors
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.settings import Settings


@dataclass(frozen=True, eq=False)
class VoxelFit:
    """What each step found. Voxels are indices into `Voxels`."""

    response: Response
    response_voxels: np.ndarray
    csf_voxels: np.ndarray
    dictionary: Dictionary
    sigma: np.ndarray | None
    """(n,) in the scan's units; None unless the method is ``refined``."""
    coefficients: Coefficients
    peaks: Peaks
    warnings: list[str]
    priors: Priors | None = None


def fit_voxels(
    voxels: Voxels,
    settings: Settings,
    *,
    response: Response | None = None,
    csf_region: np.ndarray | None = None,
    sigma: np.ndarray | None = None,
    threads: int = 1,
) -> VoxelFit:
    """Fit every voxel, estimating the response, CSF and the (n,) noise level unless given."""
    steps = Calibration(
        voxels, settings, threads, response=response, csf_region=csf_region, sigma=sigma
    )
    noise, priors = (steps.noise, steps.priors) if settings.method == "refined" else (None, None)
    coefficients = reconstruct(
        voxels, steps.dictionary, settings, noise=noise, priors=priors, threads=threads
    )
    return VoxelFit(
        response=steps.fibre[0],
        response_voxels=steps.fibre[1],
        csf_voxels=steps.csf[1],
        dictionary=steps.dictionary,
        sigma=noise.sigma if noise else None,
        priors=priors,
        coefficients=coefficients,
        peaks=extract_peaks(coefficients, settings.method, k=settings.k),
        warnings=steps.fibre[2] + steps.csf[2],
    )
