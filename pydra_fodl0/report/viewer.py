"""What the page's script needs to draw any slice. ``templates/viewer.js`` unpacks it."""

import base64
import gzip
import hashlib
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np

from pydra_fodl0.model.peaks import Peaks
from pydra_fodl0.report.figures import Figures
from pydra_fodl0.report.maps import Map

_LEVELS = 60  # of a map, a fraction or a component: few, so that the bytes compress well
_PEAKS = 5
_MOST_VOXELS = 1_000_000  # beyond them, voxels are skipped to keep the page near 20 MB


@dataclass(frozen=True, eq=False)
class Viewer:
    """The script and its data."""

    script: str
    scene: dict[str, Any]

    @property
    def digest(self) -> str:
        """By which the page's security policy lets this script run, and no other."""
        return "sha256-" + base64.b64encode(hashlib.sha256(self.script.encode()).digest()).decode()


def build_viewer(figures: Figures, peaks: Peaks, maps: list[Map], slice_axis: int) -> Viewer:
    """The scene's bytes are arrays, one after another, each in C order.

    Over the box: the mask, and the anatomy. Over the mask: each map, where 0 means no value; then
    for each place among the peaks, the fraction and the three components of the direction.
    `slice_axis` is the stored axis along which the residuals count slices.
    """
    grid = figures.grid
    stride = int(np.ceil(np.cbrt(len(peaks.fractions) / _MOST_VOXELS)))
    kept = (slice(None, None, stride),) * 3
    inside = grid.rows[kept] >= 0
    rows = grid.rows[kept][inside]
    arrays = [inside, _LEVELS * figures.brightness(grid.anatomy[kept])]
    for shown in maps:
        level = np.interp(shown.values[rows], (shown.scale.low, shown.scale.high), (0, _LEVELS))
        arrays.append(np.nan_to_num(1 + level))
    places = min(int(peaks.counts.max()), _PEAKS)
    for place in range(places):
        share = peaks.fractions[rows, place] / figures.full_fibre
        arrays.append(np.ceil(_LEVELS * np.minimum(share, 2)))
        arrays.extend(_LEVELS * peaks.directions[rows, place].T)
    packed = b"".join(np.rint(array).astype(np.int8).tobytes() for array in arrays)
    normal, indices = grid.locate(slice_axis)
    scene = {
        "shape": inside.shape,
        "levels": _LEVELS,
        "places": places,
        "stride": stride,
        "planes": [_describe(figures, normal, stride) for normal in range(3)],
        "stored": {"normal": normal, "indices": (indices // stride).tolist()},
        "palettes": {shown.name: _palette(shown) for shown in maps},
        "maps": [shown.name for shown in maps],
        "bytes": base64.b64encode(gzip.compress(packed, 3, mtime=0)).decode(),
    }
    script = files("pydra_fodl0.report").joinpath("templates/viewer.js").read_text("utf-8")
    return Viewer(script, scene)


def _describe(figures: Figures, normal: int, stride: int) -> dict[str, Any]:
    grid, start = figures.grid, figures.middle[normal]
    plane = grid.plane(normal, start)
    return {
        "start": start // stride,
        "steps": (stride * plane.steps.T).tolist(),
        "screen": plane.screen.T.tolist(),
        "captions": [grid.caption(normal, at) for at in range(0, grid.rows.shape[normal], stride)],
    }


def _palette(shown: Map) -> list[list[int]]:
    colours = shown.scale(np.linspace(shown.scale.low, shown.scale.high, _LEVELS + 1))
    return [[0, 0, 0], *np.rint(255 * colours).astype(int).tolist()]
