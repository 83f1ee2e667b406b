"""A smooth map of the noise level, from the residuals of the refined fit.

Residuals need no background, no repeated b=0 volume and no unprocessed data. They also hold
whatever the model cannot explain, which is what a choice between models has to allow for.
"""

from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander

from pydra_fodl0.model.dictionary import Dictionary
from pydra_fodl0.model.grey import default_grey
from pydra_fodl0.model.refined.method import T, Fitter
from pydra_fodl0.model.selection import spread_sample
from pydra_fodl0.model.threads import map_blocks
from pydra_fodl0.model.voxels import Voxels, gather

_SAMPLE = 5000
_ROUNDS = 3
_MOST_DEGREE = 4
_LEAST_NOISE = 1e-4  # of the median S0


def estimate_noise(voxels: Voxels, dictionary: Dictionary, *, threads: int = 1) -> np.ndarray:
    """(n,) float32 standard deviation of the noise, in the scan's units."""
    sample = spread_sample(voxels, _SAMPLE)
    signal, s0 = np.array(voxels.signal[sample]), voxels.s0[sample].astype(float)
    fitter = Fitter(dictionary, default_grey(dictionary), T["noise_rules"]._replace(s0_error=0.3))
    field = _Field(voxels, sample)
    least = (_LEAST_NOISE * np.median(s0)) ** 2
    variances, freedom = _linear_residuals(signal, fitter.design.subspace)
    for _ in range(_ROUNDS):
        smooth = field.fit(np.maximum(variances * s0**2, least), freedom)
        relative = np.clip(np.sqrt(smooth) / s0, 1e-4, 10).astype(np.float32)
        variances, freedom = _fitted_residuals(fitter, signal, relative, threads)
    field.fit(np.maximum(variances * s0**2, least), freedom)
    return np.sqrt(field.everywhere()).astype(np.float32)


def _linear_residuals(signal: np.ndarray, subspace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A first, high guess of each voxel's variance, and its degrees of freedom."""
    volumes = signal.shape[1]
    rank = min(len(subspace), volumes // 2)
    basis = subspace[:rank, 1 : 1 + volumes].astype(float)
    error = np.sum((signal - signal @ basis.T @ basis) ** 2, axis=1)
    return error / (volumes - rank), np.full(len(signal), float(volumes - rank))


def _fitted_residuals(
    fitter: Fitter, signal: np.ndarray, sigma: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's variance about its best model at this noise level, and degrees of freedom."""

    def residuals(start: int, stop: int) -> np.ndarray:
        rows = slice(start, stop)
        fits = fitter.fit(signal[rows], signal[rows], sigma[rows], sigma[rows] ** 2)
        freedom = np.maximum(signal.shape[1] - 1 - T["dofc"] * fits.counts, 1)
        return np.stack([fits.error / fits.share / freedom, freedom])

    variances, freedom = np.hstack(map_blocks(residuals, len(signal), 256, threads))
    return variances, freedom


class _Field:
    """A variance whose logarithm is a polynomial over the mask's box, of a degree the data earn."""

    def __init__(self, voxels: Voxels, sample: np.ndarray) -> None:
        self._mask = voxels.mask
        self._axes = []
        for axis in range(3):
            filled = np.flatnonzero(voxels.mask.any(axis=tuple({0, 1, 2} - {axis})))
            middle, half = (filled[0] + filled[-1]) / 2, (filled[-1] - filled[0] + 1) / 2
            coordinate = (np.arange(voxels.mask.shape[axis]) - middle) / half
            self._axes.append(legvander(coordinate, _MOST_DEGREE))
        powers = sorted(product(range(_MOST_DEGREE + 1), repeat=3), key=sum)
        self._powers = np.array([power for power in powers if sum(power) <= _MOST_DEGREE])
        where = voxels.positions[sample]
        self._basis = np.prod(
            [self._axes[a][where[:, a]][:, self._powers[:, a]] for a in range(3)], axis=0
        )
        self._weights = np.zeros(1)

    def fit(self, variances: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """Fit the sample's chi²-distributed variances, and return the smooth ones."""
        logs = np.full(len(variances), np.log(np.median(variances)))
        ceiling = 1 + 4 * np.sqrt(2 / freedom)  # an artefact must not raise its surroundings
        rooted = self._basis * np.sqrt(freedom / 2)[:, None]
        normal = rooted.T @ rooted
        normal += np.diag(np.r_[0, np.full(len(normal) - 1, 10.0)])
        factor = np.linalg.cholesky(normal)
        sizes = np.cumsum(np.bincount(self._powers.sum(axis=1)))
        for _ in range(6):  # Fisher scoring
            target = (logs + np.minimum(variances / np.exp(logs), ceiling) - 1) * np.sqrt(
                freedom / 2
            )
            parts = np.linalg.solve(factor, rooted.T @ target)
            dispersion = max((target @ target - parts @ parts) / len(target), 1)
            size = sizes[np.argmax(np.cumsum(parts**2)[sizes - 1] - 4 * dispersion * sizes)]
            self._weights = np.linalg.solve(factor[:size, :size].T, parts[:size])
            logs = self._basis[:, :size] @ self._weights
        return np.exp(logs)

    def everywhere(self) -> np.ndarray:
        """(n,) the last fit in every voxel, within the range that it had on the sample."""
        size = len(self._weights)
        cube = np.zeros((_MOST_DEGREE + 1,) * 3)
        cube[tuple(self._powers[:size].T)] = self._weights
        logs = np.einsum("abc,xa,yb,zc->xyz", cube, *self._axes, optimize=True)
        seen = self._basis[:, :size] @ self._weights
        return np.exp(np.clip(gather(logs, self._mask), seen.min(), seen.max()))
