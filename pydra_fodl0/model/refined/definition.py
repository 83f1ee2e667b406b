"""The model of one voxel in plain NumPy, as docs/method.md states it.

The kernels in `voxel` compute the same things on many voxels at once, and are tested against this.
Predictions of a fit's signal use it directly.
"""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.refined.voxel.forward import LEAST_WIDENING, ROUNDING
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.response import Response, Tissue
from pydra_fodl0.model.signal.rician import rician_mean, rician_slope


class Fibre(NamedTuple):
    """One fibre's parameters. Variances are in squared sines of angles."""

    axis: np.ndarray  # (3,) unit vector
    tangent: np.ndarray  # (3,) unit vector across it, from which the anisotropy's angle counts
    anisotropy: np.ndarray  # (2,) its size times the cosine and the sine of twice that angle
    dispersion: float
    fraction: float


class Component(NamedTuple):
    """The Gaussian of the spatial prior that a fibre has taken."""

    axis: np.ndarray
    axis_precision: float
    fraction: float
    fraction_precision: float
    log_ratio: float  # twice the log of its height over that of the uniform prior


class Voxel(NamedTuple):
    """What a model is fitted to. Signals and noise levels are over S0."""

    dictionary: Dictionary
    tissue: Tissue
    signal: np.ndarray  # (m,) NaN where a measurement is missing
    sigma: float
    floor: float  # the sigma of the Rician floor


