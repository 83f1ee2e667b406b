"""Mending a series: leaving volumes out, evening the gain, and filling in dropped slices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pydra_fodl0.quality.sample import Design


@dataclass(frozen=True, eq=False)
class Repair:
    """How to get from the N volumes of a series to the m that are fitted, and to S0."""

    weighted: np.ndarray
    """(N,) bool: the volumes to fit."""
    unweighted: np.ndarray
    """(N,) bool: the volumes to average into S0."""
    gains: np.ndarray
    """(N,) what each is divided by."""
    axis: int
    dropped: np.ndarray
    """(N, slices) bool, along `axis`."""
    patches: dict[int, np.ndarray]
    """For a slice: (m, its dropped weighted volumes), which predicts them from the others."""

    @classmethod
    def nothing(cls, weighted: np.ndarray) -> "Repair":
        """The one that takes every volume as the table lists it, bit for bit."""
        count = len(weighted)
        return cls(weighted, ~weighted, np.ones(count), 2, np.zeros((count, 1), bool), {})

    def apply(self, rows: np.ndarray, slices: np.ndarray) -> np.ndarray:
        """(k, N) signals, in the given (k,) slices, to (k, m) mended ones."""
        mended = rows.T[self.weighted].T  # a block on disk has a volume in each row
        if np.any(self.gains != 1):
            mended /= self.gains[self.weighted].astype(np.float32)
        for index, patch in self.patches.items():
            inside = np.flatnonzero(slices == index)
            mended[np.ix_(inside, self.dropped[self.weighted, index])] = mended[inside] @ patch
        return mended

    def s0(self, volume: Callable[[int], np.ndarray]) -> np.ndarray:
        """(X, Y, Z) the mean of the unweighted volumes, each where it is good."""
        shape = [-1 if axis == self.axis else 1 for axis in range(3)]
        total, count = np.zeros((), np.float32), np.zeros((), np.float32)
        for index in np.flatnonzero(self.unweighted).tolist():
            weight = np.where(self.dropped[index], 1e-6, 1).astype(np.float32).reshape(shape)
            total = total + volume(index) * (weight / np.float32(self.gains[index]))
            count = count + weight
        return np.asfortranarray(total / count)


def plan_patches(values: np.ndarray, design: Design, dropped: np.ndarray) -> dict[int, np.ndarray]:
    """The `Repair.patches` for (m, slices) `dropped`, tuned on (n, m) values of the scan."""
    if not dropped.any():
        return {}
    maker, patches = design.best_residual_maker(values), {}
    for index in np.flatnonzero(dropped.any(axis=0)).tolist():
        lost = dropped[:, index]
        # The values that leave no residual in the lost volumes are those that the others predict.
        patch = -maker[:, lost] @ np.linalg.pinv(maker[np.ix_(lost, lost)])
        patches[index] = np.where(lost[:, None], 0, patch).astype(np.float32)
    return patches
