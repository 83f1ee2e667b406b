"""Sparse coefficients to images on the scan's grid."""

from pathlib import Path

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.images import write_voxels
from pydra_fodl0.io.names import IMAGES, Solution
from pydra_fodl0.io.store.formats import Reconstruction
from pydra_fodl0.io.store.priors import load_noise
from pydra_fodl0.model.compute.threads import map_items
from pydra_fodl0.model.harmonics import fod_harmonics
from pydra_fodl0.settings import DEFAULTS, METHODS
from pydra_fodl0.stages.shared import load_coefficients, load_voxels

# From the name of each output to that of its image.
PEAKS = {i.product or name: name for name, i in IMAGES.items() if i.values and i.of_peaks}
MAPS = {i.product or name: name for name, i in IMAGES.items() if i.values and not i.of_peaks}


def write_peaks(coefficients: Path, folder: Path, *, threads: int = 1) -> list[Path | None]:
    """Write the peaks, their count, and what else the method knows of each."""
    saved = load_coefficients(coefficients)
    return _write_all(folder, PEAKS, solution_of(saved), saved, threads)


def write_fod(
    coefficients: Path,
    folder: Path,
    *,
    lmax: int = DEFAULTS.lmax,
    fod_units: str = DEFAULTS.fod_units,
    threads: int = 1,
) -> Path:
    """Write the fibre orientation distribution, in MRtrix's basis."""
    saved = load_coefficients(coefficients)
    fod = fod_harmonics(saved.coefficients, lmax, fod_units, threads)
    return _write(folder, "fod", fod, saved, threads)


def write_maps(
    coefficients: Path,
    folder: Path,
    *,
    noise: Path | None = None,
    voxels: Path | None = None,
    threads: int = 1,
) -> list[Path | None]:
    """Write the mask and the scalar maps. Those made from noise or voxels need that input."""
    saved = load_coefficients(coefficients)
    return _write_all(folder, MAPS, solution_of(saved, noise, voxels, threads), saved, threads)


def solution_of(
    saved: Reconstruction, noise: Path | None = None, voxels: Path | None = None, threads: int = 1
) -> Solution:
    """The coefficients, with the noise and the voxels that they were fitted to, if given."""
    loaded = load_voxels(voxels) if voxels else None
    if loaded is not None and not np.array_equal(loaded.mask, saved.mask):
        raise InputError(
            f"The coefficients cover other voxels ({len(saved.coefficients)}) than {voxels} "
            f"({len(loaded)}). Pass those of the same scan and mask, with all chunks merged."
        )
    levels = load_noise(noise, len(saved.coefficients)).sigma if noise else None
    return Solution(saved.coefficients, rule_of(saved), saved.k, levels, loaded, threads)


def rule_of(saved: Reconstruction) -> str:
    """The method by whose rules the coefficients are read. A user's own are read as ``l2l0``."""
    return saved.method if saved.method in METHODS else "l2l0"


def _write_all(
    folder: Path, images: dict[str, str], solution: Solution, saved: Reconstruction, threads: int
) -> list[Path | None]:
    found = {name: IMAGES[name].compute(solution) for name in images.values()}

    def write(name: str) -> Path | None:  # most are too small to share among threads
        return None if (values := found[name]) is None else _write(folder, name, values, saved, 1)

    return map_items(write, found, threads)


def _write(
    folder: Path, name: str, values: np.ndarray, saved: Reconstruction, threads: int
) -> Path:
    path = folder / f"{name}.nii.gz"
    volumes = values.reshape(len(values), -1) if values.ndim > 2 else values
    write_voxels(path, volumes, saved.mask, saved.affine, space=saved.space, threads=threads)
    return path
