"""Levenberg-Marquardt over free directions, bounded dispersions and non-negative fractions."""

import numpy as np

from pydra_fodl0.model.compute.jit import routine, step
from pydra_fodl0.model.compute.lanes import (
    Lanes,
    add_scaled,
    any_lane,
    cross,
    dot,
    merge,
    put,
    splat,
    sqrt,
    unit,
    vector,
    where,
)
from pydra_fodl0.model.refined.layout import (
    ANISOTROPY,
    AXIS,
    DISPERSION,
    FRACTION,
    HEAD,
    PARAMETERS,
    TANGENT,
    Objective,
)
from pydra_fodl0.model.refined.voxel.design import (
    FACTOR,
    LEAST_STEP,
    NORMAL,
    STEP,
    TRIAL,
    TRIAL_NORMAL,
    Design,
    Workspace,
)
from pydra_fodl0.model.refined.voxel.forward import (
    anisotropy_size,
    differentiate,
    evaluate,
    multiply,
)
from pydra_fodl0.model.refined.voxel.priors import add_priors

_TOLERANCE = 0.2  # a lane stops when a step would gain less
_WORTH_MORE, _MOST_STEPS = 12.0, 20  # and goes on beyond its steps while one would gain more
_PINNED = 1e12  # a curvature that holds a parameter still


@routine
def descend(
    design: Design,
    objective: Objective,
    work: Workspace,
    point: np.ndarray,
    fibres: int,
    steps: int,
) -> tuple[Lanes, Lanes]:
    """Improve ``point`` in place. Returns its cost with the priors, and its chi² alone.

    Its residual and its normal equations are left in the workspace.
    """
    size, trial = 6 * fibres + design.compartments, work.points[TRIAL]
    fresh, normal = work.matrices[TRIAL_NORMAL], work.matrices[NORMAL]
    cost, misfit, damping = splat(np.inf), splat(np.inf), splat(3e-3)
    moving = cost > 0
    copy_point(point, trial, fibres, moving, point.shape[1])
    for count in range(_MOST_STEPS):
        trial_misfit = evaluate(design, objective, work, trial, fibres)
        differentiate(design, work, trial, fibres)
        equations = fresh if count else normal  # every lane takes the first
        multiply(work.jacobian, size + 1, equations)
        trial_cost = trial_misfit + add_priors(
            objective, work.components, trial, fibres, equations, size
        )
        better = moving & ((trial_cost < cost) | (splat(count) <= 0))
        cost, misfit = where(better, trial_cost, cost), where(better, trial_misfit, misfit)
        damping = where(better, max(damping / 3, 1e-5), max(10 * damping, 3e-2))
        copy_point(trial, point, fibres, better, PARAMETERS)
        for i in range(len(work.residual)):
            work.residual[i] = merge(better, work.jacobian[i, size], work.residual[i])
        for p in range(size + 1 if count else 0):
            for q in range(p + 1):
                normal[p, q] = merge(better, fresh[p, q], normal[p, q])
        factorise(objective, work, point, fibres, size, damping)
        moving &= _solve_change(work, fibres, size) > (
            _TOLERANCE if count + 1 < steps else _WORTH_MORE
        )
        if not any_lane(moving):
            break
        _move(objective, work.vectors[STEP], point, trial, fibres, size)
    return cost, misfit


@routine
def take_step(
    design: Design, objective: Objective, work: Workspace, point: np.ndarray, fibres: int
) -> Lanes:
    """One step of `descend`, more cheaply, since nothing is kept for another. Returns the cost."""
    size, trial, normal = (
        6 * fibres + design.compartments,
        work.points[TRIAL],
        work.matrices[NORMAL],
    )
    cost = evaluate(design, objective, work, point, fibres)
    differentiate(design, work, point, fibres)
    multiply(work.jacobian, size + 1, normal)
    cost += add_priors(objective, work.components, point, fibres, normal, size)
    factorise(objective, work, point, fibres, size, splat(1e-3))
    _solve_change(work, fibres, size)
    copy_point(point, trial, fibres, splat(1) > 0, point.shape[1])
    _move(objective, work.vectors[STEP], point, trial, fibres, size)
    moved = evaluate(design, objective, work, trial, fibres) + add_priors(
        objective, work.components, trial, fibres, normal, size
    )
    copy_point(trial, point, fibres, moved < cost, PARAMETERS)
    return min(moved, cost)


@routine
def copy_point(source: np.ndarray, target: np.ndarray, fibres: int, mask: Lanes, size: int) -> None:
    """The first ``size`` fields of the fibres and the head, in the lanes of ``mask``."""
    for place in range(fibres + 1):
        row = place if place < fibres else HEAD
        for field in range(size):
            target[row, field] = merge(mask, source[row, field], target[row, field])


