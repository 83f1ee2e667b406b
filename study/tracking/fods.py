"""MRtrix's FODs, peaks and fixels, with responses from the scan's `tissues`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pydra_fodl0.evaluation.scores import drop_small_peaks
from study.mrtrix import scratch
from study.peers import deconvolve_csd, deconvolve_msmt, load_series
from study.records import Scan
from study.subsets import sample

RELATIVE_PEAK = 0.3

_NORMALISED = 1000  # voxels of all tissues, for mtnormalise


def peer_fod(scan: Scan, peer: str, within: np.ndarray, lmax: int = 8) -> np.ndarray:
    """(X, Y, Z, c) a peer's FOD in the voxels `within`. CSD takes the outer shell."""
    with scratch(scan.affine) as mrtrix:
        if peer == "denoised-csd":
            noisy, mask = mrtrix.write("noisy.nii", scan.data), mrtrix.write("mask.nii", within)
            mrtrix.run("dwidenoise", noisy, "clean.nii", "-mask", mask)
            clean = np.where(within[..., None], mrtrix.read("clean.nii"), scan.data)
            scan = replace(scan, data=clean)
        load_series(scan, mrtrix, within)
        if peer == "msmt":
            deconvolve_msmt(scan, mrtrix)
        else:
            deconvolve_csd(scan, mrtrix, scan.bvals.max(), lmax)
        return mrtrix.read("fibre.nii")


def fod_peaks(fod: np.ndarray, affine: np.ndarray, within: np.ndarray) -> np.ndarray:
    """(X, Y, Z, 3, 3) the peaks over 30% of their voxel's largest."""
    with scratch(affine) as mrtrix:
        mask = mrtrix.write("within.nii", within)
        mrtrix.run("sh2peaks", mrtrix.write("fod.nii", fod), "peaks.nii", "-mask", mask)
        peaks = mrtrix.read("peaks.nii").reshape(*within.shape, -1, 3)
    return drop_small_peaks(peaks, RELATIVE_PEAK)


def peer_densities(
    scans: Sequence[Scan], within: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """MRtrix's AFD in the voxels `within`, as `study.ours.densities` gives ours.

    MSMT-CSD with the first scan's responses, then ``mtnormalise`` and ``fod2fixel``.
    """
    first, found = scans[0], []
    assert first.mask is not None
    spread = sample(first.mask, _NORMALISED)
    with scratch(first.affine) as mrtrix:
        load_series(first, mrtrix, sample(within, 1))
        tissues = deconvolve_msmt(first, mrtrix)
        fitted = mrtrix.write("fitted.nii", within | spread)
        for index, scan in enumerate(scans):
            series = mrtrix.write_series(scan.data, scan.bvals, scan.bvecs)
            pairs = [f"{name}.{kind}" for name in tissues for kind in ("txt", "mif")]
            mrtrix.run("dwi2fod", "msmt_csd", *series, *pairs, "-mask", fitted)
            pairs = [f"{name}{end}" for name in tissues for end in (".mif", "_normal.nii")]
            mrtrix.run("mtnormalise", *pairs, "-mask", mrtrix.write("spread.nii", spread))
            mask = "-mask", mrtrix.write("within.nii", within)
            mrtrix.run("fod2fixel", "fibre_normal.nii", f"fixels{index}", "-afd", "afd.mif", *mask)
            mrtrix.run("fixel2peaks", f"fixels{index}/afd.mif", "afd.mif")
            mrtrix.run("mrconvert", "afd.mif", "afd.nii", "-strides", fitted)
            fixels = mrtrix.read("afd.nii").reshape(*within.shape, -1, 3)
            found.append((fixels, mrtrix.read("fibre_normal.nii")[..., 0]))
    return found
