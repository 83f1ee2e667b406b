"""Repairing a series: leaving out volumes and single measurements, and evening the gain."""

from dataclasses import dataclass, replace

import numpy as np

from pydra_fodl0.quality.missing import Missing, learn_precision, predict
from pydra_fodl0.quality.sample import Design, Sample, Series, finite

_LEAST_KEPT = 1 / 4  # of the weighted volumes, and at least six: what a voxel needs to be fitted


@dataclass(frozen=True, eq=False)
class Repair:
    """How to get from the N volumes of a series to the m that are fitted, and to S0."""

    weighted: np.ndarray
    """(N,) bool: the volumes to fit."""
    unweighted: np.ndarray
    """(N,) bool: the volumes to average into S0."""
    gains: np.ndarray
    """(N,) what each is divided by."""
    missing: Missing | None = None
    """The measurements to leave out, in the n voxels that were checked."""
    precision: np.ndarray | None = None
    """(m + 1, m + 1) that of the fitted volumes and S0, by which they predict one another."""

    @classmethod
    def nothing(cls, weighted: np.ndarray) -> "Repair":
        """The one that takes every volume as the table lists it, bit for bit."""
        return cls(weighted, ~weighted, np.ones(len(weighted)))

    def leaving_out(self, missing: Missing, sample: Sample, design: Design) -> "Repair":
        """With a precision learnt from the sample's complete voxels, or else a smooth fit's."""
        if not missing.volumes:
            return self
        values = (sample.values / self.gains)[:, self.weighted]
        complete = np.flatnonzero(~missing.at(sample.voxels).any(axis=1))
        if len(complete) < 10 * values.shape[1]:
            precision = np.pad(design[self.weighted].best_residual_maker(values), (0, 1))
        else:
            precision = learn_precision(np.column_stack([values, sample.scales])[complete])
        return replace(self, missing=missing, precision=precision)

    def has_enough(self) -> np.ndarray | bool:
        """(n,) bool: whether each voxel keeps enough weighted volumes."""
        if self.missing is None:
            return True
        gaps = (flags for volume, flags in self.missing.volumes.items() if self.weighted[volume])
        count = self.weighted.sum()
        return count - sum(gaps, np.zeros(1, np.int16)) >= max(6, _LEAST_KEPT * count)

    def apply(
        self, rows: np.ndarray, s0: np.ndarray, voxels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The (k, N) signals of some checked `voxels` to (k, m) S/S0, and which are predictions."""
        mended = rows.T[self.weighted].T  # a block on disk has a volume in each row
        if np.any(self.gains != 1):
            mended /= self.gains[self.weighted].astype(np.float32)
        mended = np.divide(finite(mended), s0[:, None], order="C")
        if self.missing is None or self.precision is None:
            return mended, None
        lost = self.missing.at(voxels)[:, self.weighted]
        some = lost.any(axis=1)
        filled = np.pad(mended[some], [(0, 0), (0, 1)], constant_values=1)
        predict(filled, np.pad(lost[some], [(0, 0), (0, 1)]), self.precision)
        mended[some] = filled[:, :-1]
        return mended, lost

    def s0(self, series: Series) -> np.ndarray:
        """(X, Y, Z) the mean of the unweighted volumes that are sound. NaN where none is."""
        total, count = np.zeros((), np.float32), np.zeros((), np.float32)
        for index in np.flatnonzero(self.unweighted).tolist():
            values = series.stack.row(index)
            is_sound = np.isfinite(values)
            if self.missing and index in self.missing.volumes:
                is_sound[series.indices[self.missing.volumes[index]]] = False
            total = total + np.where(is_sound, values / np.float32(self.gains[index]), 0)
            count = count + is_sound
        return (total / count).reshape(series.usable.shape, order="F")
