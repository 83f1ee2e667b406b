"""Where the fit of a model begins: from the best model with one fibre fewer."""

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
    COMPARTMENTS,
    DISPERSION,
    FRACTION,
    HEAD,
    LOG_RATIO,
    MAX_FIBRES,
    PARAMETERS,
    PRIOR_AXIS,
    TANGENT,
)
from pydra_fodl0.model.refined.voxel.descent import copy_point
from pydra_fodl0.model.refined.voxel.design import (
    FEATURES,
    ISOTROPIC,
    SPARE,
    WEIGHT,
    Design,
    Workspace,
)
from pydra_fodl0.model.refined.voxel.priors import assign_components, start_precision

_HALF_SPLIT = 0.3  # the tangent of 17 degrees


@step
def start_isotropic(design: Design, work: Workspace, point: np.ndarray) -> None:
    """Grey matter to match the mean signal, and CSF for the rest."""
    signal, grey = splat(0), splat(1e-6)
    for i in range(1, len(work.signal)):
        weight = where(work.weights[i] > 0, design.rows[i, WEIGHT], 0)
        signal += weight * work.signal[i]
        grey += weight * weight * design.rows[i, ISOTROPIC]
    for c in range(COMPARTMENTS):
        point[HEAD, c] = splat(0)
    point[HEAD, 0] = max(signal / grey, 0.01)
    point[HEAD, design.compartments - 1] = max(1.0 - point[HEAD, 0], 0.0)


@routine
def add_best_atom(
    design: Design,
    work: Workspace,
    simpler: np.ndarray,
    fibres: int,
    point: np.ndarray,
) -> None:
    """Add to the ``fibres`` of ``simpler`` the atom that most lowers chi² - 2 log prior."""
    taken, merits = work.vectors[SPARE], work.merits
    assign_components(work.components, simpler, fibres, taken)
    for atom in range(len(merits)):
        merits[atom] = splat(0)
    for j in range(MAX_FIBRES):
        component, is_free = work.components[j], taken[j] <= 0
        if any_lane(is_free & (component[LOG_RATIO] > 0)):
            mean, precision = vector(component, PRIOR_AXIS), start_precision(component)
            least = where(is_free, component[LOG_RATIO], 0) - precision
            for atom in range(len(merits)):
                cosine = dot(mean, vector(design.axes[atom], 0))
                height = least + precision * cosine * cosine
                merits[atom] = merge(height > merits[atom], height, merits[atom])
    for atom in range(len(merits)):
        match = splat(0)
        for k in range(FEATURES):
            match += work.features[k] * design.atoms[atom, k]
        merits[atom] += match * abs(match)
    best, x, y, z = splat(-np.inf), splat(0), splat(0), splat(1)
    for atom in range(len(merits)):
        axis, better = vector(design.axes[atom], 0), merits[atom] > best
        best = max(merits[atom], best)
        x, y, z = where(better, axis[0], x), where(better, axis[1], y), where(better, axis[2], z)
    copy_point(simpler, point, fibres, splat(1) > 0, PARAMETERS)
    share = 0.25 if fibres else 0.5
    for fibre in range(fibres):
        _set_fibre(
            point[fibre],
            vector(point[fibre], AXIS),
            point[fibre, FRACTION] * (1 - share),
        )
    for c in range(COMPARTMENTS):
        point[HEAD, c] *= 1 - share
    _set_fibre(point[fibres], (x, y, z), splat(share))


@routine
def split_largest(simpler: np.ndarray, fibres: int, point: np.ndarray) -> None:
    """Turn the largest of the ``fibres`` of ``simpler`` into a pair, in the plane where it fans."""
    copy_point(simpler, point, fibres, splat(1) > 0, PARAMETERS)
    for fibre in range(1, fibres):
        larger = point[fibre, FRACTION] > point[0, FRACTION]
        for field in range(PARAMETERS):
            first, other = point[0, field], point[fibre, field]
            point[0, field] = where(larger, other, first)
            point[fibre, field] = where(larger, first, other)
    axis, tangent = vector(point[0], AXIS), vector(point[0], TANGENT)
    even, odd, half = point[0, ANISOTROPY], point[0, ANISOTROPY + 1], 0.5 * point[0, FRACTION]
    slant = odd / (sqrt(even * even + odd * odd) + even + 1e-9)  # the tangent of half the angle
    across = unit(add_scaled(tangent, slant, cross(axis, tangent)))
    _set_fibre(point[0], unit(add_scaled(axis, splat(_HALF_SPLIT), across)), half)
    _set_fibre(point[fibres], unit(add_scaled(axis, splat(-_HALF_SPLIT), across)), half)


@routine
def adopt_components(components: np.ndarray, point: np.ndarray) -> None:
    """The fibres of the spatial prior in equal parts, and nothing else."""
    for fibre in range(MAX_FIBRES):
        _set_fibre(point[fibre], vector(components[fibre], PRIOR_AXIS), splat(1 / MAX_FIBRES))
    for c in range(COMPARTMENTS):
        point[HEAD, c] = splat(0)


@routine
def _set_fibre(record: np.ndarray, axis: tuple, fraction: Lanes) -> None:
    is_upright = abs(axis[2]) > 0.7
    put(record, AXIS, axis)
    put(
        record,
        TANGENT,
        unit(cross(axis, (where(is_upright, 1, 0), splat(0), where(is_upright, 0, 1)))),
    )
    record[ANISOTROPY] = record[ANISOTROPY + 1] = splat(0)
    record[DISPERSION], record[FRACTION] = splat(0), fraction
