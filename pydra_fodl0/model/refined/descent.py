"""Levenberg-Marquardt over free directions and non-negative fractions."""

import numpy as np

from pydra_fodl0.model.jit import routine, step
from pydra_fodl0.model.refined.design import POINT, SHARPNESS, Design, Workspace
from pydra_fodl0.model.refined.forward import dot, evaluate, set_tangents
from pydra_fodl0.model.refined.rules import Rules

_MOST_STEPS = 25
_LEAST_SHARPNESS, _MOST_SHARPNESS = 0.25, 2.0
_PINNED = 1e12  # a curvature that holds a parameter still


@routine
def descend(design: Design, rules: Rules, work: Workspace, point: np.ndarray, fibres: int) -> float:
    """Improve ``point`` in place, and return its cost."""
    size = 3 * fibres + 1 + len(design.isotropic)
    cost, damping = np.inf, 3e-3
    for i in range(POINT):
        work.trial[i] = point[i]
    for _ in range(_MOST_STEPS):
        trial_cost = evaluate(design, rules, work, work.trial, fibres)
        if trial_cost < cost:
            cost, damping = trial_cost, max(damping / 3, 1e-5)
            for i in range(POINT):
                point[i] = work.trial[i]
            form_normal_equations(design, work, point, fibres)
        else:
            damping = max(10 * damping, 1e-2)
        factorise(work, point, fibres, size, damping)
        if not _solve_change(work, point, fibres, size) > rules.tolerance:
            break
        _move(work, point, fibres, size)
    return cost


@routine
def form_normal_equations(design: Design, work: Workspace, point: np.ndarray, fibres: int) -> None:
    """J'J and J'r from the last evaluation, with the prior on the sharpness."""
    jacobian, anisotropic = work.jacobian, 3 * fibres + 1
    for p in range(anisotropic + len(design.isotropic)):
        row = jacobian[p, : len(work.gain)]
        if p < anisotropic:
            for i in range(len(row)):
                row[i] *= work.gain[i]
        else:
            for i in range(len(row)):
                row[i] = design.isotropic[p - anisotropic, i] * work.gain[i]
        work.descent[p] = dot(row, work.residual)
        for q in range(p + 1):
            work.normal[p, q] = dot(row, jacobian[q])
    precision = work.prior[1]
    work.normal[2 * fibres, 2 * fibres] += precision
    work.descent[2 * fibres] += precision * (1 - point[SHARPNESS])


@routine
def factorise(work: Workspace, point: np.ndarray, fibres: int, size: int, damping: float) -> None:
    """Cholesky factor of the damped J'J. A fraction that zero holds back is pinned there."""
    factor = work.factor
    for p in range(size):
        pivot = work.normal[p, p] * (1 + damping) + 1.0
        if p > 2 * fibres and point[SHARPNESS + p - 2 * fibres] <= 0 and work.descent[p] <= 0:
            pivot = _PINNED
        for q in range(p):
            entry = work.normal[p, q]
            for r in range(q):
                entry -= factor[p, r] * factor[q, r]
            entry = factor[p, q] = entry * factor[q, q]
            pivot -= entry * entry
        factor[p, p] = 1 / np.sqrt(max(pivot, 1.0))


@step
def _solve_change(work: Workspace, point: np.ndarray, fibres: int, size: int) -> float:
    """The step, and the most it could gain.

    The bounded parameters come last, so back-substitution meets them first. One that would
    cross its bound stops there, and those solved after it make up for that.
    """
    factor, change = work.factor, work.change
    gain = 0.0
    for p in range(size):
        value = work.descent[p]
        for q in range(p):
            value -= factor[p, q] * change[q]
        change[p] = value * factor[p, p]
        gain += change[p] * change[p]
    for p in range(size - 1, -1, -1):
        value = change[p] * factor[p, p]
        if p > 2 * fibres:
            value = max(value, -point[SHARPNESS + p - 2 * fibres])
        elif p == 2 * fibres:
            now = point[SHARPNESS]
            value = min(max(value, _LEAST_SHARPNESS - now), _MOST_SHARPNESS - now)
        change[p] = value
        for q in range(p):
            change[q] -= value * factor[p, q]
    return gain


@step
def _move(work: Workspace, point: np.ndarray, fibres: int, size: int) -> None:
    """trial = point + change, with each axis turned in its tangent plane."""
    for fibre in range(fibres):
        first, second = 2 * fibre, 2 * fibre + 1
        at = 3 * fibre
        set_tangents(work, fibre, point[at], point[at + 1], point[at + 2])
        a, b = work.change[first], work.change[second]
        shrink = 1 / np.sqrt(1 + a * a + b * b)
        for axis in range(3):
            turn = a * work.tangents[first, axis] + b * work.tangents[second, axis]
            work.trial[at + axis] = shrink * (point[at + axis] + turn)
    for p in range(2 * fibres, size):
        place = SHARPNESS + p - 2 * fibres
        work.trial[place] = max(point[place] + work.change[p], 0.0)
