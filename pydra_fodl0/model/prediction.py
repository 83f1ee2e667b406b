"""The signal that a fit predicts, for its own gradient table or any other."""

import numpy as np
from numpy.polynomial import legendre

from pydra_fodl0.model.coefficients import Coefficients, Lobes, sum_by_voxel
from pydra_fodl0.model.harmonics import sh_basis
from pydra_fodl0.model.refined.definition import dispersed_signal, isotropic_signals
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.response import Response, Tissue

_ELEMENTS = 1 << 21  # lobes times volumes at a time, to bound the memory


def predict_lobes(
    lobes: Lobes,
    dictionary: Dictionary,
    tissue: Tissue,
    bvals: np.ndarray,
    directions: np.ndarray,
) -> np.ndarray:
    """(n, m) S/S0 without noise."""
    isotropic = isotropic_signals(dictionary, tissue, bvals).astype(np.float32)
    signal = np.einsum("vc,mc->vm", lobes.isotropic, isotropic)
    step = max(_ELEMENTS // max(len(lobes.axes), 1), 1)
    for first in range(0, len(bvals), step):
        some = slice(first, first + step)
        signal[:, some] += _fibre_signal(lobes, dictionary.response, bvals[some], directions[some])
    return signal


def predict(
    fit: Coefficients,
    dictionary: Dictionary,
    tissue: Tissue,
    bvals: np.ndarray,
    directions: np.ndarray,
) -> np.ndarray:
    """`predict_lobes` for any method. Only ``refined`` has grey matter."""
    if fit.lobes is not None:
        return predict_lobes(fit.lobes, dictionary, tissue, bvals, directions)
    response, fluid = dictionary.response, np.outer(fit.csf, np.exp(-bvals * dictionary.csf))
    if fit.harmonics.shape[1]:
        return _convolve(fit.harmonics, response, bvals, directions) + fluid
    atoms = response.signal(bvals, fit.directions @ directions.T)
    return sum_by_voxel(fit.weights[:, None] * atoms, fit.counts) + fluid


def _convolve(
    harmonics: np.ndarray, response: Response, bvals: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """By the Funk-Hecke theorem, the response scales each degree of the FOD."""
    lmax = round((np.sqrt(8 * harmonics.shape[1] + 1) - 3) / 2)
    degrees = np.concatenate([np.full(2 * degree + 1, degree) for degree in range(0, lmax + 1, 2)])
    nodes, weights = legendre.leggauss(64)
    profiles = 2 * np.pi * weights * response.signal(bvals[:, None], nodes)
    factors = profiles @ legendre.legvander(nodes, lmax)[:, degrees]
    return harmonics @ (sh_basis(directions, lmax) * factors).T


def _fibre_signal(
    lobes: Lobes, response: Response, bvals: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """(n, m) the sum over each voxel's lobes."""
    directions = directions.astype(np.float32).T
    squares, spreads = (lobes.axes @ directions) ** 2, lobes.spreads[:, None]
    across = spreads * (1 - squares) + (lobes.fans @ directions) ** 2
    along = squares * (1 - 2 * spreads - np.sum(lobes.fans**2, axis=1, keepdims=True))
    parts = lobes.fractions[:, None] * dispersed_signal(response, bvals, along, across)
    return sum_by_voxel(parts, lobes.counts)
