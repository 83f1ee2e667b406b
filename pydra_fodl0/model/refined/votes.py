"""Let the neighbours' fibres weigh in on how many a voxel has, and on where they point.

This works fibre by fibre, so it reaches across the edge of a crossing and through partial
volume, where whole signals differ too much to be pooled. The neighbours only choose among
models that were fitted to the voxel's own signal, and where they are unrelated they cancel.
"""

import numpy as np

from pydra_fodl0.model.jit import kernel, single, step
from pydra_fodl0.model.refined.forward import cosine
from pydra_fodl0.model.refined.neighbours import SIDES, Grid, neighbour, ramp
from pydra_fodl0.model.refined.rules import MAX_FIBRES, Coherence

_CONE = 2.45  # the 95% cone of a round Gaussian, in standard deviations


@kernel
def vote(
    first: int,
    last: int,
    grid: Grid,
    coherence: Coherence,
    points: np.ndarray,
    scores: np.ndarray,
    counts: np.ndarray,
    backing: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Choose each voxel's count again, given the neighbours' ``counts``.

    ``backing`` is a (4, 3) workspace.
    """
    for voxel in range(first, last):
        agreement = 0.0
        for fibres in range(1, MAX_FIBRES + 1):
            if scores[voxel, fibres] < np.inf:
                _back(grid, coherence, points, counts, voxel, fibres, backing[fibres])
                for fibre in range(fibres):
                    agreement = max(agreement, backing[fibres, fibre])
        best, chosen[voxel] = scores[voxel, 0], 0
        for fibres in range(1, MAX_FIBRES + 1):
            score = scores[voxel, fibres]
            for fibre in range(fibres):
                credit = coherence.bonus * backing[fibres, fibre] - coherence.malus * agreement
                score -= min(credit, coherence.most_credit)
            if score < best:
                best, chosen[voxel] = score, fibres


@kernel
def steer(
    first: int,
    last: int,
    grid: Grid,
    coherence: Coherence,
    points: np.ndarray,
    counts: np.ndarray,
    chosen: np.ndarray,
    pooling: np.ndarray,
    axes: np.ndarray,
    cones: np.ndarray,
) -> None:
    """Draw the block's uncertain ``axes`` towards their kin, and widen the ``cones`` for bends.

    ``pooling`` is the (n,) share of each voxel's variance that pooling removed.
    """
    for voxel in range(first, last):
        for fibre in range(chosen[voxel]):
            axis, cone = axes[voxel - first, fibre], cones[voxel - first, fibre]
            x, y, z, share, spread = _kin(grid, coherence, points, counts, chosen, voxel, fibre)
            variance = (coherence.cone_scale * cone / _CONE) ** 2
            pull = ramp(share, coherence.pull) * variance / (variance + coherence.drift**2)
            pull *= 1 - pooling[voxel]  # pooled neighbours have had their say
            x, y, z = (
                axis[0] + pull * (x - axis[0]),
                axis[1] + pull * (y - axis[1]),
                axis[2] + pull * (z - axis[2]),
            )
            norm = np.sqrt(x * x + y * y + z * z)
            axis[0], axis[1], axis[2] = x / norm, y / norm, z / norm
            bias = coherence.cone_bend**2 * pooling[voxel] * spread
            cones[voxel - first, fibre] = np.sqrt(_CONE**2 * variance + bias)


@step
def _back(
    grid: Grid,
    coherence: Coherence,
    points: np.ndarray,
    counts: np.ndarray,
    voxel: int,
    fibres: int,
    backing: np.ndarray,
) -> None:
    """The share of the neighbours that have each fibre of one model."""
    point, present = points[voxel, fibres], 1e-6
    for fibre in range(fibres):
        backing[fibre] = 0
    for side in range(SIDES):
        other = neighbour(grid, voxel, side)
        if other >= 0:
            present += grid.nearness[side]
            theirs = points[other, counts[other]]
            for partner in range(counts[other]):
                fibre, closeness = _closest(point, fibres, theirs, partner)
                backing[fibre] += grid.nearness[side] * ramp(abs(closeness), coherence.backing)
    for fibre in range(fibres):
        backing[fibre] = min(backing[fibre] / present, 1)


@step
def _kin(
    grid: Grid,
    coherence: Coherence,
    points: np.ndarray,
    counts: np.ndarray,
    chosen: np.ndarray,
    voxel: int,
    fibre: int,
) -> tuple[float, float, float, float, float]:
    """The mean axis of a fibre among the neighbours, their share, and their mean square angle."""
    point = points[voxel, chosen[voxel]]
    x = y = z = spread = 0.0
    total = present = 1e-6
    for side in range(SIDES):
        other = neighbour(grid, voxel, side)
        if other < 0:
            continue
        present += grid.nearness[side]
        theirs = points[other, counts[other]]
        partner, closeness = _closest(theirs, counts[other], point, fibre)
        if abs(closeness) < coherence.kinship:
            continue
        if _closest(point, chosen[voxel], theirs, partner)[0] == fibre:
            weight = grid.nearness[side] if closeness > 0 else -grid.nearness[side]
            x += weight * theirs[3 * partner]
            y += weight * theirs[3 * partner + 1]
            z += weight * theirs[3 * partner + 2]
            total += grid.nearness[side]
            spread += grid.nearness[side] * max(1 - closeness * closeness, 0)
    return x / total, y / total, z / total, total / present, spread / total


@step
def _closest(point: np.ndarray, fibres: int, other: np.ndarray, partner: int) -> tuple[int, float]:
    """The fibre of ``point`` nearest to one of ``other``, and the cosine between them."""
    best, closeness = 0, single(0)
    for fibre in range(fibres):
        value = cosine(point, fibre, other, partner)
        if abs(value) > abs(closeness):
            best, closeness = fibre, value
    return best, closeness
