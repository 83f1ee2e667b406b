"""Measurements that were never made, and predictions to stand in for any that are missing."""

from dataclasses import dataclass, field

import numpy as np

from pydra_fodl0.model.compute.threads import map_items
from pydra_fodl0.quality.filters import bright_level, connected_parts
from pydra_fodl0.quality.levels import STIFFNESS
from pydra_fodl0.quality.sample import Design, Sample, Series

_LEAST_PATCH = 9  # voxels
_LEAST_SOLID = 0.6  # share of a patch's voxels that have at least four of six neighbours in it
_DARK = (0.3, 0.75)  # of the typical mean weighted signal, by how weak a signal was kept


@dataclass(frozen=True, eq=False)
class Missing:
    """Which of n voxels lack a measurement in each of N volumes."""

    shape: tuple[int, int]
    """(n, N)"""
    volumes: dict[int, np.ndarray] = field(default_factory=dict)
    """(n,) bool for each volume that lacks any."""

    def mark(self, volume: int, voxels: np.ndarray) -> None:
        if len(voxels):
            self.volumes.setdefault(volume, np.zeros(self.shape[0], bool))[voxels] = True

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """(k, N) bool for some voxels' numbers."""
        lost = np.zeros((len(voxels), self.shape[1]), bool)
        for volume, flags in self.volumes.items():
            lost[:, volume] = flags[voxels]
        return lost

    @property
    def shares(self) -> np.ndarray:
        """(N,) of the voxels."""
        counts = [np.count_nonzero(self.volumes.get(v, 0)) for v in range(self.shape[1])]
        return np.array(counts) / self.shape[0]


def find_absent(series: Series) -> tuple[Missing, np.ndarray]:
    """Where there is no measurement: NaN, infinity, and padding with zeros.

    Also gives (n,) bool for the voxels that are not finite in a volume that has other values.
    """
    indices, count = series.indices, len(series.weighted)
    absent, undefined = Missing((len(indices), count)), np.zeros(len(indices), bool)
    means = series.mean_weighted.ravel(order="F")[indices]
    means = means / max(bright_level(means[:: 1 + len(means) // 20_000]), 1e-30)

    def search(index: int) -> tuple[np.ndarray, np.ndarray]:
        values = series.stack.row(index).take(indices, mode="clip")
        finite, zeros = np.isfinite(values), np.flatnonzero(values == 0)
        if _LEAST_PATCH <= len(zeros) < len(values):
            kept = values[finite & (values > 0)]
            weakest = 2.5 * kept.min() / kept.mean() if len(kept) else 0
            is_lit = means[zeros] > np.clip(weakest, *_DARK)
            zeros = zeros[_is_padding(indices[zeros], is_lit, series.usable.shape)]
        elif len(zeros) < len(values):
            zeros = zeros[:0]
        return np.flatnonzero(~finite), zeros

    for index, (strange, zeros) in enumerate(map_items(search, range(count), series.threads)):
        absent.mark(index, np.r_[strange, zeros])
        undefined[strange] |= len(strange) < len(indices)
    return absent, undefined


def _is_padding(indices: np.ndarray, is_lit: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(k,) bool, for the zeros at rising flat `indices`: whether each is in a patch of tissue.

    A weak signal is also rounded or clipped to zero, but at scattered voxels, or in fluid.
    """
    steps = np.outer([1, -1], np.cumprod([1, *shape[:2]])).ravel()
    beside = indices + steps[:, None]
    is_zero = indices.take(np.searchsorted(indices, beside), mode="clip") == beside
    is_solid = is_zero.sum(axis=0) >= 4
    if not (is_solid & is_lit).any():
        return np.zeros(len(indices), bool)
    zeros = np.zeros(shape[::-1], bool)
    zeros.flat[indices] = True
    labels, sizes = connected_parts(zeros)
    part = labels.take(indices)
    solid, lit = (np.bincount(part, flags, len(sizes)) for flags in (is_solid, is_lit))
    # A small patch is mostly rim, so it gets the benefit of a square's four sides.
    is_patch = solid >= _LEAST_SOLID * (np.sqrt(sizes) - 2) ** 2
    return (is_patch & (sizes >= _LEAST_PATCH) & (3 * lit > sizes))[part]


def predict(values: np.ndarray, lost: np.ndarray, precision: np.ndarray) -> None:
    """Replace the (k, m) `lost` entries of `values` by what the rest of each row predicts.

    The prediction is the mean of a normal distribution with the (m, m) `precision`, given the rest.
    A residual maker is such a precision. It is kept above half the row's least sound value.
    """
    rows = np.flatnonzero(lost.any(axis=1))
    bits = np.packbits(lost[rows], axis=1)
    keys = np.ascontiguousarray(bits).view(f"V{bits.shape[1]}")[:, 0]
    sizes = np.unique(keys, return_counts=True)[1]
    for alike in np.split(rows[np.argsort(keys)], np.cumsum(sizes))[:-1]:
        gone = lost[alike[0]]
        own = precision[np.ix_(gone, gone)]
        own = own + (1e-6 * precision.diagonal().mean() + 1e-30) * np.eye(len(own))
        sound = values[alike][:, ~gone]
        guess = -sound @ np.linalg.solve(own, precision[np.ix_(gone, ~gone)]).T
        least = sound.min(axis=1, keepdims=True, initial=np.inf) / 2 if sound.size else 0
        values[np.ix_(alike, gone)] = np.maximum(guess, least)


def learn_precision(values: np.ndarray) -> np.ndarray:
    """The (m, m) precision of some voxels' (n, m) values, about zero."""
    products = values.T.astype(float) @ values
    ridge = 1e-6 * np.trace(products) / len(products) + 1e-30
    return np.linalg.inv(products + ridge * np.eye(len(products)))


def fill_sample(sample: Sample, missing: Missing, design: Design, lit: np.ndarray) -> None:
    """Put predictions in the sample where `lit` volumes are missing, each at its volume's level."""
    lost = missing.at(sample.voxels)[:, lit]
    if lost.any():
        values = sample.values[:, lit]
        usual = values[:, lost.mean(axis=0) <= np.median(lost.mean(axis=0))].mean(axis=1)
        sums = np.maximum([np.sum(values * ~lost, axis=0), usual @ ~lost], 1e-9)
        levels = (sums[0] / sums[1]).clip(1e-3)
        evened = values / levels
        predict(evened, lost, design[lit].residual_maker(STIFFNESS))
        sample.values[:, lit] = np.where(lost, evened * levels, values)
