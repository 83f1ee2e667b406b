"""Lesions planted in real brains, and the density read in them and beside them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from study.real import shell_volumes
from study.records import Folders, Row, Scan
from study.subsets import sample, scatter_spots
from study.tracking.brains import WHITE
from study.trials.density import densities

SPOTS, INFARCT, OEDEMA = "spots", "infarct", "oedema"
RIGHT = {SPOTS: 0.5, INFARCT: 1.0, OEDEMA: 1.0}
"""The density that should be read, over the brain's own: in the spots, and beside the others."""

_SPOT_RADIUS, _SPOTS_APART, _GREY_REACH = 5.0, 20.0, 15.0  # mm
_CENTRE, _RADIUS, _BESIDE = (-30, 0, 10), 32.0, (38.0, 50.0)  # mm, from the brain's centre
_WATER, _WATER_BRIGHTNESS = 0.4, 2.5  # in oedema: of the volume, and over the tissue's at b=0
_VOXELS = 600  # scored beside a large lesion


@dataclass(frozen=True)
class Injuries:
    """The density of a changed copy of a brain over the brain's own, with one response."""

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """A row for each of `RIGHT`."""
        scan = scans["scan"]
        planted = {SPOTS: plant_spots(scan), **plant_large(scan)}
        within = np.any([at for _, at in planted.values()], axis=0)
        copies = [replace(scan, data=data) for data, _ in planted.values()]
        before, *changed = (
            np.linalg.norm(fixels, axis=-1).sum(axis=-1)
            for fixels, _ in densities([scan, *copies], method, within)
        )
        for (name, (_, at)), after in zip(planted.items(), changed, strict=True):
            yield {"group": name, "ratio": after[at].sum() / before[at].sum(), "voxels": at.sum()}


def plant_spots(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The series with spots of white matter mixed half and half with grey matter, and the spots.

    Grey matter's signal is each shell's mean over the scan's own grey matter nearby, so that it
    has the local gain and no direction.
    """
    sizes, white = nib.affines.voxel_sizes(scan.affine), scan.groups[WHITE]
    rng, voxel = np.random.default_rng(0), sizes.prod() ** (1 / 3)
    distance, _ = scatter_spots(ndimage.binary_erosion(white), 30, _SPOTS_APART / voxel, rng)
    spots, data = white & (distance * voxel <= _SPOT_RADIUS), scan.data.copy()

    def nearby(values: np.ndarray | float) -> np.ndarray:
        return ndimage.gaussian_filter(scan.tissues["grey"] * values, _GREY_REACH / sizes)[spots]

    grey = np.zeros_like(data[spots])
    for shell in shell_volumes(scan):
        grey[:, shell] = (nearby(scan.data[..., shell].mean(axis=-1)) / nearby(1.0))[:, None]
    data[spots] = (data[spots] + grey) / 2
    return data, spots


def plant_large(scan: Scan) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A ball of 137 mL in the left hemisphere, each with the white matter 6 to 18 mm outside it.

    An acute infarct has 0.6 of the diffusivity and 1.3 times the b=0 signal. In oedema, bright
    free water takes 0.4 of the volume.
    """
    assert scan.mask is not None
    world = nib.affines.apply_affine(scan.affine, np.moveaxis(np.indices(scan.mask.shape), 0, -1))
    world -= world[scan.mask].mean(axis=0)
    distance = np.linalg.norm(world - _CENTRE, axis=-1)
    lesion = scan.mask & (distance < _RADIUS)
    beside = (distance > _BESIDE[0]) & (distance < _BESIDE[1]) & (world[..., 0] < 0)
    signal = np.maximum(scan.data[lesion], 1)
    s0 = signal[:, scan.bvals == 0].mean(axis=1, keepdims=True)
    water = _WATER_BRIGHTNESS * np.median(s0[scan.groups[WHITE][lesion]])
    changes = {
        INFARCT: 1.3 * s0 * (signal / s0) ** 0.6,
        OEDEMA: (1 - _WATER) * signal + _WATER * water * np.exp(-3e-3 * scan.bvals),
    }
    planted = {}
    for name, rows in changes.items():
        planted[name] = scan.data.copy(), sample(beside & scan.groups[WHITE], _VOXELS)
        planted[name][0][lesion] = rows
    return planted
