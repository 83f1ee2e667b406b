"""FODs of real rescans of one head, against each other and against its other scans.

Scans 1 and 2 are fitted apart, and their FODs are moved to the grid of scan 0, as in a fixel study.
The reference is MRtrix's fit of all the other scans together, so it shares no noise with them and
no assumption with our method.
"""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import pydra_fodl0
from study.brain.anatomy import unit
from study.mrtrix import Mrtrix, scratch
from study.records import OURS, Folders, Row, Scan

SS3T = "ss3t"

_TESTED = (1, 2)
_LOBES = 5


@dataclass(frozen=True)
class Rescans:
    """Both a source and its trial. The folder holds five or more of ``scanN.nii.gz``."""

    name: str

    def build(self, folders: Folders) -> dict[str, Scan]:
        """Makes the reference, which stays in the work folder."""
        self._head(folders)
        return {}

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """One row of `score_fits`."""
        head = self._head(folders)
        with scratch(np.eye(4)) as mrtrix:
            if method == OURS:
                paths = list(_fit_ours(head, mrtrix.folder))
            else:
                paths = [_fit_peer(head, method, index, mrtrix) for index in _TESTED]
            fits = [head.compared(*pair, mrtrix) for pair in zip(paths, _TESTED, strict=True)]
        reference = _load(head.work / "reference.nii")[head.white]
        yield score_fits(fits, reference, head.fixels(head.work / "fixels"))

    def _head(self, folders: Folders) -> "Head":
        return Head(folders.data / "rescans" / self.name, folders.work / "rescans" / self.name)


