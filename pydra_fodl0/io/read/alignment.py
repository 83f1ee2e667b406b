"""How a gradient table lies against the anatomy, and how to mend it, in that table's own terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from pydra_fodl0.findings import SERIOUS, WARNING, Check, Finding
from pydra_fodl0.io.read.gradients import frame_axes
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.tensor import fit_tensors
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.quality.audit import Audit
from pydra_fodl0.quality.table.coherence import LEAST_GAIN, MOST_ANGLE, Alignment, align_table
from pydra_fodl0.quality.table.rotations import angle_of, axis_of
from pydra_fodl0.settings import FRAMES

_AXES = "xyz"
_SERIOUS_ANGLE = 15.5  # degrees: a table that is 20 off can read 4 less
_BLOCK = 16384


def judge_alignment(
    voxels: Voxels, audit: Audit, numbers: np.ndarray, weighted: np.ndarray, name: str, frame: str
) -> tuple[list[Finding], list[Check], list[dict[str, Any]]]:
    """Findings, checks and each run's rotation, for the table called `name`, which is in `frame`.

    `numbers` are those in the file of the audit's N volumes, and the (N,) `weighted` are in
    `voxels`. Runs that disagree are tested apart.
    """
    axes, findings = frame_axes(voxels.affine, frame), []
    runs = [] if audit.table_is_wrong else [(numbers, align_table(voxels, axes))]
    if run := audit.turned:
        columns = np.flatnonzero(weighted)
        inside = (run.first <= columns) & (columns <= run.last)
        runs = [
            (numbers[columns[p]], align_table(_only(voxels, p), axes)) for p in (~inside, inside)
        ]
        message = (
            f"The vectors of volumes {numbers[run.first]} to {numbers[run.last]} (counting from 0) "
            f"in {name} are {angle_of(run.turn):.0f}° off the others, as when runs in different "
            "frames are joined. "
        )
        for subject, (_, found) in zip(("The others", "Those"), runs, strict=True):
            if found.flips:
                message += f"{subject} fit the anatomy if you {_steps(found.flips[0])}. "
            elif found.turn is not None:
                message += f"{subject} are {found.angle:.0f}° off the anatomy. "
        findings.append(Finding("runs-disagree", SERIOUS, message + "Do not use this fit."))
    elif runs:
        findings += _describe(runs[0][1], name, frame, voxels.affine)
    records = [
        {
            "first": int(volumes[0]),
            "last": int(volumes[-1]),
            "angle": round(float(angle_of(found.turn)), 1),
            "axis": axis_of(found.turn).round(3).tolist(),
        }
        for volumes, found in runs
        if found.turn is not None
    ]
    gain = max((found.gain for _, found in runs if found.gain is not None), default=None)
    angle = max((record["angle"] for record in records), default=None)
    checks = [
        Check("flip_gain", "Coherence gained by flipping or swapping axes", gain, high=LEAST_GAIN),
        Check("table_angle", "Angle of the table against the anatomy", angle, "°", high=MOST_ANGLE),
    ]
    return findings, checks, records


def _only(voxels: Voxels, columns: np.ndarray) -> Voxels:
    """With the tensors of some (m,) bool `columns` of the signal."""
    scheme = Scheme(voxels.scheme.bvals[columns], voxels.scheme.directions[columns])
    blocks = (voxels.signal[at : at + _BLOCK][:, columns] for at in range(0, len(voxels), _BLOCK))
    return replace(voxels, tensors=np.vstack([fit_tensors(rows, scheme) for rows in blocks]))


def _describe(found: Alignment, name: str, frame: str, affine: np.ndarray) -> list[Finding]:
    """What to do to a table in `frame`, if anything."""
    angle, axes = round(found.angle or 0, 1), frame_axes(affine, frame)
    if found.flips:
        code, turn = "flipped-axis", axes @ found.flips[0] @ axes.T
        text = "has a flipped or swapped axis. "
        text += f"The likely mend is to {_steps(found.flips[0])} in {name}."
        if rivals := [_steps(flip) for flip in found.flips[1:3]]:
            text += f" Other mends fit this scan as well, such as to {' or to '.join(rivals)}."
    elif found.turn is not None and angle > MOST_ANGLE:
        code, turn = "table-rotated", found.turn
        text = (
            f"is turned against the image. They line up best with its vectors turned by "
            f"{angle:.0f}° about the world axis ({', '.join(f'{x:.2f}' for x in axis_of(turn))}). "
            "Was the image registered or resliced without its table, or was the slices' tilt lost?"
        )
    else:
        return []
    for other in FRAMES:
        if angle_of(frame_axes(affine, other).T @ turn @ axes) < MOST_ANGLE * 2 / 3:
            text += f" Reading it in the {other} frame, not as {frame}, does the same."
            break
    message = (
        f"The fibres do not line up with their neighbours, so {name} probably {text} Nothing was "
        "changed: if the table is wrong, so is every direction found."
    )
    return [Finding(code, SERIOUS if found.flips or angle > _SERIOUS_ANGLE else WARNING, message)]


def _steps(mend: np.ndarray) -> str:
    """A signed permutation in words. It has at most one minus sign."""
    sources = np.argmax(np.abs(mend), axis=1)
    moved = [_AXES[axis] for axis in range(3) if sources[axis] != axis]
    steps = []
    if len(moved) == 2:
        steps.append(f"swap {moved[0]} and {moved[1]}")
    elif moved:
        steps.append(f"reorder x, y, z as {', '.join(_AXES[axis] for axis in sources)}")
    for axis in np.flatnonzero(mend.sum(axis=1) < 0):
        steps.append(f"negate {'the new ' if moved else ''}{_AXES[axis]}")
    return ", then ".join(steps)
