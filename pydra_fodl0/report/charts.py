"""The numbers behind the report's charts of the scheme, response, fibre counts and volumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.orientations import aff2axcodes

from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.tensor import fractional_anisotropy
from pydra_fodl0.report.colours import COUNTS, DIVERGING, SHELLS, UNKNOWN, Scale, from_hex, to_hex
from pydra_fodl0.report.panels import data_url, to_image

_ANGLES = np.linspace(0, 90, 31)
_SCORES = Scale(DIVERGING, -10, 10)
_TICKS = 12


@dataclass(frozen=True, eq=False)
class Shell:
    """One shell of the scheme, and the response on it."""

    b: float
    b_range: tuple[float, float]
    colour: str
    points: np.ndarray
    """(directions, 2) on the unit disc: rightwards and forwards, seen from above."""
    curve: np.ndarray
    """(angles, 2) degrees from the fibre, and the response's S/S0 there."""
    axial: float
    radial: float
    fa: float


@dataclass(frozen=True, eq=False)
class Residuals:
    """How far each slice of each volume lies from the model."""

    url: str
    """One pixel for each: volumes from left to right, and slices from the top down."""
    scale: Scale
    volumes: range
    slices: range
    """Both run over the whole file, in steps that suit an axis's ticks."""
    axis: str
    ends: str
    """The anatomical directions at the first slice and at the last."""
    mended: list[tuple[int, int | None]]
    """Volume and slice; no slice for a whole volume."""


@dataclass(frozen=True)
class Series:
    """One figure for each volume of the file."""

    name: str
    title: str
    caption: str
    values: list[float | None]
    limit: float | None = None

    @property
    def top(self) -> float:
        """Of the axis."""
        return float(f"{1.15 * max(v or 0 for v in (*self.values, self.limit)) or 1:.2g}")

    @property
    def volumes(self) -> range:
        return range(0, len(self.values), _tick_step(len(self.values)))


def describe_series(record: dict[str, Any], residuals: dict[str, Any]) -> list[Series]:
    """The head's movement, and the gains and losses if there were any."""
    series, motion = [], record.get("motion") or {}
    if any(mm is not None for mm in motion.get("mm", ())):
        caption = (
            "How far the brain lies from its usual place in each volume. The check fails if the "
            "root mean square is over the dashed line. Motion is measured here, but not corrected."
        )
        series.append(Series("motion", "Head motion (mm)", caption, motion["mm"], motion["limit"]))
    if set(gains := residuals.get("gains", ())) - {1, None}:
        caption = "As measured. Each volume was divided by this, and so lies on the dashed line."
        series.append(Series("gain", "Gain", caption, gains, 1))
    percent = [s and 100 * s for s in (record.get("missing") or {}).get("by_volume", ())]
    for volume, place in residuals["mended"] if percent else ():
        percent[volume] = 100 if place is None else percent[volume]
    if any(percent):
        caption = "The share of the mask that was missing or bad in each volume."
        series.append(Series("lost", "Left out (%)", caption, percent))
    return series


def describe_residuals(residuals: dict[str, Any], affine: np.ndarray) -> Residuals:
    scores, axis = np.array(residuals["scores"], float), residuals["axis"]
    colours = np.where(np.isnan(scores)[..., None], from_hex(UNKNOWN), _SCORES(scores))
    volumes, slices = (range(0, length, _tick_step(length)) for length in scores.shape)
    return Residuals(
        url=data_url(to_image(colours)),
        scale=_SCORES,
        volumes=volumes,
        slices=slices,
        axis="ijk"[axis],
        ends=aff2axcodes(-affine)[axis] + aff2axcodes(affine)[axis],
        mended=[(volume, place) for volume, place in residuals["mended"]],
    )


def describe_shells(scheme: Scheme, response: Response) -> list[Shell]:
    palette = Scale(SHELLS, 0, max(len(scheme.shells) - 1, 1))
    shells = []
    for number, b in enumerate(scheme.shells):
        members = scheme.shell_of == number
        signal = response.signal(np.full_like(_ANGLES, b), np.cos(np.radians(_ANGLES)))
        axial, radial = map(float, response.diffusivities(b))
        shell = Shell(
            b=b,
            b_range=(scheme.bvals[members].min(), scheme.bvals[members].max()),
            colour=to_hex(palette(np.array(number))),
            points=_flatten(scheme.directions[members]),
            curve=np.stack([_ANGLES, signal], axis=1),
            axial=axial,
            radial=radial,
            fa=fractional_anisotropy(np.array([[axial, radial, radial, 0, 0, 0]]))[0],
        )
        shells.append(shell)
    return shells


def count_shares(counts: np.ndarray) -> list[tuple[str, str, float]]:
    """The label, colour and share of the voxels for each fibre count. The last takes the rest."""
    most = len(COUNTS) - 1
    totals = np.bincount(np.minimum(counts, most), minlength=4)
    labels = [*map(str, range(most)), f"{most}+"]
    return [(labels[n], COUNTS[n], total / len(counts)) for n, total in enumerate(totals)]


def _tick_step(length: int) -> int:
    steps = (digit * 10**power for power in range(9) for digit in (1, 2, 5))
    return next(step for step in steps if length <= _TICKS * step)


def _flatten(axes: np.ndarray) -> np.ndarray:
    """Lambert's equal-area projection of each axis's upper end, so even spacing looks even."""
    upper = axes * np.where(axes[:, 2:] < 0, -1, 1)
    return upper[:, :2] / np.sqrt(1 + upper[:, 2:])
