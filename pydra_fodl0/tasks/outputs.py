"""Tasks that turn coefficients into the files that people use."""

from pathlib import Path
from typing import Any

from fileformats.application import Json
from fileformats.generic import Directory, File
from fileformats.medimage import NiftiGz

from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages import extras, outputs, summary
from pydra_fodl0.tasks.base import CODE_VERSION, define_task
from pydra_fodl0.tasks.environment import threads
from pydra_fodl0.tasks.files import Image, Npz, Store, image_types, path_of


def extract_peaks(coefficients: Npz, code_version: str = CODE_VERSION) -> Any:
    """Write the peaks, their count and, for the refined method, their uncertainty."""
    return outputs.write_peaks(Path(coefficients), Path.cwd(), threads=threads())


def write_fod(
    coefficients: Npz, lmax: int = DEFAULTS.lmax, code_version: str = CODE_VERSION
) -> Path:
    """Write the fibre orientation distribution in MRtrix's basis."""
    return outputs.write_fod(Path(coefficients), Path.cwd(), lmax=lmax, threads=threads())


def write_maps(
    coefficients: Npz, noise: Npz | None = None, code_version: str = CODE_VERSION
) -> Any:
    """Write the mask and the scalar maps."""
    return outputs.write_maps(
        Path(coefficients), Path.cwd(), noise=path_of(noise), threads=threads()
    )


def write_exports(
    voxels: Store,
    coefficients: Npz,
    response: Json,
    exports: tuple[str, ...],
    lmax: int = DEFAULTS.lmax,
    code_version: str = CODE_VERSION,
) -> list[Path]:
    """Write a folder for each of mrtrix, dipy and fsl that is asked for."""
    files = Path(voxels), Path(coefficients), Path(response)
    return extras.make_exports(*files, Path.cwd(), exports=exports, lmax=lmax, threads=threads())


def summarise(
    voxels: Store,
    fitted_response: Json,
    csf: Json,
    coefficients: Npz,
    count: NiftiGz,
    dwi: Image,
    noise: Npz | None = None,
    bval: File | None = None,
    bvec: File | None = None,
    grad: File | None = None,
    mask: Image | None = None,
    csf_mask: Image | None = None,
    response: File | None = None,
    sigma_map: Image | None = None,
    settings: Settings = DEFAULTS,
    warnings: tuple[str, ...] = (),
    code_version: str = CODE_VERSION,
) -> Path:
    """Write ``fit.json``. Of the user's files, from dwi on, only the names are recorded."""
    given = {"dwi": dwi, "bval": bval, "bvec": bvec, "grad": grad, "mask": mask}
    given |= {"csf_mask": csf_mask, "response": response, "sigma_map": sigma_map}
    return summary.write_summary(
        *(Path(voxels), Path(fitted_response), Path(csf), Path(coefficients), Path(count)),
        Path.cwd(),
        noise=path_of(noise),
        settings=settings,
        inputs={role: path_of(file) for role, file in given.items()},
        warnings=warnings,
    )


def write_report(
    voxels: Store,
    summary: Json,
    coefficients: Npz,
    dictionary: Npz,
    response_voxels: NiftiGz,
    csf_voxels: NiftiGz,
    noise: Npz | None = None,
    code_version: str = CODE_VERSION,
) -> Path:
    """Write the self-contained HTML page."""
    files = Path(voxels), Path(summary), Path(coefficients), Path(dictionary)
    marks = Path(response_voxels), Path(csf_voxels)
    return extras.make_report(*files, *marks, Path.cwd(), noise=path_of(noise))


_PEAKS = image_types("peaks", "count", "uncertainty")
_MAPS = image_types("mask", "csf", "sum", "nmse", "grey", "sigma")

ExtractPeaks = define_task(extract_peaks, "ExtractPeaks", _PEAKS)
WriteFod = define_task(write_fod, "WriteFod", {"fod": NiftiGz})
WriteMaps = define_task(write_maps, "WriteMaps", _MAPS)
WriteExports = define_task(write_exports, "WriteExports", {"exports": list[Directory]})
Summarise = define_task(summarise, "Summarise", {"summary": Json})
WriteReport = define_task(write_report, "WriteReport", {"report": File})
