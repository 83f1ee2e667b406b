"""The report's pictures of the brain."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageOps

from pydra_fodl0.model.fit import VoxelFit
from pydra_fodl0.model.signal.voxels import Voxels, gather
from pydra_fodl0.report import colours
from pydra_fodl0.report.colours import Scale, from_hex, upper_level
from pydra_fodl0.report.faults import Volume
from pydra_fodl0.report.panels import Panel, data_url, draw_glyphs, to_image
from pydra_fodl0.report.planes import AXIAL, CORONAL, SAGITTAL, Grid, Plane, profile

_PLANES = (AXIAL, CORONAL, SAGITTAL)
# Slices go by the share of the mask below them. A brain's ventricles lie above its middle.
_MIDDLE = {AXIAL: 0.6, CORONAL: 0.5, SAGITTAL: 0.5}
_MOSAIC = [0.08, 0.25, 0.45, 0.7, 0.82, 0.94]
_HEAD = 0.15  # of the anatomy's white: anything brighter is shown beside the mask
_WINDOW = (64, 44)  # voxels in a picture of glyphs: any more would be too small to read


@dataclass(frozen=True, eq=False)
class Figure:
    """Slices drawn side by side at one scale."""

    panels: list[Panel]
    scale: Scale | None = None

    @property
    def height(self) -> float:
        """Of the tallest panel, in millimetres."""
        return max(panel.size[1] for panel in self.panels)


class Figures:
    """The pictures of one fit."""

    def __init__(self, voxels: Voxels, anatomy: np.ndarray, fit: VoxelFit) -> None:
        self.grid = Grid(voxels.mask, anatomy, voxels.affine)
        self.middle = {n: self.grid.quantile(n, share) for n, share in _MIDDLE.items()}
        self.full_fibre = upper_level(fit.peaks.fractions[:, 0])
        self._fit = fit
        self._middle = [self.grid.plane(*place) for place in self.middle.items()]
        self._white = upper_level(gather(anatomy, voxels.mask))
        self._head = Grid(voxels.mask, anatomy, voxels.affine, anatomy > _HEAD * self._white)

    def directions(self) -> Figure:
        return Figure([self._direction_map(plane) for plane in self._middle])

    def mosaic(self) -> Figure:
        indices = sorted({self.grid.quantile(AXIAL, share) for share in _MOSAIC})
        return Figure([self._direction_map(self.grid.plane(AXIAL, at)) for at in indices])

    def glyphs(self) -> list[Figure]:
        """For each plane, the part of a slice where the most fibre runs within the plane."""
        peaks, figures = self._fit.peaks, []
        for normal in _PLANES:
            through = np.square(peaks.directions[:, 0, normal])
            within = peaks.fractions.sum(axis=1) * (1 - through)
            plane = self.grid.richest(normal, self.grid.volume(within))
            plane = plane.crop(_best_window(plane.show(within)))
            lengths = np.cbrt(np.minimum(plane.show(peaks.fractions) / self.full_fibre, 1))
            glyphs = draw_glyphs(plane, plane.show(peaks.directions), lengths)
            figures.append(Figure([Panel(plane, 0.3 * self._anatomy(plane), glyphs)]))
        return figures

    def chosen(self, indices: np.ndarray, colour: str) -> Figure:
        """Voxels over the anatomy: solid within the slice, and faint where projected onto it."""
        marks = np.zeros(len(self._fit.coefficients), dtype=bool)
        marks[indices] = True
        volume, panels = self.grid.volume(marks), []
        for normal in _PLANES:
            plane = self.grid.richest(normal, volume)
            opacity = np.maximum(plane.show(marks), 0.35 * volume.any(axis=normal))[..., None]
            blend = (1 - opacity) * self._anatomy(plane) + opacity * from_hex(colour)
            panels.append(Panel(plane, blend))
        return Figure(panels)

    def mask(self) -> Figure:
        """The whole head, with the rim of the fitted voxels in colour."""
        panels = []
        for normal, share in _MIDDLE.items():
            plane = self._head.plane(normal, self._head.quantile(normal, share))
            inside = np.pad(plane.rows >= 0, 1, mode="edge")
            core = inside[2:, 1:-1] & inside[:-2, 1:-1] & inside[1:-1, 2:] & inside[1:-1, :-2]
            picture = self._anatomy(plane)
            picture[(plane.rows >= 0) & ~core] = from_hex(colours.COUNTS[2])
            panels.append(Panel(plane, picture))
        return Figure(panels)

    def scalar(self, values: np.ndarray, scale: Scale) -> Figure:
        """A map of (n,) values. NaN is left black."""
        return Figure([_coloured(plane, values, scale) for plane in self._middle], scale)

    def fault(self, volume: Volume, axis: int, stored_slice: int | None) -> list[Figure]:
        """A volume before and after: a slice along the stored `axis`, and a section across it.

        If none is named, it is the slice where the two differ most.
        """
        normal, indices = self.grid.locate(axis)
        change = self.grid.volume(np.abs(volume.after.values - volume.before.values))
        planes = [self.grid.richest(normal, change)]
        if stored_slice is not None:
            planes = [self.grid.plane(normal, indices[stored_slice])]
        planes.append(self.grid.richest(AXIAL if normal == CORONAL else CORONAL, change))
        return [
            Figure([_coloured(plane, shown.values, shown.scale) for plane in planes])
            for shown in (volume.before, volume.after)
        ]

    def brightness(self, anatomy: np.ndarray) -> np.ndarray:
        """The anatomy's grey levels, from 0 to 1."""
        return np.clip(np.nan_to_num(anatomy) / self._white, 0, 1) ** 0.8

    def _direction_map(self, plane: Plane) -> Panel:
        peaks = self._fit.peaks
        vectors = plane.show(peaks.directions) * plane.show(peaks.fractions)[..., None]
        return Panel(plane, _direction_colours(vectors, self.full_fibre))

    def _anatomy(self, plane: Plane) -> np.ndarray:
        return np.repeat(self.brightness(plane.anatomy)[..., None], 3, axis=2)


