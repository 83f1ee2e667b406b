"""The spatial prior of a voxel's fibres, from the fixels of its 26 neighbours.

The fixels are clustered by direction. Each cluster gives one Gaussian component, in the axis and
the fraction, beside the uniform prior. This works fibre by fibre, so it reaches across the edge of
a crossing and through partial volume, where whole signals differ too much to be pooled.
"""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.compute.jit import kernel, kernel_input, ordered, routine, single, step
from pydra_fodl0.model.compute.lanes import (
    WIDTH,
    Lanes,
    add_scaled,
    any_lane,
    as_lanes,
    dot,
    exp,
    lane_scratch,
    log,
    put,
    splat,
    unit,
    vector,
    where,
)
from pydra_fodl0.model.refined.layout import (
    ABSENT,
    AS_PEAKS,
    AXIS,
    AXIS_PRECISION,
    COMPONENT,
    FRACTION,
    FRACTION_PRECISION,
    HEAD,
    LOG_RATIO,
    MAX_FIBRES,
    PRIOR_AXIS,
    PRIOR_FRACTION,
    Models,
    first_slot,
    uniform_prior,
)
from pydra_fodl0.model.refined.spatial.neighbours import FACES, SIDES, Grid, neighbour

# A fixel starts with its axis. Its amount is its fraction times S0, and zero in an empty slot.
_AMOUNT, FIXEL = 3, 4
_WEIGHT, _PRESENT = FIXEL, FIXEL + 1  # once gathered: how much it counts; whether its voxel exists
_ENTRIES = SIDES * MAX_FIBRES
_SEEDS = FACES * MAX_FIBRES  # the nearest neighbours come first


class Continuity(NamedTuple):
    """How far fibres carry on from voxel to voxel. `Constants` explains all but the last."""

    along: float
    across: float
    separation: float  # as a sine
    axis_sd: float
    fraction_sd: float
    isotropic_sd: float
    independence: float  # the share of a neighbour's error variance that is not the voxel's too


@kernel
def list_fixels(models: Models, s0: np.ndarray, fixels: np.ndarray) -> None:
    """Fill (n, MAX_FIBRES, FIXEL) from each voxel's likeliest model whose fibres can be peaks."""
    for voxel in range(len(fixels)):
        heads, best = models.heads[voxel], 0
        for fibres in range(1, MAX_FIBRES + 1):
            if heads[fibres, AS_PEAKS] < heads[best, AS_PEAKS]:
                best = fibres
        for fibre in range(best):
            record, fixel = models.fibres[voxel, first_slot(best) + fibre], fixels[voxel, fibre]
            put(fixel, AXIS, vector(record, AXIS))
            fixel[_AMOUNT] = record[FRACTION] * s0[voxel]


def spatial_prior(
    rows: slice,
    grid: Grid,
    continuity: Continuity,
    s0: np.ndarray,
    fixels: np.ndarray,
    isotropic: np.ndarray | None,
) -> np.ndarray:
    """(rows, HEAD + 1, COMPONENT), the largest cluster first.

    The arrays cover the grid: its `list_fixels`, and its fractions of isotropic tissue if that is
    to have a prior too.
    """
    components = uniform_prior(rows.stop - rows.start)
    near = lane_scratch(_ENTRIES + MAX_FIBRES, COMPONENT)  # the fixels, and then the components
    _fill(rows.start, grid, continuity, fixels, s0, near, np.zeros(_ENTRIES + 1, int), components)
    if isotropic is not None:
        nearness = kernel_input(np.exp(-np.sum(grid.offsets**2, 1) / (2 * continuity.along**2)))
        nearness /= nearness.sum()
        _smooth_isotropic(rows.start, grid, continuity, nearness, isotropic, s0, components)
    return components


@kernel
def _smooth_isotropic(
    first: int,
    grid: Grid,
    continuity: Continuity,
    nearness: np.ndarray,
    isotropic: np.ndarray,
    s0: np.ndarray,
    components: np.ndarray,
) -> None:
    """The Gaussian that touches a Cauchy Markov field at the last fit's fractions.

    A neighbour counts less the more it differs, which preserves the edge of a lesion.
    """
    variance = single(continuity.isotropic_sd**2)
    for row in range(len(components)):
        voxel, precision, mean = first + row, single(1e-20), single(0)
        for side in range(SIDES):
            other = neighbour(grid, voxel, side)
            if other >= 0:
                theirs = isotropic[other] * s0[other] / s0[voxel]
                weight = nearness[side] / (variance + (theirs - isotropic[voxel]) ** 2)
                precision += weight
                mean += weight * theirs
        components[row, HEAD, PRIOR_FRACTION] = mean / precision
        components[row, HEAD, FRACTION_PRECISION] = precision


@kernel
def _fill(
    first: int,
    grid: Grid,
    continuity: Continuity,
    fixels: np.ndarray,
    s0: np.ndarray,
    near: np.ndarray,
    active: np.ndarray,
    components: np.ndarray,
) -> None:
    for start in range(0, len(components), WIDTH):
        lanes = min(WIDTH, len(components) - start)
        for lane in range(lanes):
            _gather(grid, fixels, s0, first + start + lane, near, lane)
        _cluster(grid, continuity, as_lanes(near), active)
        for lane in range(lanes):
            for j in range(MAX_FIBRES):
                for field in range(COMPONENT):
                    components[start + lane, j, field] = near[_ENTRIES + j, field, lane]


