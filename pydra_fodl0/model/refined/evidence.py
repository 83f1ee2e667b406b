"""Fit 0 to 3 fibres in each voxel, and keep the number that the evidence supports."""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.jit import kernel, routine, step
from pydra_fodl0.model.refined.descent import descend, factorise, form_normal_equations
from pydra_fodl0.model.refined.design import (
    FRACTIONS,
    MAX_FIBRES,
    SHARPNESS,
    Design,
    Rules,
    Workspace,
)
from pydra_fodl0.model.refined.forward import dot, evaluate, floored
from pydra_fodl0.model.refined.starts import find_starts
from pydra_fodl0.model.rician import EXCESS
from pydra_fodl0.model.solver import Solver

_REACH = 1.2  # more fibres gain a little outside the subspace too


class Fits(NamedTuple):
    """The chosen model of each of n voxels, in float32. Unused places are zero."""

    counts: np.ndarray  # (n,) int32
    axes: np.ndarray  # (n, 3, 3)
    fractions: np.ndarray  # (n, 3)
    cones: np.ndarray  # (n, 3) in radians
    grey: np.ndarray  # (n,)
    csf: np.ndarray  # (n,)
    error: np.ndarray  # (n,) squared, against the voxel's own weighted volumes
    share: np.ndarray  # (n,) their mean variance over sigma², which the noise floor lowers


def make_fits(n: int) -> Fits:
    """Room for n voxels."""
    shapes = [(n, MAX_FIBRES, 3), (n, MAX_FIBRES), (n, MAX_FIBRES), n, n, n, n]
    return Fits(np.zeros(n, np.int32), *(np.zeros(shape, np.float32) for shape in shapes))


@kernel
def fit_block(
    signal: np.ndarray,
    own: np.ndarray,
    floor: np.ndarray,
    sigma: np.ndarray,
    design: Design,
    rules: Rules,
    work: Workspace,
    solver: Solver,
    fits: Fits,
) -> None:
    """Fit (n, m) ``signal``, whose error is ``sigma``, over a noise floor of level ``floor``.

    ``own`` is the signal before any pooling. All are relative to S0.
    """
    for voxel in range(len(signal)):
        work.signal[0] = 1
        for i in range(design.volumes):
            work.signal[1 + i] = signal[voxel, i]
        work.noise[0], work.noise[1] = floor[voxel] ** 2, 1 / sigma[voxel]
        work.noise[2] = 1 / np.sqrt(sigma[voxel] ** 2 / design.n_b0 + rules.s0_error**2)
        fibres = _choose(design, rules, work, solver)
        _record(design, rules, work, fibres, own[voxel], fits, voxel)


@routine
def _choose(design: Design, rules: Rules, work: Workspace, solver: Solver) -> int:
    """Add fibres while the residual still holds enough for another to pay its penalty."""
    _start_isotropic(design, work)
    cost = descend(design, rules, work, np.int64(0))
    chosen, best = 0, _temper(design, rules, cost)
    penalty, most = 0.0, rules.most_fibres
    for fibres in range(1, MAX_FIBRES + 1):
        penalty += rules.first if fibres == 1 else rules.second if fibres == 2 else rules.third
        if _temper(design, rules, cost - _attainable_gain(design, rules, work)) + penalty > best:
            break
        if fibres == 1:
            most = min(most, find_starts(design, rules, work, solver))
        if fibres > most:
            break
        cost = descend(design, rules, work, fibres)
        score = _temper(design, rules, cost) + penalty
        if score < best and _is_plausible(rules, work.points[fibres], fibres):
            chosen, best = fibres, score
    return chosen


@step
def _start_isotropic(design: Design, work: Workspace) -> None:
    """Grey matter to match the mean signal, and CSF for the rest."""
    point, last = work.points[0], len(design.isotropic) - 1
    level = dot(work.signal, design.weighted) / dot(design.isotropic[0], design.weighted)
    point[SHARPNESS], point[FRACTIONS + 1] = 1, 0
    point[FRACTIONS], point[FRACTIONS + last] = max(level, 0.01), max(1 - level, 0)


