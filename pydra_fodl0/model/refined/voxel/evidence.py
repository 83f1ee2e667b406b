"""The evidence for a fitted model, and the posterior variances of its fibres."""

import numpy as np

from pydra_fodl0.model.compute.jit import routine, step
from pydra_fodl0.model.compute.lanes import Lanes, dot, log, splat, vector, where
from pydra_fodl0.model.refined.layout import (
    AS_PEAKS,
    AXIS,
    AXIS_VARIANCE,
    DETERMINED,
    FRACTION,
    HEAD,
    LOWER_BOUND,
    NEG2_LOG_EVIDENCE,
    SQUARES,
    Objective,
)
from pydra_fodl0.model.refined.voxel.descent import factorise
from pydra_fodl0.model.refined.voxel.design import (
    FACTOR,
    FEATURES,
    FITTED_REST,
    MEASURED_REST,
    PER_SIGMA,
    SPARE,
    VOLUMES,
    Design,
    Workspace,
)


@routine
def weigh_model(
    design: Design,
    objective: Objective,
    work: Workspace,
    point: np.ndarray,
    fibres: int,
    cost: Lanes,
    misfit: Lanes,
) -> None:
    """Fill in the evidence and the posterior variances of the point that `descend` has just left.

    ``cost`` is its chi² plus -2 log prior, and ``misfit`` its chi² alone. By Laplace's
    approximation, each parameter of a fibre costs -2 log of its posterior over its prior width:
    the Occam factor. The posterior widths are on the diagonal of the Cholesky factor.
    """
    size, head, factor = 6 * fibres + design.compartments, point[HEAD], work.matrices[FACTOR]
    factorise(objective, work, point, fibres, size, splat(1e-5))
    complexity, prior_volume = splat(0), objective.anisotropy_sd**2 * objective.dispersion_sd
    for fibre in range(fibres):
        turn, dispersion, fraction = 4 * fibre, 4 * fibres + fibre, 5 * fibres + fibre
        volume = factor[dispersion, dispersion] * max(factor[fraction, fraction], 1e-3)
        for p in range(turn, turn + 4):
            volume *= factor[p, p]
        complexity += objective.fibre_cost - 2.0 * objective.occam * log(volume / prior_volume)
        _posterior_variances(objective, work, point[fibre], fibre, fibres, size)
    rest = work.scalars[FITTED_REST] * work.scalars[PER_SIGMA] * work.scalars[PER_SIGMA]
    evidence = _student(objective, work, misfit + rest) + cost - misfit + complexity
    head[NEG2_LOG_EVIDENCE] = evidence
    head[AS_PEAKS] = where(_has_peaks(objective, point, fibres), evidence, np.inf)
    squares, explicable = _project_residual(design, work)
    head[SQUARES] = _own_squares(work)
    lowest = _student(objective, work, max(squares - explicable, 0.0) + rest)
    head[LOWER_BOUND] = lowest + min(cost - misfit, 0.0) + complexity


@step
def _student(objective: Objective, work: Workspace, chi2: Lanes) -> Lanes:
    """-2 log likelihood with the voxel's own noise variance integrated out."""
    return (objective.tail + work.scalars[VOLUMES]) * log(1.0 + chi2 / objective.tail)


@step
def _project_residual(design: Design, work: Workspace) -> tuple[Lanes, Lanes]:
    """Fill the features. Returns the sum of squares, and the part that fibres could explain."""
    squares, explicable = splat(0), splat(0)
    for k in range(FEATURES):
        work.features[k] = splat(0)
    for i in range(1, len(work.residual)):
        residual = work.residual[i]
        squares += residual * residual
        for k in range(FEATURES):
            work.features[k] += residual * design.subspace[i, k]
    for k in range(FEATURES):
        explicable += work.features[k] * work.features[k]
    return squares, explicable


@step
def _own_squares(work: Workspace) -> Lanes:
    squares, sigma = work.scalars[MEASURED_REST], 1.0 / work.scalars[PER_SIGMA]
    for i in range(1, len(work.residual)):
        error = sigma * work.residual[i] + (work.measured[i] - work.signal[i])
        squares += error * error
    return squares


@step
def _posterior_variances(
    objective: Objective, work: Workspace, record: np.ndarray, fibre: int, fibres: int, size: int
) -> None:
    """A fibre's posterior variances, with all other parameters free."""
    factor, room = work.matrices[FACTOR], work.vectors[SPARE]
    anisotropy = _variance(factor, 4 * fibre + 2, size, room)
    anisotropy += _variance(factor, 4 * fibre + 3, size, room)
    dispersion = _variance(factor, 4 * fibres + fibre, size, room)
    record[DETERMINED] = max(1.0 - dispersion / objective.dispersion_sd**2, 0.0)
    record[DETERMINED + 1] = max(1.0 - 0.5 * anisotropy / objective.anisotropy_sd**2, 0.0)
    axis = _variance(factor, 4 * fibre, size, room) + _variance(factor, 4 * fibre + 1, size, room)
    record[AXIS_VARIANCE] = 0.5 * axis


@routine
def _variance(factor: np.ndarray, parameter: int, size: int, column: np.ndarray) -> Lanes:
    """One diagonal entry of the inverse of LL'. ``column`` is room to work in."""
    column[parameter] = factor[parameter, parameter]
    squares = column[parameter] * column[parameter]
    for p in range(parameter + 1, size):
        value = splat(0)
        for q in range(parameter, p):
            value -= factor[p, q] * column[q]
        column[p] = value * factor[p, p]
        squares += column[p] * column[p]
    return squares


@step
def _has_peaks(objective: Objective, point: np.ndarray, fibres: int) -> Lanes:
    """No fibre is tiny, and no two are nearly parallel."""
    fine = splat(1) > 0
    for i in range(fibres):
        fine &= point[i, FRACTION] >= objective.least_fraction
        for j in range(i):
            pair = point[i, FRACTION], point[j, FRACTION]
            cosine = dot(vector(point[i], AXIS), vector(point[j], AXIS))
            fine &= min(pair[0], pair[1]) >= objective.least_share * max(pair[0], pair[1])
            fine &= abs(cosine) < objective.largest_cosine
    return fine
