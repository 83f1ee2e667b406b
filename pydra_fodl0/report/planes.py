"""Axial, coronal and sagittal slices of a grid stored in any order.

Slices follow the voxels, so nothing is interpolated: each is the voxel plane nearest to its
anatomical plane. The subject's right, or front, is on the right of the screen.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from pydra_fodl0.model.signal.voxels import scatter

SAGITTAL, CORONAL, AXIAL = range(3)  # each plane's normal among the axes of a RAS grid
_NAMES = ("sagittal", "coronal", "axial")
_ENDS = ("LR", "PA", "IS")
_MARGIN = 2  # voxels shown around the mask


@dataclass(frozen=True, eq=False)
class Plane:
    """One slice. Its arrays are (across, up): rightwards, then upwards on the screen."""

    normal: int
    rows: np.ndarray
    """Each voxel's index among the fitted ones, or -1."""
    anatomy: np.ndarray
    edges: np.ndarray
    """(3, 2) world steps of one voxel across and of one voxel up."""
    caption: str

    @property
    def labels(self) -> str:
        """The anatomical directions at the left, right, bottom and top."""
        return "".join(_ENDS[axis] for axis in range(3) if axis != self.normal)

    @property
    def screen(self) -> np.ndarray:
        """(3, 2) the screen's right and up as orthonormal world vectors."""
        basis, triangle = np.linalg.qr(self.edges)
        return basis * np.sign(np.diag(triangle))

    @property
    def steps(self) -> np.ndarray:
        """(2, 2) from voxels (across, up) to millimetres on the screen (right, up)."""
        return self.screen.T @ self.edges

    def show(self, values: np.ndarray) -> np.ndarray:
        """(n, ...) values of the fitted voxels, laid out on the slice; zero elsewhere."""
        return _lay_out(values, self.rows)

    def crop(self, window: tuple[slice, slice]) -> "Plane":
        return Plane(self.normal, self.rows[window], self.anatomy[window], self.edges, self.caption)


class Grid:
    """The box around a mask, with its axes reordered to run right, forwards and up.

    The box also takes in the voxels marked in `beside`.
    """

    def __init__(
        self,
        mask: np.ndarray,
        anatomy: np.ndarray,
        affine: np.ndarray,
        beside: np.ndarray | bool = False,
    ) -> None:
        self._order = io_orientation(affine)
        self.edges = (affine @ inv_ornt_aff(self._order, mask.shape))[:3, :3]
        numbered = scatter(np.arange(1, np.count_nonzero(mask) + 1, dtype=np.int32), mask) - 1
        rows = apply_orientation(numbered, self._order)
        self._shape = rows.shape
        shown = apply_orientation(mask | beside, self._order)
        self._box = tuple(_extent(profile(shown, axis)) for axis in range(3))
        self.rows = rows[self._box]
        self.anatomy = apply_orientation(anatomy, self._order)[self._box]

    @property
    def tilt(self) -> float:
        """The largest angle, in degrees, between an axis of the grid and its world axis."""
        cosines = np.diag(self.edges) / np.linalg.norm(self.edges, axis=0)
        return float(np.degrees(np.arccos(np.clip(cosines.min(), -1, 1))))

    def volume(self, values: np.ndarray) -> np.ndarray:
        """(n, ...) values of the fitted voxels, laid out in the box; zero elsewhere."""
        return _lay_out(values, self.rows)

    def plane(self, normal: int, index: int) -> Plane:
        """The slice at an index of the box."""
        cut = (slice(None),) * normal + (index,)
        edges = np.delete(self.edges, normal, axis=1)
        return Plane(normal, self.rows[cut], self.anatomy[cut], edges, self.caption(normal, index))

    def caption(self, normal: int, index: int) -> str:
        """The name of the slice at an index of the box, with its index in the stored image."""
        stored_axis = int(np.flatnonzero(self._order[:, 0] == normal)[0])
        stored = index + self._box[normal].start
        if self._order[stored_axis, 1] < 0:
            stored = self._shape[normal] - 1 - stored
        return f"{_NAMES[normal]}, {'ijk'[stored_axis]} = {stored}"

    def locate(self, stored_axis: int) -> tuple[int, np.ndarray]:
        """An axis of the stored image in the box, and the nearest index for each of its slices."""
        normal, sense = map(int, self._order[stored_axis])
        indices = np.arange(self._shape[normal])[::sense] - self._box[normal].start
        return normal, np.clip(indices, 0, self.rows.shape[normal] - 1)

    def quantile(self, normal: int, share: float) -> int:
        """The index of the slice below which a share of the fitted voxels lies."""
        below = np.cumsum(profile(self.rows >= 0, normal))
        return int(np.searchsorted(below, share * below[-1]))

    def richest(self, normal: int, volume: np.ndarray) -> Plane:
        """The slice with the largest sum of a volume; of equals, the one with the most voxels."""
        order = np.lexsort((profile(self.rows >= 0, normal), profile(volume, normal)))
        return self.plane(normal, int(order[-1]))


def profile(volume: np.ndarray, axis: int) -> np.ndarray:
    """The sum of each slice along an axis."""
    return volume.sum(axis=tuple(other for other in range(volume.ndim) if other != axis))


def _lay_out(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    laid_out = values[rows]
    laid_out[rows < 0] = 0
    return laid_out


def _extent(counts: np.ndarray) -> slice:
    used = np.flatnonzero(counts)
    return slice(max(int(used[0]) - _MARGIN, 0), int(used[-1]) + 1 + _MARGIN)
