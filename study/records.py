"""What the parts of the study hand each other."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

Tree = dict[str, Any]
"""Arrays and numbers in nested dictionaries."""
Row = dict[str, Any]
"""A row of the study's table."""

OURS = "fodl0"
ALL = "all"
BEST = "-best"
"""Ends the name of a peer at the setting that scores best on the same data."""


@dataclass(frozen=True)
class Folders:
    """Where the stored scans are, and where what takes long is kept."""

    data: Path
    work: Path


@dataclass(frozen=True, eq=False)
class Scan:
    """A series with its world-frame table. All masks are (X, Y, Z) and boolean."""

    data: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    affine: np.ndarray
    groups: dict[str, np.ndarray]
    """The sets of voxels that are scored."""
    tissues: dict[str, np.ndarray]
    """Voxels to take responses from: ``fibre``, and ``grey`` and ``csf`` where there are any."""
    mask: np.ndarray | None = None
    """The voxels to fit. Without it, our methods find the brain themselves."""
    truth: np.ndarray | None = None
    """(X, Y, Z, q, 3) true fibres, or a brain's tensor directions."""
    sigma: float | None = None
    """The true noise level."""
    scored: np.ndarray = field(init=False)
    """The union of the groups. Fits are kept for these voxels, as ``volume[scored]``."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "scored", np.any(list(self.groups.values()), axis=0))
