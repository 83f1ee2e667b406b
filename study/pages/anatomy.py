"""Pictures of real brains: our FODs and streamlines beside CSD's. ``tckgen`` has its defaults."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from nibabel.affines import apply_affine

from pydra_fodl0.model.harmonics import sh_basis
from study.conditions import CUT_BRAIN, LONG_BRAIN, select
from study.pages.figures import save_figure
from study.records import OURS, Folders, Scan
from study.results import Results
from study.run import scans_of
from study.tracking.brains import VENTRICLES, WHITE
from study.tracking.streamlines import Field, track

_NAMES = {OURS: "fodl0", "csd": "MRtrix CSD"}
_CREDIT = "Scan: St-Jean, Coupé and Descoteaux 2016, CC BY 4.0"
_PLANES = {"sagittal": (1, 2, 0), "coronal": (0, 2, 1), "axial": (0, 1, 2)}  # across, up, through
_RAYS = np.linspace(0, 2 * np.pi, 49)


@dataclass(frozen=True)
class _View:
    """A slab. Its centre is in mm from the ventricles' centre, and its sides are half-lengths."""

    plane: str
    centre: tuple[float, float, float]
    sides: tuple[float, float, float]
    seeds: int
    core: tuple[float, float, float] | None = None
    """Half-lengths of a box to seed in, for a tract that is too thin to count as white matter."""


_TRACTS = {
    "Corona radiata": _View("sagittal", (24, 0, 24), (3, 27, 20), 500),
    "Callosum's lateral projections": _View("coronal", (22, 0, 22), (27, 3, 20), 500),
    "Fornix": _View("sagittal", (0, 6, -2), (4, 27, 20), 250, core=(4, 5, 4)),
}
_WHOLE = _View("coronal", (0, 0, 5), (72, 4, 58), 1500)

Fods = dict[str, np.ndarray]


def draw_anatomy(results: Results, folders: Folders, out: Path) -> None:
    """The manual's two pictures, from the FODs that came with the ``streamlines`` part."""
    conditions = {condition.name: condition for condition in select(["streamlines"])}
    scan = scans_of(conditions[LONG_BRAIN], folders)["scan"]
    for name, draw, file in (CUT_BRAIN, _whole, "brain.png"), (LONG_BRAIN, _tracts, "anatomy.png"):
        fods = {method: np.zeros((*scan.scored.shape, 45), np.float32) for method in _NAMES}
        for method, fod in fods.items():
            fod[scan.mask] = results.row("streamlines", name, method)["fod"]
        save_figure(draw(scan, fods), out / file)


def _whole(scan: Scan, fods: Fods) -> Figure:
    figure = Figure((5.5 * len(fods), 5), layout="constrained", facecolor="black")
    panels = figure.subplots(1, len(fods), squeeze=False)[0]
    for axes, (method, fod) in zip(panels, fods.items(), strict=True):
        _streamlines(axes, scan, fod, _WHOLE)
        axes.set_title(_NAMES[method], color="white")
    figure.supxlabel(f"16 directions at b=1000. {_CREDIT}", color="silver", fontsize=9)
    return figure


def _tracts(scan: Scan, fods: Fods) -> Figure:
    figure = Figure((8 * len(fods), 9.8), layout="constrained", facecolor="black")
    panels = figure.subplots(len(_TRACTS), 2 * len(fods))
    for row, (tract, view) in zip(panels, _TRACTS.items(), strict=True):
        for index, (method, fod) in enumerate(fods.items()):
            _glyphs(row[index], scan, fod, view)
            _streamlines(row[len(fods) + index], scan, fod, view)
            for axes in row[index :: len(fods)]:
                axes.set_title(f"{tract}: {_NAMES[method]}", color="white", fontsize=11)
    figure.supxlabel(f"64 directions at b=1000. {_CREDIT}", color="silver", fontsize=10)
    return figure


def _frame(axes: Axes, scan: Scan, view: _View) -> tuple[np.ndarray, np.ndarray]:
    """Set the axes up. Returns the view's centre and every voxel's offset from it, in world mm."""
    points = apply_affine(scan.affine, np.moveaxis(np.indices(scan.scored.shape), 0, -1))
    centre = points[scan.groups[VENTRICLES]].mean(axis=0) + view.centre
    across, up, _ = _PLANES[view.plane]
    axes.set(
        xlim=np.multiply([-1, 1], view.sides[across]), ylim=np.multiply([-1, 1], view.sides[up])
    )
    axes.set_aspect("equal")
    axes.set_axis_off()
    return centre, points - centre


def _streamlines(axes: Axes, scan: Scan, fod: np.ndarray, view: _View) -> None:
    """Seeded in the view's core or white matter, and drawn while they are in the slab."""
    centre, offsets = _frame(axes, scan, view)
    box = np.all(np.abs(offsets) <= (view.core or view.sides), axis=-1)
    field = Field(scan.affine, box if view.core else box & scan.groups[WHITE], scan.mask)
    tracks = track(fod, field, seeds=view.seeds)
    steps = np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in tracks]) - centre
    across, up, through = _PLANES[view.plane]
    steps = steps[np.abs(steps[:, 0, through]) <= 1.5 * view.sides[through]]
    lines, colours = list(steps[..., [across, up]]), _colours(steps[:, 1] - steps[:, 0])
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.5, alpha=0.8))


def _glyphs(axes: Axes, scan: Scan, fod: np.ndarray, view: _View) -> None:
    """Each FOD's cut through the plane, scaled by the method's typical peak in white matter."""
    _, offsets = _frame(axes, scan, view)
    across, up, through = _PLANES[view.plane]
    size = np.linalg.norm(scan.affine[:3, through])
    shown = np.all(np.abs(offsets) <= view.sides, axis=-1) & (
        np.abs(offsets[..., through]) < size / 2
    )
    rays = np.zeros((len(_RAYS), 3))
    rays[:, across], rays[:, up] = np.cos(_RAYS), np.sin(_RAYS)
    basis = sh_basis(rays, 8).T
    typical = np.percentile((fod[scan.groups[WHITE]] @ basis).max(axis=1), 90)
    radii = np.maximum(fod[shown] @ basis, 0) * 0.65 * size / typical
    centres = offsets[shown][:, None, [across, up]]
    rims = centres + radii[..., None] * rays[:, [across, up]]
    wedges = np.stack(np.broadcast_arrays(centres, rims[:, :-1], rims[:, 1:]), axis=2)
    colours = np.tile(_colours(rays[:-1] + rays[1:]), (len(rims), 1))
    axes.add_collection(PolyCollection(wedges.reshape(-1, 3, 2), color=colours, linewidths=0.2))


def _colours(directions: np.ndarray) -> np.ndarray:
    """Red for left-right, green for front-back and blue for up-down, lightened to show on black."""
    shares = np.abs(directions) / np.maximum(
        np.linalg.norm(directions, axis=1, keepdims=True), 1e-6
    )
    return np.minimum(0.15 + 0.85 * shares, 1)