def thumbnail(vectors: np.ndarray, mask: np.ndarray, affine: np.ndarray, size: int = 96) -> str:
    """A square data URL of a few kB: one axial slice in direction colours, front up and left left.

    `vectors` is (n, p, 3): the peaks of the voxels in `mask`, as long as their fractions.
    """
    grid = Grid(mask, mask, affine)
    plane = grid.plane(AXIAL, grid.quantile(AXIAL, _MIDDLE[AXIAL]))
    full_fibre = upper_level(np.linalg.norm(vectors[:, 0], axis=1))
    image = ImageOps.flip(to_image(_direction_colours(plane.show(vectors), full_fibre)))
    extent = np.linalg.norm(plane.edges, axis=0) * plane.rows.shape
    width, height = np.maximum(np.rint(size * extent / extent.max()), 1).astype(int).tolist()
    image = image.resize((width, height), Image.Resampling.BILINEAR)
    return data_url(ImageOps.pad(image, (size, size)), lossy=True)


def _coloured(plane: Plane, values: np.ndarray, scale: Scale) -> Panel:
    shown = plane.show(values)
    visible = (plane.rows >= 0) & ~np.isnan(shown)
    return Panel(plane, scale(np.nan_to_num(shown)) * visible[..., None])


def _direction_colours(vectors: np.ndarray, full_fibre: float) -> np.ndarray:
    """(..., p, 3) peaks to (..., 3) colours."""
    return np.abs(vectors).sum(axis=-2) / full_fibre


def _best_window(weights: np.ndarray) -> tuple[slice, slice]:
    """The part of a slice, no larger than `_WINDOW`, that is centred on its weight."""
    window = []
    for axis, most in enumerate(_WINDOW):
        below = np.cumsum(profile(weights, axis))
        start = int(np.searchsorted(below, below[-1] / 2)) - most // 2
        start = max(0, min(start, len(below) - most))
        window.append(slice(start, start + most))
    return window[0], window[1]
