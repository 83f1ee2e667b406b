"""Registering an atlas to a scan: pose, affine, DIPY's SyN, and last the fibres' directions."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pydra_fodl0.tracts import pose
from pydra_fodl0.tracts.atlas import Atlas
from pydra_fodl0.tracts.fibres import Fibres
from pydra_fodl0.tracts.grid import Grid, transform
from pydra_fodl0.tracts.matching import STEP, Field, relative_sizes
from pydra_fodl0.tracts.measures import alignment
from pydra_fodl0.tracts.warp import Warp, match_directions, match_images

_BLURS = (6, 3, 1)  # mm, for the affine's steps
_AFFINE_POINTS, _WARP_POINTS = 6000, 30_000
_SURELY_FOUND = 0.55  # alignment after the affine, below which every other pose is tried
_AMPLE = 0.3  # volume of the bundles over the scan's white matter, from which they fix a pose
_WHOLE = 600e3  # mm³ of bundles in a whole atlas. A smaller one holds less evidence for a warp
_LOST = 0.6  # of the usual density, under which white matter may be a lesion
_LESION_BLUR = 4  # mm
_MARGIN = 6  # mm around a lesion


@dataclass(frozen=True, eq=False)
class Registration:
    """A warp, and the figures by which it is judged."""

    warp: Warp
    alignment: float
    """After the affine alone, which has too little freedom to make a wrong brain fit.

    A few bundles hardly bend the warp, and are judged after it.
    """
    mirror_gain: float
    """How much higher that is for the atlas's mirror image. NaN if that was not tried."""
    in_view: float
    """The share of the atlas's points that lie in fitted voxels."""
    is_anchored: bool
    """Whether there were enough bundles, or else a template, to find the pose by."""


def register(fibres: Fibres, atlas: Atlas) -> Registration:
    """Lay an atlas on a scan. The same inputs always give the same result."""
    white = relative_sizes(fibres).sum() * np.prod(fibres.grid.spacing)
    is_ample = bool(atlas.volume >= _AMPLE * white)
    field = Field(fibres)
    if atlas.has_template and not is_ample:
        affine = pose.fit_template(fibres, atlas)
    else:
        affine = _find_pose(fibres, field, atlas)
    lost = _find_lesions(fibres, atlas, affine)
    gain = _mirror_gain(fibres, atlas, affine, lost) if is_ample else np.nan
    sound = fibres.without(lost)
    field = Field(sound) if lost.any() else field
    if is_ample:
        affine = _climb(sound, field, atlas, affine, _BLURS[-1:], _WARP_POINTS // 2)
    warp = Warp(affine, field.grid, np.zeros((*field.grid.shape, 3), np.float32))
    warp = match_images(sound, atlas, warp)
    field.blur(_BLURS[-1])
    some = atlas.points[:_WARP_POINTS], atlas.tangents[:_WARP_POINTS]
    warp = match_directions(sound, field, *some, warp, min(atlas.volume / _WHOLE, 1))
    carried = warp.carry_with_tangents(*some)
    return Registration(
        warp,
        _alignment(fibres, atlas, affine) if is_ample else alignment(fibres, *carried),
        gain,
        float(np.mean(fibres.rows_at(carried[0]) >= 0)),
        is_ample or atlas.has_template,
    )


def _alignment(fibres: Fibres, atlas: Atlas, affine: np.ndarray) -> float:
    return alignment(fibres, transform(affine, atlas.points), atlas.tangents @ affine[:3, :3].T)


def _climb(
    fibres: Fibres,
    field: Field,
    atlas: Atlas,
    affine: np.ndarray,
    blurs: tuple[int, ...] = _BLURS,
    count: int = _AFFINE_POINTS,
) -> np.ndarray:
    """The best affine near a given one, from coarse to fine."""
    for blur in blurs:
        field.blur(blur)
        affine = pose.fit_affine(
            fibres, field, atlas.points[:count], atlas.tangents[:count], affine
        )
    return affine


def _find_pose(fibres: Fibres, field: Field, atlas: Atlas) -> np.ndarray:
    """Try the usual positions of a head, and if none fits well, every other."""
    found: list[tuple[float, np.ndarray]] = []
    for turns, keep in ((pose.likely_turns(), 1), (pose.all_turns(), 4)):
        for start in pose.search(fibres, atlas.points, atlas.tangents, turns, keep):
            affine = _climb(fibres, field, atlas, start)
            found.append((np.nan_to_num(_alignment(fibres, atlas, affine), nan=-1), affine))
        if found[0][0] >= _SURELY_FOUND:
            break
    return max(found, key=lambda pair: pair[0])[1]


def _mirror_gain(fibres: Fibres, atlas: Atlas, affine: np.ndarray, lost: np.ndarray) -> float:
    """Brains are a little asymmetric, and mostly in one way: a mirrored scan prefers the mirror.

    A lesion is left out on both sides, so that it favours neither.
    """
    mirror = np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = np.percentile(atlas.points[:, 0], [5, 95]).sum()
    opposite = fibres.rows_at(transform(affine @ mirror @ np.linalg.inv(affine), fibres.positions))
    fibres = fibres.without(lost | np.append(lost, False)[opposite])
    if not fibres.sizes.any():
        return np.nan
    field = Field(fibres)
    own, other = (_climb(fibres, field, atlas, a, _BLURS[1:]) for a in (affine, affine @ mirror))
    return _alignment(fibres, atlas, other) - _alignment(fibres, atlas, own)


def _find_lesions(fibres: Fibres, atlas: Atlas, affine: np.ndarray) -> np.ndarray:
    """(n,) the voxels in and around white matter that has lost much of its fibre.

    Left in, a lesion would push the tracts aside into sound tissue, and so hide itself.
    """
    grid = Grid.around(fibres.positions, STEP, 2 * STEP)
    expected = atlas.white_at(transform(np.linalg.inv(affine), fibres.positions)) > 0.8
    if not expected.any():
        return expected
    sizes = relative_sizes(fibres).sum(1)
    sums = grid.count(fibres.positions, np.c_[sizes * expected, expected, np.ones(len(sizes))])
    found, white, fitted = np.moveaxis(grid.smooth(sums, _LESION_BLUR), -1, 0)
    deep = white > 0.5 * fitted
    low = deep & (found < _LOST * np.median(sizes[expected]) * white)
    if not low.any():
        return np.zeros(len(sizes), bool)
    near = grid.sample(ndimage.distance_transform_edt(~low, STEP), fibres.positions) <= _MARGIN
    return near if near.mean() < 0.5 else np.zeros(len(sizes), bool)
