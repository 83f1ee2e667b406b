"""How much memory a node claims from Nipype's scheduler, from the size of its scan."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.io.read.table.folders import find_scan
from pydra_fodl0.io.store.formats import load_coefficients
from pydra_fodl0.io.store.voxels import load_scan, load_voxels
from pydra_fodl0.settings import DEFAULTS

try:
    from nipype.utils.ram_estimator import RamEstimator
except ImportError:  # before Nipype 1.11, a node's claim is fixed
    RamEstimator = object

PROCESS_GB = 0.5  # Python with the libraries and kernels, and arrays of a fixed size
_GRID_BYTES = 100  # for each voxel of the grid
_FITTED_BYTES = 400  # for each fitted voxel
_CHUNK_BYTES = 600  # for each voxel of a chunk, beside two copies of its signal


class ScanMemory(RamEstimator):
    """``MultiProc`` asks it once a node's inputs are known."""

    def __init__(self, interface: Any) -> None:
        super().__init__()
        self._interface = interface  # a MapNode's own inputs hold only what it maps over

    def __call__(self, inputs: Any) -> tuple[float, str]:
        given, size = self._interface.inputs.get_traitsfree() | inputs.get_traitsfree(), 0
        with suppress(InputError):  # the stage will say so
            size = array_bytes(given)
        return PROCESS_GB + size / 2**30, f"{PROCESS_GB} GB, and {size} bytes of arrays"


def array_bytes(given: dict[str, Any]) -> int:
    """A bound on the arrays that a stage with these inputs holds at once."""
    grid, fitted, volumes = _sizes(given)
    size = _GRID_BYTES * grid + _FITTED_BYTES * fitted
    if "lmax" in given or "summary" in given:  # the FOD, the exports and the report
        lmax = given.get("lmax", DEFAULTS.lmax)
        size += 4 * (lmax + 1) * (lmax + 2) // 2 * (grid + 2 * fitted)
    if chunk := given.get("chunk"):
        start, stop = chunk[0] if isinstance(chunk, list) else chunk  # a MapNode has them all
        size += (stop - start) * (_CHUNK_BYTES + 8 * volumes)
    return size


def _sizes(given: dict[str, Any]) -> tuple[int, int, int]:
    """The voxels of the grid, those that are fitted, and the volumes; 0 where not known."""
    if "voxels" in given:
        voxels = load_voxels(given["voxels"])
        return voxels.mask.size, len(voxels), len(voxels.scheme)
    if "scan" in given:
        return load_scan(given["scan"])[0].anatomy.size, 0, 0
    if "dwi" in given:
        return math.prod(open_image(find_scan(Path(given["dwi"]))).shape[:3]), 0, 0
    if parts := [given["coefficients"]] if "coefficients" in given else given.get("parts"):
        first = load_coefficients(parts[0])
        return first.mask.size, len(parts) * len(first.coefficients), 0
    return 0, 0, 0