def dispersed_signal(
    response: Response, bvals: np.ndarray, along: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """S/S0 of the response, averaged over Gaussian directions.

    ``along`` is the squared mean of their cosine to each gradient, and ``across`` its variance.
    Both are (..., m), for (m,) ``bvals``.
    """
    axial, radial = response.diffusivities(bvals)
    slope, decay = (np.asarray(bvals * d, along.dtype) for d in (axial - radial, radial))
    shrink = 1 / np.maximum(1 + 2 * slope * across, LEAST_WIDENING)
    return np.sqrt(shrink) * np.exp(-decay - slope * shrink * along)


def isotropic_signals(dictionary: Dictionary, tissue: Tissue, bvals: np.ndarray) -> np.ndarray:
    """(b-values, compartments) S/S0 of grey matter, any restricted tissue, and CSF.

    One shell cannot tell restricted tissue from an excess of grey matter, so it has none.
    """
    grey = bvals * np.interp(bvals, tissue.bvals, tissue.grey)
    restricted = [grey * CONSTANTS.restriction] if len(dictionary.scheme.shells) > 1 else []
    return np.exp(-np.transpose([grey, *restricted, bvals * dictionary.csf]))


def fibre_signal(
    fibre: Fibre, response: Response, bvals: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (m,) signal of a voxel full of one fibre, and its (m, 5) derivatives.

    They are by a turn towards the tangent, a turn across it, the anisotropy and the dispersion.
    """
    x, y, z = (
        np.array([fibre.axis, fibre.tangent, np.cross(fibre.axis, fibre.tangent)]) @ directions.T
    )
    even, odd = fibre.anisotropy
    size = np.sqrt(even**2 + odd**2 + ROUNDING**2)
    mean = fibre.dispersion + size - ROUNDING  # of the two variances across the axis
    along = (1 - 2 * mean) * x**2
    across = (mean + even) * y**2 + 2 * odd * y * z + (mean - even) * z**2
    signal = dispersed_signal(response, bvals, along, across)

    axial, radial = response.diffusivities(bvals)
    slope = bvals * (axial - radial)
    rate = slope / np.maximum(1 + 2 * slope * across, LEAST_WIDENING)
    by_along, by_across = -rate * signal, rate * signal * (2 * rate * along - 1)
    by_mean = by_across * (y**2 + z**2) - 2 * by_along * x**2
    derivatives = [
        2 * x * (by_along * (1 - 2 * mean) * y - by_across * ((mean + even) * y + odd * z)),
        2 * x * (by_along * (1 - 2 * mean) * z - by_across * (odd * y + (mean - even) * z)),
        by_across * (y**2 - z**2) + by_mean * even / size,
        by_across * 2 * y * z + by_mean * odd / size,
        by_mean,
    ]
    return signal, np.transpose(derivatives)


def misfit(
    voxel: Voxel, fibres: list[Fibre], isotropic: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Chi², and the (1 + m,) residuals r and (1 + m, p) Jacobian J whose -2 J'r is its gradient.

    The first row is b=0. The parameters are, in order: the two turns and the anisotropy of each
    fibre, the dispersions, the fibres' fractions, and the ``isotropic`` fractions.
    """
    scheme, response = voxel.dictionary.scheme, voxel.dictionary.response
    bvals, directions = np.r_[0, scheme.bvals], np.r_[np.zeros((1, 3)), scheme.directions]
    parts = [fibre_signal(fibre, response, bvals, directions) for fibre in fibres]
    atoms = np.column_stack(
        [*(signal for signal, _ in parts), isotropic_signals(voxel.dictionary, voxel.tissue, bvals)]
    )
    amplitude = atoms @ np.r_[[fibre.fraction for fibre in fibres], isotropic]
    shapes = [fibre.fraction * part[1] for fibre, part in zip(fibres, parts, strict=True)]
    jacobian = np.hstack([*(s[:, :4] for s in shapes), *(s[:, 4:] for s in shapes), atoms])

    variance = voxel.sigma**2 + CONSTANTS.model_error**2 * np.nanmean(voxel.signal**2)
    weights = np.isfinite(voxel.signal) / np.sqrt(variance)
    residuals = weights * (np.nan_to_num(voxel.signal) - rician_mean(amplitude[1:], voxel.floor))
    jacobian[1:] *= (weights * rician_slope(amplitude[1:], voxel.floor))[:, None]

    weight = 1 / np.sqrt(variance / scheme.n_b0 + CONSTANTS.s0_error**2)
    shortfall = weight * (1 - amplitude[0])
    stretch = 1 + min(shortfall, 0) ** 2 / CONSTANTS.most_overfill  # Geman-McClure, for an excess
    jacobian[0] *= weight / stretch
    chi2 = shortfall**2 / stretch + residuals @ residuals
    return chi2, np.r_[shortfall / stretch, residuals], jacobian


def prior(
    fibre: Fibre, tissue: Tissue, component: Component | None = None
) -> tuple[float, np.ndarray]:
    """-2 log prior of a fibre, less its value at the centre of the uniform one, and precisions.

    Those are (6,): of the two turns, the anisotropy, the dispersion and the fraction.
    """
    tail, variance = CONSTANTS.tail, CONSTANTS.dispersion_sd**2
    stretch = 1 + fibre.dispersion**2 / (tail * variance)
    cost = fibre.anisotropy @ fibre.anisotropy / tissue.anisotropy_sd**2 + tail * np.log(stretch)
    precisions = np.array([0, 0, *[tissue.anisotropy_sd**-2] * 2, 1 / (stretch * variance), 0])
    if component is not None:
        distance = component.axis_precision * (1 - (component.axis @ fibre.axis) ** 2)
        distance += component.fraction_precision * (fibre.fraction - component.fraction) ** 2
        ratio = np.exp((component.log_ratio - distance) / 2)
        cost -= 2 * np.log1p(ratio)
        precisions[:2] = ratio / (1 + ratio) * component.axis_precision
        precisions[5] = ratio / (1 + ratio) * component.fraction_precision
    return cost, precisions


def neg2_log_evidence(
    voxel: Voxel,
    fibres: list[Fibre],
    isotropic: np.ndarray,
    components: list[Component | None],
    fibre_cost: float,
) -> float:
    """-2 log of the posterior probability of so many fibres, from the parameters that fit best."""
    chi2, _, jacobian = misfit(voxel, fibres, isotropic)
    count, tissue = len(fibres), voxel.tissue
    cost = (CONSTANTS.tail + np.isfinite(voxel.signal).sum()) * np.log1p(chi2 / CONSTANTS.tail)
    hessian = (jacobian.T @ jacobian + np.eye(jacobian.shape[1]))[: 6 * count, : 6 * count]
    for k, (fibre, component) in enumerate(zip(fibres, components, strict=True)):
        own, precisions = prior(fibre, tissue, component)
        places = [*range(4 * k, 4 * k + 4), 4 * count + k, 5 * count + k]
        hessian[places, places] += precisions
        cost += own + fibre_cost
    volume = 2 * count * np.log(tissue.anisotropy_sd**2 * CONSTANTS.dispersion_sd)
    return cost + CONSTANTS.occam * (np.linalg.slogdet(hessian)[1] + volume)
