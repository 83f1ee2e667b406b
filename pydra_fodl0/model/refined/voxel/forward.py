"""The signal that a point predicts, its misfit and its derivatives: `definition`, on lanes.

A fibre is the response averaged over Gaussian directions. With mu² the squared cosine of the mean
direction to the gradient, q the directions' variance along the gradient, and
r = 1 / (1 + 2 slope q), that average has the closed form across * sqrt(r) exp(-slope mu² r).

For n fibres the Jacobian's columns are: two turns and the anisotropy of each fibre; the n
dispersions; the n fractions; the isotropic fractions; and the residual. Bounded ones come last.
"""

import numpy as np

from pydra_fodl0.model.compute.jit import routine, step, unsigned
from pydra_fodl0.model.compute.lanes import (
    Lanes,
    add_scaled,
    cross,
    dot,
    exp,
    put,
    splat,
    sqrt,
    vector,
)
from pydra_fodl0.model.refined.layout import (
    ANISOTROPY,
    AXIS,
    COMPARTMENTS,
    DISPERSION,
    FRACTION,
    HEAD,
    TANGENT,
    Objective,
)
from pydra_fodl0.model.refined.voxel.design import (
    ACROSS,
    FLOOR_VARIANCE,
    GRADIENT,
    ISOTROPIC,
    SLOPE,
    WEIGHT,
    Design,
    Workspace,
)
from pydra_fodl0.model.signal.rician import EXCESS, LINEAR, QUADRATIC

ROUNDING = 0.004  # of an anisotropy's size near zero, which gives it a derivative there
LEAST_WIDENING = 0.5  # of 1 + 2 slope q, which a fibre sharper than the response takes under one


@routine
def evaluate(
    design: Design, objective: Objective, work: Workspace, point: np.ndarray, fibres: int
) -> Lanes:
    """Return chi². The Jacobian is left with the residual, and with what `differentiate` needs.

    The loops are short, so that the CPU can overlap the divisions and roots of several rows.
    """
    rows, jacobian, last = design.rows, work.jacobian, unsigned(6 * fibres + design.compartments)
    for i in range(len(rows)):
        amplitude = splat(0)
        for c in range(COMPARTMENTS):
            amplitude += point[HEAD, c] * rows[i, ISOTROPIC + c]
        jacobian[i, last] = amplitude
    for fibre in range(fibres):
        _add_fibre(rows, jacobian, point[fibre], _columns(fibre, fibres), last)
    return _unweighted_misfit(objective, work, last) + _weighted_misfit(rows, work, last)


@routine
def differentiate(design: Design, work: Workspace, point: np.ndarray, fibres: int) -> None:
    """Complete the Jacobian of the point that was evaluated last."""
    for fibre in range(fibres):
        _differentiate_fibre(work, point[fibre], _columns(fibre, fibres))
    for c in range(design.compartments):
        column = unsigned(6 * fibres + c)
        for i in range(len(design.rows)):
            work.jacobian[i, column] = work.gains[i] * design.rows[i, ISOTROPIC + c]


@step
def anisotropy_size(record: np.ndarray) -> Lanes:
    """The length of a fibre's anisotropy, never quite zero."""
    return sqrt(
        record[ANISOTROPY] * record[ANISOTROPY]
        + record[ANISOTROPY + 1] * record[ANISOTROPY + 1]
        + ROUNDING**2
    )


@step
def _columns(fibre: int, fibres: int) -> tuple:
    """Until they are differentiated, they hold x, y, z, the rate, the decay and the signal."""
    turn, dispersion, fraction = 4 * fibre, 4 * fibres + fibre, 5 * fibres + fibre
    turns = unsigned(turn), unsigned(turn + 1), unsigned(turn + 2), unsigned(turn + 3)
    return turns + (unsigned(dispersion), unsigned(fraction))  # noqa: RUF005 (Numba cannot unpack)


@step
def _add_fibre(
    rows: np.ndarray, jacobian: np.ndarray, record: np.ndarray, columns: tuple, last: int
) -> None:
    """Add its signal to column ``last``."""
    axis, tangent = vector(record, AXIS), vector(record, TANGENT)
    other, mean = cross(axis, tangent), record[DISPERSION] + anisotropy_size(record) - ROUNDING
    even, odd, fraction, along = (
        record[ANISOTROPY],
        record[ANISOTROPY + 1],
        record[FRACTION],
        1.0 - 2.0 * mean,
    )
    for i in range(len(rows)):
        row, gradient = jacobian[i], vector(rows[i], GRADIENT)
        row[columns[0]] = dot(axis, gradient)
        row[columns[1]], row[columns[2]] = dot(tangent, gradient), dot(other, gradient)
    for i in range(len(rows)):
        row, slope = jacobian[i], rows[i, SLOPE]
        x, y, z = row[columns[0]], row[columns[1]], row[columns[2]]
        variance = y * ((mean + even) * y + (odd + odd) * z) + (mean - even) * z * z
        r = 1.0 / max(1.0 + (slope + slope) * variance, LEAST_WIDENING)
        row[columns[3]] = rate = slope * r
        row[columns[4]], row[columns[5]] = along * x * x * rate, rows[i, ACROSS] * sqrt(r)
    for i in range(len(rows)):
        row = jacobian[i]
        row[columns[5]] = signal = row[columns[5]] * exp(-row[columns[4]])
        row[last] += fraction * signal


