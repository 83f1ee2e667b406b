"""Telling the user how to mend a gradient table, in the terms of that table."""

import numpy as np

from pydra_fodl0.io.gradients import FRAMES, frame_axes

_AXES = "xyz"


def describe_mend(mend: np.ndarray, name: str, frame: str, affine: np.ndarray) -> str:
    """The warning for a table in `frame` whose vectors v should have been ``mend @ v``."""
    mended_axes = frame_axes(affine, frame) @ mend
    others = [
        other
        for other in FRAMES
        if other != frame and abs(np.sum(frame_axes(affine, other) * mended_axes)) > 2.99
    ]
    cause = (
        f" A table in the {others[0]} frame, read as {frame}, looks like this (see --bvec-frame)."
        if others
        else ""
    )
    return (
        f"The fibres do not line up with their neighbours, so {name} probably has a flipped or "
        f"swapped axis. The likely mend is to {_steps(mend)} in {name}.{cause} "
        "Nothing was changed: if the table is wrong, so is every direction in the outputs."
    )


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
