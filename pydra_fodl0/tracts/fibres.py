"""The fibres of a finished fit, as tracts need them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from nibabel import orientations

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.images import read_image
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.tracts.grid import Grid, transform, unit

IMAGES = ("mask", "peaks", "density", "fa", "md")
"""Those that are read. The paper's methods have no density, and old fits no tensor."""


@dataclass(frozen=True, eq=False)
class Fibres:
    """Up to p fibres in each of n fitted voxels.

    Each array has a last row of zeros, which stands for every voxel that was not fitted.
    """

    grid: Grid
    """The scan's, reordered to run right, forwards and up, with one more voxel on each side."""
    rows: np.ndarray
    """(X, Y, Z) each voxel's row, or -1."""
    directions: np.ndarray
    """(n + 1, p, 3) unit vectors in the world frame, padded with zeros."""
    amounts: dict[str, np.ndarray]
    """(n + 1, p) ``fraction``, and ``density`` if the fit has it."""
    maps: dict[str, np.ndarray]
    """(n + 1,) ``fa`` and ``md``, if the fit has them."""
    stored: Grid
    """The grid as the scan has it."""
    space: int
    """NIfTI's code for its world."""

    @property
    def sizes(self) -> np.ndarray:
        """(n + 1, p) how much there is of each fibre."""
        return self.amounts.get("density", self.amounts["fraction"])

    @cached_property
    def positions(self) -> np.ndarray:
        """(n, 3) where the fitted voxels lie."""
        return transform(self.grid.affine, np.argwhere(self.rows >= 0).astype(np.float32))

    def rows_at(self, points: np.ndarray) -> np.ndarray:
        """The row of the voxel that holds each of (..., 3) points, or -1."""
        at = np.moveaxis(np.rint(self.grid.indices(points)).astype(int), -1, 0)
        return self.rows.take(np.ravel_multi_index(tuple(at), self.grid.shape, "clip"))

    def without(self, voxels: np.ndarray) -> "Fibres":
        """As if the voxels of an (n,) mask had not been fitted."""
        kept = np.append(~voxels, True)
        numbers = np.append(np.where(voxels, -1, np.cumsum(~voxels) - 1), -1).astype(np.int32)
        return replace(
            self,
            rows=numbers[self.rows],
            directions=self.directions[kept],
            amounts={name: values[kept] for name, values in self.amounts.items()},
            maps={name: values[kept] for name, values in self.maps.items()},
        )


def read_fibres(files: Mapping[str, Path]) -> Fibres:
    """Read a fit's `IMAGES`. The result does not depend on how they are stored."""
    mask, affine = read_image(files["mask"])
    stored, order = Grid(mask.shape, affine), orientations.io_orientation(affine)
    inside = orientations.apply_orientation(mask > 0, order)

    def read(name: str) -> np.ndarray:
        values, own = read_image(files[name])
        if values.shape[:3] != mask.shape or not np.allclose(own, affine, atol=1e-3):
            raise InputError(
                f"{files[name]} is not on the grid of {files['mask']}, so they are not of one "
                "fit. Put the fit's own file back, or fit again."
            )
        rows = np.nan_to_num(orientations.apply_orientation(values, order)[inside])
        return np.concatenate([rows, np.zeros_like(rows[:1])], dtype=np.float32)

    peaks = read("peaks").reshape(np.count_nonzero(inside) + 1, -1, 3)
    amounts = {"fraction": np.linalg.norm(peaks, axis=-1)}
    if "density" in files:
        amounts["density"] = read("density").reshape(len(peaks), -1)
    rows = np.full(np.add(inside.shape, 2), -1, np.int32)
    rows[1:-1, 1:-1, 1:-1][inside] = np.arange(len(peaks) - 1)
    upright = affine @ orientations.inv_ornt_aff(order, mask.shape)
    upright[:3, 3] -= upright[:3, :3].sum(1)
    maps = {name: read(name) for name in ("fa", "md") if name in files}
    space = open_image(files["mask"]).space
    return Fibres(Grid(rows.shape, upright), rows, unit(peaks), amounts, maps, stored, space)
