"""Peaks and harmonics as DIPY's trackers assume them: in the voxel frame and its default basis.

A PAM5 file holds float64 arrays over the whole grid. It is written a slice at a time, because
DIPY's ``save_pam`` needs all of them in memory: 2 GB for a scan of the HCP's size.
"""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from dipy.data import default_sphere
from dipy.reconst.shm import convert_sh_descoteaux_tournier, order_from_ncoef
from scipy.spatial import KDTree

from pydra_fodl0.io.export.source import Source
from pydra_fodl0.io.read.gradients import frame_axes
from pydra_fodl0.model.harmonics import sh_basis
from pydra_fodl0.model.peaks import Peaks
from pydra_fodl0.model.signal.voxels import scatter
from pydra_fodl0.settings import Settings

# Trackers follow indices into a sphere, and eudx_tracking takes this one whatever the file holds.
_VERTICES = default_sphere.vertices
_AXES = KDTree(np.vstack([_VERTICES, -_VERTICES]))
_EUDX_DEFAULTS = {"total_weight": [0.5], "ang_thr": [60.0]}
_UNLIKE_PEAKS = (28, 91, 190)  # coefficients up to degrees 6, 12 and 18
_NEGLIGIBLE = 1e-20


def file_names(settings: Settings) -> list[str]:
    return ["peaks.pam5", "peaks.nii.gz", "sh.nii.gz", "sh_scilpy.nii.gz"]


def write(folder: Path, source: Source) -> None:
    mask, affine = source.saved.mask, source.saved.affine
    assert source.fod is not None
    harmonics = source.fod @ _basis_change(affine, source.fod.shape[1])
    axes = frame_axes(affine, "voxel").astype(np.float32)
    source.write(folder / "peaks.nii.gz", (source.peaks.vectors @ axes).reshape(len(harmonics), -1))
    source.write(folder / "sh.nii.gz", harmonics)
    _write_padded(folder / "sh_scilpy.nii.gz", source, harmonics)
    _write_pam(folder / "peaks.pam5", mask, affine, source.peaks, harmonics)


def caveats(source: Source, settings: Settings) -> list[str]:
    return []


def _write_padded(path: Path, source: Source, harmonics: np.ndarray) -> None:
    """The same FOD, in a form that scilpy cannot take for peaks.

    It guesses peaks from a count of volumes that 3 divides, unless the FOD is blunt, and from
    exact zeros. So pad to another count, with numbers too small to matter.
    """
    count = next(n for n in _UNLIKE_PEAKS if n >= harmonics.shape[1])
    padded = np.pad(harmonics, [(0, 0), (0, count - harmonics.shape[1])])
    padded[(padded == 0) & harmonics.any(axis=1, keepdims=True)] = _NEGLIGIBLE
    source.write(path, padded)


def _write_pam(
    path: Path, mask: np.ndarray, affine: np.ndarray, peaks: Peaks, harmonics: np.ndarray
) -> None:
    """Write the peaks, and harmonics that are in DIPY's basis, for its ``load_pam``."""
    axes = frame_axes(affine, "voxel")
    with h5py.File(path, "w") as file:
        file.attrs["version"] = "0.0.1"
        group = file.create_group("pam")
        group.update(_EUDX_DEFAULTS, affine=affine, sphere_vertices=_VERTICES)
        group["B"] = _default_basis(harmonics.shape[1]).T
        for z, rows in _slices(mask):
            inside = mask[:, :, z]
            directions, fractions = peaks.directions[rows] @ axes, peaks.fractions[rows]
            fields = {
                "peak_dirs": directions,
                "peak_values": fractions,
                "qa": fractions,
                "shm_coeff": harmonics[rows],
                "gfa": _anisotropy(harmonics[rows]),
            }
            for name, values in fields.items():
                _store(group, name, scatter(values.astype(float), inside), z, mask.shape)
            indices = _nearest_vertices(scatter(directions, inside))
            _store(group, "peak_indices", indices, z, mask.shape)


def _slices(mask: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Each slice along the third axis, and the rows of its voxels."""
    offsets = np.concatenate([[0], np.cumsum(mask.sum(axis=(0, 1)))])
    for z in range(mask.shape[2]):
        yield slice(z, z + 1), slice(offsets[z], offsets[z + 1])


def _store(group: h5py.Group, name: str, values: np.ndarray, z: slice, grid: tuple) -> None:
    shape = grid + values.shape[3:]
    dataset = group.require_dataset(
        name, shape, values.dtype, chunks=values.shape, compression="lzf"
    )
    dataset[:, :, z] = values


def _nearest_vertices(directions: np.ndarray) -> np.ndarray:
    """(..., 3) to the (...) index of the nearest axis of the sphere, or -1 for a zero vector."""
    present = directions.any(axis=-1)
    indices = np.full(present.shape, -1, np.int32)
    indices[present] = _AXES.query(directions[present])[1] % len(_VERTICES)
    return indices


def _default_basis(count: int) -> np.ndarray:
    """(vertices, count) DIPY's legacy ``descoteaux07`` basis: MRtrix's in another order."""
    return convert_sh_descoteaux_tournier(sh_basis(_VERTICES, order_from_ncoef(count)))


def _basis_change(affine: np.ndarray, count: int) -> np.ndarray:
    """(count, count) from our coefficients to DIPY's. Exact: turning keeps each degree's span."""
    in_world = _VERTICES @ frame_axes(affine, "voxel").T
    amplitudes = sh_basis(in_world, order_from_ncoef(count))
    return np.linalg.lstsq(_default_basis(count), amplitudes, rcond=None)[0].T.astype(np.float32)


def _anisotropy(fod: np.ndarray) -> np.ndarray:
    """(n,) generalised FA: the FOD's standard deviation over its root mean square."""
    power = np.square(fod, dtype=float)
    return np.sqrt(power[:, 1:].sum(axis=1) / np.maximum(power.sum(axis=1), 1e-300))
