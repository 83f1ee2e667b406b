"""The study's stored scans. Tables, tensors and regions come from MRtrix, not from our code."""

from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, spatial

from pydra_fodl0.evaluation.scores import count_peaks
from study.mrtrix import scratch
from study.records import ALL, Folders, Scan
from study.simulated import RESPONSE_VOXELS, groups_by_count
from study.subsets import even_halves, even_subset

FULL = "full"

_B0 = 50  # s/mm²
_SHELL_GAP = 80  # s/mm², as in MRtrix
_CROP_FA = 0.3  # a crop is scored above it
_TISSUE_VOXELS = 30  # for the grey-matter and CSF responses
_SOLID_DEPTH = 20.0  # mm: deeper voxels are brain, though a bias field makes dwi2mask drop them
_BONE = 0.25  # of the brain's median S0: unless they are darker than this
_VENTRICLE_DEPTH = 0.7  # of the greatest depth
_VENTRICLE_VOLUME = 2000.0  # mm³


@dataclass(frozen=True)
class Isbi:
    """The ISBI 2012 challenge's phantom."""

    snr: int

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        scan = read_scan(folders.data / "isbi2012" / f"dwi_15dir_snr{self.snr}")
        truth = np.load(folders.data / "isbi2012" / "ground_truth.npz")["dirs"]
        tissues = {"fibre": _highest(_tensors(scan)[0], scan.scored, RESPONSE_VOXELS)}
        groups = scan.groups | groups_by_count(count_peaks(truth))
        return {"scan": replace(scan, groups=groups, tissues=tissues, truth=truth)}


@dataclass(frozen=True)
class Subsampled:
    """The outer shell of a scan, in full and cut down evenly to each of `sizes` directions."""

    stem: str
    sizes: tuple[int, ...]

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        scan = read_with_regions(folders.data / self.stem)
        unweighted, *_, outer = shell_volumes(scan)
        chosen = {FULL: outer} | {
            f"{size} directions": outer[even_subset(scan.bvecs[outer], size)] for size in self.sizes
        }
        return {name: take_volumes(scan, [unweighted, kept]) for name, kept in chosen.items()}


def halves(scan: Scan) -> tuple[Scan, Scan]:
    """Split every shell into two evenly spread sets. A lone unweighted volume is in both."""
    unweighted, *shells = shell_volumes(scan)
    parts = [[unweighted[::2], unweighted[1::2] if len(unweighted) > 1 else unweighted]]
    for shell in shells:
        parts.append([shell[half] for half in even_halves(scan.bvecs[shell])])
    first, second = ([part[index] for part in parts] for index in (0, 1))
    return take_volumes(scan, first), take_volumes(scan, second)


