"""The priors of a fibre's parameters, as -2 log densities and their Gauss-Newton terms."""

import numpy as np

from pydra_fodl0.model.compute.jit import routine, step
from pydra_fodl0.model.compute.lanes import (
    Lanes,
    any_lane,
    cross,
    dot,
    exp,
    log,
    merge,
    splat,
    vector,
    where,
)
from pydra_fodl0.model.refined.layout import (
    ABSENT,
    ANISOTROPY,
    AXIS,
    AXIS_PRECISION,
    COMPONENT,
    DISPERSION,
    FRACTION,
    FRACTION_PRECISION,
    HEAD,
    LOG_RATIO,
    MAX_FIBRES,
    PRIOR_AXIS,
    PRIOR_FRACTION,
    RECORD,
    TANGENT,
    Objective,
)

_START_PRECISION = 40.0  # of the axis of a start, which is some 9 degrees off
_NEGLIGIBLE = -4.0  # a component that is lower than this, at a fibre's axis, is not assigned to it


@routine
def add_priors(
    objective: Objective,
    components: np.ndarray,
    point: np.ndarray,
    fibres: int,
    normal: np.ndarray,
    last: int,
) -> Lanes:
    """Return -2 log prior of the point, up to a constant for each fibre.

    The anisotropy is Gaussian, the dispersion Student-t, and the axes and fractions follow the
    spatial prior. Each adds its precision to the normal equations, and half its
    negative gradient to their right-hand side, which is row ``last``.
    """
    cost = _add_isotropic(components[HEAD], point[HEAD], normal, 6 * fibres, last)
    precision = 1 / objective.anisotropy_sd**2
    for fibre in range(fibres):
        record = point[fibre]
        for column in range(2):
            error = -record[ANISOTROPY + column]
            _add_gaussian(normal, last, 4 * fibre + 2 + column, splat(precision), error)
            cost += error * error * precision
        error, variance = -record[DISPERSION], objective.dispersion_sd**2
        stretch = 1.0 + error * error / (objective.tail * variance)
        _add_gaussian(normal, last, 4 * fibres + fibre, 1.0 / (stretch * variance), error)
        cost += objective.tail * log(stretch)
        cost += _add_spatial(record, normal, last, 4 * fibre, 5 * fibres + fibre)
    return cost


@routine
def assign_components(
    components: np.ndarray, point: np.ndarray, fibres: int, taken: np.ndarray
) -> None:
    """Give each fibre, the newest first, the free component that is highest at its axis.

    A component explains one fibre at most. ``taken`` is left positive for those that do.
    """
    for j in range(MAX_FIBRES):
        taken[j] = splat(0)
    for fibre in range(fibres - 1, -1, -1):
        record, best, chosen = point[fibre], splat(_NEGLIGIBLE), splat(-1)
        record[RECORD + LOG_RATIO] = splat(ABSENT)
        for j in range(MAX_FIBRES):
            component = components[j]
            cosine = dot(vector(component, PRIOR_AXIS), vector(record, AXIS))
            height = component[LOG_RATIO] - start_precision(component) * (1.0 - cosine * cosine)
            better = (height > best) & (taken[j] <= 0)
            if not any_lane(better):
                continue
            best, chosen = where(better, height, best), where(better, j, chosen)
            for field in range(COMPONENT):
                record[RECORD + field] = merge(better, component[field], record[RECORD + field])
        for j in range(MAX_FIBRES):
            taken[j] += where(abs(chosen - j) < 0.5, 1, 0)


@step
def start_precision(component: np.ndarray) -> Lanes:
    """A component's precision for an axis that is only roughly known, as a start's is."""
    return min(component[AXIS_PRECISION], _START_PRECISION)


@step
def _add_isotropic(
    prior: np.ndarray, head: np.ndarray, normal: np.ndarray, first: int, last: int
) -> Lanes:
    """A Gaussian in the sum of the isotropic fractions but CSF's, from column ``first`` on."""
    error, precision = prior[PRIOR_FRACTION], prior[FRACTION_PRECISION]
    for p in range(first, last - 1):
        error -= head[p - first]
    for p in range(first, last - 1):
        _add_gaussian(normal, last, p, precision, error)
        for q in range(first, p):
            normal[p, q] += precision
    return precision * error * error


@step
def _add_spatial(
    record: np.ndarray, normal: np.ndarray, last: int, turn: int, fraction: int
) -> Lanes:
    """-2 log(1 + ratio): the uniform prior plus a Gaussian in the axis and the fraction.

    The Gaussian's terms count by its responsibility for the fibre, as in expectation-maximisation.
    """
    axis, tangent, prior = vector(record, AXIS), vector(record, TANGENT), record[RECORD:]
    mean, error = vector(prior, PRIOR_AXIS), prior[PRIOR_FRACTION] - record[FRACTION]
    cosine = dot(mean, axis)
    distance = prior[AXIS_PRECISION] * (1.0 - cosine * cosine)
    ratio = exp(0.5 * (prior[LOG_RATIO] - distance - prior[FRACTION_PRECISION] * error * error))
    responsibility = ratio / (1.0 + ratio)
    precision = responsibility * prior[AXIS_PRECISION]
    _add_gaussian(normal, last, turn, precision, cosine * dot(mean, tangent))
    _add_gaussian(normal, last, turn + 1, precision, cosine * dot(mean, cross(axis, tangent)))
    _add_gaussian(normal, last, fraction, responsibility * prior[FRACTION_PRECISION], error)
    return -2.0 * log(1.0 + ratio)


@step
def _add_gaussian(
    normal: np.ndarray, last: int, column: int, precision: Lanes, error: Lanes
) -> None:
    normal[column, column] += precision
    normal[last, column] += precision * error
