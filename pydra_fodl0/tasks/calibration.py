"""Tasks that learn from the whole scan before any voxel is reconstructed."""

from pathlib import Path

from fileformats.application import Json
from fileformats.generic import File
from fileformats.medimage import NiftiGz

from pydra_fodl0.settings import DEFAULTS
from pydra_fodl0.stages import calibration as stages
from pydra_fodl0.tasks.base import CODE_VERSION, define_task
from pydra_fodl0.tasks.environment import threads
from pydra_fodl0.tasks.files import Image, Npz, Store, path_of


def estimate_response(
    voxels: Store, response: File | None = None, code_version: str = CODE_VERSION
) -> tuple[Path, Path]:
    """Fit the single-fibre response to the voxels of highest FA, or check a given one."""
    return stages.fit_response(Path(voxels), Path.cwd(), response=path_of(response))


def fit_csf(
    voxels: Store, csf_mask: Image | None = None, code_version: str = CODE_VERSION
) -> tuple[Path, Path]:
    """Fit the diffusivity of CSF in the ventricles, or in the given mask."""
    return stages.fit_csf(Path(voxels), Path.cwd(), csf_mask=path_of(csf_mask))


def build_dictionary(
    voxels: Store,
    response: Json,
    csf: Json,
    directions: int = DEFAULTS.directions,
    code_version: str = CODE_VERSION,
) -> Path:
    """Build the atoms for the scan's gradient table: one for each direction, and CSF."""
    return stages.make_dictionary(
        Path(voxels), Path(response), Path(csf), Path.cwd(), directions=directions
    )


def estimate_noise(
    voxels: Store,
    dictionary: Npz,
    sigma: float | None = DEFAULTS.sigma,
    sigma_map: Image | None = None,
    code_version: str = CODE_VERSION,
) -> Path:
    """Estimate each voxel's noise level, or take it from a number or a map."""
    return stages.fit_noise(
        Path(voxels),
        Path(dictionary),
        Path.cwd(),
        sigma=sigma,
        sigma_map=path_of(sigma_map),
        threads=threads(),
    )


def estimate_grey(
    voxels: Store, dictionary: Npz, noise: Npz, code_version: str = CODE_VERSION
) -> Path:
    """Estimate the diffusivity of grey matter in each shell."""
    return stages.fit_grey(Path(voxels), Path(dictionary), Path(noise), Path.cwd())


EstimateResponse = define_task(
    estimate_response, "EstimateResponse", {"response": Json, "response_voxels": NiftiGz}
)
FitCsf = define_task(fit_csf, "FitCsf", {"csf": Json, "csf_voxels": NiftiGz})
BuildDictionary = define_task(build_dictionary, "BuildDictionary", {"dictionary": Npz})
EstimateNoise = define_task(estimate_noise, "EstimateNoise", {"noise": Npz})
EstimateGrey = define_task(estimate_grey, "EstimateGrey", {"grey": Json})