class Head:
    """The scans, aligned rigidly, with the reference FOD and its fixels in white matter."""

    def __init__(self, scans: Path, work: Path) -> None:
        self.scans, self.work = sorted(scans.glob("scan*.nii.gz")), work
        self._run = Mrtrix(work, np.eye(4)).run
        work.mkdir(parents=True, exist_ok=True)
        steps = {"wm.txt": self._align, "white.nii": self._pool, "fixels/afd.nii": self._fit}
        for made, step in steps.items():
            if not (work / made).exists():
                step()
        self.white = _load(work / "white.nii") > 0

    def tables(self, index: int) -> tuple[Path, Path]:
        """A scan's ``.bval`` and ``.bvec``."""
        stem = self.scans[index].with_suffix("")
        return stem.with_suffix(".bval"), stem.with_suffix(".bvec")

    def compared(self, fod: Path, index: int, mrtrix: Mrtrix) -> tuple[np.ndarray, np.ndarray]:
        """A scan's FOD and its `fixels`, in the reference's white matter."""
        moved = mrtrix.folder / "moved.nii"
        self._move(fod, index, moved, "-interp", "linear", "-reorient_fod", "yes")
        self._segment(moved, mrtrix.folder / "fixels")
        return _load(moved)[self.white][:, :45], self.fixels(mrtrix.folder / "fixels")

    def fixels(self, folder: Path) -> np.ndarray:
        """(voxels, 5, 3) the largest lobes, each as long as its integral."""
        index = np.asarray(nib.as_closest_canonical(nib.load(folder / "index.nii")).dataobj)
        count, first = index[self.white].astype(int).T
        directions, afd = (_load(folder / f"{name}.nii")[..., 0] for name in ("directions", "afd"))
        rows = np.minimum(first[:, None] + np.arange(_LOBES), len(afd) - 1)
        return (directions * afd)[rows] * (np.arange(_LOBES) < count[:, None])[..., None]

    def _align(self) -> None:
        for i, scan in enumerate(self.scans):
            table = "-fslgrad", *self.tables(i)[::-1]
            self._run("mrconvert", scan, f"dwi{i}.mif", *table, "-datatype", "float32")
            self._mask(f"dwi{i}.mif", self.work / f"mask{i}.nii")
            self._run("dwiextract", f"dwi{i}.mif", "weighted.mif", "-no_bzero")
            self._run("mrmath", "weighted.mif", "mean", f"mean{i}.nii", "-axis", 3)
            self._run(
                *("mrregister", f"mean{i}.nii", "mean0.nii", "-type", "rigid", "-rigid_scale", 1),
                *("-rigid_init_translation", "none", "-rigid", f"rigid{i}.txt"),
                *("-mask1", f"mask{i}.nii", "-mask2", "mask0.nii"),
            )
        responses = "wm.txt", "gm.txt", "csf.txt"
        self._run("dwi2response", "dhollander", "dwi1.mif", *responses, "-mask", "mask1.nii")

    def _mask(self, dwi: str, path: Path) -> None:
        """MRtrix's, with the holes filled that a bias field leaves in the middle of the brain."""
        self._run("dwi2mask", dwi, path)
        image = nib.as_closest_canonical(nib.load(path))
        in_plane = ndimage.generate_binary_structure(2, 1)[..., None] & (np.arange(3) == 1)
        filled = ndimage.binary_fill_holes(np.array(image.dataobj), in_plane)
        nib.save(nib.Nifti1Image(filled.astype("u1"), image.affine), path)

    def _move(self, image: object, index: int, moved: Path, *options: str) -> Path:
        rigid = "-linear", f"rigid{index}.txt", "-template", "mean0.nii"
        self._run("mrtransform", image, moved, *rigid, *options)
        return moved

    def _pool(self) -> None:
        """Join the untested scans at one gain. White matter has an FA over 0.25 in them."""
        work, scans, parts = self.work, range(len(self.scans)), []
        moved = work / "moved.nii"
        masks = [_load(self._move(f"mask{i}.nii", i, moved, "-interp", "nearest")) for i in scans]
        common = np.all(masks, axis=0)
        wanted = np.median(_load(work / "mean1.nii")[_load(work / "mask1.nii") > 0])
        for i in sorted(set(scans) - set(_TESTED)):
            options = "-interp", "sinc", "-reorient_fod", "no"
            series = self._move(f"dwi{i}.mif", i, work / "moved.mif", *options)
            level = np.median(_load(self._move(f"mean{i}.nii", i, moved))[common])
            parts.append(f"part{i}.mif")
            self._run("mrcalc", series, wanted / level, "-mult", parts[-1])
        self._run("mrcat", *parts, "pooled.mif", "-axis", 3)
        affine = nib.as_closest_canonical(nib.load(work / "mean0.nii")).affine
        nib.save(nib.Nifti1Image(common.astype("u1"), affine), work / "common.nii")
        self._run("dwi2tensor", "pooled.mif", "tensor.mif", "-mask", "common.nii")
        self._run("tensor2metric", "tensor.mif", "-fa", "fa.nii")
        white = ndimage.binary_erosion(common, iterations=2) & (_load(work / "fa.nii") > 0.25)
        nib.save(nib.Nifti1Image(white.astype("u1"), affine), work / "white.nii")

    def _fit(self) -> None:
        tissues = "wm.txt", "reference.nii", "csf.txt", "csf.mif"
        self._run("dwi2fod", "msmt_csd", "pooled.mif", *tissues, "-mask", "white.nii")
        self._segment("reference.nii", self.work / "fixels")

    def _segment(self, fod: object, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        options = "-afd", "afd.nii", "-nii", "-fmls_peak_value", 0.06
        self._run("fod2fixel", fod, folder, "-mask", "white.nii", *options)


def _load(path: Path) -> np.ndarray:
    return np.nan_to_num(nib.as_closest_canonical(nib.load(path)).get_fdata(dtype="f4"))


def _fit_ours(head: Head, folder: Path) -> Iterator[Path]:
    """With no mask, and the first scan's response."""
    response = None
    for index in _TESTED:
        image, path = nib.load(head.scans[index]), folder / f"fod{index}.nii"
        arrays = image.get_fdata(dtype="f4"), *map(np.loadtxt, head.tables(index))
        options = {"affine": image.affine, "frame": "fsl", "response": response, "threads": 1}
        result = pydra_fodl0.fit(*arrays, **options)
        response = response or result.response
        nib.save(nib.Nifti1Image(result.fod, image.affine), path)
        yield path


def _fit_peer(head: Head, peer: str, index: int, mrtrix: Mrtrix) -> Path:
    """The FOD stays in the head's folder. Both peers end with ``mtnormalise``."""
    work, kept = head.work, head.work / f"{peer}{index}.nii"
    if kept.exists():
        return kept
    dwi, mask = work / f"dwi{index}.mif", work / f"mask{index}.nii"
    if peer == SS3T:
        mrtrix.run("mrconvert", mask, "mask.nii", "-strides", head.scans[index])
        files = head.scans[index], *head.tables(index)
        nib.save(_ss3t(*files, mrtrix.folder / "mask.nii"), mrtrix.folder / "fod.nii")
        return shutil.move(mrtrix.folder / "fod.nii", kept)
    tissues = work / "wm.txt", "wm.mif", work / "csf.txt", "csf.mif"
    mrtrix.run("dwi2fod", "msmt_csd", dwi, *tissues, "-mask", mask)
    mrtrix.run("mtnormalise", "wm.mif", "fod.nii", "csf.mif", "fluid.mif", "-mask", mask)
    return shutil.move(mrtrix.folder / "fod.nii", kept)


def _ss3t(scan: Path, bval: Path, bvec: Path, mask: Path) -> nib.Nifti1Image:
    """White matter's FOD by single-shell three-tissue CSD, from the optional ``cs-dmri``."""
    import cs_dmri

    dwi = cs_dmri.DWI.from_files(scan, bval, bvec, mask=mask)
    return nib.Nifti1Image(np.float32(cs_dmri.ss3t_pipeline(dwi, n_threads=1).wm), dwi.affine)


def score_fits(
    fits: list[tuple[np.ndarray, np.ndarray]], reference: np.ndarray, wanted: np.ndarray
) -> Row:
    """Scores of two scans' (n, 45) FODs and (n, 5, 3) fixels, against the reference's.

    Only lobes of at least 0.3 of their voxel's largest count. Averaged over the two scans:
    ``correlation`` of the FODs, without their mean; ``angle``, the median error of the first
    fibre; ``further``, the percent of the other fibres found within 20 degrees; and ``false``, the
    percent of those found that lie over 25 degrees from any. Between the two scans: the
    correlation of each fixel's density, and of each voxel's total.
    """
    real, first = _major(wanted), np.linalg.norm(wanted, axis=-1).argmax(1)[:, None] == range(5)
    rows, sizes = [], []
    for fod, found in fits:
        angles, size = _nearest(found, wanted)
        rows.append({
            "correlation": np.sum(unit(fod[:, 1:]) * unit(reference[:, 1:]), axis=1).mean(),
            "angle": np.median(angles[real & first]),
            "further": 100 * np.mean(angles[real & ~first] < 20),
            "false": 100 * np.mean(_nearest(wanted, found)[0][_major(found)] > 25),
        })  # fmt: skip
        sizes.append((size * (angles < 45))[real])  # as fixelcorrespondence assigns them
    return {key: np.mean([row[key] for row in rows]) for key in rows[0]} | {
        "fixel_r": np.corrcoef(sizes)[0, 1],
        "total_r": np.corrcoef([fod[:, 0] for fod, _ in fits])[0, 1],
    }


def _nearest(found: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted lobe, the angle to the nearest one found, and that one's size."""
    cosines = abs(np.einsum("vwi,vfi->vwf", unit(wanted), unit(found)))
    sizes = np.take_along_axis(np.linalg.norm(found, axis=-1), cosines.argmax(-1), 1)
    return np.degrees(np.arccos(cosines.max(-1).clip(0, 1))), sizes


def _major(lobes: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(lobes, axis=-1)
    return (size > 0) & (size >= 0.3 * size.max(1, keepdims=True))
