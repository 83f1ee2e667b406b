"""An atlas: bundles in one space, with a map of its white matter and perhaps a parcellation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.images import read_image
from pydra_fodl0.tracts.bundles import Bundle, sample_bundles
from pydra_fodl0.tracts.grid import Grid, transform

_SAMPLE = 60_000  # points
_STEP = 2.0  # mm
_LARGEST = 400  # mm across: no brain is larger, and grids for it would fill the memory
_LEAST_CONTRAST = 1.3  # of a template along the bundles, over the rest of it
_MARGIN = 12  # mm


@dataclass(frozen=True, eq=False)
class Atlas:
    """What the registration uses of an atlas."""

    points: np.ndarray
    """(n, 3) a sample of the streamlines' points, in random order."""
    tangents: np.ndarray
    grid: Grid
    white: np.ndarray
    """(X, Y, Z) from 0 to 1, about as blurred as a scan."""
    has_template: bool
    """Whether that is a whole brain's white matter, and not just the bundles'."""
    volume: float
    """Of the bundles, in mm³."""

    def white_at(self, points: np.ndarray) -> np.ndarray:
        return self.grid.sample(self.white, points)


def make_atlas(bundles: Sequence[Bundle], folder: Path, template: Path | None) -> Atlas:
    """Without a template, white matter is wherever the bundles, read from `folder`, are."""
    points, tangents = sample_bundles(bundles, _SAMPLE)
    if (size := np.ptp(points, axis=0).max()) > _LARGEST:
        raise InputError(
            f"The bundles in {folder} span {size:,.0f} mm, which is no brain's size. They must all "
            "be in one space, in millimetres."
        )
    grid = Grid.around(points, _STEP, _MARGIN)
    white = grid.smooth(grid.count(points, np.ones((len(points), 1)))[..., 0], 2.5)
    white /= np.percentile(grid.sample(white, points), 25)
    volume = np.count_nonzero(white > 0.25) * _STEP**3
    if template:
        white, grid = _read_template(template, points)
    return Atlas(points, tangents, grid, np.clip(white, 0, 1), bool(template), volume)


def _read_template(path: Path, points: np.ndarray) -> tuple[np.ndarray, Grid]:
    """A white-matter or FA map, on a grid around it, scaled to one in the bundles' median."""
    values, own = _read_volume(path)
    values = own.smooth(np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0), 1.3)
    level = np.median(own.sample(values, points))
    if not level > max(_LEAST_CONTRAST * values.mean(), 0):
        raise InputError(
            f"{path} is not bright where the atlas's bundles run. Give a white-matter or FA map "
            "in the bundles' own space, or leave out --template."
        )
    bright = transform(own.affine, np.argwhere(values > level / 2)[::5].astype(np.float32))
    grid = Grid.around(
        bright.clip(points.max(0) - _LARGEST, points.min(0) + _LARGEST), _STEP, _MARGIN
    )
    return own.sample(values, grid.centres()) / level, grid


def read_labels(path: Path, atlas: Atlas) -> tuple[np.ndarray, Grid]:
    """A parcellation in the atlas's space, as int32."""
    values, grid = _read_volume(path)
    if values.dtype.kind == "f" and not np.all(np.abs(values - np.rint(values)) < 1e-3):
        raise InputError(f"{path} has values that are not whole numbers. Give an image of labels.")
    labelled = transform(grid.affine, np.argwhere(values)[::7].astype(np.float32))
    at = atlas.grid.indices(labelled)
    if 2 * np.count_nonzero(((at > -5) & (at < np.add(atlas.grid.shape, 5))).all(1)) <= len(at):
        raise InputError(
            f"{path} has no labels, or most lie far from the atlas's bundles. Give a parcellation "
            "in the bundles' own space."
        )
    return (np.rint(values) if values.dtype.kind == "f" else values).astype(np.int32), grid


def _read_volume(path: Path) -> tuple[np.ndarray, Grid]:
    values, affine = read_image(path)
    if values.ndim != 3:
        raise InputError(f"{path} has the shape {values.shape}. Give an image of one 3D volume.")
    return values, Grid(values.shape, affine)
