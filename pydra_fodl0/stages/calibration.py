"""What is learnt from the whole scan before any voxel is reconstructed."""

from pathlib import Path

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import as_record
from pydra_fodl0.io.images import write_voxels
from pydra_fodl0.io.read.response import read_response
from pydra_fodl0.io.read.scan import read_on_grid
from pydra_fodl0.io.store import formats, versioned
from pydra_fodl0.io.store.priors import load_noise, save_noise, save_priors
from pydra_fodl0.io.store.voxels import load_notes
from pydra_fodl0.model.calibration.steps import Calibration
from pydra_fodl0.model.signal.dictionary import build_dictionary
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages.shared import load_voxels


def fit_response(
    voxels: Path,
    folder: Path,
    *,
    response: Path | None = None,
    method: str = DEFAULTS.method,
    noise_kind: str = DEFAULTS.noise_kind,
    threads: int = 1,
) -> tuple[Path, Path]:
    """Estimate the single-fibre response and all that scales density, or check a given one."""
    loaded, settings = load_voxels(voxels), Settings(method=method, noise_kind=noise_kind)
    given, doubts = _read_given_response(response, loaded, settings) if response else (None, [])
    try:
        fitted, chosen, warnings = Calibration(loaded, settings, threads, response=given).fibre
    except InputError as error:
        raise InputError(f"{load_notes(voxels)['scan']}: {error}") from None
    return (
        formats.save_response(folder / "response.json", fitted, doubts + warnings),
        _mark(folder / "response_voxels.nii.gz", chosen, loaded, voxels),
    )


def fit_csf(voxels: Path, folder: Path, *, csf_mask: Path | None = None) -> tuple[Path, Path]:
    """Fit the diffusivity of CSF in the ventricles, or in the given mask."""
    loaded = load_voxels(voxels)
    region, warnings = read_on_grid(csf_mask, loaded, "mask") if csf_mask else (None, [])
    diffusivity, chosen, doubts = Calibration(loaded, csf_region=region).csf
    stored = {"diffusivity": diffusivity, **as_record(warnings + doubts)}
    return (
        versioned.save_document(folder / "csf.json", "csf", stored),
        _mark(folder / "csf_voxels.nii.gz", chosen, loaded, voxels),
    )


def make_dictionary(
    voxels: Path,
    fitted_response: Path,
    csf_diffusivity: Path,
    folder: Path,
    *,
    directions: int = DEFAULTS.directions,
) -> Path:
    """Build the atoms for the scan's gradient table: one for each direction, and CSF."""
    dictionary = build_dictionary(
        load_voxels(voxels).scheme,
        formats.load_response(fitted_response),
        versioned.load_document(csf_diffusivity, "csf")["diffusivity"],
        directions,
    )
    return formats.save_dictionary(folder / "dictionary.npz", dictionary)


def fit_noise(
    voxels: Path,
    dictionary: Path,
    folder: Path,
    *,
    sigma: float | None = None,
    sigma_map: Path | None = None,
    noise_kind: str = DEFAULTS.noise_kind,
    threads: int = 1,
) -> Path:
    """Estimate the noise floor, and each voxel's noise level unless a number or map gives it."""
    if sigma is not None and sigma_map is not None:
        raise InputError(f"Both sigma ({sigma}) and a map ({sigma_map}) were given. Pass one.")
    loaded = load_voxels(voxels)
    levels, warnings = None, list[str]()
    if sigma_map is not None:
        levels, warnings = read_on_grid(sigma_map, loaded, "map")
    elif sigma is not None:
        levels = np.full(len(loaded), sigma)
    atoms = formats.load_dictionary(dictionary, loaded.scheme)
    settings = Settings(noise_kind=noise_kind)
    noise = Calibration(loaded, settings, threads, sigma=levels, dictionary=atoms).noise
    return save_noise(folder / "noise.npz", noise, warnings)


def fit_priors(
    voxels: Path, dictionary: Path, noise: Path, folder: Path, *, threads: int = 1
) -> Path:
    """Learn the bias field and what neighbours share, and the tissue if the response lacks it."""
    loaded = load_voxels(voxels)
    atoms = formats.load_dictionary(dictionary, loaded.scheme)
    measured = load_noise(noise, len(loaded))
    steps = Calibration(loaded, threads=threads, dictionary=atoms, noise=measured)
    return save_priors(folder / "grey.json", steps.priors)


def is_json_response(path: Path) -> bool:
    """Our JSON and MRtrix's text are told apart by content: either may have been renamed."""
    with versioned.reading(path, "response"), path.open("rb") as file:
        return b"{" in file.read(8)


def _read_given_response(
    path: Path, voxels: Voxels, settings: Settings
) -> tuple[Response, list[str]]:
    if is_json_response(path):
        return formats.load_response(path), []
    return read_response(path, voxels.scheme, lambda: Calibration(voxels, settings).fibre[0])


def _mark(path: Path, chosen: np.ndarray, voxels: Voxels, store: Path) -> Path:
    marks = np.zeros(len(voxels), np.uint8)
    marks[chosen] = 1
    write_voxels(path, marks, voxels.mask, voxels.affine, space=load_notes(store)["sform_code"])
    return path
