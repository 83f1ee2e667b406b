"""The pooled signal: each voxel's own, shrunk towards the mean of the neighbours that are like it.

Signals are averaged in the scan's units and only then divided by the voxel's S0, so the result is
linear in the tissue however bright a neighbour's fluid is.
"""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.compute.jit import kernel, kernel_input, scratch, single, step, unsigned
from pydra_fodl0.model.compute.lanes import WIDTH, as_lanes, splat, total
from pydra_fodl0.model.refined.spatial.neighbours import SIDES, Grid, neighbour
from pydra_fodl0.model.refined.voxel.design import FEATURES, ISOTROPIC, Design

_GROUPS = FEATURES // WIDTH
_NEGLIGIBLE = 0.02  # of the largest singular value


class Signals(NamedTuple):
    """What pooling reads of every voxel of a grid, in float32."""

    signal: np.ndarray  # (n, m) S/S0
    s0: np.ndarray  # (n,)
    features: np.ndarray  # (n, groups, WIDTH) its leading components, which hold little noise
    variance: np.ndarray  # (n,) of its noise
    levels: np.ndarray  # (1 to 3, m) orthonormal: the signals that isotropic tissue can have


class Likeness(NamedTuple):
    """Which neighbours are pooled. `Constants` explains the first three."""

    along: float
    variation: float
    unlike: float
    correlation: float  # between the errors of neighbours


def prepare_signals(
    design: Design, signal: np.ndarray, s0: np.ndarray, noise: np.ndarray
) -> Signals:
    """``noise`` is (n,) sigma over S0."""
    features = scratch((len(signal), _GROUPS, WIDTH), np.float32)
    _, sizes, levels = np.linalg.svd(design.rows[1:, ISOTROPIC:].T, full_matrices=False)
    levels = kernel_input(levels[sizes > _NEGLIGIBLE * sizes[0]])
    signals = Signals(kernel_input(signal), kernel_input(s0), features, noise**2, levels)
    _project(design.subspace.reshape(-1, _GROUPS, WIDTH), signals.signal, features)
    return signals


def weigh_neighbours(
    rows: slice, grid: Grid, likeness: Likeness, design: Design, signals: Signals
) -> np.ndarray:
    """(rows, SIDES) how much each neighbour counts, where the voxel itself counts as one."""
    weights = scratch((rows.stop - rows.start, SIDES), np.float32)
    nearness = kernel_input(np.exp((1 - np.sum(grid.offsets**2, axis=1)) / (2 * likeness.along**2)))
    power = design.power.reshape(_GROUPS, WIDTH)
    _weigh(rows.start, grid, likeness, power, signals, nearness, weights)
    return weights


