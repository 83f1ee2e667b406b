"""MRtrix's CSD and MSMT-CSD and DIPY's RUMBA-SD, with no peak threshold applied yet.

Each gets its responses from the scan's `tissues`, which in a simulation are the true ones.
"""

import numpy as np
from dipy.core.gradients import gradient_table, unique_bvals_tolerance
from dipy.core.sphere import HemiSphere
from dipy.data import default_sphere
from dipy.direction import peak_directions
from dipy.reconst.mcsd import response_from_mask_msmt
from dipy.reconst.rumba import RumbaSDModel

from study.mrtrix import Mrtrix, scratch
from study.records import Scan, Tree

PEERS = ("csd", "msmt", "rumba", "rumba-tv")
_PEAKS = 5
_B0 = 50
_LOBE = np.cos(np.radians(15))


def fit_peer(scan: Scan, peer: str, iterations: int = 600) -> Tree:
    """{variant: (scored voxels, 5, 3) peaks}. The first variant is the tool's default.

    `iterations` are RUMBA-SD's.
    """
    if peer.startswith("rumba"):
        return {f"{iterations} iterations": _rumba(scan, iterations, use_tv=peer == "rumba-tv")}
    with scratch(scan.affine) as mrtrix:
        load_series(scan, mrtrix, scan.scored)
        if peer == "msmt":
            return {" + ".join(deconvolve_msmt(scan, mrtrix)): _fod_peaks(scan, mrtrix)}
        peaks = {}
        # Lower degrees suit short or noisy scans, so a search may pick them.
        for lmax in (8, 6, 4) if scan.truth is not None else (8,):
            deconvolve_csd(scan, mrtrix, scan.bvals.max(), lmax)
            peaks[f"lmax {lmax}"] = _fod_peaks(scan, mrtrix)
        return peaks


def load_series(scan: Scan, mrtrix: Mrtrix, within: np.ndarray) -> None:
    """Write what the deconvolutions read, to fit the voxels `within`."""
    series = mrtrix.write_series(scan.data, scan.bvals, scan.bvecs)
    mrtrix.write("scored.nii", within)
    mrtrix.tensors(series, np.any(list(scan.tissues.values()), axis=0))
    mrtrix.run("mrconvert", *series, "dwi.mif")


def deconvolve_csd(scan: Scan, mrtrix: Mrtrix, b: float, lmax: int) -> None:
    """Write ``fibre.nii`` and its response ``fibre.txt``, from one shell."""
    shell = "-shells", round(b)
    response = _response(scan, mrtrix, "fibre", *shell, "-lmax", 8)
    options = *shell, "-lmax", lmax, "-mask", "scored.nii"
    mrtrix.run("dwi2fod", "csd", "dwi.mif", response, "fibre.nii", *options)


def deconvolve_msmt(scan: Scan, mrtrix: Mrtrix) -> list[str]:
    """Write an image and a response for each tissue, and return their names.

    There are as many as the scan has b-values for: CSF from one shell, grey matter from two.
    """
    shells = mrtrix.run("mrinfo", "dwi.mif", "-shell_bvalues").split()
    tissues = [name for name in ("fibre", "csf", "grey") if name in scan.tissues][: len(shells)]
    words = []
    for name in tissues:
        degrees = ",".join(["0"] + ["8" if name == "fibre" else "0"] * (len(shells) - 1))
        words += [_response(scan, mrtrix, name, "-lmax", degrees), f"{name}.nii"]
    mrtrix.run("dwi2fod", "msmt_csd", "dwi.mif", *words, "-mask", "scored.nii")
    return tissues


def _response(scan: Scan, mrtrix: Mrtrix, tissue: str, *options: object) -> str:
    voxels = mrtrix.write("voxels.nii", scan.tissues[tissue])
    mrtrix.run("amp2response", "dwi.mif", voxels, "axes.nii", f"{tissue}.txt", *options)
    return f"{tissue}.txt"


def _fod_peaks(scan: Scan, mrtrix: Mrtrix) -> np.ndarray:
    mrtrix.run("sh2peaks", "fibre.nii", "peaks.nii", "-num", _PEAKS, "-mask", "scored.nii")
    return mrtrix.read("peaks.nii")[scan.scored].reshape(-1, _PEAKS, 3)


def _rumba(scan: Scan, iterations: int, *, use_tv: bool) -> np.ndarray:
    """On one of each antipodal pair of DIPY's default 724 directions, which halves the time."""
    table = gradient_table(scan.bvals, bvecs=scan.bvecs, b0_threshold=_B0)
    fibre = scan.tissues["fibre"]
    masks = [fibre, *(scan.tissues.get(n, fibre) for n in ("grey", "csf"))]
    white, grey, csf = response_from_mask_msmt(table, scan.data, *masks)
    shells = len(unique_bvals_tolerance(scan.bvals)) - 1
    model = RumbaSDModel(
        table,
        wm_response=white[:, :3] if shells > 1 else white[0, :3],
        gm_response=grey[:, :3].mean() if "grey" in scan.tissues else None,
        csf_response=csf[0, :3].mean() if "csf" in scan.tissues else None,
        n_iter=iterations,
        voxelwise=False,
        use_tv=use_tv,
        sphere=default_sphere,
    )
    fit = model.fit(np.maximum(scan.data, 0), mask=scan.mask if use_tv else scan.scored)
    return np.array([_lobes(odf, default_sphere) for odf in fit.odf()[scan.scored]])


def _lobes(odf: np.ndarray, sphere: HemiSphere) -> np.ndarray:
    """The maxima, each moved off the grid to its lobe's centre. They share the fibre fraction."""
    axes, heights, _ = peak_directions(odf, sphere, relative_peak_threshold=0.05)
    cosines = axes[:_PEAKS] @ sphere.vertices.T
    centres = (np.sign(cosines) * (np.abs(cosines) > _LOBE) * odf) @ sphere.vertices
    lengths = odf.sum() * heights[:_PEAKS] / heights.sum()
    peaks = np.zeros((_PEAKS, 3), np.float32)
    peaks[: len(centres)] = centres * (lengths / np.linalg.norm(centres, axis=1))[:, None]
    return peaks
