"""Average each voxel's signal with those of the neighbours that differ from it by noise alone.

Kernels work on the voxels from ``first`` up to ``last`` of arrays that cover the whole grid.
"""

import numpy as np

from pydra_fodl0.model.jit import kernel, single, step
from pydra_fodl0.model.refined.design import Design
from pydra_fodl0.model.refined.forward import dot
from pydra_fodl0.model.refined.neighbours import SIDES, Grid, neighbour, ramp
from pydra_fodl0.model.refined.rules import Coherence

_LEAST_SHARED = 0.01  # choosing neighbours by likeness picks those with like noise


@kernel
def project(
    first: int, last: int, design: Design, signal: np.ndarray, features: np.ndarray
) -> None:
    """(n, m) signals to their (n, FEATURES) leading components, which hold little noise."""
    for voxel in range(first, last):
        for component in range(len(design.subspace)):
            features[voxel, component] = dot(signal[voxel], design.subspace[component, 1:])


@kernel
def weigh_neighbours(
    first: int,
    last: int,
    grid: Grid,
    coherence: Coherence,
    design: Design,
    features: np.ndarray,
    floor: np.ndarray,
    weights: np.ndarray,
    sameness: np.ndarray,
) -> None:
    """Fill (n, SIDES) weights, beside a voxel's own of one, and the share that are the same."""
    for voxel in range(first, last):
        own, variance = features[voxel], floor[voxel] ** 2
        slack = 2 * coherence.slack**2 * dot(own, own) / design.volumes
        same = present = 0.0
        for side in range(SIDES):
            other = neighbour(grid, voxel, side)
            weights[voxel, side] = 0
            if other >= 0:
                noise = single((1 - coherence.shared) * (variance + floor[other] ** 2) + slack)
                difference = _difference(design, own, features[other], noise)
                trust = grid.nearness[side] * min(variance / floor[other] ** 2, 1)
                weights[voxel, side] = trust * ramp(difference, coherence.alike)
                same += grid.nearness[side] * ramp(difference, coherence.same)
                present += grid.nearness[side]
        sameness[voxel] = same / max(present, 1e-6)


@kernel
def pool(
    first: int,
    last: int,
    grid: Grid,
    coherence: Coherence,
    signal: np.ndarray,
    floor: np.ndarray,
    weights: np.ndarray,
    sameness: np.ndarray,
    pooled: np.ndarray,
    variance: np.ndarray,
    caution: np.ndarray,
) -> None:
    """Fill the block's ``pooled`` signal, and the (n,) ``variance`` and ``caution``.

    Where the field is rough, a neighbour that looks alike does so by chance, so none is pooled.
    Fibres that bend from voxel to voxel also fan out within one, and must not be split for it.
    """
    shared = max(coherence.shared, _LEAST_SHARED)
    for voxel in range(first, last):
        smoothness = _local_mean(grid, sameness, voxel)
        gate, mean = single(ramp(smoothness, coherence.gate)), pooled[voxel - first]
        total, squares = single(1), floor[voxel] ** 2
        for i in range(len(mean)):
            mean[i] = signal[voxel, i]
        for side in range(SIDES):
            weight = gate * weights[voxel, side]
            if weight > 0:
                other = neighbour(grid, voxel, side)
                total += weight
                squares += (weight * floor[other]) ** 2
                for i in range(len(mean)):
                    mean[i] += weight * signal[other, i]
        theirs = single((1 - coherence.own_weight) / total)
        own = single(coherence.own_weight)
        for i in range(len(mean)):
            mean[i] = theirs * mean[i] + own * signal[voxel, i]
        independent = theirs**2 * squares + own * (own + 2 * theirs) * floor[voxel] ** 2
        variance[voxel] = independent + shared * (floor[voxel] ** 2 - independent)
        caution[voxel] = max(ramp(smoothness, coherence.rough), coherence.least_caution)


@step
def _difference(design: Design, own: np.ndarray, other: np.ndarray, noise: float) -> float:
    """How far apart two signals are, in standard deviations beyond what noise would give.

    Components count by how far a fibre's signal rises above the noise in them. Noise in S0
    scales a whole signal, and so adds to the variance of the large components.
    """
    by_s0 = single(0.25 / design.n_b0)
    distance = mean = spread = single(0)
    for k in range(len(own)):
        weight = design.power[k] / (design.power[k] + noise)
        level, gap = own[k] + other[k], own[k] - other[k]
        distance += weight * gap * gap / (noise * (single(1) + by_s0 * level * level))
        mean += weight
        spread += weight * weight
    return (distance - mean) / np.sqrt(single(2) * spread + single(1e-12))


@step
def _local_mean(grid: Grid, values: np.ndarray, voxel: int) -> float:
    total, present = float(values[voxel]), 1.0
    for side in range(SIDES):
        other = neighbour(grid, voxel, side)
        if other >= 0:
            total += grid.nearness[side] * values[other]
            present += grid.nearness[side]
    return total / present