@step
def _differentiate_fibre(work: Workspace, record: np.ndarray, columns: tuple) -> None:
    even, odd, fraction, size = (
        record[ANISOTROPY],
        record[ANISOTROPY + 1],
        record[FRACTION],
        anisotropy_size(record),
    )
    mean = record[DISPERSION] + size - ROUNDING
    by_even, by_odd, along = even / size, odd / size, 1.0 - 2.0 * mean
    for i in range(len(work.jacobian)):
        row = work.jacobian[i]
        x, y, z, decay = row[columns[0]], row[columns[1]], row[columns[2]], row[columns[4]]
        to_y, to_z = (mean + even) * y + odd * z, odd * y + (mean - even) * z
        signal = work.gains[i] * row[columns[5]]
        by_cosine = fraction * signal * row[columns[3]]  # the negative derivative by mu²
        by_variance = by_cosine * (decay + decay - 1.0)
        by_dispersion = by_variance * (y * y + z * z) + 2.0 * by_cosine * x * x
        row[columns[0]] = -2.0 * x * (by_cosine * along * y + by_variance * to_y)
        row[columns[1]] = -2.0 * x * (by_cosine * along * z + by_variance * to_z)
        row[columns[2]] = by_variance * (y * y - z * z) + by_dispersion * by_even
        row[columns[3]] = by_variance * 2.0 * y * z + by_dispersion * by_odd
        row[columns[4]], row[columns[5]] = by_dispersion, signal


@step
def _weighted_misfit(rows: np.ndarray, work: Workspace, last: int) -> Lanes:
    """Turn amplitudes into residuals about their Rician means, in units of the noise.

    The gains are the derivatives of those means by the amplitudes, in the same units.
    """
    floor, squares = work.scalars[FLOOR_VARIANCE], splat(0)
    per_floor = 1.0 / floor
    for i in range(1, len(work.signal)):
        power = work.jacobian[i, last] * work.jacobian[i, last]
        ratio = min(power * per_floor, 1e6)
        fading = 1.0 / (1.0 + ratio * (LINEAR + QUADRATIC * ratio))
        work.gains[i] = sqrt(power + floor * (1.0 + EXCESS * fading))
        work.jacobian[i, last] *= 1.0 - EXCESS * fading * fading * (LINEAR + 2 * QUADRATIC * ratio)
    for i in range(1, len(work.signal)):
        row, expected, precision = work.jacobian[i], work.gains[i], work.weights[i]
        work.gains[i] = precision * rows[i, WEIGHT] * row[last] / expected
        residual = row[last] = precision * (work.signal[i] - rows[i, WEIGHT] * expected)
        squares += residual * residual
    return squares


@step
def _unweighted_misfit(objective: Objective, work: Workspace, last: int) -> Lanes:
    """The b=0 row asks that the fractions sum to one.

    The loss of an excess is bounded: tissue brighter than every compartment, as in a stroke,
    should overfill the voxel, not be explained by fibres that the angular signal does not show.
    """
    error = work.weights[0] * (1.0 - work.jacobian[0, last])
    stretch = 1.0 + min(error, 0.0) * error / objective.most_overfill
    work.gains[0], work.jacobian[0, last] = work.weights[0] / stretch, error / stretch
    return error * error / stretch


@routine
def multiply(jacobian: np.ndarray, size: int, product: np.ndarray) -> None:
    """The lower triangle of J'J, in blocks of three by three, whose nine sums stay in registers."""
    zero = splat(0), splat(0), splat(0)
    for p in range(0, size, 3):
        for q in range(0, p + 1, 3):
            top = middle = bottom = zero
            for i in range(len(jacobian)):
                left, right = vector(jacobian[i], p), vector(jacobian[i], q)
                top = add_scaled(top, left[0], right)
                middle = add_scaled(middle, left[1], right)
                bottom = add_scaled(bottom, left[2], right)
            put(product[p], q, top)
            put(product[p + 1], q, middle)
            put(product[p + 2], q, bottom)
