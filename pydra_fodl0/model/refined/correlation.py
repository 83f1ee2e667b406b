"""What neighbouring voxels have in common in one scan: their fibres, and their errors."""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.refined.fitter import Fitter, relative_noise
from pydra_fodl0.model.refined.neighbours import SIDES, make_grid
from pydra_fodl0.model.refined.rules import Coherence, Rules
from pydra_fodl0.model.scheme import Scheme
from pydra_fodl0.model.selection import spread_sample
from pydra_fodl0.model.threads import map_blocks
from pydra_fodl0.model.voxels import Voxels

_SAMPLE = 1000
# A fibre left out of a fit would pass for shared error, so any fibre that helps is let in.
_EAGER = Rules(
    first_penalty=1.0,
    later_penalty=(1.0, 1.0),
    fanning=(0.0, 0.0),
    occam=0.0,
    margin=0.0,
    least_fraction=0.0,
    least_share=0.0,
    largest_cosine=1.0,
)


class Correlations(NamedTuple):
    """Between a voxel and the mean of its neighbours."""

    fibres: float
    """Of the part of the signal that depends on direction. Zero if neighbours are unrelated."""
    errors: float
    """Of the residuals, from 0 to 1. Interpolation, denoising and artefacts that span many voxels
    all raise it. Averaging does not remove such error, and it must not be taken for fibres."""


def correlate_neighbours(
    voxels: Voxels, sigma: np.ndarray, fitter: Fitter, threads: int
) -> Correlations:
    """Measure both on a sample of the whole scan, so that every chunk finds the same."""
    sample = spread_sample(voxels, _SAMPLE)
    own, mean = voxels.signal[sample], _neighbours_mean(voxels, sample)
    floor = relative_noise(sigma[sample], voxels.s0[sample])
    eager = fitter.with_rules(_EAGER)

    def residuals(start: int, stop: int) -> np.ndarray:
        return np.stack([eager.fit(y[start:stop], floor[start:stop]).residual for y in (own, mean)])

    mine, theirs = np.hstack(map_blocks(residuals, len(sample), 125, threads))
    squares = np.sum(mine**2, axis=1) / floor**2
    weights = (squares <= np.quantile(squares, 0.9)) * mean.any(axis=1) / floor**2  # no artefacts
    angular = _angular_part(own - mine, voxels.scheme)
    return Correlations(
        fibres=_slope(angular, mean, weights), errors=min(max(_slope(mine, theirs, weights), 0), 1)
    )


def _neighbours_mean(voxels: Voxels, sample: np.ndarray) -> np.ndarray:
    """(sample, m) signals; zero for a voxel with no neighbour."""
    grid = make_grid(voxels.positions, voxels.affine, Coherence().reach)
    around = grid.voxels[grid.cells[sample, None] + grid.strides]
    weights = grid.nearness * (around >= 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-6)
    rows = voxels.signal[np.maximum(around, 0).ravel()].reshape(len(sample), SIDES, -1)
    return np.einsum("vs,vsm->vm", weights, rows)


def _angular_part(signal: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Less each shell's level and its trend with b."""
    members = scheme.members
    trends = members * (scheme.bvals[:, None] / scheme.shells - 1)
    radial = np.hstack([members, trends])
    return signal - signal @ (radial @ np.linalg.pinv(radial, rcond=1e-3))


def _slope(own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> float:
    """Of the weighted regression of ``other`` on ``own``, to three decimals."""
    shared, total = (weights @ np.sum(own * rows, axis=1, dtype=float) for rows in (other, own))
    return round(float(shared / max(total, 1e-12)), 3)
