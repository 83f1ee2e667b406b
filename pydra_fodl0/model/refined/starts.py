"""Starting points with one, two and three fibres, from the reweighted-l1 solution."""

import numpy as np

from pydra_fodl0.model.jit import routine, step
from pydra_fodl0.model.refined.design import (
    FRACTIONS,
    SHARPNESS,
    Design,
    Workspace,
)
from pydra_fodl0.model.refined.rules import MAX_FIBRES, Rules
from pydra_fodl0.model.solver import Solver, correlate, reweighted_l1


@routine
def find_starts(
    design: Design, rules: Rules, work: Workspace, solver: Solver, points: np.ndarray
) -> int:
    """Fill ``points[1:]`` by merging atoms a pair at a time. Returns the most fibres."""
    for i in range(len(solver.signal)):
        solver.signal[i] = np.sqrt(max(max(work.signal[i], 0) ** 2 - work.noise[0], 0))
    correlate(solver)
    size = reweighted_l1(solver, rules.budget, rules.rounds)
    count = 0
    for i in range(size):
        atom = solver.support[i]
        if atom < len(design.axes):
            for axis in range(3):
                work.clusters[count, axis] = design.axes[atom, axis]
            work.clusters[count, 3] = solver.values[i]
            count += 1
    for fibres in range(count, 0, -1):
        if fibres <= MAX_FIBRES:
            _write_start(design, work, solver, size, points[fibres], fibres)
        if fibres > 1:
            _merge_closest(work.clusters, fibres)
    return min(count, MAX_FIBRES)


@step
def _merge_closest(clusters: np.ndarray, count: int) -> None:
    """Join the pair whose merging changes the signal least (Ward's criterion)."""
    least, kept, gone, sign = np.inf, 0, 1, 1.0
    for i in range(count):
        for j in range(i):
            cosine = 0.0
            for axis in range(3):
                cosine += clusters[i, axis] * clusters[j, axis]
            a, b = clusters[i, 3], clusters[j, 3]
            loss = a * b / (a + b + 1e-12) * (1 - cosine * cosine)
            if loss < least:
                least, kept, gone, sign = loss, j, i, (1.0 if cosine >= 0 else -1.0)
    a, b, norm = clusters[kept, 3] + 1e-12, clusters[gone, 3], 0.0
    for axis in range(3):
        clusters[kept, axis] = a * clusters[kept, axis] + sign * b * clusters[gone, axis]
        norm += clusters[kept, axis] ** 2
    for axis in range(3):
        clusters[kept, axis] /= np.sqrt(norm)
    clusters[kept, 3] = a + b
    for column in range(4):
        clusters[gone, column] = clusters[count - 1, column]


@step
def _write_start(
    design: Design, work: Workspace, solver: Solver, size: int, point: np.ndarray, fibres: int
) -> None:
    point[SHARPNESS] = 1
    for fibre in range(fibres):
        for axis in range(3):
            point[3 * fibre + axis] = work.clusters[fibre, axis]
        point[FRACTIONS + fibre] = work.clusters[fibre, 3]
    for compartment in range(len(design.isotropic)):
        point[FRACTIONS + fibres + compartment] = 0
    for i in range(size):
        compartment = np.int64(solver.support[i]) - len(design.axes)
        if compartment >= 0:
            point[FRACTIONS + fibres + compartment] = solver.values[i]