@routine
def factorise(
    objective: Objective, work: Workspace, point: np.ndarray, fibres: int, size: int, damping: Lanes
) -> None:
    """The Cholesky factor of the damped J'J, with reciprocals on its diagonal.

    One is added to the diagonal, which stands for the unit range of the axes and the fractions. The
    right-hand side rides along as a last row. A fraction that zero holds back is pinned there.
    """
    normal, factor, room = work.matrices[NORMAL], work.matrices[FACTOR], work.vectors[LEAST_STEP]
    for fibre in range(fibres):
        room[4 * fibres + fibre] = objective.least_dispersion - point[fibre, DISPERSION]
        room[5 * fibres + fibre] = -point[fibre, FRACTION]
    for p in range(6 * fibres, size):
        room[p] = -point[HEAD, p - 6 * fibres]
    for p in range(0, size, 3):  # in blocks of three by three, which stay in registers
        top, middle, bottom = _reduced_block(normal, factor, p, p)
        a = _reciprocal_pivot(work, top[0], p, fibres, size, damping)
        ba, ca = middle[0] * a, bottom[0] * a
        b = _reciprocal_pivot(work, middle[1] - ba * ba, p + 1, fibres, size, damping)
        cb = (bottom[1] - ca * ba) * b
        c = _reciprocal_pivot(work, bottom[2] - ca * ca - cb * cb, p + 2, fibres, size, damping)
        factor[p, p], factor[p + 1, p], factor[p + 1, p + 1] = a, ba, b
        put(factor[p + 2], p, (ca, cb, c))
        for q in range(p + 3, size + 1, 3):
            block = _reduced_block(normal, factor, q, p)
            for k in range(3):
                first = block[k][0] * a
                second = (block[k][1] - first * ba) * b
                put(factor[q + k], p, (first, second, (block[k][2] - first * ca - second * cb) * c))


@step
def _reduced_block(normal: np.ndarray, factor: np.ndarray, q: int, p: int) -> tuple:
    """Three rows from ``q`` and columns from ``p``, less what the earlier columns explain."""
    top, middle, bottom = vector(normal[q], p), vector(normal[q + 1], p), vector(normal[q + 2], p)
    for r in range(p):
        right = factor[p, r], factor[p + 1, r], factor[p + 2, r]
        top = add_scaled(top, -factor[q, r], right)
        middle = add_scaled(middle, -factor[q + 1, r], right)
        bottom = add_scaled(bottom, -factor[q + 2, r], right)
    return top, middle, bottom


@step
def _reciprocal_pivot(
    work: Workspace, reduced: Lanes, p: int, fibres: int, size: int, damping: Lanes
) -> Lanes:
    normal, room = work.matrices[NORMAL], work.vectors[LEAST_STEP]
    pivot = reduced + (normal[p, p] * damping + 1.0)
    if p >= 5 * fibres:
        pivot = where((room[p] >= 0) & (normal[size, p] <= 0), _PINNED, pivot)
    return 1.0 / sqrt(max(pivot, 1.0))


@step
def _solve_change(work: Workspace, fibres: int, size: int) -> Lanes:
    """The step, and the most it could gain.

    Back-substitution meets the bounded parameters first. One that would cross its bound stops
    there, and those solved after it make up for that.
    """
    factor, change, room, gain = (
        work.matrices[FACTOR],
        work.vectors[STEP],
        work.vectors[LEAST_STEP],
        splat(0),
    )
    for p in range(size):
        change[p] = factor[size, p]
        gain += change[p] * change[p]
    for p in range(size - 1, -1, -1):
        value = change[p] * factor[p, p]
        if p >= 4 * fibres:
            value = max(value, room[p])
        change[p] = value
        for q in range(p):
            change[q] -= value * factor[p, q]
    return gain


@step
def _move(
    objective: Objective,
    change: np.ndarray,
    point: np.ndarray,
    trial: np.ndarray,
    fibres: int,
    size: int,
) -> None:
    """trial = point + change. A tangent is carried along as its axis turns."""
    for fibre in range(fibres):
        old, new = point[fibre], trial[fibre]
        axis, tangent = vector(old, AXIS), vector(old, TANGENT)
        turned = add_scaled(axis, change[4 * fibre], tangent)
        axis = unit(add_scaled(turned, change[4 * fibre + 1], cross(axis, tangent)))
        put(new, AXIS, axis)
        put(new, TANGENT, unit(add_scaled(tangent, -dot(tangent, axis), axis)))
        for column in range(2):
            new[ANISOTROPY + column] = old[ANISOTROPY + column] + change[4 * fibre + 2 + column]
        shrink = min(objective.most_dispersion / anisotropy_size(new), 1.0)
        new[ANISOTROPY], new[ANISOTROPY + 1] = (
            shrink * new[ANISOTROPY],
            shrink * new[ANISOTROPY + 1],
        )
        new[DISPERSION] = min(
            old[DISPERSION] + change[4 * fibres + fibre], objective.most_dispersion
        )
        new[FRACTION] = max(old[FRACTION] + change[5 * fibres + fibre], 0.0)
    for c in range(size - 6 * fibres):
        trial[HEAD, c] = max(point[HEAD, c] + change[6 * fibres + c], 0.0)
