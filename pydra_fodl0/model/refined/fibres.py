"""Read the fibres, their uncertainty and the fit's error off each voxel's chosen model."""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.jit import kernel, scratch, signed, single, step
from pydra_fodl0.model.refined.descent import factorise, form_normal_equations
from pydra_fodl0.model.refined.design import FRACTIONS, Design, Workspace
from pydra_fodl0.model.refined.forward import evaluate, floored, load_voxel
from pydra_fodl0.model.refined.rules import MAX_FIBRES, Rules


class Fibres(NamedTuple):
    """The chosen model of each of n voxels, in float32. Unused places are zero."""

    axes: np.ndarray  # (n, 3, 3)
    fractions: np.ndarray  # (n, 3)
    cones: np.ndarray  # (n, 3) in radians
    grey: np.ndarray  # (n,)
    csf: np.ndarray  # (n,)
    residual: np.ndarray  # (n, m) of the voxel's own weighted volumes
    share: np.ndarray  # (n,) their mean variance over sigma², which the noise floor lowers


def make_fibres(n: int, m: int) -> Fibres:
    """Room for n voxels of m volumes."""
    shapes = [(n, MAX_FIBRES, 3), (n, MAX_FIBRES), (n, MAX_FIBRES), (n,), (n,), (n, m), (n,)]
    return Fibres(*(scratch(shape, np.float32) for shape in shapes))


@kernel
def read_fibres(
    design: Design,
    rules: Rules,
    work: Workspace,
    signal: np.ndarray,
    floor: np.ndarray,
    variance: np.ndarray,
    points: np.ndarray,
    counts: np.ndarray,
    found: Fibres,
) -> None:
    """Fill ``found`` from ``points[voxel, counts[voxel]]``. ``signal`` is not pooled."""
    for voxel in range(len(signal)):
        fibres = signed(counts[voxel])
        point, size = points[voxel, fibres], 3 * fibres + 1 + len(design.isotropic)
        load_voxel(design, rules, work, signal[voxel], floor[voxel], variance[voxel], 1.0)
        evaluate(design, rules, work, point, fibres)
        found.share[voxel] = _residual(work, found.residual[voxel])
        last = FRACTIONS + fibres + len(design.isotropic) - 1
        found.csf[voxel] = point[last]
        for place in range(FRACTIONS + fibres, last):
            found.grey[voxel] += point[place]
        if fibres:
            form_normal_equations(design, work, point, fibres)
            factorise(work, point, fibres, size, 1e-5)
        for fibre in range(fibres):
            for axis in range(3):
                found.axes[voxel, fibre, axis] = point[3 * fibre + axis]
            found.fractions[voxel, fibre] = point[FRACTIONS + fibre]
            found.cones[voxel, fibre] = _cone(work, fibre, size)


@step
def _residual(work: Workspace, residual: np.ndarray) -> float:
    """Fill the weighted volumes' residual, and return their mean variance over sigma²."""
    lift = single(0)
    for i in range(len(residual)):
        amplitude = work.amplitude[1 + i]
        expected = floored(amplitude, work.noise[0])
        residual[i] = work.signal[1 + i] - expected
        lift += (expected - amplitude) * (expected + amplitude)
    # With next to no noise, the lift is lost in rounding.
    return min(max(2 - lift / (work.noise[0] * len(residual)), 0.4), 1.0)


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
