"""Regular grids in the world, and interpolation on them."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

CORNERS = np.array(list(product((0, 1), repeat=3)))


def transform(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(..., 3) points through a (4, 4) affine, in their own precision."""
    matrix = affine.astype(points.dtype if points.dtype.kind == "f" else float)
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def unit(vectors: np.ndarray) -> np.ndarray:
    """(..., 3) vectors at length one. Zero stays zero."""
    lengths = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return vectors / np.maximum(lengths, 1e-12)[..., None]


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of an image."""

    shape: tuple[int, ...]
    affine: np.ndarray
    """(4, 4) from voxel indices to the world, in mm."""

    @classmethod
    def around(cls, points: np.ndarray, step: float, margin: float, least: int = 2) -> "Grid":
        """Cubes of `step` mm on the world's axes, reaching `margin` mm beyond (n, 3) points.

        Each axis has at `least` so many.
        """
        low, high = points.min(0).astype(float), points.max(0).astype(float)
        counts = np.maximum(np.ceil((high - low + 2 * margin) / step).astype(int) + 1, least)
        affine = np.diag([step, step, step, 1.0])
        affine[:3, 3] = (low + high - step * (counts - 1)) / 2
        return cls(tuple(counts.tolist()), affine)

    @property
    def spacing(self) -> np.ndarray:
        """(3,) the sides of a voxel, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def centres(self) -> np.ndarray:
        """(X, Y, Z, 3) where each voxel lies."""
        return transform(self.affine, np.moveaxis(np.indices(self.shape, np.float32), 0, -1))

    def indices(self, points: np.ndarray) -> np.ndarray:
        """(..., 3) fractional voxel indices of world points."""
        return transform(np.linalg.inv(self.affine), points)

    def sample(
        self, volume: np.ndarray, points: np.ndarray, order: int = 1, mode: str = "grid-constant"
    ) -> np.ndarray:
        """A volume's values at (..., 3) points. Order 0 takes the nearest; outside is zero."""
        at = np.moveaxis(self.indices(points), -1, 0)
        return ndimage.map_coordinates(volume, at, order=order, mode=mode)

    def corners(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For trilinear interpolation at (n, 3) points. Beyond the grid, its edge goes on.

        Returns:
            (8, n) flat indices of the voxels around each point, in the order of `CORNERS`, and
            (2, 3, n) weights of the lower and the upper voxel along each axis.
        """
        last = np.array(self.shape, np.float32)[:, None] - 1
        at = np.clip(np.ascontiguousarray(self.indices(points).T), 0, last)
        low = np.minimum(np.floor(at), np.maximum(last - 1, 0))
        strides = np.array([self.shape[1] * self.shape[2], self.shape[2], 1])
        offsets = CORNERS @ (strides * (last[:, 0] > 0))
        upper = at - low
        return strides @ low.astype(int) + offsets[:, None], np.stack([1 - upper, upper])

    def count(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(X, Y, Z, c) sums of the (n, c) weights of the points that lie in each voxel."""
        flat = np.ravel_multi_index(np.rint(self.indices(points)).astype(int).T, self.shape, "clip")
        sums = [np.bincount(flat, column, int(np.prod(self.shape))) for column in weights.T]
        return np.stack(sums, axis=-1, dtype=np.float32).reshape(*self.shape, -1)

    def smooth(self, volume: np.ndarray, sigma: float, mode: str = "constant") -> np.ndarray:
        """An (X, Y, Z, ...) volume under a Gaussian of `sigma` mm."""
        return ndimage.gaussian_filter(
            volume, sigma / self.spacing, mode=mode, truncate=3, axes=(0, 1, 2)
        )


def corner_weights(sides: np.ndarray) -> np.ndarray:
    """(8, n) trilinear weights, from the second result of `Grid.corners`."""
    x, y, z = sides.swapaxes(0, 1)
    return (x[:, None, None] * y[None, :, None] * z[None, None, :]).reshape(8, -1)
