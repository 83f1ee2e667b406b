"""The signal that a point in parameter space predicts, its misfit and its derivatives.

The Jacobian's rows, for n fibres: two turns of each axis, the sharpness, then the fractions.
"""

import numpy as np

from pydra_fodl0.model.jit import routine, single, step, unsigned
from pydra_fodl0.model.refined.design import FRACTIONS, SHARPNESS, Design, Workspace
from pydra_fodl0.model.refined.rules import Rules
from pydra_fodl0.model.rician import EXCESS, LINEAR, QUADRATIC


@routine
def evaluate(
    design: Design, rules: Rules, work: Workspace, point: np.ndarray, fibres: int
) -> float:
    """Fill the amplitude, residual, gain and Jacobian. Returns the cost, priors included."""
    amplitude, jacobian = work.amplitude, work.jacobian
    for i in range(len(amplitude)):
        amplitude[i] = jacobian[2 * fibres, i] = 0
    for compartment in range(len(design.isotropic)):
        fraction = point[FRACTIONS + fibres + compartment]
        for i in range(len(amplitude)):
            amplitude[i] += fraction * design.isotropic[compartment, i]
    for fibre in range(fibres):
        _add_fibre(design, work, point, fibre, fibres)
    cost = _weighted_misfit(design, work) + _unweighted_misfit(rules, work)
    return cost + _sharpness_prior(rules, work, point[SHARPNESS])


@step
def load_voxel(
    design: Design,
    rules: Rules,
    work: Workspace,
    signal: np.ndarray,
    floor: float,
    variance: float,
    caution: float,
) -> None:
    """Start on (m,) S/S0 with this error variance, over a noise floor of sigma ``floor``."""
    work.signal[0] = 1
    for i in range(len(signal)):
        work.signal[1 + i] = signal[i]
    variance += rules.model_error**2 * dot(signal, signal) / len(signal)
    work.noise[0], work.noise[1] = floor * floor, 1 / np.sqrt(variance)
    work.noise[2] = 1 / np.sqrt(variance / design.n_b0 + rules.s0_error**2)
    work.prior[2] = blend(rules.sharpness_spread, caution)


@step
def blend(pair: tuple[float, float], caution: float) -> float:
    """The value of one of the `Rules` at this caution."""
    return pair[0] + caution * (pair[1] - pair[0])


@step
def floored(amplitude: float, variance: float) -> float:
    """`pydra_fodl0.model.rician.rician_mean`, for a kernel."""
    square = amplitude * amplitude
    ratio = square / variance
    excess = single(EXCESS) / (single(1) + ratio * (single(LINEAR) + single(QUADRATIC) * ratio))
    return np.sqrt(square + variance * (single(1) + excess))


@step
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = single(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@step
def cosine(point: np.ndarray, fibre: int, other: np.ndarray, partner: int) -> float:
    """Between a fibre of one point and a fibre of another."""
    a, b = unsigned(3 * fibre), unsigned(3 * partner)
    one, two = unsigned(1), unsigned(2)
    return point[a] * other[b] + point[a + one] * other[b + one] + point[a + two] * other[b + two]


@step
def _add_fibre(design: Design, work: Workspace, point: np.ndarray, fibre: int, fibres: int) -> None:
    x, y, z = point[3 * fibre], point[3 * fibre + 1], point[3 * fibre + 2]
    sharpness, fraction = point[SHARPNESS], point[FRACTIONS + fibre]
    set_tangents(work, fibre, x, y, z)
    gradients, slope, cosines = design.gradients, design.slope, work.cosines
    signal, by_sharpness = work.jacobian[2 * fibres + 1 + fibre], work.jacobian[2 * fibres]
    for i in range(len(cosines)):
        cosines[i] = x * gradients[0, i] + y * gradients[1, i] + z * gradients[2, i]
    for i in range(len(cosines)):
        bend = slope[i] * (cosines[i] * cosines[i] - design.centre[i])
        value = signal[i] = _exp(design.offset[i] - sharpness * bend)
        work.amplitude[i] += fraction * value
        by_sharpness[i] -= fraction * value * bend
    scale = single(-2) * fraction * sharpness
    for turn in range(2 * fibre, 2 * fibre + 2):
        u, v, w = work.tangents[turn, 0], work.tangents[turn, 1], work.tangents[turn, 2]
        by_turn = work.jacobian[turn]
        for i in range(len(cosines)):
            across = u * gradients[0, i] + v * gradients[1, i] + w * gradients[2, i]
            by_turn[i] = scale * signal[i] * slope[i] * cosines[i] * across


@step
def set_tangents(work: Workspace, fibre: int, x: float, y: float, z: float) -> None:
    """Complete a unit vector to an orthonormal basis, with no singular direction."""
    first, second = work.tangents[2 * fibre], work.tangents[2 * fibre + 1]
    sign = single(1) if z >= 0 else single(-1)
    a = single(-1) / (sign + z)
    first[0], first[1], first[2] = single(1) + sign * x * x * a, sign * x * y * a, -sign * x
    second[0], second[1], second[2] = x * y * a, sign + y * y * a, -y


@step
def _exp(x: float) -> float:
    """exp(x) for x up to about 3, as exp(x/16)^16. Unlike the library's, it vectorises."""
    t = max(x, single(-16)) * single(1 / 16)
    value = single(1 / 24) + t * (single(1 / 120) + t * single(1 / 720))
    value = single(1) + t * (single(1) + t * (single(1 / 2) + t * (single(1 / 6) + t * value)))
    value *= value
    value *= value
    value *= value
    return value * value


@step
def _weighted_misfit(design: Design, work: Workspace) -> float:
    """Chi² of the weighted volumes about their Rician means."""
    variance, precision = work.noise[0], work.noise[1]
    total = single(0)
    for i in range(len(work.signal)):
        amplitude, weight = work.amplitude[i], precision * design.weighted[i]
        expected = floored(amplitude, variance)
        residual = work.residual[i] = weight * (work.signal[i] - expected)
        total += residual * residual
        work.gain[i] = weight * amplitude / expected
    return float(total)


@step
def _unweighted_misfit(rules: Rules, work: Workspace) -> float:
    """The b=0 row asks that the fractions sum to one.

    Its loss has heavy tails: tissue that is brighter than every compartment, as in a stroke,
    should overfill the voxel, not be explained by fibres that the angular signal does not show.
    """
    residual = work.noise[2] * (1 - work.amplitude[0])
    stretch = 1 + residual * residual / rules.s0_tail
    weight = 1 / np.sqrt(stretch)
    work.residual[0], work.gain[0] = weight * residual, weight * work.noise[2]
    return rules.s0_tail * np.log(stretch)


@step
def _sharpness_prior(rules: Rules, work: Workspace, sharpness: float) -> float:
    """Narrow, to leave the evidence of a close crossing; heavy-tailed, to allow dispersion."""
    spread = work.prior[2]
    stretch = 1 + ((sharpness - 1) / spread) ** 2 / rules.sharpness_tail
    work.prior[0] = rules.sharpness_tail * np.log(stretch)
    work.prior[1] = 1 / (stretch * spread**2)
    return work.prior[0]
