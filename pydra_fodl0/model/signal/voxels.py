"""The scan as the model sees it: a matrix of masked, normalised voxels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.tensor import mean_diffusivity


class Rows(Protocol):
    """A float32 matrix that may live on disk. An array is one."""

    def __getitem__(self, rows: slice | np.ndarray, /) -> np.ndarray:
        """The rows of a plain slice or of an integer array, in that order, C-contiguous."""


@dataclass(frozen=True, eq=False)
class Voxels:
    """The n usable voxels in the mask, in NIfTI order: the first axis runs fastest."""

    signal: Rows
    """(n, m) S/S0 of the weighted volumes. Finite; noise may make it negative."""
    s0: np.ndarray
    """(n,) float32 mean unweighted signal in the scan's units. Positive."""
    tensors: np.ndarray
    """(n, 6) float32, from `pydra_fodl0.model.signal.tensor.fit_tensors`."""
    mask: np.ndarray
    """(X, Y, Z) bool, with n voxels set."""
    affine: np.ndarray
    """(4, 4) from voxel indices to world millimetres."""
    scheme: Scheme
    missing: np.ndarray | None = None
    """(n, ceil(m / 8)) uint8, from `np.packbits`: the measurements that were absent or bad.

    `signal` holds for each what the voxel's other measurements predict. None if there is none.
    """

    def __len__(self) -> int:
        return len(self.s0)

    def is_missing(self, rows: slice | np.ndarray) -> np.ndarray:
        """(k, m) bool: which entries of ``signal[rows]`` are predictions and not measurements."""
        if self.missing is None:
            return np.zeros((len(self.s0[rows]), len(self.scheme)), bool)
        return np.unpackbits(self.missing[rows], axis=1, count=len(self.scheme)).view(bool)

    @cached_property
    def lost(self) -> np.ndarray:
        """(n,) float32 share of the weighted volumes that each voxel is missing."""
        if self.missing is None:
            return np.zeros(len(self), np.float32)
        bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(1, np.uint8)
        return bits[self.missing].sum(axis=1, dtype=np.float32) / len(self.scheme)

    @cached_property
    def positions(self) -> np.ndarray:
        """(n, 3) int32 indices on the grid."""
        return np.stack(np.nonzero(self.mask.T)[::-1], axis=1, dtype=np.int32)

    @cached_property
    def by_s0(self) -> np.ndarray:
        """(n,) indices in rising S0. Diffusivity breaks ties, or storage order would."""
        return np.argsort(self.s0 * (1 + 10 * mean_diffusivity(self.tensors).astype(np.float64)))

    @property
    def spacing(self) -> np.ndarray:
        """(3,) voxel size in millimetres."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)


def gather(volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(X, Y, Z, ...) to (n, ...): the masked voxels, in the order of `Voxels`."""
    return volume.swapaxes(0, 2)[mask.T]


def scatter(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(n, ...) to (X, Y, Z, ...), zero outside the mask, in Fortran order as NIfTI stores it."""
    volume = np.zeros(mask.shape + values.shape[1:], dtype=values.dtype, order="F")
    first = 0
    for z in range(mask.shape[2]):  # a slice at a time, so that turning it stays in the cache
        inside = mask[:, :, z].T
        last = first + int(np.count_nonzero(inside))
        plane = np.zeros(inside.shape + values.shape[1:], values.dtype)
        plane[inside] = values[first:last]
        volume[:, :, z], first = plane.swapaxes(0, 1), last
    return volume
