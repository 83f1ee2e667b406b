"""Real scans with the regions that judge them, and measures that need no truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from pydra_fodl0.evaluation.scores import count_peaks, mean, score
from study import real
from study.mrtrix import scratch
from study.records import Scan
from study.subsets import even_subset
from study.tracking.streamlines import Field

WHITE, VENTRICLES = "white matter", "ventricles"

_SMOOTHING = 0.7  # voxels
_WHITE_FA, _WHITE_MD = 0.3, 1.1e-3
_GREY_FA, _GREY_MD = 0.15, (1.0, 1.3)  # the latter over white matter's
_FLUID_SHARE = 0.75  # of the way from white matter's diffusivity to that of the ventricles' core
_VENTRICLE_DEPTH = 0.5  # of the greatest depth


def read_brain(stem: Path) -> Scan:
    """A whole head. Its `mask` is MRtrix's, and its groups are `WHITE` and `VENTRICLES`.

    White matter has FA over 0.3 and MD under 0.0011 after smoothing, two voxels inside the mask.
    Grey matter, among the `tissues`, has FA under 0.15 and about the diffusivity of white matter.
    """
    scan = real.read_scan(stem)
    brain, depth = real.find_brain(scan)
    tissues = real.brain_tissues(scan, brain, depth)
    inner = ndimage.binary_erosion(brain, iterations=2)
    smooth = ndimage.gaussian_filter(scan.data, (*[_SMOOTHING] * 3, 0))
    with scratch(scan.affine) as mrtrix:
        fa, md, _ = mrtrix.tensors(mrtrix.write_series(smooth, scan.bvals, scan.bvecs), inner)
    white = inner & (fa > _WHITE_FA) & (md > 0) & (md < _WHITE_MD)
    low, high = np.median(md[white]), np.median(md[tissues["csf"]])
    fluid = (md > low + _FLUID_SHARE * (high - low)) & (depth > _VENTRICLE_DEPTH * depth.max())
    ventricles = ndimage.binary_propagation(tissues["csf"] & fluid, mask=fluid)
    tissues["grey"] = inner & (fa < _GREY_FA) & (md > _GREY_MD[0] * low) & (md < _GREY_MD[1] * low)
    groups = {WHITE: white & ~ventricles, VENTRICLES: ventricles}
    return replace(scan, groups=groups, tissues=tissues, mask=brain)


def read_crop(stem: Path) -> Scan:
    """FiberCup or a part of a brain. Its one group is `WHITE`."""
    scan = real.read_with_regions(stem)
    return replace(scan, groups={WHITE: scan.scored})


def brain_field(scan: Scan) -> Field:
    """Seeds in white matter, and the brain as the mask."""
    assert scan.mask is not None
    return Field(scan.affine, scan.groups[WHITE], scan.mask)


def cut_down(scan: Scan, share: float) -> Scan:
    """The scan with an evenly spread share of each shell."""
    unweighted, *shells = real.shell_volumes(scan)
    kept = [shell[even_subset(scan.bvecs[shell], round(share * len(shell)))] for shell in shells]
    return real.take_volumes(scan, [unweighted, *kept])


def agreement(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Compare the (n, p, 3) peaks of two halves of a scan.

    ``same``: percent of voxels with fibres, as many in both and each within 20 degrees.
    ``angle``: mean degrees between matched fibres. ``crossings``: percent with two or more.
    """
    scores = score(first, second)
    return {
        "same": scores.success * scores.voxels / len(first),
        "angle": scores.angular_error,
        "crossings": 100 * mean(np.append(count_peaks(first), count_peaks(second)) > 1),
    }