def pool(
    rows: slice,
    grid: Grid,
    signals: Signals,
    weights: np.ndarray,
    correlation: float,
    change: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean of the signal of ``rows`` given their neighbours', and its variance.

    A voxel's true signal differs from their mean by ``change`` times its norm. Only noise that is
    not correlated between neighbours averages out, and the more there is, the more is pooled.

    If there is any ``change``, the components that set the density stay the voxel's own: the
    isotropic levels, and the size of the neighbours' anisotropy. Only the FOD's shape is pooled,
    so that a small lesion keeps its contrast.
    """
    count, volumes = len(weights), signals.signal.shape[1]
    pooled = scratch((count, volumes), np.float32), scratch(count, np.float32)
    room = scratch(volumes, np.float32), scratch(volumes, np.float32)
    _pool(rows.start, grid, signals, weights, correlation, change, *room, *pooled)
    return pooled


@kernel
def _project(subspace: np.ndarray, signal: np.ndarray, features: np.ndarray) -> None:
    basis, projected = as_lanes(subspace), as_lanes(features)
    for voxel in range(len(signal)):
        for group in range(_GROUPS):
            components = splat(0)
            for i in range(signal.shape[1]):
                components += basis[1 + i, group] * signal[voxel, i]
            projected[voxel, group] = components


@kernel
def _weigh(
    first: int,
    grid: Grid,
    likeness: Likeness,
    powers: np.ndarray,
    signals: Signals,
    nearness: np.ndarray,
    weights: np.ndarray,
) -> None:
    """The distance of two signals is a z-score: their squared difference against what is expected.

    Each component counts by its Wiener gain, which is how far a fibre's signal rises above noise.
    """
    features, power = as_lanes(signals.features), as_lanes(powers)
    for row in range(len(weights)):
        voxel = first + row
        tissue = likeness.variation**2 * _energy(features[voxel]) / signals.signal.shape[1]
        expected = single(2 * ((1 - likeness.correlation) * signals.variance[voxel] + tissue))
        norm = offset = splat(0)
        for group in range(_GROUPS):
            gain = power[group] / (power[group] + expected)
            norm, offset = norm + gain * gain, offset + gain
        mean, limit = total(offset), likeness.unlike * np.sqrt(2 * total(norm) + 1e-12)
        for side in range(SIDES):
            other = neighbour(grid, voxel, side)
            if other < 0:
                continue
            squares, scale = splat(0), signals.s0[other] / signals.s0[voxel]
            for group in range(_GROUPS):
                gap = features[voxel, group] - scale * features[other, group]
                squares += gap * gap * power[group] / (power[group] + expected)
            distance = (total(squares) / expected - mean) / limit
            weights[row, side] = nearness[side] * min(max(1 - distance, 0), 1)


@kernel
def _pool(
    first: int,
    grid: Grid,
    signals: Signals,
    weights: np.ndarray,
    correlation: float,
    change: float,
    pattern: np.ndarray,
    gap: np.ndarray,
    pooled: np.ndarray,
    variance: np.ndarray,
) -> None:
    features = as_lanes(signals.features)
    for row in range(len(pooled)):
        voxel, mean, own = first + row, pooled[row], signals.signal[first + row]
        count, squares = _neighbours_mean(grid, signals, weights[row], voxel, mean)
        noise, energy = (
            (1 - correlation) * signals.variance[voxel] + 1e-20,
            _energy(features[voxel]),
        )
        for i in range(len(mean)):
            pattern[i], gap[i] = mean[i], mean[i] - own[i]
        stretch = 1.0
        if change > 0:
            for level in signals.levels:
                _project_out(level, pattern)
                _project_out(level, gap)
            freedom = len(mean) - len(signals.levels)
            stretch = _stretch(pattern, gap, freedom * signals.variance[voxel])
            _project_out(pattern, gap)
        share = single(noise / (noise + stretch * noise / count + change**2 * energy))
        for i in range(len(mean)):
            mean[i] = own[i] + share * gap[i]
        kept = (1 - share) ** 2 + stretch * (share / count) ** 2 * squares
        variance[row] = correlation * signals.variance[voxel] + kept * noise


@step
def _neighbours_mean(
    grid: Grid, signals: Signals, weights: np.ndarray, voxel: int, mean: np.ndarray
) -> tuple[float, float]:
    """Fill ``mean``, over the voxel's S0. Returns the sums of the weights and of their squares."""
    signal, s0, count, squares = signals.signal, signals.s0, single(1e-6), single(0)
    for side in range(SIDES):
        count, squares = count + weights[side], squares + weights[side] * weights[side]
    scale = single(1) / (count * s0[voxel])
    for side in range(0, SIDES, 2):  # two at a time, which halves the traffic on the sum
        a, b = weights[side], weights[side + 1]
        if a + b > 0:
            one = unsigned(neighbour(grid, voxel, side) if a > 0 else voxel)
            other = unsigned(neighbour(grid, voxel, side + 1) if b > 0 else voxel)
            a, b = a * s0[one] * scale, b * s0[other] * scale
            for i in range(len(mean)):
                mean[i] += a * signal[one, i] + b * signal[other, i]
    return count, squares


@step
def _stretch(pattern: np.ndarray, gap: np.ndarray, noise: float) -> float:
    """The energy of a voxel's anisotropy, less its ``noise``, over its neighbours', and at least 1.

    Their ``pattern`` is scaled up to the voxel's own, ``pattern - gap``, and its noise with it. So
    a thin bundle is not bent by the faint voxels around it.
    """
    own, theirs = single(-noise), single(1e-20)
    for i in range(len(pattern)):
        own += (pattern[i] - gap[i]) * (pattern[i] - gap[i])
        theirs += pattern[i] * pattern[i]
    return max(own / theirs, 1.0)


@step
def _project_out(direction: np.ndarray, values: np.ndarray) -> None:
    """Remove from ``values`` their component along ``direction``."""
    product, norm = single(0), single(1e-20)
    for i in range(len(values)):
        product += direction[i] * values[i]
        norm += direction[i] * direction[i]
    for i in range(len(values)):
        values[i] -= product / norm * direction[i]


@step
def _energy(features: np.ndarray) -> float:
    squares = splat(0)
    for group in range(_GROUPS):
        squares += features[group] * features[group]
    return total(squares)
