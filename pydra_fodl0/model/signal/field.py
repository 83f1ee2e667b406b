"""Smooth positive fields, whose logarithm is a constant plus a Gaussian process.

The process has a squared-exponential covariance. It is written as a sum of sines over the image's
box, each with the prior variance of its frequency, so it depends on neither the mask nor the order
in which the image is stored.
"""

from dataclasses import dataclass

import numpy as np

from pydra_fodl0.model.signal.voxels import Voxels, gather

_LEAST_POWER, _MOST_TERMS, _MOST_WAVES = 1e-3, 160, 12  # which frequencies are kept


@dataclass(frozen=True, eq=False)
class Field:
    """One such field, on the grid of the scan that it was fitted to."""

    level: float
    """The constant of the logarithm."""
    reach: np.ndarray
    """(3,) voxels from the image's centre to where the sines vanish."""
    weights: np.ndarray
    """(a, b, c) of the products of one sine along each axis."""

    def at(self, voxels: Voxels) -> np.ndarray:
        """(n,) float32."""
        x, y, z = map(_sines, voxels.mask.shape, self.reach, self.weights.shape)
        planes = np.einsum("abc,xa,yb->cyx", self.weights, x, y, optimize="greedy")
        volume = np.einsum("zc,cyx->zyx", z.astype(np.float32), planes.astype(np.float32))
        return np.exp(gather(volume.T, voxels.mask) + np.float32(self.level))


class FieldBasis:
    """The terms of a field at some voxels, scaled so that their weights are standard normal.

    ``length`` in mm and ``sd`` are the process's. The last term is the constant, which is free.
    """

    def __init__(self, voxels: Voxels, rows: np.ndarray, length: float, sd: float) -> None:
        shape, lengths = voxels.mask.shape, length / voxels.spacing
        self._reach = np.array(shape) / 2 + lengths
        waves = np.indices((_MOST_WAVES,) * 3).reshape(3, -1).T
        power = np.exp(-0.5 * np.sum((np.pi * (waves + 1) * lengths / self._reach / 2) ** 2, 1))
        kept = power > 1.001 * max(_LEAST_POWER * power.max(), np.sort(power)[-_MOST_TERMS])
        self._waves = waves[kept].T
        height = (2 * np.pi) ** 1.5 * np.prod(lengths / self._reach)
        self._scales = sd * np.sqrt(height * power[kept])
        self.terms = np.ones((len(rows), len(self._scales) + 1))
        self.terms[:, :-1] = self._scales
        for axis, places in enumerate(voxels.positions[rows].T):
            sines = _sines(shape[axis], self._reach[axis], _MOST_WAVES)
            self.terms[:, :-1] *= sines[:, self._waves[axis]][places]
        self.precision = np.r_[np.ones(len(self._scales)), 1e-6]

    def field(self, weights: np.ndarray) -> Field:
        """The field that has these weights of the terms."""
        cube = np.zeros(self._waves.max(axis=1) + 1)
        cube[tuple(self._waves)] = weights[:-1] * self._scales
        return Field(round(float(weights[-1]), 6), self._reach, cube.round(6))


def _sines(size: int, reach: float, count: int) -> np.ndarray:
    """(size, count) along one axis."""
    places = (np.arange(size) - (size - 1) / 2 + reach) / (2 * reach)
    return np.sin(np.pi * np.outer(places, np.arange(1, count + 1)))