@step
def _temper(design: Design, rules: Rules, cost: float) -> float:
    """Discount a cost far above what noise gives: the voxel may be noisier than thought."""
    expected, tail = float(design.volumes), rules.noise_tail
    if cost <= expected:
        return cost
    return expected + (tail + expected) * np.log((tail + cost) / (tail + expected))


@step
def _attainable_gain(design: Design, rules: Rules, work: Workspace) -> float:
    """About the most that any number of fibres could take off the last fit's cost."""
    total = 0.0
    for component in design.subspace:
        total += dot(component, work.residual) ** 2
    priors = ((work.trial[SHARPNESS] - 1) / rules.sharpness_spread) ** 2
    return _REACH * total + priors + 2 * work.residual[0] ** 2


@step
def _is_plausible(rules: Rules, point: np.ndarray, fibres: int) -> bool:
    """No fibre is tiny, and no two are nearly parallel."""
    for i in range(fibres):
        if point[FRACTIONS + i] < rules.least_fraction:
            return False
        for j in range(fibres):
            if point[FRACTIONS + i] < rules.least_share * point[FRACTIONS + j]:
                return False
            cosine = dot(point[3 * i : 3 * i + 3], point[3 * j : 3 * j + 3])
            if j < i and abs(cosine) > rules.largest_cosine:
                return False
    return True


@routine
def _record(
    design: Design, rules: Rules, work: Workspace, fibres: int, own: np.ndarray, fits: Fits, at: int
) -> None:
    point, size = work.points[fibres], 3 * fibres + 1 + len(design.isotropic)
    evaluate(design, rules, work, point, fibres)
    error = excess = np.float32(0)
    for i in range(len(own)):
        amplitude = work.amplitude[1 + i]
        expected = floored(amplitude, work.noise[0])
        error += (own[i] - expected) * (own[i] - expected)
        excess += (expected * expected - amplitude * amplitude) / work.noise[0] - np.float32(1)
    fits.counts[at], fits.error[at] = fibres, error
    fits.share[at] = 1 - min(max(excess / len(own), 0), EXCESS)
    last = FRACTIONS + fibres + len(design.isotropic) - 1
    fits.csf[at], fits.grey[at] = point[last], 0
    for place in range(FRACTIONS + fibres, last):
        fits.grey[at] += point[place]
    if fibres:
        form_normal_equations(design, rules, work, point, fibres)
        factorise(work, point, fibres, size, 1e-5)
    for fibre in range(fibres):
        for axis in range(3):
            fits.axes[at, fibre, axis] = point[3 * fibre + axis]
        fits.fractions[at, fibre] = point[FRACTIONS + fibre]
        fits.cones[at, fibre] = _cone(work, fibre, size)


@step
def _cone(work: Workspace, fibre: int, size: int) -> float:
    """The radius that holds 95% of the axis's Gaussian posterior, other parameters free."""
    factor, first, second = work.factor, work.change, work.descent  # columns of L^-1
    a = b = c = 0.0
    for p in range(2 * fibre, size):
        u, v = 1.0 * (p == 2 * fibre), 1.0 * (p == 2 * fibre + 1)
        for q in range(2 * fibre, p):
            u -= factor[p, q] * first[q]
            v -= factor[p, q] * second[q]
        u, v = u * factor[p, p], v * factor[p, p]
        first[p], second[p] = u, v
        a, b, c = a + u * u, b + u * v, c + v * v
    gap = np.sqrt((a - c) ** 2 / 4 + b * b)
    major, minor = (a + c) / 2 + gap, max((a + c) / 2 - gap, 0.0)
    # Between chi² with one degree of freedom (3.84) and with two (5.99), to within 1%.
    return np.sqrt(3.84 * major + 2.15 * minor * np.sqrt(minor / major))
