"""The main bundles: a quick tracking of the peaks, drawn from three sides.

DIPY's releases share no tracker of peaks: one is deprecated where the other first appears.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pydra_fodl0.model.peaks import Peaks
from pydra_fodl0.report.colours import upper_level
from pydra_fodl0.report.figures import Figure
from pydra_fodl0.report.panels import Panel
from pydra_fodl0.report.planes import AXIAL, CORONAL, SAGITTAL, Grid, Plane

_SEEDS = 5000
_SEEDS_A_VOXEL = 2  # at most, or a small crop would be one blot
_PEAKS = 3
_SEED_FRACTION, _STOP_FRACTION = 0.6, 0.25  # of a full fibre
_TURN = 35  # degrees a step
_SHORTEST = 0.3  # of the mask's longest side
_PIXELS = 560  # along that side
# For each view, the way along its normal in which the viewer lies.
_VIEWS = {AXIAL: (1, "from above"), CORONAL: (-1, "from behind"), SAGITTAL: (1, "from the right")}


@dataclass(frozen=True, eq=False)
class Bundles:
    """The long streamlines, in the world's axes and in millimetres from the box's first voxel."""

    streamlines: list[np.ndarray]
    seeds: int
    shortest: float


def track(grid: Grid, peaks: Peaks) -> Bundles:
    """Follow the peaks from seeds in the fullest voxels. The same for any storage order."""
    spacing = np.linalg.norm(grid.edges, axis=0)
    side, step = float(np.max(spacing * grid.rows.shape)), float(spacing.min()) / 2
    fractions = peaks.fractions[:, :_PEAKS] / upper_level(peaks.fractions[:, 0])
    is_fibre = (fractions > 0) & (fractions.sum(axis=1, keepdims=True) >= _STOP_FRACTION)
    axes = np.pad(peaks.directions[:, :_PEAKS] * is_fibre[..., None], ((0, 1), (0, 0), (0, 0)))
    seeds = _seeds(grid.volume(fractions[:, 0]) >= _SEED_FRACTION)
    first = axes[grid.rows[tuple(np.rint(seeds).astype(int).T)], 0]
    ahead, behind = (
        _follow(grid, axes, seeds, sign * first, step, int(1.5 * side / step)) for sign in (1, -1)
    )
    lines = [np.r_[back[:0:-1], on] @ grid.edges.T for back, on in zip(behind, ahead, strict=True)]
    long = [line for line in lines if (len(line) - 1) * step >= _SHORTEST * side]
    return Bundles(long, len(seeds), _SHORTEST * side)


def _follow(
    grid: Grid, axes: np.ndarray, seeds: np.ndarray, heading: np.ndarray, step: float, most: int
) -> list[np.ndarray]:
    """The voxel coordinates along each seed's path, of at most so many steps of `step` mm.

    As in EuDX, a step is the trilinear mean of the best-aligned peak in each of eight voxels, and
    a path ends where under half of that weight agrees. `axes` is (n + 1, p, 3), and ends in zeros.
    """
    rows, to_voxels = np.pad(grid.rows, 2, constant_values=-1), np.linalg.inv(grid.edges).T
    paths = np.empty((len(seeds), most + 1, 3), np.float32)
    paths[:, 0], alive, lengths = seeds, np.arange(len(seeds)), np.ones(len(seeds), int)
    corners = np.array(list(product((0, 1), repeat=3)))
    for count in range(most):
        here = paths[alive, count]
        voxels = np.floor(here).astype(int)[:, None] + corners
        near = axes[rows[tuple(voxels.transpose(2, 0, 1) + 2)]]  # (alive, 8, p, 3)
        cosines = np.einsum("acpi,ai->acp", near, heading)
        sizes = np.abs(cosines)
        is_best = (sizes == sizes.max(axis=2, keepdims=True)) & (sizes > np.cos(np.radians(_TURN)))
        weights = is_best * np.prod(1 - np.abs(here[:, None] - voxels), axis=2, keepdims=True)
        goes_on = weights.sum(axis=(1, 2)) >= 0.5
        heading = np.einsum("acp,acpi->ai", weights * np.sign(cosines), near)[goes_on]
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        if not len(alive := alive[goes_on]):
            break
        paths[alive, count + 1] = here[goes_on] + step * heading @ to_voxels
        lengths[alive] += 1
    return [path[:length] for path, length in zip(paths, lengths, strict=True)]


def draw(grid: Grid, bundles: Bundles) -> Figure:
    """The streamlines in direction colours, the nearer ones brighter."""
    voxels = np.argwhere(grid.rows >= 0) @ grid.edges.T
    reach = np.abs(grid.edges).sum(axis=1)
    low, extent = voxels.min(axis=0) - reach, np.ptp(voxels, axis=0) + 2 * reach
    pixel = extent.max() / _PIXELS
    shape = np.ceil(extent / pixel).astype(int)
    points, colours = _dots([(line - low) / pixel for line in bundles.streamlines])
    cells = np.clip(points.astype(np.int32), 0, shape - 1)
    panels = []
    for normal, (towards, caption) in _VIEWS.items():
        axes = [axis for axis in range(3) if axis != normal]
        nearness = 0.5 + towards * (points[:, normal] / shape[normal] - 0.5)
        nearest = _nearest(cells[:, axes], nearness, tuple(shape[axes]))
        plane = Plane(normal, nearest, nearest, pixel * np.eye(3)[:, axes], caption)
        light = np.clip(0.25 + 1.1 * plane.show(nearness), 0, 1)[..., None]
        panels.append(Panel(plane, light * plane.show(colours), smooth=True))
    return Figure(panels)


def _seeds(full: np.ndarray) -> np.ndarray:
    """(s, 3) places within the marked voxels."""
    voxels, random = np.argwhere(full), np.random.default_rng(0)
    count = min(_SEEDS, _SEEDS_A_VOXEL * len(voxels))
    return voxels[random.integers(len(voxels), size=count)] + random.uniform(-0.5, 0.5, (count, 3))


def _dots(lines: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Points under a pixel apart along lines that are given in pixels, and their colours."""
    starts = np.concatenate([line[:-1] for line in lines], dtype=np.float32)
    steps = np.concatenate([np.diff(line, axis=0) for line in lines], dtype=np.float32)
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    # A shade for each line, so that neighbours can be told apart.
    shades = np.random.default_rng(0).uniform(0.7, 1.15, len(lines)).astype(np.float32)
    shades = np.repeat(shades, [len(line) - 1 for line in lines])[:, None]
    colours = shades * (0.12 + 0.88 * np.abs(steps) / np.maximum(lengths, 1e-6))
    shares = np.linspace(0, 1, int(np.median(lengths)) + 1, endpoint=False, dtype=np.float32)
    points = starts[:, None] + shares[:, None] * steps[:, None]
    return points.reshape(-1, 3), np.repeat(colours, len(shares), axis=0)


def _nearest(cells: np.ndarray, nearness: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each pixel, the index of the nearest of the points that fall in it, or -1."""
    keys = (np.clip(nearness, 0, 1) * 65535).astype(np.int64) << 32 | np.arange(len(cells))
    best = np.full(shape, -1)
    np.maximum.at(best.ravel(), cells[:, 0] * shape[1] + cells[:, 1], keys)
    return np.where(best < 0, -1, best & 0xFFFFFFFF)