def find_brain(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """MRtrix's mask with its deep holes filled, and each voxel's depth in it in mm."""
    with scratch(scan.affine) as mrtrix:
        mrtrix.run("dwi2mask", *mrtrix.write_series(scan.data, scan.bvals, scan.bvecs), "brain.nii")
        brain = mrtrix.read("brain.nii") > 0
    depth = _depth_in_hull(brain, nib.affines.voxel_sizes(scan.affine))
    s0 = scan.data[..., scan.bvals == 0].mean(axis=-1)
    return brain | (depth > _SOLID_DEPTH) & (s0 > _BONE * np.median(s0[brain])), depth


def brain_tissues(scan: Scan, brain: np.ndarray, depth: np.ndarray) -> dict[str, np.ndarray]:
    """Voxels for the peers' responses: those of highest FA, and the core of the ventricles."""
    spacing = nib.affines.voxel_sizes(scan.affine)
    inner = ndimage.binary_erosion(brain, iterations=2)
    with scratch(scan.affine) as mrtrix:
        fa, md, _ = mrtrix.tensors(mrtrix.write_series(scan.data, scan.bvals, scan.bvecs), inner)
    inner &= (fa < 1) & (md > 0)
    smooth = ndimage.gaussian_filter(md, 2 / spacing)  # so that noise does not pick the voxels
    count = round(_VENTRICLE_VOLUME / spacing.prod())
    deep = depth > _VENTRICLE_DEPTH * depth.max()
    ventricles = _highest(smooth, deep & (fa <= 0.4), count)
    core = ndimage.binary_erosion(inner, iterations=2)
    return {"fibre": _highest(fa, core, RESPONSE_VOXELS), "csf": ventricles}


def read_scan(stem: Path) -> Scan:
    """A scan in which every voxel with a signal is fitted and scored."""
    dwi, bvec, bval = (f"{stem}.{ending}" for ending in ("nii.gz", "bvec", "bval"))
    image = nib.Nifti1Image.from_filename(dwi)
    with scratch(image.affine) as mrtrix:
        text = mrtrix.run("mrinfo", dwi, "-fslgrad", bvec, bval, "-dwgrad")
    table = np.nan_to_num(np.loadtxt(text.splitlines()))
    bvals = np.where(table[:, 3] > _B0, table[:, 3].round(), 0)
    series = image.get_fdata(dtype=np.float32)
    mask = series[..., bvals == 0].min(axis=-1) > 0
    return Scan(series, bvals, table[:, :3], image.affine, {ALL: mask}, {}, mask)


def read_with_regions(stem: Path) -> Scan:
    """FiberCup is scored in its fibres, and a brain crop in its white matter."""
    scan = read_scan(stem)
    mask = scan.scored
    for path in filter(Path.exists, (stem.with_name("wm.nii.gz"), stem.with_name("mask.nii.gz"))):
        mask = mask & (nib.Nifti1Image.from_filename(path).get_fdata() > 0)
    fa, md, _ = _tensors(scan)
    if stem.parent.name == "fibercup":
        tissues = {"fibre": _highest(fa, mask, RESPONSE_VOXELS)}
        return replace(scan, groups={ALL: mask}, tissues=tissues, mask=mask)
    white = mask & (fa > _CROP_FA) & (fa < 1)
    tissues = {
        "fibre": _highest(fa, white, min(RESPONSE_VOXELS, white.sum() // 5)),
        "grey": _highest(-fa, mask & (md < 1.25 * np.median(md[white])), _TISSUE_VOXELS),
        "csf": _highest(md, mask, _TISSUE_VOXELS),
    }
    return replace(scan, groups={ALL: white}, tissues=tissues, mask=mask)


def _depth_in_hull(mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Millimetres under the surface of the mask's convex hull, negative outside it."""
    points = np.moveaxis(np.indices(mask.shape), 0, -1) * spacing
    faces = np.unique(spatial.ConvexHull(points[mask]).equations, axis=0).T
    return np.array(
        [[-(row @ faces[:3] + faces[3]).max(axis=1) for row in plane] for plane in points]
    )


def _tensors(scan: Scan) -> tuple[np.ndarray, ...]:
    with scratch(scan.affine) as mrtrix:
        return mrtrix.tensors(mrtrix.write_series(scan.data, scan.bvals, scan.bvecs), scan.scored)


def _highest(values: np.ndarray, region: np.ndarray, count: int) -> np.ndarray:
    return region & (values >= np.sort(values[region])[-count:][0])


def shell_volumes(scan: Scan) -> list[np.ndarray]:
    """The volumes of each shell in rising b, the unweighted ones first."""
    levels = np.unique(scan.bvals)
    shell_of = np.digitize(scan.bvals, levels[1:][np.diff(levels) > _SHELL_GAP])
    return [np.flatnonzero(shell_of == shell) for shell in np.unique(shell_of)]


def take_volumes(scan: Scan, parts: list[np.ndarray]) -> Scan:
    """The scan with only the listed volumes."""
    kept = np.concatenate(parts)
    return replace(scan, data=scan.data[..., kept], bvals=scan.bvals[kept], bvecs=scan.bvecs[kept])