@step
def _gather(
    grid: Grid, fixels: np.ndarray, s0: np.ndarray, voxel: int, near: np.ndarray, lane: int
) -> None:
    """The neighbours' fixels, with their amounts as fractions of this voxel's S0."""
    scale = 1 / s0[voxel]
    for side in range(SIDES):
        other = neighbour(grid, voxel, side)
        near[side * MAX_FIBRES, _PRESENT, lane] = other >= 0
        for fibre in range(MAX_FIBRES):
            entry = side * MAX_FIBRES + fibre
            near[entry, _AMOUNT, lane] = 0
            if other >= 0 and fixels[other, fibre, _AMOUNT] > 0:
                for field in range(FIXEL):
                    near[entry, field, lane] = fixels[other, fibre, field]
                near[entry, _AMOUNT, lane] *= scale


@routine
def _cluster(grid: Grid, continuity: Continuity, near: np.ndarray, active: np.ndarray) -> None:
    """Take the largest cluster of fixels, remove its members, and go on to the next."""
    for entry in range(_ENTRIES):
        fixel = near[entry]
        fixel[_WEIGHT] = where(fixel[_AMOUNT] > 0, 1, 0)
        if any_lane(fixel[_WEIGHT] > 0):
            fixel[_WEIGHT] *= _nearness(grid, continuity, entry // MAX_FIBRES, vector(fixel, AXIS))
    for j in range(MAX_FIBRES):
        count = 0
        for entry in range(_ENTRIES):  # most are empty in every lane
            active[count] = entry
            count += any_lane(near[entry, _WEIGHT] > 0)
        left = active[:count]
        axis = _mean_shift(continuity, near, left, _best_seed(continuity, near, left))
        _make_component(grid, continuity, near, left, axis, near[_ENTRIES + j])


@step
def _nearness(grid: Grid, continuity: Continuity, side: int, axis: tuple) -> Lanes:
    """A Gaussian of the distance to a neighbour, which reaches further along the fibre."""
    offset = vector(grid.offsets[side], 0)
    along = dot(axis, offset)
    across = dot(offset, offset) - along * along
    return exp(along * along * (-0.5 / continuity.along**2) - across * (0.5 / continuity.across**2))


@step
def _closeness(continuity: Continuity, cosine: Lanes) -> Lanes:
    """Epanechnikov's kernel of the sine between two axes: one if parallel, zero at the limit."""
    return max(1.0 - (1.0 - cosine * cosine) * (1 / continuity.separation**2), 0.0)


@ordered
def _best_seed(
    continuity: Continuity, near: np.ndarray, active: np.ndarray
) -> tuple[Lanes, Lanes, Lanes]:
    """The axis, among the face neighbours', around which the fixels lie densest."""
    best, x, y, z = splat(0), splat(0), splat(0), splat(0)
    for seed in active:
        if seed >= _SEEDS:
            break
        axis, density = vector(near[seed], AXIS), splat(0)
        for entry in active:
            weight = _closeness(continuity, dot(axis, vector(near[entry], AXIS)))
            density += near[entry, _WEIGHT] * weight * weight
        better = (density > best) & (near[seed, _WEIGHT] > 0)
        best = where(better, density, best)
        x, y, z = where(better, axis[0], x), where(better, axis[1], y), where(better, axis[2], z)
    return x, y, z


@ordered
def _mean_shift(
    continuity: Continuity, near: np.ndarray, active: np.ndarray, axis: tuple
) -> tuple[Lanes, Lanes, Lanes]:
    """One step of it."""
    mean = splat(0), splat(0), splat(0)
    for entry in active:
        other = vector(near[entry], AXIS)
        cosine = dot(axis, other)
        weight = near[entry, _WEIGHT] * _closeness(continuity, cosine) * near[entry, _AMOUNT]
        weight *= cosine
        mean = mean[0] + weight * other[0], mean[1] + weight * other[1], mean[2] + weight * other[2]
    return unit(mean)


@ordered
def _make_component(
    grid: Grid,
    continuity: Continuity,
    near: np.ndarray,
    active: np.ndarray,
    axis: tuple,
    out: np.ndarray,
) -> None:
    """Turn the moments of the fixels around an axis into a Gaussian, and remove their weight.

    A neighbour that lacks the fibre counts with a fraction of zero. The Gaussian's mass is the odds
    that a neighbour has it, with one more counted against, so that no agreement is certainty.
    Neighbours also agree by sharing their noise, so it is raised to the power ``independence``.
    """
    zero = splat(0)
    room = members = scatter = square = zero
    mean, mass = (zero, zero, zero), splat(1e-6)
    for side in range(SIDES):
        room += near[side * MAX_FIBRES, _PRESENT] * _nearness(grid, continuity, side, axis)
    for entry in active:
        fixel = near[entry]
        cosine = dot(axis, vector(fixel, AXIS))
        weight = min(2.0 * _closeness(continuity, cosine), 1.0) * fixel[_WEIGHT]
        fixel[_WEIGHT] -= weight
        members += weight
        weight *= fixel[_AMOUNT]
        mean, mass = add_scaled(mean, weight * cosine, vector(fixel, AXIS)), mass + weight
        scatter += weight * (1.0 - cosine * cosine)
        square += weight * fixel[_AMOUNT]
    fraction, square = mass / (room + 1e-3), square / (room + 1e-3)
    put(out, PRIOR_AXIS, unit(mean))
    precision = 1.0 / (continuity.axis_sd**2 + 0.5 * scatter / mass)
    out[AXIS_PRECISION] = continuity.independence * precision
    out[PRIOR_FRACTION] = fraction
    variance = continuity.fraction_sd**2 + max(square - fraction * fraction, 0.0)
    out[FRACTION_PRECISION] = continuity.independence / variance
    odds = (members + 1e-6) / (max(room - members, 0.0) + 1.0)
    height = continuity.independence * (2.0 * log(odds * precision) - log(variance))
    out[LOG_RATIO] = where(members > 0, height, ABSENT)
