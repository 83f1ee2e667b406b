"""Pictures of a registration and of each tract. The subject's right, or front, is on the right."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pydra_fodl0.report.panels import data_url, to_image
from pydra_fodl0.tracts.atlas import Atlas
from pydra_fodl0.tracts.bundles import Bundle, sample_bundles
from pydra_fodl0.tracts.fibres import Fibres
from pydra_fodl0.tracts.grid import Grid, unit
from pydra_fodl0.tracts.matching import relative_sizes
from pydra_fodl0.tracts.warp import Warp

_SLICES = ((2, 0.3), (2, 0.55), (2, 0.75), (1, 0.4), (1, 0.6), (0, 0.3), (0, 0.5))  # normal, place
_OUTLINE = (1, 0.95, 0.6)
_PIXELS = 90  # along the brain, in the picture of a tract


@dataclass(frozen=True)
class Slice:
    """The scan's fibres and the bundles' streamlines on one plane, as ``data:`` URLs."""

    scan: str
    bundles: str
    width: int
    caption: str


class Pictures:
    """Views along the world's axes, of the box around the fitted voxels."""

    def __init__(self, fibres: Fibres) -> None:
        self._fibres = fibres
        step = max(float(np.ptp(fibres.positions, axis=0).max()), 1.0) / _PIXELS
        self._grid = Grid.around(fibres.positions, step, 3 * step)
        sizes = relative_sizes(fibres)
        colours = np.einsum("np,npi->ni", sizes, np.abs(fibres.directions[:-1]))
        self._colours = np.vstack([0.1 + 0.9 * colours, np.zeros(3)])
        total = np.append(0.3 + sizes.sum(1), 0)[fibres.rows_at(self._grid.centres())]
        shadows = [np.sqrt(total.sum(axis)) for axis in range(3)]
        self._shadows = [0.3 * shadow / max(shadow.max(), 1e-6) for shadow in shadows]

    def slices(
        self, bundles: Sequence[Bundle], atlas: Atlas | None, warp: Warp | None
    ) -> list[Slice]:
        """Both are coloured by direction. The atlas's white matter is outlined on the scan."""
        fine = Grid.around(self._fibres.positions, self._grid.spacing[0] / 2, self._grid.spacing[0])
        points, tangents = sample_bundles(bundles, 300_000)
        low, step, result = fine.affine[:3, 3], fine.spacing[0], []
        for normal, share in _SLICES:
            level = np.quantile(self._fibres.positions[:, normal], share)
            affine, shape = fine.affine.copy(), list(fine.shape)
            affine[normal, 3], shape[normal] = level, 1
            centres = Grid(tuple(shape), affine).centres().squeeze(normal)
            scan = self._colours[self._fibres.rows_at(centres)]
            near = np.abs(points[:, normal] - level) < 2.5 * step
            at = np.delete((points[near] - low) / step, normal, axis=1)
            drawn, counts = _splat(at, np.abs(tangents[near]), scan.shape[:2], 0.8)
            drawn = np.where(counts[..., None] > 0.05, drawn, 0.3 * scan.mean(-1, keepdims=True))
            if atlas and warp:
                white = atlas.white_at(warp.carry_back(centres)) > 0.5
                edge = white & ~ndimage.binary_erosion(white)
                scan[edge] = 0.4 * scan[edge] + 0.6 * np.array(_OUTLINE)
            ends = "back | front" if normal == 0 else "left | right"
            caption = f"{'xyz'[normal]} = {round(float(level))} mm, {ends}"
            result.append(Slice(_url(scan), _url(drawn), len(scan), caption))
        return result

    def tract(self, bundle: Bundle) -> str:
        """From the side, the back and above. What is out of view is grey."""
        some = Bundle(bundle.name, bundle.points[:: len(bundle.points) // 200 + 1])
        points, colours = some.points.reshape(-1, 3), np.abs(unit(some.steps().reshape(-1, 3)))
        colours[self._fibres.rows_at(points) < 0] = 0.5
        at, height = self._grid.indices(points), max(self._grid.shape[1:])
        views = []
        for normal, shadow in enumerate(self._shadows):
            drawn, counts = _splat(np.delete(at, normal, axis=1), colours, shadow.shape, 0)
            view = np.where(counts[..., None] > 0, 0.15 + drawn, shadow[..., None])
            spare = height - view.shape[1]
            views.append(np.pad(view, [(0, 0), (spare // 2, spare - spare // 2), (0, 0)]))
        return _url(np.concatenate(views))


def _splat(
    at: np.ndarray, colours: np.ndarray, shape: tuple[int, ...], blur: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean colour and the number of the (n, 2) points in each pixel."""
    pixels = np.rint(at).astype(int)
    inside = ((pixels >= 0) & (pixels < shape)).all(1)
    flat, size = np.ravel_multi_index(tuple(pixels[inside].T), shape), shape[0] * shape[1]
    sums = [np.bincount(flat, weights, size) for weights in (*colours[inside].T, None)]
    image = np.stack(sums, axis=-1, dtype=float).reshape(*shape, 4)
    image = ndimage.gaussian_filter(image, (blur, blur, 0))
    return image[..., :3] / np.maximum(image[..., 3:], 1e-9), image[..., 3]


def _url(colours: np.ndarray) -> str:
    return data_url(to_image(colours[:, ::-1]), lossy=True)


def curve(values: np.ndarray, top: float) -> str:
    """An SVG path over a box 100 wide and 40 high, broken where a value is NaN."""
    known = np.isfinite(values)
    starts = known & ~np.r_[False, known[:-1]]
    heights = 40 * (1 - np.minimum(values / top, 1))
    return "".join(
        f"{'M' if starts[i] else ' '}{i} {heights[i]:.1f}" for i in np.flatnonzero(known)
    )
